import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import lfilter
from scipy.stats import t

from controllers import Rule
from ems_gym import compare
from ems_gym.results.bootstrap import ratio_interval
from tests.helpers import measured, needs_data


@pytest.mark.parametrize(
    ("days", "memory"),
    [
        (7, 0.6),
        (10, 0.6),
        (14, 0.3),
        (14, 0.6),
        (21, 0.6),
        (28, 0.6),
        (30, 0.3),
        (59, 0.6),
        (300, 0.0),
        (300, 0.5),
        (300, 0.8),
    ],
)
def test_intervals_cover_a_known_mean_about_95_times_in_100(days, memory):
    rng, covered = np.random.default_rng(days), 0
    for _ in range(600):
        possible = rng.gamma(4, 1, days)
        gains = 0.3 * possible + lfilter([1], [1, -memory], rng.normal(size=days + 50))[50:]
        low, high = ratio_interval(gains[None], possible)
        covered += low <= 0.3 <= high
    assert 0.92 <= covered / 600 <= 0.98


def test_the_spread_between_seeds_widens_an_interval():
    possible = np.full(100, 2.0)
    low, high = ratio_interval(np.outer([0.3, 0.4, 0.5, 0.6], possible), possible)
    standard_error = np.std([0.3, 0.4, 0.5, 0.6], ddof=1) / 2
    assert (low + high) / 2 == pytest.approx(0.45)
    assert (high - low) / 2 == pytest.approx(t.ppf(0.975, 3) * standard_error)


@pytest.mark.parametrize("memory", [-0.5, 0.5, 1.0])
def test_the_width_by_its_formula(memory):
    errors = lfilter([1], [1, -memory], np.random.default_rng(0).normal(size=400))
    errors -= errors.mean()
    blocks = [np.roll(errors, -first)[:20].sum() for first in range(400)]
    seen = errors[1:] @ errors[:-1] / (errors @ errors)
    correlations = toeplitz(np.clip((400 * seen + 1 + 3 * seen + 20 * 0.7) / 420, 0, 0.9) ** np.arange(400))
    whole, block = correlations.sum() / 400, correlations[:20, :20].sum() / 20
    variance = 20 * np.var(blocks) * whole / (block - whole / 20)
    low, high = ratio_interval((0.6 + errors)[None], np.full(400, 2.0))
    assert (high - low) / 2 == pytest.approx(t.ppf(0.975, 1.5 * 19) * variance**0.5 / 800)


@needs_data
@pytest.mark.parametrize("name", ["seattle", "aargau", "london"])
def test_on_measured_data_an_interval_holds_the_score_of_the_weeks_around_it(name):
    result = compare(measured(name), {"rule": Rule()}, days=330, step="1h")
    gains, possible = result.daily_savings["rule"].to_numpy(), result.daily_possible_savings.to_numpy()
    for days in (7, 14, 28):
        held = []
        for first in range(14, 330 - days - 14, 3):
            own, around = slice(first, first + days), slice(first - 14, first + days + 14)
            low, high = ratio_interval(gains[None, own], possible[own])
            held.append(low <= gains[around].sum() / possible[around].sum() <= high)
        assert np.mean(held) >= 0.9


def test_days_and_seeds_add_their_variances_with_welchs_degrees_of_freedom():
    possible, daily = np.ones(100), np.random.default_rng(0).normal(0.5, 0.2, 100)
    days_variance = (np.ptp(ratio_interval(daily[None], possible)) / 2 / t.ppf(0.975, 13.5)) ** 2
    variance = days_variance + 0.02**2
    freedom = variance**2 / (days_variance**2 / 13.5 + 0.02**4)
    interval = ratio_interval(np.array([daily - 0.02, daily + 0.02]), possible)
    assert np.ptp(interval) / 2 == pytest.approx(t.ppf(0.975, freedom) * variance**0.5)
