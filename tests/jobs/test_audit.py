import threading
from types import SimpleNamespace

import numpy as np
import pytest

from ems_gym import InputError, Policy, Site, audit
from tests.helpers import Steady, flat_site, house


class Digs(Policy):
    """Reads one step further than the View shows."""

    def __init__(self, what):
        self.what = what

    def power(self, view):
        measured = self.what in ("load_kw", "pv_kw")
        known = len(view.load_kw) if measured else len(view.past_buy_price) + len(view.buy_price)
        return getattr(view, self.what).base[known]


class DigsOneWay(Digs):
    """Acts only if what it reads is above, or below, the value that the site always has."""

    def __init__(self, what, usual, sign):
        self.what, self.usual, self.sign = what, usual, sign

    def power(self, view):
        return float(self.sign * (super().power(view) - self.usual) > 0)


class ReadsAllThatIsShown(Policy):
    def power(self, view):
        return sum(getattr(view, name).sum() for name in ("load_kw", "pv_kw", "buy_price", "sell_price"))


@pytest.mark.parametrize("what", ["load_kw", "pv_kw", "buy_price", "sell_price"])
@pytest.mark.parametrize("settings", [{}, {"information": "hazard-decision", "prices": "day-ahead"}])
def test_digging_behind_the_view_is_caught(what, settings):
    result = audit(house(), Digs(what), **settings)
    assert result.verdict == "look-ahead"
    assert f"step {result.step} ({result.time:%Y-%m-%d %H:%M})" in result.message


def test_scaling_by_the_peak_of_the_whole_series_is_caught():
    assert audit(house(), lambda site: Steady(1 / site.frame["load_kw"].max())).verdict == "look-ahead"
    assert audit(house(), lambda site: Steady(1 / site.frame["load_kw"][:100].max())).passed


@pytest.mark.parametrize("what", ["load_kw", "pv_kw", "buy_price", "sell_price"])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_future_is_changed_both_upward_and_downward(what, sign):
    site = flat_site(load=0.4, pv=0.4, buy=0.4, sell=0.4, days=12, step="1h")
    assert audit(site, DigsOneWay(what, 0.4, sign)).verdict == "look-ahead"


@pytest.mark.parametrize("sign", [1, -1])
def test_load_and_pv_are_changed_against_each_other(sign):
    class DigsNetLoad(Policy):
        def power(self, view):
            return float(sign * (Digs("load_kw").power(view) - Digs("pv_kw").power(view)) > 1.29)

    assert audit(flat_site(load=1.0, pv=1.0, days=12, step="1h"), DigsNetLoad()).verdict == "look-ahead"


@pytest.mark.parametrize("settings", [{}, {"information": "hazard-decision", "prices": "day-ahead"}])
def test_all_that_is_shown_stays_as_it_was(settings):
    result = audit(house(), ReadsAllThatIsShown(), **settings)
    assert (result.passed, result.step, result.time) == (True, None, None)


def test_the_first_decision_that_changed_is_named():
    class Late(Policy):
        def power(self, view):
            return view.load_kw.base[-1] if view.time.isoformat() >= "2023-03-11T07" else 0.0

    result = audit(house(), Late(), start="2023-03-10")
    assert (result.passed, result.step, result.time.isoformat()) == (False, 31, "2023-03-11T07:00:00+01:00")


def test_a_policy_that_is_seldom_random_is_not_accused_of_looking_ahead():
    builds = iter([0.0, 0.0, 1.0, 0.0, 0.0, 1.0])
    assert audit(house(), lambda site: Steady(next(builds))).verdict == "non-deterministic"


def test_it_runs_three_days_by_default_on_copies_with_the_given_seed():
    seen = []

    class Watched(Policy):
        def reset(self, view, seed=None):
            self.seed = seed

        def power(self, view):
            seen.append((self.seed, view.time.day))
            return np.random.default_rng(self.seed).random()

    policy = Watched()
    assert audit(house(), policy, start="2023-03-10", seed=5).passed
    assert set(seen) == {(5, 10), (5, 11), (5, 12)}
    assert vars(policy) == {}


