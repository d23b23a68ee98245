"""The planners' keywords ``terminal_value`` and ``true_bill``."""

import itertools
import warnings
from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers import MPC, PHA, VPPHA
from controllers.optimization.battery.planning import plan_single_scenario
from controllers.optimization.battery.problem import BatteryProblem, with_sides_chosen
from ems_gym import Battery, Grid, Notice, PeakCharge, Period, Tariff, compare
from ems_gym.model.curve import curve_costs, is_convex
from ems_gym.model.physics import build_plant
from tests.helpers import flat_site, house, started
from tests.strategies import battery_problems

SOLVERS = ["exact", "proxqp", "piqp", "interior"]
PLANNERS = [MPC, partial(PHA, reduced=2), partial(VPPHA, reduced=2)]
PAID_EXPORT = Tariff(0.27, 0.15, periods=[Period(0.07, "23:30-05:30")])


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize(("price", "final_kwh"), [(None, 3), (0.0, 0), (0.17, 0), (0.2, 3), (0.26, 8)])
def test_a_plan_trades_stored_energy_at_the_terminal_price(solver, price, final_kwh):
    """Discharging a kWh saves 0.2 x 0.9 = 0.18, and charging one costs 0.2 / 0.8 = 0.25."""
    plant = build_plant(Battery(8, 2, 3, 0.8, 0.9), Grid(), 0.5)
    problem = BatteryProblem(plant, 3.0, np.full((1, 12), 4.0), np.full(12, 0.2), np.zeros(12), terminal_price=price)
    solution = plan_single_scenario(problem, solver).solution
    assert 3 + 0.5 * solution.plan.sum() == pytest.approx(final_kwh, abs=0.05)
    assert solution.violation < 1e-4
    gained_kwh = final_kwh - 3
    bill = 24 * 0.2 + gained_kwh * (0.25 if gained_kwh > 0 else 0.18)
    assert solution.objective == pytest.approx(bill - (price or 0) * gained_kwh, abs=0.005)


def planned_change_kwh(planner, tariff, **keywords):
    battery = Battery(8, 2, 3, 0.8, 0.9, initial_kwh=3)
    load = np.r_[np.ones(20), 3.0, np.ones(3)]
    env = started(flat_site(load=load, days=20, step="1h"), start="2024-01-25", battery=battery, tariff=tariff)
    policy = planner(**keywords)
    policy.power(env.view)
    return policy.planned_kw(env.view).sum()


@pytest.mark.parametrize("planner", PLANNERS)
def test_with_a_terminal_value_a_plan_spends_its_energy_unless_a_peak_charge_makes_it_a_reserve(planner):
    flat, with_peaks = Tariff(0.2, 0.06), Tariff(0.2, 0.06, peaks=[PeakCharge(0.5)])
    assert planned_change_kwh(planner, flat) == pytest.approx(0, abs=1e-6)
    assert planned_change_kwh(planner, flat, terminal_value=True) == pytest.approx(-3, abs=0.05)
    assert planned_change_kwh(planner, with_peaks, terminal_value=True) > 3


@given(battery_problems(), st.integers(0, 10**6))
def test_the_majorant_is_convex_touches_the_true_bill_at_the_chosen_powers_and_is_nowhere_below_it(problem, seed):
    rng = np.random.default_rng(seed)
    problem = replace(problem, terminal_price=None, sides_kw=rng.normal(0, 3, len(problem.buy_price)))
    majorant, true = problem.curves, problem.true_curves
    assert all(is_convex(majorant.knots[index], majorant.slopes[index]) for index in np.ndindex(problem.net_kw.shape))
    chosen, other = np.tile(problem.sides_kw, (2, 1)), rng.normal(0, 3, problem.net_kw.shape)
    np.testing.assert_allclose(curve_costs(majorant, chosen), curve_costs(true, chosen), atol=1e-9)
    assert (curve_costs(majorant, other) >= curve_costs(true, other) - 1e-9).all()


@pytest.mark.parametrize("price", [None, 0.1])
@pytest.mark.parametrize("seed", range(6))
def test_planning_on_the_true_bill_matches_an_exhaustive_search(price, seed):
    rng, plant = np.random.default_rng(seed), build_plant(Battery(3, 2, 3, 0.9, 0.95, wear_cost=0.01), Grid(), 0.5)
    net_kw, buy, sell = rng.uniform(0, 1, (1, 5)), rng.uniform(-0.05, 0.1, 5), np.full(5, 0.15)
    problem = BatteryProblem(plant, 1.0, net_kw, buy, sell, terminal_price=price)

    def costs(plans):
        many = replace(problem, net_kw=net_kw.repeat(len(plans), axis=0))
        return 0.5 * (curve_costs(many.true_curves, plans) - (price or 0) * plans).sum(axis=1)

    plans = np.array(list(itertools.product(np.arange(-3.0, 3), repeat=5)))
    energies = 1 + 0.5 * plans.cumsum(axis=1)
    allowed = (energies.min(axis=1) >= 0) & (energies.max(axis=1) <= 3) & ((energies[:, -1] == 1) | (price is not None))
    ours = plan_single_scenario(with_sides_chosen(problem, np.ones(1)), "exact").solution.plan
    assert costs(ours)[0] <= costs(plans[allowed]).min() + 1e-3


def test_the_sides_are_chosen_for_the_weighted_mean_of_the_scenarios():
    """Discharging pays only once the small load is covered and the rest is exported."""
    plant = build_plant(Battery(4, 2, 3, 0.9, 0.95), Grid(), 0.5)
    problem = BatteryProblem(
        plant, 4.0, np.array([[0.2], [9.0]]), np.array([0.02]), np.array([0.3]), terminal_price=0.1
    )
    assert [with_sides_chosen(problem, np.array([small, 1 - small])).sides_kw[0] for small in (0.95, 0.5)] == [-3, 0]


@pytest.mark.parametrize("planner", PLANNERS)
def test_the_true_bill_saves_more_where_export_pays_more_than_import_and_needs_no_note(planner):
    policies = {"envelope": planner(replan_hours=1), "true": planner(replan_hours=1, true_bill=True)}
    with pytest.warns(Notice, match="true_bill=True"):
        table = compare(house("30min"), policies, days=3, tariff=PAID_EXPORT, information="hazard-decision").table
    assert table.loc["true", "score"] > max(table.loc["envelope", "score"] + 0.05, 0.85)
    assert not any("envelope" in note for note in table.loc["true", "notes"])


@pytest.mark.parametrize("planner", PLANNERS)
def test_the_true_bill_changes_nothing_where_the_bill_is_convex(planner):
    with warnings.catch_warnings(action="ignore"):
        bills = compare(house(), {"off": planner(), "on": planner(true_bill=True)}, days=2).table["bill"]
    assert bills["on"] == bills["off"]
