import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import cumulative_trapezoid

from controllers.dynamic import decision
from ems_gym import Battery, Grid
from ems_gym.model.physics import applied_power, build_plant, cost_rate
from tests.strategies import batteries

IDEAL = Battery(10, 5, 5, 1, 1)


def cost_to_go(plant, values):
    """The cost to go whose cells are worth so much."""
    return -np.r_[0, np.cumsum(values)] * plant.usable_kwh / len(values)


def best_power(plant, energy_kwh, net_kw, buy, sell, values):
    return decision.best_power(plant, energy_kwh, net_kw, buy, sell, cost_to_go(plant, values))


@given(batteries, st.floats(0, 1), st.integers(0, 10**6))
def test_no_other_power_has_a_lower_expected_cost(battery, share, seed):
    rng, plant = np.random.default_rng(seed), build_plant(battery, Grid(), 0.5)
    net_kw, values, energy = (
        rng.normal(0, 2, 5),
        np.sort(rng.uniform(0, 0.4, 6))[::-1].copy(),
        share * plant.usable_kwh,
    )
    levels = np.linspace(0, plant.usable_kwh, 2001)
    middles = (np.arange(6) + 0.5) / 6 * plant.usable_kwh
    worth = cumulative_trapezoid(np.interp(levels, middles, values), levels, initial=0)

    def cost(power):
        bill = np.mean([cost_rate(plant, net, power, 0.3, 0.1, 0.0) for net in net_kw])
        return 0.5 * bill - np.interp(energy + 0.5 * power, levels, worth)

    best = best_power(plant, energy, net_kw, 0.3, 0.1, values)
    allowed = [applied_power(plant, energy, 0.0, 0.1, power) for power in np.linspace(-8, 8, 161)]
    assert min(allowed) <= best <= max(allowed)
    assert cost(best) <= min(map(cost, allowed)) + 1e-5


@pytest.mark.parametrize(("net_kw", "value", "power"), [(2.0, 0.2, -2), (-2.0, 0.2, 2), (2.0, 0.4, 5), (2.0, 0.05, -5)])
def test_a_known_load_is_followed_unless_energy_is_worth_more_than_buying_or_less_than_selling(net_kw, value, power):
    best = best_power(build_plant(IDEAL, Grid(), 1.0), 5.0, np.array([net_kw]), 0.3, 0.1, np.full(2, value))
    assert best == pytest.approx(power, abs=1e-5)


def test_where_every_power_is_as_good_the_battery_idles():
    assert best_power(build_plant(IDEAL, Grid(), 1.0), 5.0, np.ones(1), 0.25, 0.25, np.full(2, 0.25)) == 0


def test_it_asks_for_all_that_the_grid_may_allow():
    plant, net_kw = build_plant(IDEAL, Grid(4, 0), 1.0), np.array([1.0, 3.0])
    powers = [best_power(plant, 5.0, net_kw, 0.3, 0.1, np.full(2, value)) for value in (0.4, 0.2)]
    assert powers == pytest.approx([3, -3], abs=1e-5)


@given(batteries, st.floats(0, 1), st.sampled_from([0.1, 0.45]), st.integers(0, 10**6))
def test_nor_has_any_where_export_is_dear_or_values_are_not_convex(battery, share, sell, seed):
    rng, plant = np.random.default_rng(seed), build_plant(battery, Grid(), 0.5)
    net_kw, values, energy = rng.normal(0, 2, 5), np.r_[0.1, 0.5, rng.uniform(0, 0.6, 6)], share * plant.usable_kwh

    def cost(power):
        bill = np.mean([cost_rate(plant, net, power, 0.3, sell, 0.0) for net in net_kw])
        return 0.5 * bill + np.interp(
            energy + 0.5 * power, np.linspace(0, plant.usable_kwh, 9), cost_to_go(plant, values)
        )

    best = best_power(plant, energy, net_kw, 0.3, sell, values)
    allowed = [applied_power(plant, energy, 0.0, sell, power) for power in np.linspace(-8, 8, 161)]
    assert min(allowed) - 1e-9 <= best <= max(allowed) + 1e-9
    assert cost(best) <= min(map(cost, allowed)) + 1e-9


def test_with_dear_exports_it_also_asks_for_all_that_the_grid_may_allow():
    plant, net_kw = build_plant(IDEAL, Grid(4, 1), 1.0), np.array([1.0, 3.0])
    powers = [best_power(plant, 5.0, net_kw, 0.3, 0.4, np.full(2, value)) for value in (0.9, 0.1)]
    assert powers == pytest.approx([3, -4])
