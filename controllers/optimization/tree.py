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


def build_scenario_tree(observed: Floats, weights: Floats, delay: int, controls: int = 1) -> ScenarioTree:
    """Build a scenario tree in which scenarios share step t's decisions if their observations agree up to t - delay.

    ``observed`` has the shape (scenarios, steps, signals), and each step has ``controls`` decisions.
    """
    leaders: Ints = np.zeros(observed.shape[:2], np.int64)
    _fill_leaders(np.ascontiguousarray(observed, np.float64), delay, leaders, np.empty(len(leaders), np.int64))
    leaders = leaders.repeat(controls, axis=1)
    nodes = leaders * leaders.shape[1] + np.arange(leaders.shape[1])
    totals = np.bincount(nodes.ravel(), weights.repeat(leaders.shape[1]))
    return ScenarioTree(weights, leaders, weights[:, None] / totals[nodes])


@kernel
def _fill_leaders(observed: Floats, delay: int, leaders: Ints, next_branch: Ints) -> None:
    """Fill ``leaders`` with, for each scenario and step, the first scenario that has the same observations so far.

    Observations are compared up to step t - delay. ``next_branch`` is scratch space for a linked list of the branches
    into which a node splits.
    """
    scenarios, steps, signals = observed.shape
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


def shared_decisions(tree: ScenarioTree) -> int:
    """Return the number of leading decisions in a scenario tree at which at least two scenarios share a node.

    Nodes only ever split, so all later decisions belong to a single scenario.
    """
    return int((tree.leaders != np.arange(len(tree.leaders))[:, None]).any(axis=0).sum())


def project(tree: ScenarioTree, plan: Floats) -> Floats:
    """Return the nearest non-anticipative plan, replacing each decision with its weighted mean over its tree node."""
    means = plan.copy()
    average_nodes(tree.leaders, tree.shares, shared_decisions(tree), means)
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
