"""What stored energy is worth: dynamic programming on the true bill, backward in time.

A cost to go is held at `CELLS` + 1 even levels from empty to full, up to a constant.
"""

import numpy as np

from controllers.dynamic.mean_curve import COST, POWER, fill_mean_curve, general_case, room_for_mean_curve
from ems_gym.model.curve import NO_CAPS, Caps, Curves, are_convex_prices
from ems_gym.model.physics import Plant, plant_in
from ems_gym.model.value_grid import fill_costs, step_back
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel

CELLS = 40
NO_HOLDING = np.empty(0)
_NEAR_HOURS = 6
_FAR_STEP_HOURS = 1.4
"""A joined step is at most so long. Half-hour steps then join in pairs, and hours stay as they are."""


def final_to_go(plant: Plant, buy: Floats, sell: Floats, states: int) -> Floats:
    """Past the horizon a kWh is worth the mean of the usual buy and sell prices, less its wear."""
    price = max(float(np.median(buy + sell)) / 2 - plant.wear_cost, 0.0)
    return np.tile(-price * np.linspace(0, plant.usable_kwh, CELLS + 1), (states, 1))


def on_chain(
    plant: Plant,
    to_go: Floats,
    net_kw: Floats,
    transitions: Floats,
    slots: Ints,
    buy: Floats,
    sell: Floats,
    caps: Caps = NO_CAPS,
    holding: Floats = NO_HOLDING,
    wanted: int | None = None,
) -> Floats:
    """For each of the first ``wanted`` steps and each state known at its decision, the expected cost to go after it.

    ``to_go`` is that of each state after the last step. ``net_kw`` has equally likely net loads for each step and
    state, and ``transitions[slots[t]]`` leads from the state of step t to the next. ``holding`` is what it costs
    to end a step at each level. Past those that are wanted, and past `_NEAR_HOURS`, short steps are joined.
    """
    steps, _, outcomes = net_kw.shape
    cap_kw, penalty = caps if len(caps.penalty) else (np.zeros(steps), np.zeros(steps))
    terms, to_go = np.column_stack([buy, sell, cap_kw, penalty]), to_go.copy()
    general = general_case(plant, is_capped=bool(penalty.any()))
    wanted = steps if wanted is None else min(wanted, steps)
    near = min(max(wanted, round(_NEAR_HOURS / plant.step_hours)), steps)
    # A bill that is not convex pays for turning round at every step, and a cap for the height of each.
    may_join = are_convex_prices(buy[near:], sell[near:]) and not penalty.any()
    joined = max(int(_FAR_STEP_HOURS / plant.step_hours + 1e-9), 1) if may_join else 1
    near += (steps - near) % joined

    def go_back(net_kw: Floats, slots: Ints, terms: Floats) -> Floats:
        """``slots`` has a column for each of the steps that are joined."""
        after, count = np.empty((len(net_kw), *to_go.shape)), slots.shape[1]
        longer, curve = np.array(plant._replace(step_hours=count * plant.step_hours)), room_for_mean_curve(outcomes)
        _on_chain(longer, to_go, net_kw, transitions, slots, terms, count * holding, general, curve, after)
        return after

    # A joined step keeps the net loads and the cap of its middle one, and the mean of the prices.
    middle = slice(near + joined // 2, steps, joined)
    far_terms = terms[middle].copy()
    far_terms[:, :2] = terms[near:, :2].reshape(-1, joined, 2).mean(axis=1)
    go_back(net_kw[middle].copy(), slots[near:].reshape(-1, joined), far_terms)
    return go_back(net_kw[:near], slots[:near].reshape(-1, 1), terms[:near])[:wanted]


@allocating_kernel
def _on_chain(
    plant_values: Floats,
    to_go: Floats,
    net_kw: Floats,
    transitions: Floats,
    slots: Ints,
    terms: Floats,
    holding: Floats,
    general: bool | None,
    curve: Floats,
    after: Floats,
) -> None:
    plant = plant_in(plant_values)
    for t in range(len(net_kw) - 1, -1, -1):
        for at in range(slots.shape[1] - 1, -1, -1):
            np.dot(transitions[slots[t, at]], to_go, after[t])
            if at:
                _copy(after[t], to_go)
        _step_back_states(plant, net_kw[t], terms[t], holding, general, curve, after[t], to_go)


@inner_kernel
def _copy(source: Floats, copy: Floats) -> None:
    for state in range(source.shape[0]):
        for level in range(source.shape[1]):
            copy[state, level] = source[state, level]


@inner_kernel
def _step_back_states(
    plant: Plant,
    net_kw: Floats,
    terms: Floats,
    holding: Floats,
    general: bool | None,
    curve: Floats,
    after: Floats,
    before: Floats,
) -> None:
    """``terms`` are the step's buy and sell price, its cap and the penalty above that."""
    for state in range(len(net_kw)):
        _add_holding(holding, after[state])
        size = fill_mean_curve(plant, net_kw[state], terms[0], terms[1], terms[2], terms[3], general, curve)
        step_back(plant, curve[POWER, :size], curve[COST, :size], after[state], before[state])


@allocating_kernel
def on_scenarios(plant: Plant, to_go: Floats, curves: Curves, multipliers: Floats, holding: Floats) -> Floats:
    """For each step and scenario, the cost to go after the step. ``to_go`` is that after the last.

    Hedging's ``multipliers`` are added to the cost of each kWh charged. ``holding`` is as for `on_chain`.
    """
    scenarios, steps, count = curves.slopes.shape
    after, slopes, costs = np.empty((steps, scenarios, to_go.shape[1])), np.empty(count), np.empty(count + 1)
    for s in range(scenarios):
        for level in range(to_go.shape[1]):
            after[-1, s, level] = to_go[s, level]
        for t in range(steps - 1, 0, -1):
            for j in range(count):
                slopes[j] = curves.slopes[s, t, j] + multipliers[s, t]
            _add_holding(holding, after[t, s])
            fill_costs(curves.knots[s, t], slopes, costs)
            step_back(plant, curves.knots[s, t], costs, after[t, s], after[t - 1, s])
    return after


@inner_kernel
def _add_holding(holding: Floats, to_go: Floats) -> None:
    for level in range(len(holding)):
        to_go[level] += holding[level]
