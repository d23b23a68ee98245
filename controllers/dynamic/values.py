"""What stored energy is worth: dynamic programming on the cost curve, backward in time.

A cost to go is convex in the stored energy. It is held at `CELLS` + 1 even levels from empty to full, up to a constant.
"""

import numpy as np

from ems_gym.compiled import Floats, Ints, kernel
from ems_gym.model.curve import Curves, fill_curve, segment_count
from ems_gym.model.physics import Plant

CELLS = 40


def worth(plant: Plant, to_go: Floats) -> Floats:
    """The value of a kWh within each cell."""
    return -np.diff(to_go) * CELLS / plant.capacity_kwh


def final_to_go(plant: Plant, buy: Floats, sell: Floats, states: int) -> Floats:
    """Past the horizon a kWh is worth the mean of the usual buy and sell prices, less its wear."""
    price = max(float(np.median(buy + sell)) / 2 - plant.wear_cost, 0.0)
    return np.tile(-price * np.linspace(0, plant.capacity_kwh, CELLS + 1), (states, 1))


@kernel
def on_chain(
    plant: Plant, to_go: Floats, net_kw: Floats, transitions: Floats, slots: Ints, buy: Floats, sell: Floats
) -> Floats:
    """For each step and each state known at its decision, the expected cost to go after the step.

    ``to_go`` is that of each state after the last step. ``net_kw`` has equally likely net loads for each step and
    state, and ``transitions[slots[t]]`` leads from the state of step t to the next.
    """
    steps, states, outcomes = net_kw.shape
    count = segment_count(plant)
    after, to_go = np.zeros((steps, states, CELLS + 1)), to_go.copy()
    own_knots, own_slopes = np.empty(count + 1), np.empty(count)
    inner_knots = outcomes * (count - 1)
    knots, slopes = np.empty(inner_knots + 2), np.empty(inner_knots + 1)
    for t in range(steps - 1, -1, -1):
        for state in range(states):
            for following in range(states):
                chance = transitions[slots[t], state, following]
                if chance > 0:
                    for level in range(CELLS + 1):
                        after[t, state, level] += chance * to_go[following, level]
        for state in range(states):
            # The mean curve: all inner knots in order, each with the rise of the slope there, which is then summed.
            knots[0] = knots[-1] = slopes[0] = 0.0
            for outcome in range(outcomes):
                fill_curve(plant, net_kw[t, state, outcome], buy[t], sell[t], own_knots, own_slopes)
                knots[0] += own_knots[0] / outcomes
                knots[-1] += own_knots[-1] / outcomes
                slopes[0] += own_slopes[0] / outcomes
                for j in range(1, count):
                    at = outcome * (count - 1) + j
                    while at > 1 and knots[at - 1] > own_knots[j]:
                        knots[at], slopes[at] = knots[at - 1], slopes[at - 1]
                        at -= 1
                    knots[at], slopes[at] = own_knots[j], (own_slopes[j] - own_slopes[j - 1]) / outcomes
            for j in range(1, len(slopes)):
                knots[j], slopes[j] = min(max(knots[j], knots[0]), knots[-1]), slopes[j] + slopes[j - 1]
            _step_back(plant, knots, slopes, after[t, state], to_go[state])
    return after


@kernel
def on_scenarios(plant: Plant, to_go: Floats, curves: Curves, multipliers: Floats) -> Floats:
    """For each step and scenario, the cost to go after the step. ``to_go`` is that after the last.

    Hedging's ``multipliers`` are added to the cost of each kWh charged.
    """
    scenarios, steps, count = curves.slopes.shape
    after, slopes = np.empty((steps, scenarios, CELLS + 1)), np.empty(count)
    for s in range(scenarios):
        for level in range(CELLS + 1):
            after[-1, s, level] = to_go[s, level]
        for t in range(steps - 1, 0, -1):
            for j in range(count):
                slopes[j] = curves.slopes[s, t, j] + multipliers[s, t]
            _step_back(plant, curves.knots[s, t], slopes, after[t, s], after[t - 1, s])
    return after


@kernel
def _step_back(plant: Plant, knots: Floats, slopes: Floats, after: Floats, before: Floats) -> None:
    """before(e) = min over u of h curve(u) + after(e + h u), less its value at e = 0.

    Both are convex, so as e grows the optimum moves along whichever is cheaper: less power, or more energy kept.
    """
    spacing = plant.capacity_kwh / CELLS
    energy, cost = -plant.step_hours * knots[-1], 0.0
    segment, cell, level = len(slopes) - 1, 0, 0
    while level <= CELLS and (segment >= 0 or cell < CELLS):
        keeping = (after[cell + 1] - after[cell]) * (1 / spacing) if cell < CELLS else np.inf
        if segment >= 0 and -slopes[segment] < keeping:
            rate, length = -slopes[segment], plant.step_hours * (knots[segment + 1] - knots[segment])
            segment -= 1
        else:
            rate, length, cell = keeping, spacing, cell + 1
        while level <= CELLS and level * spacing <= energy + length + 1e-6 * spacing:
            before[level] = cost + rate * (level * spacing - energy)
            level += 1
        energy, cost = energy + length, cost + rate * length
    for level in range(CELLS, -1, -1):
        before[level] -= before[0]
