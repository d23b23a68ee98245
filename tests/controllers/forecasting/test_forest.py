import numpy as np
import pytest

from controllers.forecasting.forest import LEAF, TREES, _best_cut, grow, neighbours


def sample(count, target=0):
    """Only feature 1 tells anything, and only of one target."""
    features, targets = np.random.default_rng(0).random((count, 3)), np.zeros((count, 3))
    targets[:, target] = 5 + features[:, 1]
    return features, targets


def test_each_tree_parts_all_samples_by_its_cuts_into_leaves_of_a_dozen_or_so():
    features, targets = sample(500)
    forest = grow(features, targets, np.random.default_rng(1))

    def leaves(tree, node, members):
        assert sorted(forest.samples[tree, forest.first[tree, node] : forest.end[tree, node]]) == members.tolist()
        if not (child := forest.child[tree, node]):
            return [len(members)]
        below = features[members, forest.feature[tree, node]] <= forest.threshold[tree, node]
        return leaves(tree, child, members[below]) + leaves(tree, child + 1, members[~below])

    sizes = [size for tree in range(TREES) for size in leaves(tree, 0, np.arange(500))]
    assert min(sizes) == LEAF == 12
    assert np.median(sizes) < 1.5 * LEAF


@pytest.mark.parametrize("seed", range(8))
@pytest.mark.parametrize("count", [40, 450])
def test_the_cut_is_the_candidate_that_leaves_the_least_squared_error(seed, count):
    rng = np.random.default_rng(seed)
    features, targets = rng.random((count, 3)), 0.2 * rng.normal(3, 1, (count, 3))
    draws, probe = np.random.default_rng(seed), np.arange(count)[:: 1 + count // 200]
    errors = {}
    for feature, place in draws.random((16, 2)):
        by = int(3 * feature)
        cut = features[probe[int(place * len(probe))], by]
        sides = [targets[probe][(features[probe, by] <= cut) == below] for below in (True, False)]
        if min(map(len, sides)) >= LEAF:
            errors[by, cut] = sum(len(side) * side.var(axis=0).sum() for side in sides)
    assert _best_cut(features, targets, np.arange(count), np.random.default_rng(seed)) == min(errors, key=errors.get)


@pytest.mark.parametrize("target", range(3))
def test_neighbours_are_alike_in_the_feature_that_matters(target):
    features, targets = sample(2000, target)
    found = features[neighbours(grow(features, targets, np.random.default_rng(1)), (0.5, 0.7, 0.5))]
    assert np.abs(found[:, 1] - 0.7).mean() < 0.02
    assert found[:, 0].std() > 0.1


def test_where_nothing_can_be_learned_neighbours_are_spread_evenly_over_all_samples():
    forest = grow(sample(128)[0], np.zeros((128, 3)), np.random.default_rng(1))
    assert neighbours(forest, (0.5, 0.5, 0.5)).tolist() == list(range(128))
