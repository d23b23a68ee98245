"""Backward dynamic programming for the cost-to-go of stored energy.

The recursion is V_t(e) = min over u of h cost_t(u) + E[V_t+1(e + h u)], with stored energy e, battery power u and step
length h. It uses the true bill, so it does not require convexity. A cost-to-go is stored at `ENERGY_CELLS` + 1
evenly spaced levels from empty to full, and is defined up to an additive constant.
"""

import numpy as np

from controllers.dynamic.mean_curve import COST, POWER, allocate_mean_curve, fill_mean_curve, general_case_flag
from ems_gym.model.curve import NO_CAPS, ImportCaps, are_convex_prices
from ems_gym.model.physics import Plant, plant_from_array
from ems_gym.model.value_grid import bellman_backup
from ems_gym.support.compiled import Floats, Ints, allocating_kernel, inner_kernel, kernel

ENERGY_CELLS = 40
"""Number of equal intervals into which the battery's usable energy is divided for dynamic programming."""
NO_HOLDING_COSTS = np.empty(0)
"""Empty array of holding costs, meaning that no level of stored energy carries an extra cost per step."""
_UNMERGED_HOURS = 6
"""Hours at the start of the horizon in which dynamic programming never merges short steps into longer ones."""
_MAX_MERGED_STEP_HOURS = 1.4
"""Maximum length, in hours, of a merged step in the later part of the dynamic programming horizon.

With this value, half-hour steps merge in pairs and hourly steps stay unchanged.
"""


def terminal_price(plant: Plant, buy: Floats, sell: Floats) -> float:
    """Return the value of a kWh that is stored at the end of a horizon with the given prices.

    It is the median midpoint of the buy and sell prices, minus the wear cost, and at least 0.
    """
    return max(float(np.median(buy + sell)) / 2 - plant.wear_cost, 0.0)


def terminal_cost_to_go(plant: Plant, buy: Floats, sell: Floats, states: int) -> Floats:
    """Return the cost-to-go at the end of the horizon, at `terminal_price`, with shape (states, energy levels)."""
    return np.tile(-terminal_price(plant, buy, sell) * np.linspace(0, plant.usable_kwh, ENERGY_CELLS + 1), (states, 1))


