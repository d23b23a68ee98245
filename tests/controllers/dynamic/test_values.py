"""The dynamic programme against a plain search over powers."""

import functools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from controllers.dynamic.values import (
    ENERGY_CELLS,
    NO_HOLDING_COSTS,
    cost_to_go_on_chain,
    cost_to_go_on_scenarios,
    terminal_cost_to_go,
)
from ems_gym import Battery, Grid
from ems_gym.model.curve import NO_CAPS, ImportCaps, curve_costs, true_cost_curves
from ems_gym.model.physics import build_plant
from tests.by_hand import worth
from tests.strategies import batteries, plants


def above_empty(cost_to_go):
    return cost_to_go - cost_to_go[..., :1]


def step_back(plant, net_kw, buy, sell, after, extra_price=0.0, caps=NO_CAPS):
    """For each level, the least of the mean cost of a power and the cost to go that it leads to."""
    levels = np.linspace(0, plant.usable_kwh, ENERGY_CELLS + 1)
    curves = true_cost_curves(plant, np.array(net_kw)[:, None], np.array([buy]), np.array([sell]), caps)
    moves = np.arange(-ENERGY_CELLS, ENERGY_CELLS + 1) * levels[1] / plant.step_hours
    powers = np.r_[curves.knots.ravel(), moves]
    powers = powers[(powers >= curves.knots[..., 0].max()) & (powers <= curves.knots[..., -1].min())]
    costs = np.array([curve_costs(curves, np.full((len(net_kw), 1), power)).mean() for power in powers])
    reached = levels[:, None] + plant.step_hours * powers
    totals = plant.step_hours * (costs + extra_price * powers) + np.interp(reached, levels, after)
    return np.where((reached > -1e-9) & (reached < plant.usable_kwh + 1e-9), totals, np.inf).min(axis=1)


def any_costs(rng, plant, count):
    """Half of the time they are convex."""
    slopes = rng.uniform(-0.4, 0.05, (count, ENERGY_CELLS + 1))
    if rng.random() < 0.5:
        slopes.sort()
    return slopes.cumsum(axis=1) * plant.usable_kwh / ENERGY_CELLS


@given(plants(), st.integers(0, 10**6))
def test_costs_to_go_on_scenarios(plant, seed):
    rng = np.random.default_rng(seed)
    net, buy, sell = rng.normal(0, 2, (2, 4)), rng.normal(0.2, 0.1, 4), rng.normal(0.1, 0.15, 4)
    multipliers, final = rng.normal(0, 0.05, (2, 4)), any_costs(rng, plant, 2)
    data = plant, final, net.T[..., None].copy(), multipliers, buy, sell, NO_CAPS, NO_HOLDING_COSTS
    after = cost_to_go_on_scenarios(*data, 4)
    np.testing.assert_array_equal(cost_to_go_on_scenarios(*data, 2), after[:2])
    np.testing.assert_array_equal(after[-1], final)
    for s, t in np.ndindex(2, 3):
        expected = step_back(plant, [net[s, t + 1]], buy[t + 1], sell[t + 1], after[t + 1, s], multipliers[s, t + 1])
        np.testing.assert_allclose(above_empty(after[t, s]), above_empty(expected), atol=1e-6)


@given(
    batteries, st.sampled_from([Grid(), Grid(50, 50)]), st.sampled_from([1, 3]), st.booleans(), st.integers(0, 10**6)
)
def test_costs_to_go_on_a_chain(battery, grid, outcomes, capped, seed):
    rng, plant = np.random.default_rng(seed), build_plant(battery, grid, 0.5)
    net, buy, sell = rng.normal(0, 2, (3, 2, outcomes)), rng.normal(0.2, 0.1, 3), rng.normal(0.1, 0.15, 3)
    transitions, slots = rng.dirichlet([1, 1], (4, 2)), np.array([2, 3, 0])
    cost_to_go = any_costs(rng, plant, 2)
    caps, holding = (
        ImportCaps(rng.uniform(0, 3, 3), capped * np.array([0.0, 0.5, 2.0])),
        rng.uniform(0, 0.1, ENERGY_CELLS + 1),
    )
    after = cost_to_go_on_chain(plant, cost_to_go, net, transitions, slots, buy, sell, caps, holding)
    for t in (2, 1, 0):
        expected = transitions[slots[t]] @ cost_to_go + holding
        np.testing.assert_allclose(above_empty(after[t]), above_empty(expected), atol=1e-6)
        cap = ImportCaps(caps.meter_kw[[t]], caps.penalty[[t]])
        cost_to_go = np.array(
            [step_back(plant, net[t, at], buy[t], sell[t], after[t, at], caps=cap) for at in range(2)]
        )


