import numpy as np
import pytest

from controllers.forecasting.forest import (
    CHILD,
    END,
    FEATURE,
    FIRST,
    MIN_LEAF_SIZE,
    NEIGHBOUR_COUNT,
    _best_split,
    fill_neighbours,
    grow_forest,
)
from ems_gym.support.threads import thread_limit

TREES = 19  # which does not divide the neighbours


def sample(count, target=0):
    """Only feature 1 tells anything, and only of one target."""
    features, targets = np.random.default_rng(0).random((count, 3), np.float32), np.zeros((count, 3))
    targets[:, target] = 5 + features[:, 1]
    return features, targets


def neighbours(forest, moment):
    found = np.empty(NEIGHBOUR_COUNT, np.uint32)
    fill_neighbours(*forest, np.float32(moment), found)
    return found


def test_each_tree_parts_all_samples_by_its_cuts_into_leaves_of_a_dozen_or_so():
    features, targets = sample(500)
    forest = grow_forest(features, targets, TREES, np.random.default_rng(1))

    def leaves(tree, at, members):
        node = forest.nodes[tree, at]
        assert sorted(forest.samples[tree, node[FIRST] : node[END]]) == members.tolist()
        if node[CHILD] == at:
            return [len(members)]
        below = features[members, node[FEATURE]] <= forest.thresholds[tree, at]
        return leaves(tree, node[CHILD], members[below]) + leaves(tree, node[CHILD] + 1, members[~below])

    sizes = [size for tree in range(TREES) for size in leaves(tree, 0, np.arange(500))]
    assert min(sizes) == MIN_LEAF_SIZE == 12
    assert np.median(sizes) < 1.5 * MIN_LEAF_SIZE


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("count", [40, 150])
def test_the_cut_is_the_candidate_that_leaves_the_least_squared_error(seed, count):
    rng = np.random.default_rng(seed)
    probe, draws, errors = rng.random((6, 208), np.float32), rng.random(40), {}
    features, targets = probe[:3, :count].T.copy(), probe[3:, :count].T.copy()
    for feature, place in draws.reshape(20, 2):
        by = int(3 * feature)
        cut = features[int(place * count), by]
        sides = [targets[(features[:, by] <= cut) == below] for below in (True, False)]
        if min(map(len, sides)) >= MIN_LEAF_SIZE:
            errors[by, cut] = sum(len(side) * side.var(axis=0).sum() for side in sides)
    assert _best_split(probe, count, MIN_LEAF_SIZE, draws) == min(errors, key=errors.get)


@pytest.mark.parametrize("target", range(3))
def test_neighbours_are_alike_in_the_feature_that_matters(target):
    features, targets = sample(2000, target)
    found = features[neighbours(grow_forest(features, targets, TREES, np.random.default_rng(1)), (0.5, 0.7, 0.5))]
    assert np.abs(found[:, 1] - 0.7).mean() < 0.02
    assert found[:, 0].std() > 0.1


@pytest.mark.parametrize("days", [96, 191, 192, 384])
def test_what_happens_at_one_hour_of_each_day_is_found_however_many_days_there_are(days):
    """A probe of every 24th sample, or every 12th, would never see it."""
    hour = np.arange(24 * days) % 24
    forest = grow_forest(hour[:, None], np.outer(hour == 7, [1.0, 1.0, 1.0]), TREES, np.random.default_rng(1))
    assert (hour[neighbours(forest, [7])] == 7).mean() > 0.9


def test_where_nothing_can_be_learned_neighbours_are_spread_evenly_over_all_samples():
    forest = grow_forest(sample(128)[0], np.full((128, 3), 0.1), TREES, np.random.default_rng(1))
    assert neighbours(forest, (0.5, 0.5, 0.5)).tolist() == list(range(128))


def test_threads_do_not_change_a_forest():
    forests = []
    for threads in (1, 2):
        with thread_limit(threads):
            forests.append(grow_forest(*sample(5000), TREES, np.random.default_rng(1)))
    np.testing.assert_equal(*map(tuple, forests))
