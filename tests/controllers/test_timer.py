import numpy as np
import pytest

from controllers import Rule, Timer
from ems_gym import Battery, compare
from tests.helpers import ASYMMETRIC_BATTERY, STEP, flat_site, started


def hours_of_charging(buy, **battery):
    env = started(flat_site(buy=buy, days=3, step="1h"), start="2024-01-09", battery=Battery(10, 5, 5, **battery))
    powers = []
    for _ in range(24):
        powers.append(Timer().power(env.view))
        assert powers[-1] in (5, Rule().power(env.view))
        env.step([0])
    return np.flatnonzero(np.array(powers) == 5).tolist()


@pytest.mark.parametrize(
    ("buy", "battery", "hours"),
    [
        ([0.1] * 6 + [0.3] * 18, {}, [0, 1, 2, 3, 4, 5]),
        ([0.3] * 3 + [0.12, 0.1, 0.11] + [0.3] * 18, {}, [4, 5]),
        ([0.1] + [0.3] * 23, {}, [0]),
        ([0.24] * 6 + [0.3] * 18, {}, [0, 1, 2, 3, 4, 5]),
        ([0.25] * 6 + [0.3] * 18, {}, []),
        ([0.1] * 6 + [0.3] * 18, {"wear_cost": 0.17}, []),
        ([0.1] * 6 + [0.3] * 18, {"grid_charging": False}, []),
        (0.3, {}, []),
    ],
)
def test_it_charges_in_the_cheapest_hours_where_that_pays_and_else_is_the_rule(buy, battery, hours):
    assert hours_of_charging(buy, **battery) == hours


def test_the_rule_also_covers_standby_power():
    trace = compare(flat_site(0.1), {"rule": Rule()}, battery=Battery(standby_kw=0.05)).trace("rule")
    assert trace["meter_kw"].abs().max() < 1e-6


@pytest.mark.parametrize(("margin", "charges"), [(0.001, True), (-0.001, False)])
def test_a_lossy_battery_charges_only_if_the_spread_pays_for_both_losses_and_the_wear(margin, charges):
    day_price = (0.2 / 0.8 + 0.013) / 0.95 + margin
    site = flat_site(buy=[0.2] * 12 + [day_price] * 36, days=3, step=STEP)
    view = started(site, start="2024-01-09", battery=ASYMMETRIC_BATTERY).view
    assert (Timer().power(view) == 2.6) == charges


@pytest.mark.parametrize(("cheaper_steps", "charges"), [(5, True), (6, False)])
def test_it_charges_for_as_many_steps_as_it_takes_to_fill_the_battery(cheaper_steps, charges):
    prices = [0.11] + [0.1] * cheaper_steps + [0.5] * (47 - cheaper_steps)  # 7.5 kWh at 2.6 kW take 6 half-hours
    view = started(flat_site(buy=prices, days=3, step=STEP), start="2024-01-09", battery=ASYMMETRIC_BATTERY).view
    assert (Timer().power(view) == 2.6) == charges
