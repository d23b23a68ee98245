from unittest import mock

import pytest

from controllers import SDP, sdp
from ems_gym import InputError
from tests.helpers import house, started


def hours_of_calls(name, policy, steps, **settings):
    """At which steps the policy calls something, and its first call."""
    env, hours = started(house(), days=3, **settings), []
    with mock.patch.object(sdp, name, wraps=getattr(sdp, name)) as watched:
        for hour in range(steps):
            env.step(policy.act(env.view))
            hours += [hour] * (watched.call_count - len(hours))
    return hours, watched.call_args_list[0]


@pytest.mark.parametrize(
    ("settings", "prices", "hours"),
    [({}, "24h", [0, 6, 12, 18]), ({}, "day-ahead", [0, 6, 12, 13, 19]), ({"replan_hours": 10}, "24h", [0, 10, 20])],
)
def test_values_for_36_hours_are_renewed_in_time_and_when_prices_are_published(settings, prices, hours):
    found, call = hours_of_calls("cost_to_go_on_chain", SDP(**settings), 24, start="2023-03-20", prices=prices)
    assert (found, len(call.args[2])) == (hours, 36)


@pytest.mark.filterwarnings("ignore::ems_gym.Notice")
@pytest.mark.parametrize(("start", "hours"), [("2023-03-20", [0, 24, 48]), ("2023-03-01", [1, 2, 4, 8, 20, 44])])
def test_the_chain_is_refitted_daily_and_sooner_while_history_is_short(start, hours):
    assert hours_of_calls("NetLoadChain", SDP(), 60, start=start)[0] == hours


@pytest.mark.parametrize("hours", [0, 24.5])
def test_values_are_kept_for_a_day_at_most(hours):
    with pytest.raises(InputError, match="replan_hours"):
        SDP(replan_hours=hours)