def test_on_a_chain_a_grid_limit_allows_the_mean_of_what_its_outcomes_do():
    plant = build_plant(Battery(40, 9, 9, 1, 1), Grid(4, 0), 1.0)
    net, stay, slots = np.tile([1.0, 3.0], (2, 1, 1)), np.ones((1, 1, 1)), np.zeros(2, np.int64)

    def worth_before(final_price):
        final = -final_price * np.arange(41.0)[None]
        return worth(plant, cost_to_go_on_chain(plant, final, net, stay, slots, np.full(2, 0.2), np.zeros(2))[0, 0])

    assert worth_before(1.0).tolist() == pytest.approx([1.0] * 38 + [0.2] * 2)  # 2 kW can be charged
    assert worth_before(0.0).tolist() == pytest.approx([0.2] * 2 + [0.0] * 38)  # and 2 kW discharged


@pytest.mark.parametrize(("wear_cost", "price"), [(0.0, 0.2), (0.05, 0.15), (0.5, 0.0)])
def test_past_the_horizon_a_kwh_is_worth_the_mean_of_the_usual_prices_less_its_wear(wear_cost, price):
    plant = build_plant(Battery(wear_cost=wear_cost), Grid(), 1.0)
    final = terminal_cost_to_go(plant, np.array([0.1, 0.3, 9.0]), np.full(3, 0.1), states=2)
    np.testing.assert_allclose([worth(plant, one) for one in final], np.full((2, ENERGY_CELLS), price), atol=1e-12)


def test_steps_past_those_that_are_wanted_are_joined_into_hours(monkeypatch):
    """Two wanted quarters and one left over, then two hours: the same as a chain of hours, then one of quarters."""
    monkeypatch.setattr("controllers.dynamic.values._UNMERGED_HOURS", 0)
    monkeypatch.setattr("controllers.dynamic.values._MAX_MERGED_STEP_HOURS", 1.0)
    rng, quarter = np.random.default_rng(0), build_plant(Battery(), Grid(), 0.25)
    net, buy, sell = rng.normal(0, 2, (11, 2, 3)), rng.uniform(0.1, 0.4, 11), rng.uniform(0, 0.1, 11)
    moves, final, holding = (
        rng.dirichlet([1, 1], (11, 2)),
        any_costs(rng, quarter, 2),
        np.linspace(0.01, 0, ENERGY_CELLS + 1),
    )
    found = cost_to_go_on_chain(quarter, final, net, moves, np.arange(11), buy, sell, holding=holding, wanted=2)

    cost_to_go, hour = final, quarter._replace(step_hours=1.0)
    for own, plant in ((slice(7, 11), hour), (slice(3, 7), hour), (slice(2, 3), quarter)):
        count = own.stop - own.start
        after = functools.reduce(np.matmul, moves[own]) @ cost_to_go + count * holding
        loads, prices = net[own][count // 2], (buy[own].mean(), sell[own].mean())
        cost_to_go = np.array([step_back(plant, loads[state], *prices, after[state]) for state in range(2)])
    assert len(found) == 2
    np.testing.assert_allclose(above_empty(found[1]), above_empty(moves[1] @ cost_to_go + holding), atol=1e-6)


@pytest.mark.parametrize(
    ("steps", "sell", "penalty", "joins"),
    [(40, 0.0, 0, True), (24, 0.0, 0, False), (40, 0.5, 0, False), (40, 0.0, 1, False)],
)
def test_no_steps_are_joined_within_six_hours_or_where_each_of_them_counts(steps, sell, penalty, joins):
    rng, plant = np.random.default_rng(0), build_plant(Battery(100), Grid(), 0.25)
    chain = rng.normal(0, 2, (steps, 1, 3)), np.ones((1, 1, 1)), np.zeros(steps, np.int64)
    terms = rng.uniform(0.1, 0.4, steps), np.full(steps, sell), ImportCaps(np.ones(steps), np.full(steps, penalty))
    first, whole = (
        cost_to_go_on_chain(plant, np.zeros((1, ENERGY_CELLS + 1)), *chain, *terms, wanted=one)[0] for one in (1, None)
    )
    assert np.allclose(first, whole) != joins
