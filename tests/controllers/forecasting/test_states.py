"""The chain's classes and outcomes, against NumPy's weighted quantiles."""

import numpy as np
import pytest

from controllers.forecasting.markov.states import classify_states, fit_states

SLOTS = 5


def cuts(values, weights, parts):
    return np.quantile(values, np.arange(1, parts) / parts, weights=weights, method="inverted_cdf")


@pytest.mark.parametrize(("reach", "count"), [(0, 1), (1, 4)])
def test_classes_have_equal_weight_and_outcomes_are_equal_parts_of_what_followed(reach, count):
    rng, slot = np.random.default_rng(0), np.arange(1000) % SLOTS
    fast, slow, weight = rng.normal(size=1000), rng.normal(size=1000), rng.uniform(0.5, 1, 1000)
    change = np.r_[np.diff(fast), 0]
    edges, outcomes = fit_states(fast, slow, weight, slot, SLOTS, reach, count)
    states = classify_states(fast, slow, slot, edges)
    for now in range(SLOTS):
        near = np.flatnonzero((slot - now + reach) % SLOTS <= 2 * reach)
        slow_class = np.searchsorted(cuts(slow[near], weight[near], 3), slow[near])
        for state in range(21):
            own = near[slow_class == state // 7]
            own = own[np.searchsorted(cuts(fast[own], weight[own], 7), fast[own]) == state % 7]
            assert set(states[own[slot[own] == now]]) <= {state}
            parts = np.sort(change[own]).repeat(count).reshape(count, -1).mean(axis=1) if count > 1 else 0
            np.testing.assert_allclose(outcomes[now, state], np.average(fast[own], weights=weight[own]) + parts)


def test_a_class_that_ties_leave_empty_stands_at_its_edge():
    fast = np.resize([1.0, 1.0, 1.0, 4.0], 200)
    _, outcomes = fit_states(fast, np.zeros(200), np.ones(200), np.zeros(200, np.int64), 1, 0, 1)
    assert outcomes.reshape(3, 7).tolist() == [[1, 1, 1, 1, 1, 4, 4]] + [[1, 1, 1, 1, 1, 1, 4]] * 2
