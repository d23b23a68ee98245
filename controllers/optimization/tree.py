"""Which scenarios cannot yet be told apart, and the projections that follow from it."""

from typing import NamedTuple

import numpy as np

from ems_gym.support.compiled import Floats, Ints, kernel, unsigned


class Tree(NamedTuple):
    """Weighted scenarios and their shared decisions. Plans have the shape (scenarios, decisions)."""

    weights: Floats
    leaders: Ints
    """For each scenario and decision, the first scenario that must decide alike."""
    shares: Floats
    """For each scenario and decision, its share of the weight of all that must decide alike."""


def tree_of(observed: Floats, weights: Floats, delay: int, controls: int = 1) -> Tree:
    """Two scenarios share the decisions of step t if ``observed[s, t, :]`` agree through step t - delay."""
    leaders: Ints = np.zeros(observed.shape[:2], np.int64)
    _fill_leaders(np.ascontiguousarray(observed, np.float64), delay, leaders, np.empty(len(leaders), np.int64))
    leaders = leaders.repeat(controls, axis=1)
    nodes = leaders * leaders.shape[1] + np.arange(leaders.shape[1])
    totals = np.bincount(nodes.ravel(), weights.repeat(leaders.shape[1]))
    return Tree(weights, leaders, weights[:, None] / totals[nodes])


@kernel
def _fill_leaders(observed: Floats, delay: int, leaders: Ints, next_branch: Ints) -> None:
    """``next_branch`` is scratch, which chains the branches into which a node splits."""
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


def shared_decisions(tree: Tree) -> int:
    """How many decisions pass before every scenario stands alone. Nodes only ever split."""
    return int((tree.leaders != np.arange(len(tree.leaders))[:, None]).any(axis=0).sum())


def project(tree: Tree, plan: Floats) -> Floats:
    """N: the nearest non-anticipative plan, which is the weighted mean within each node."""
    means = plan.copy()
    average_nodes(tree.leaders, tree.shares, shared_decisions(tree), means)
    return means


@kernel
def average_nodes(leaders: Ints, shares: Floats, shared: int, plan: Floats) -> None:
    """`project` in place, given the number of `shared_decisions`."""
    for s in range(plan.shape[0]):
        for t in range(shared):
            part, plan[s, t] = shares[s, t] * plan[s, t], 0.0
            plan[unsigned(leaders[s, t]), t] += part
    for s in range(plan.shape[0]):
        for t in range(shared):
            plan[s, t] = plan[unsigned(leaders[s, t]), t]


def mean(tree: Tree, plan: Floats) -> Floats:
    """E: the weighted mean over scenarios."""
    return np.einsum("s,st->t", tree.weights, plan)


def inner(tree: Tree, first: Floats, second: Floats) -> float:
    """The expected sum over decisions of the product of two plans."""
    return float(tree.weights @ np.einsum("st,st->s", first, second))


def variance(tree: Tree, plan: Floats) -> float:
    """The variance across scenarios, summed over decisions."""
    deviation = plan - mean(tree, plan)
    return inner(tree, deviation, deviation)
