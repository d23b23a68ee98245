"""The dynamic programme: the expected cost to go, as a convex function of stored energy for each state of a chain."""

import numpy as np

from ems_gym.compiled import Floats, Ints, kernel
from ems_gym.model.curve import fill_curve, segment_count
from ems_gym.model.physics import Plant


@kernel
def step_back(plant: Plant, to_go: Floats, net_kw: Floats, transitions: Floats, slots: Ints, buy: Floats, sell: Floats) -> Floats:
    """For each step and the state known at its decision, the expected cost after it, up to a constant.

    ``to_go`` holds the cost after the last step for each state and for evenly spaced energies from empty to full; it
    is updated to the cost before the first. ``net_kw`` has equally likely net loads for each step and state, and
    ``transitions[slots[t]]`` leads from the state of step t to the next.
    """
    steps, states, outcomes = net_kw.shape
    count, levels = segment_count(plant), to_go.shape[1]
    after = np.zeros((steps, states, levels))
    knots, slopes = np.empty(count + 1), np.empty(count)
    bends, rises = np.empty(outcomes * count + 1), np.empty(outcomes * count + 1)
    for t in range(steps - 1, -1, -1):
        for state in range(states):
            for following in range(states):
                chance = transitions[slots[t], state, following]
                if chance > 0:
                    for level in range(levels):
                        after[t, state, level] += chance * to_go[following, level]
        for state in range(states):
            # The mean curve, as the powers at which its slope falls on the way down from the highest.
            size, top, lowest, highest = 0, 0.0, 0.0, 0.0
            for outcome in range(outcomes):
                fill_curve(plant, net_kw[t, state, outcome], buy[t], sell[t], knots, slopes)
                top += slopes[count - 1] / outcomes
                lowest += knots[0] / outcomes
                highest += knots[count] / outcomes
                for j in range(count - 1, 0, -1):
                    at = size
                    while at and bends[at - 1] < knots[j]:
                        bends[at], rises[at] = bends[at - 1], rises[at - 1]
                        at -= 1
                    bends[at], rises[at] = knots[j], (slopes[j] - slopes[j - 1]) / outcomes
                    size += 1
            bends[size] = lowest
            _minimise(plant, after[t, state], bends, rises, size, top, highest, to_go[state])
    return after


@kernel
def _minimise(plant: Plant, after: Floats, bends: Floats, rises: Floats, size: int, slope: float, highest: float, before: Floats) -> None:
    """before(e) = min over u of h curve(u) + after(e + h u), less its value at e = 0.

    Both are convex, so as e grows the optimum moves along whichever has the lower slope: less power or more energy.
    """
    hours, last = plant.step_hours, len(after) - 1
    spacing = plant.capacity_kwh / last
    energy, power, cost = -hours * highest, highest, 0.0
    bend = cell = level = 0
    while level <= last and (bend <= size or cell < last):
        keeping = (after[cell + 1] - after[cell]) / spacing if cell < last else np.inf
        if bend <= size and -slope < keeping:
            lower = max(min(bends[bend], power), bends[size])
            rate, length = -slope, hours * (power - lower)
            power, slope, bend = lower, slope - rises[bend], bend + 1
        else:
            rate, length, cell = keeping, spacing, cell + 1
        while level <= last and level * spacing <= energy + length + 1e-9 * spacing:
            before[level] = cost + rate * (level * spacing - energy)
            level += 1
        energy, cost = energy + length, cost + rate * length
    for level in range(last, -1, -1):
        before[level] -= before[0]