def cost_to_go_on_chain(
    plant: Plant,
    cost_to_go: Floats,
    net_kw: Floats,
    transitions: Floats,
    slots: Ints,
    buy: Floats,
    sell: Floats,
    caps: ImportCaps = NO_CAPS,
    holding: Floats = NO_HOLDING_COSTS,
    wanted: int | None = None,
) -> Floats:
    """Return the expected cost-to-go after each step on a Markov chain of net load, by backward dynamic programming.

    The result has shape (``wanted`` steps, states, stored-energy levels), where the state is the one known when the
    step is decided. ``cost_to_go`` is the terminal value of each state. ``net_kw`` holds equally likely net loads for
    each step and state, and ``transitions[slots[t]]`` leads from the state of step t to the next. ``holding`` is the
    cost of ending a step at each level. Beyond both the ``wanted`` steps and `_UNMERGED_HOURS`, short steps are merged.
    """
    steps, _, outcomes = net_kw.shape
    step_terms, cost_to_go = _step_terms(buy, sell, caps), cost_to_go.copy()
    general = general_case_flag(plant, is_capped=bool(caps.penalty.any()))
    wanted = steps if wanted is None else min(wanted, steps)
    near_steps = min(max(wanted, round(_UNMERGED_HOURS / plant.step_hours)), steps)
    # Steps cannot be merged if a non-convex bill rewards reversing at every step, or if a cap penalises single steps.
    may_merge = are_convex_prices(buy[near_steps:], sell[near_steps:]) and not caps.penalty.any()
    merged_steps = max(int(_MAX_MERGED_STEP_HOURS / plant.step_hours + 1e-9), 1) if may_merge else 1
    near_steps += (steps - near_steps) % merged_steps

    def run_backward(net_kw: Floats, slots: Ints, step_terms: Floats) -> Floats:
        """Run the backward recursion over a block of steps, and return the expected cost-to-go after each step.

        ``slots`` has one column for each original step in a merged step. The enclosing ``cost_to_go`` is updated in
        place to the value before the block.
        """
        after, count = np.empty((len(net_kw), *cost_to_go.shape)), slots.shape[1]
        merged_plant, curve = (
            np.array(plant._replace(step_hours=count * plant.step_hours)),
            allocate_mean_curve(outcomes),
        )
        _run_backward_pass(
            merged_plant, cost_to_go, net_kw, transitions, slots, step_terms, count * holding, general, curve, after
        )
        return after

    # A merged step takes the net loads and the cap of its middle step, and the mean of the prices.
    middle = slice(near_steps + merged_steps // 2, steps, merged_steps)
    far_terms = step_terms[middle].copy()
    far_terms[:, :2] = step_terms[near_steps:, :2].reshape(-1, merged_steps, 2).mean(axis=1)
    run_backward(net_kw[middle].copy(), slots[near_steps:].reshape(-1, merged_steps), far_terms)
    return run_backward(net_kw[:near_steps], slots[:near_steps].reshape(-1, 1), step_terms[:near_steps])[:wanted]


@allocating_kernel
def _run_backward_pass(
    plant_values: Floats,
    cost_to_go: Floats,
    net_kw: Floats,
    transitions: Floats,
    slots: Ints,
    step_terms: Floats,
    holding: Floats,
    general: bool | None,
    curve: Floats,
    after: Floats,
) -> None:
    """Run the Bellman recursion backward on a Markov chain, writing the expected cost-to-go after each step.

    The results go into ``after``. ``cost_to_go`` is updated in place to the value before the first step.
    """
    plant = plant_from_array(plant_values)
    for t in range(len(net_kw) - 1, -1, -1):
        for substep in range(slots.shape[1] - 1, -1, -1):
            np.dot(transitions[slots[t, substep]], cost_to_go, after[t])
            if substep:
                _copy_table(after[t], cost_to_go)
        _step_back_states(plant, net_kw[t], step_terms[t], holding, None, general, curve, after[t], cost_to_go)


@inner_kernel
def _copy_table(source: Floats, destination: Floats) -> None:
    """Copy a (states, stored-energy levels) array into another array, element by element."""
    for state in range(source.shape[0]):
        for level in range(source.shape[1]):
            destination[state, level] = source[state, level]


@inner_kernel
def _step_back_states(
    plant: Plant,
    net_kw: Floats,
    step_terms: Floats,
    holding: Floats,
    multipliers: Floats | None,
    general: bool | None,
    curve: Floats,
    after: Floats,
    before: Floats,
) -> None:
    """Apply one Bellman update to every state or scenario, writing the cost-to-go before the step into ``before``.

    The holding costs are first added to ``after`` in place. ``step_terms`` holds the step's buy price, sell price,
    import cap and penalty per kWh above the cap. ``multipliers`` holds each scenario's extra cost per kWh charged.
    """
    for state in range(len(net_kw)):
        _add_holding_costs(holding, after[state])
        size = fill_mean_curve(
            plant, net_kw[state], step_terms[0], step_terms[1], step_terms[2], step_terms[3], general, curve
        )
        if multipliers is not None:
            for knot in range(size):
                curve[COST, knot] += multipliers[state] * curve[POWER, knot]
        bellman_backup(plant, curve[POWER, :size], curve[COST, :size], after[state], before[state])


def cost_to_go_on_scenarios(
    plant: Plant,
    cost_to_go: Floats,
    net_kw: Floats,
    multipliers: Floats,
    buy: Floats,
    sell: Floats,
    caps: ImportCaps,
    holding: Floats,
    wanted: int,
) -> Floats:
    """Return the cost-to-go after each step of each scenario, by backward dynamic programming on that scenario alone.

    The result has shape (``wanted`` steps, scenarios, stored-energy levels). ``cost_to_go`` is the terminal value of
    each scenario. ``net_kw`` holds equally likely net loads for each step and scenario. The progressive hedging
    ``multipliers``, of shape (scenarios, steps), are added to the cost of each kWh charged. ``holding`` is the cost of
    ending a step at each level.
    """
    general = general_case_flag(plant, is_capped=bool(caps.penalty.any()))
    after, curve = np.empty((wanted, *cost_to_go.shape)), allocate_mean_curve(net_kw.shape[2])
    arrays = net_kw, multipliers, _step_terms(buy, sell, caps), holding
    _run_backward_on_scenarios(
        np.array(plant), cost_to_go.copy(), np.empty(cost_to_go.shape), *arrays, general, curve, after
    )
    return after


@kernel
def _run_backward_on_scenarios(
    plant_values: Floats,
    cost_to_go: Floats,
    before: Floats,
    net_kw: Floats,
    multipliers: Floats,
    step_terms: Floats,
    holding: Floats,
    general: bool | None,
    curve: Floats,
    after: Floats,
) -> None:
    """Run the Bellman recursion backward on each scenario, writing the cost-to-go after the first steps into ``after``.

    ``cost_to_go`` starts as the terminal value. It and ``before`` are overwritten.
    """
    plant = plant_from_array(plant_values)
    for t in range(len(net_kw) - 1, 0, -1):
        _step_back_states(
            plant, net_kw[t], step_terms[t], holding, multipliers[:, t], general, curve, cost_to_go, before
        )
        if t < len(after):
            _copy_table(cost_to_go, after[t])
        cost_to_go, before = before, cost_to_go
    _copy_table(cost_to_go, after[0])


def _step_terms(buy: Floats, sell: Floats, caps: ImportCaps) -> Floats:
    """Return a row for each step with its buy price, sell price, import cap and penalty per kWh above the cap."""
    return np.column_stack([buy, sell, *(caps if len(caps.penalty) else np.zeros((2, len(buy))))])


@inner_kernel
def _add_holding_costs(holding: Floats, cost_to_go: Floats) -> None:
    """Add the holding cost of each stored-energy level to a cost-to-go, in place."""
    for level in range(len(holding)):
        cost_to_go[level] += holding[level]