@pytest.mark.parametrize(
    ("policy", "options"), [(Steady, {}), ("rule", {}), (Steady(), {"cuts": 0}), (Steady(), {"seed": -1})]
)
def test_what_cannot_be_audited_is_refused(policy, options):
    with pytest.raises(InputError):
        audit(house(), policy, **options)


@pytest.mark.parametrize("first_minute", range(0, 1440, 150))
def test_a_leak_of_any_two_hours_is_caught(first_minute):
    class Evenings(Digs):
        def power(self, view):
            leaks = (60 * view.time.hour + view.time.minute - first_minute) % 1440 < 120
            return super().power(view) if leaks else 0.0

    site = house("10min", "2023-03-07", "2023-03-12")
    assert audit(site, Evenings("load_kw"), seed=first_minute).verdict == "look-ahead"


class Holding(Steady):
    def __init__(self, held):
        self.power_kw, self.held = 0.0, held


class HoldingAGlobal(Policy):
    def power(self, view):
        return -HOUSE.frame["load_kw"][view.time]


HOUSE = house()


@pytest.mark.parametrize(
    "policy",
    [
        Holding(HOUSE),
        Holding({"deep": [SimpleNamespace(site=HOUSE)]}),
        Holding(HOUSE.frame),
        Holding(HOUSE.frame["load_kw"].tolist()),
        Holding((HOUSE.frame["load_kw"] - HOUSE.frame["pv_kw"]).to_numpy(np.float32)),
        Holding([threading.Lock(), HOUSE]),
        Holding((1000 * HOUSE.frame["load_kw"]).round(-1).to_dict()),
        Holding(HOUSE.frame.to_numpy()),
        HoldingAGlobal(),
        lambda site: Holding(HOUSE),
    ],
)
def test_a_policy_with_its_own_copy_of_the_data_is_not_passed(policy):
    result = audit(HOUSE, policy, cuts=1)
    assert (result.verdict, result.passed) == ("untested", False)
    assert result.message.startswith("Could not be tested: the policy holds a")


@pytest.mark.parametrize(
    "policy",
    [
        Holding(HOUSE.frame[:"2023-03-10"]),
        lambda site: Holding(site),
        lambda site: Holding(Site(site.frame[:"2023-03-10"])),
    ],
)
def test_holding_the_past_or_the_site_that_the_audit_changes_is_no_fault(policy):
    assert audit(HOUSE, policy, cuts=1).passed


def test_a_leak_in_a_policys_own_act_is_caught():
    class Acting(Steady):
        def act(self, view):
            return np.array([Digs("load_kw").power(view) / 99], np.float32)

    assert audit(HOUSE, Acting(), cuts=1).verdict == "look-ahead"


def test_the_past_of_a_site_that_repeats_itself_is_not_taken_for_its_future():
    site = flat_site(load=np.random.default_rng(0).random(24), days=20, step="1h")
    assert audit(site, Holding(site.frame[:"2024-01-15"]), cuts=1).passed


def test_there_is_a_cut_in_each_hour_on_each_day_in_turn_and_the_future_leaves_its_usual_range():
    site, runs = flat_site(load=2.0, pv=2.0, days=4, step="30min"), []

    class Watched(Policy):
        def reset(self, view, seed=None):
            runs.append([view.time, view.load_kw.base[-1], view.pv_kw.base[-1]])

        def power(self, view):
            runs[-1][0] = view.time
            return 0.0

    assert audit(site, Watched(), start="2024-01-08").passed
    times, loads, pvs = map(np.array, zip(*runs[2:-1], strict=True))
    assert sorted((time.hour, time.day) for time in times[::2]) == [(hour, 10 - hour % 3) for hour in range(24)]
    assert {time.minute for time in times} == {0, 30}
    for raised, lowered in ((loads[::2], pvs[::2]), (pvs[1::2], loads[1::2])):
        assert 3 <= raised.min() < raised.max() <= 5
        assert 0 <= lowered.min() < lowered.max() <= 0.4


class NamedLikeAGlobal(Policy):
    def __init__(self):
        self.HOUSE = 0.1

    def power(self, view):
        return self.HOUSE


def test_an_attribute_is_not_mistaken_for_a_global_of_the_same_name():
    assert audit(HOUSE, NamedLikeAGlobal(), days=1, cuts=1).passed
