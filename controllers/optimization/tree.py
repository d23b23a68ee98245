"""Scenario trees, and the projection onto non-anticipative plans that progressive hedging needs.

Scenarios whose observations agree so far form one node of the tree, and must take the same decision. A plan with that
property is non-anticipative. The nearest such plan replaces each decision by its weighted mean over the node.
"""

from typing import NamedTuple

import numpy as np

from ems_gym.support.compiled import Floats, Ints, kernel, unsigned


class ScenarioTree(NamedTuple):
    """A scenario tree: the scenarios' probabilities, and which scenarios must share each decision.

    Plans on the tree have the shape (scenarios, decisions).
    """

    weights: Floats
    leaders: Ints
    """For each scenario and decision, the index of the first scenario in the same node of the tree."""
    shares: Floats
    """For each scenario and decision, the scenario's probability divided by the total probability of its node."""
    shared: int
    """The number of leading decisions at which at least two scenarios share a node. Nodes only ever split."""


def build_scenario_tree(observed: Floats, weights: Floats, delay: int, controls: int = 1) -> ScenarioTree:
    """Build a scenario tree in which scenarios share step t's decisions if their observations agree up to t - delay.

    ``observed`` has the shape (scenarios, steps, signals), and each step has ``controls`` decisions.
    """
    leaders: Ints = np.zeros(observed.shape[:2], np.int64)
    shared = _fill_leaders(np.ascontiguousarray(observed, np.float64), delay, leaders, np.empty(len(leaders), np.int64))
    shares = np.ones(leaders.shape)
    _fill_shares(np.ascontiguousarray(weights, np.float64), leaders, shared, np.empty(len(leaders)), shares)
    if controls > 1:
        leaders, shares = leaders.repeat(controls, axis=1), shares.repeat(controls, axis=1)
    return ScenarioTree(weights, leaders, shares, shared * controls)


@kernel
def _fill_leaders(observed: Floats, delay: int, leaders: Ints, next_branch: Ints) -> int:
    """Fill ``leaders`` with, for each scenario and step, the first scenario that has the same observations so far.

    Observations are compared up to step t - delay. ``next_branch`` is scratch space for a linked list of the branches
    into which a node splits. Return the number of leading steps at which some scenarios share a node.
    """
    scenarios, steps, signals = observed.shape
    shared = min(delay, steps) if scenarios > 1 else 0
    for t in range(delay, steps):
        for s in range(scenarios):
            next_branch[s] = -1
            branch = leaders[s, t - 1] if t else 0
            while branch != s:
                same = True
                for signal in range(signals):
                    same = same and observed[s, t - delay, signal] == observed[branch, t - delay, signal]
                if same:
                    break
                if next_branch[branch] < 0:
                    next_branch[branch] = s
                branch = next_branch[branch]
            leaders[s, t] = branch
            if branch != s:
                shared = t + 1
    return shared


@kernel
def _fill_shares(weights: Floats, leaders: Ints, shared: int, totals: Floats, shares: Floats) -> None:
    """Write each scenario's share of its node's probability at the first ``shared`` steps; ``totals`` is scratch."""
    for t in range(shared):
        totals[:] = 0.0
        for s in range(len(weights)):
            totals[unsigned(leaders[s, t])] += weights[s]
        for s in range(len(weights)):
            shares[s, t] = weights[s] / totals[unsigned(leaders[s, t])]


def project(tree: ScenarioTree, plan: Floats) -> Floats:
    """Return the nearest non-anticipative plan, replacing each decision with its weighted mean over its tree node."""
    means = plan.copy()
    average_nodes(tree.leaders, tree.shares, tree.shared, means)
    return means


@kernel
def average_nodes(leaders: Ints, shares: Floats, shared: int, plan: Floats) -> None:
    """Replace the first ``shared`` decisions of a plan, in place, by the weighted mean of each scenario tree node."""
    for s in range(plan.shape[0]):
        for t in range(shared):
            weighted, plan[s, t] = shares[s, t] * plan[s, t], 0.0
            plan[unsigned(leaders[s, t]), t] += weighted
    for s in range(plan.shape[0]):
        for t in range(shared):
            plan[s, t] = plan[unsigned(leaders[s, t]), t]


def mean(tree: ScenarioTree, plan: Floats) -> Floats:
    """Return the probability-weighted mean of a plan across scenarios, with one value for each decision."""
    return np.einsum("s,st->t", tree.weights, plan)


def inner(tree: ScenarioTree, first: Floats, second: Floats) -> float:
    """Return the inner product of two plans, summed over decisions and weighted by the scenarios' probabilities."""
    return float(tree.weights @ np.einsum("st,st->s", first, second))


def variance(tree: ScenarioTree, plan: Floats) -> float:
    """Return the probability-weighted variance of a plan across scenarios, summed over decisions."""
    deviation = plan - mean(tree, plan)
    return inner(tree, deviation, deviation)
