"""Cost curves and dynamic programming against the bill itself, with an asymmetric battery at half-hourly steps."""

import numpy as np
import pytest

from ems_gym import Battery, Grid
from ems_gym.model.curve import ImportCaps, curve_costs, true_cost_curves
from ems_gym.model.physics import build_plant
from ems_gym.model.value_grid import bellman_backup, best_power_on_grid, fill_breakpoint_costs
from tests.helpers import ASYMMETRIC_BATTERY, STEP_HOURS

PLANT = build_plant(ASYMMETRIC_BATTERY, Grid(), STEP_HOURS)
LEVELS_KWH = np.linspace(0, 7.5, 31)


def meter_kw(net_kw, power_kw):
    return net_kw + np.where(power_kw > 0, power_kw / 0.8, power_kw * 0.95)


def cost_per_hour(net_kw, power_kw, buy, sell):
    meter = meter_kw(net_kw, power_kw)
    return np.where(meter > 0, buy, sell) * meter + 0.013 * np.maximum(-power_kw, 0)


@pytest.mark.parametrize("net_kw", [-1.2, 0.7, 3.9, 6.0])
def test_a_curve_with_a_cap_is_the_bill_plus_a_penalty_on_the_import_above_the_cap(net_kw):
    powers_kw, same = np.linspace(-3.4, 2.6, 61), np.ones(61)
    curves = true_cost_curves(PLANT, net_kw * same[None], 0.31 * same, 0.07 * same, ImportCaps(1.8 * same, 0.6 * same))
    expected = cost_per_hour(net_kw, powers_kw, 0.31, 0.07) + 0.6 * np.maximum(meter_kw(net_kw, powers_kw) - 1.8, 0)
    np.testing.assert_allclose(curve_costs(curves, powers_kw[None])[0], expected, atol=1e-12)


@pytest.mark.parametrize("seed", range(12))
def test_one_step_of_dynamic_programming_equals_a_search_over_all_powers(seed):
    rng = np.random.default_rng(seed)
    net_kw, sell = rng.uniform(-2, 3), (0.07, 0.4)[seed % 2]
    marginal_values = rng.uniform(0, 0.6, 30)
    after = -np.r_[0, np.cumsum(0.25 * (np.sort(marginal_values)[::-1] if seed % 3 else marginal_values))]
    curves = true_cost_curves(PLANT, np.full((1, 1), net_kw), np.full(1, 0.31), np.full(1, sell))
    knots, costs, before = curves.knots[0, 0], np.empty(curves.knots.shape[2]), np.empty(31)
    fill_breakpoint_costs(knots, curves.slopes[0, 0], costs)
    bellman_backup(PLANT, knots, costs, after, before)

    def total(energy_kwh, power_kw):
        later = np.interp(energy_kwh + STEP_HOURS * power_kw, LEVELS_KWH, after)
        return STEP_HOURS * cost_per_hour(net_kw, power_kw, 0.31, sell) + later

    for energy_kwh, found in zip(LEVELS_KWH, before + STEP_HOURS * curves.base[0, 0], strict=True):
        limits_kw = max(-3.4, -energy_kwh / STEP_HOURS), min(2.6, (7.5 - energy_kwh) / STEP_HOURS)
        least = total(energy_kwh, np.linspace(*limits_kw, 20_001)).min()
        assert found == pytest.approx(least, abs=1e-4)
        assert total(energy_kwh, best_power_on_grid(PLANT, energy_kwh, knots, costs, after)) == pytest.approx(
            least, abs=1e-4
        )


def test_rounding_never_lets_the_reserve_and_the_usable_energy_exceed_the_capacity():
    for reserve_kwh in np.arange(1, 90) / 100:
        usable_kwh = build_plant(Battery(0.9, reserve_kwh=reserve_kwh), Grid(), STEP_HOURS).usable_kwh
        assert 0.9 - 1e-12 < reserve_kwh + usable_kwh <= 0.9
