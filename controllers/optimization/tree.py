"""Which scenarios cannot yet be told apart, and the projections that follow from it."""

from typing import NamedTuple

import numpy as np

from ems_gym.compiled import Floats, Ints, kernel


class Tree(NamedTuple):
    """Weighted scenarios and their shared decisions. Plans have the shape (scenarios, decisions)."""

    weights: Floats
    leaders: Ints
    """For each scenario and decision, the first scenario that must decide alike."""
    shares: Floats
    """For each scenario and decision, its share of the weight of all that must decide alike."""


def tree_of(observed: Floats, weights: Floats, delay: int, controls: int = 1) -> Tree:
    """Two scenarios share the decisions of step t if ``observed[s, t, :]`` agree through step t - delay."""
    leaders = _leaders(np.ascontiguousarray(observed, np.float64), delay).repeat(controls, axis=1)
    return Tree(weights, leaders, _shares(leaders, weights))


@kernel
def _leaders(observed: Floats, delay: int) -> Ints:
    scenarios, steps, signals = observed.shape
    leaders = np.zeros((scenarios, steps), np.int64)
    next_branch = np.empty(scenarios, np.int64)  # chains the branches into which a node splits
    for t in range(delay, steps):
        next_branch[:] = -1
        for s in range(scenarios):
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
    return leaders


@kernel
def _shares(leaders: Ints, weights: Floats) -> Floats:
    totals, shares = np.zeros(leaders.shape), np.empty(leaders.shape)
    for s in range(leaders.shape[0]):
        for t in range(leaders.shape[1]):
            totals[leaders[s, t], t] += weights[s]
    for s in range(leaders.shape[0]):
        for t in range(leaders.shape[1]):
            shares[s, t] = weights[s] / totals[leaders[s, t], t]
    return shares


@kernel
def project(tree: Tree, plan: Floats) -> Floats:
    """N: the nearest non-anticipative plan, which is the weighted mean within each node."""
    leaders, shares = tree.leaders, tree.shares
    means = plan.copy()
    shared = _shared_decisions(leaders)
    for s in range(plan.shape[0]):
        for t in range(shared):
            means[s, t] = 0.0
            means[leaders[s, t], t] += shares[s, t] * plan[s, t]
    for s in range(plan.shape[0]):
        for t in range(shared):
            means[s, t] = means[leaders[s, t], t]
    return means


@kernel
def _shared_decisions(leaders: Ints) -> int:
    """How many decisions pass before every scenario stands alone. Nodes only ever split."""
    shared = 0
    for s in range(leaders.shape[0]):
        while shared < leaders.shape[1] and leaders[s, shared] != s:
            shared += 1
    return shared


@kernel
def mean(tree: Tree, plan: Floats) -> Floats:
    """E: the weighted mean over scenarios."""
    total = np.zeros(plan.shape[1])
    for s in range(plan.shape[0]):
        for t in range(plan.shape[1]):
            total[t] += tree.weights[s] * plan[s, t]
    return total


def inner(tree: Tree, first: Floats, second: Floats) -> float:
    """The expected sum over decisions of the product of two plans."""
    return float(tree.weights @ np.einsum("st,st->s", first, second))


def variance(tree: Tree, plan: Floats) -> float:
    """The variance across scenarios, summed over decisions."""
    deviation = plan - mean(tree, plan)
    return inner(tree, deviation, deviation)
