"""Interquartile means and their intervals."""

import numpy as np
import pytest
from scipy.stats import trim_mean

from ems_gym.report.profile import profile
from ems_gym.results import across_sites as across
from ems_gym.results.across_sites import across_sites, differences_involving, interquartile_mean


def figures(**policies):
    """Each policy is its scores, of shape (sites, seeds)."""
    rows = {
        name: [{"score": np.mean(own), "score_low": None, "seed_scores": list(own)} for own in scores]
        for name, scores in policies.items()
    }
    return across_sites(rows, [True] * len(next(iter(rows.values()))), lambda *_: [])


@pytest.mark.parametrize("shape", [(1, 1), (3, 1), (10, 1), (12, 3), (5, 5)])
def test_the_interquartile_mean_is_scipys_over_all_runs(shape):
    scores = np.random.default_rng(0).random(shape)
    assert figures(one=scores)["ranking"]["one"]["iqm"] == pytest.approx(trim_mean(scores, 0.25, axis=None))


def test_one_site_that_goes_wrong_moves_the_mean_and_not_the_interquartile_mean():
    good = np.linspace(0.5, 0.6, 8)[:, None]
    row = figures(one=np.r_[[[-5.0]], good[1:]])["ranking"]["one"]
    assert (row["score"] < 0, row["iqm"]) == (True, pytest.approx(interquartile_mean(good)))


@pytest.mark.parametrize(("sites", "seeds", "seed_spread"), [(5, 1, 0), (12, 1, 0), (12, 5, 0.05)])
def test_its_interval_covers_about_95_in_100_also_where_a_seed_is_lucky_everywhere(
    sites, seeds, seed_spread, monkeypatch
):
    monkeypatch.setattr(across, "_BOOTSTRAP_RESAMPLES", 60)
    rng, covered = np.random.default_rng(0), []
    for _ in range(250):
        scores = 0.5 + rng.normal(0, 0.06, (sites, 1)) + rng.normal(0, seed_spread, seeds)
        low, high = across._BootstrappedIQM.of(scores).interval([])
        covered.append(low <= 0.5 <= high)
    assert 0.91 <= np.mean(covered) <= 0.985


def test_differences_are_paired_by_site():
    base = np.random.default_rng(0).uniform(0.2, 0.8, (12, 1))
    lead = np.r_[np.full(11, 0.02), -0.002][:, None]
    found = figures(worse=base, better=base + lead)
    (pair,), row = found["differences"], found["ranking"]["better"]
    assert (pair["first"], pair["leads_on"], pair["trails_on"], pair["distinct"]) == ("better", 11, 1, True)
    assert pair["iqm_difference"] == pytest.approx(row["iqm"] - interquartile_mean(base))
    assert 0 < pair["iqm_low"] < pair["iqm_high"] < 0.04 < row["iqm_high"] - row["iqm"]


def test_a_profile_falls_by_each_runs_share_at_its_score():
    drawn = profile({"mine": np.array([[0.8, 0.2], [-0.2, 0.8]])})
    assert drawn["lines"][0]["path"] == "M0 0H0.00V25.00H33.33V50.00H83.33V75.00H83.33V100.00"
    assert (drawn["ticks"][0], drawn["ticks"][-1]) == (("100.00", "1"), ("0.00", "-0.2"))


def test_a_pair_is_turned_round_for_its_second_policy():
    pair = {"first": "a", "second": "b", "difference": 0.2, "low": 0.1, "high": 0.4, "leads_on": 5, "trails_on": 1}
    turned = {"first": "b", "second": "a", "difference": -0.2, "low": -0.4, "high": -0.1, "leads_on": 1, "trails_on": 5}
    assert [differences_involving(name, [pair]) for name in "abc"] == [[pair], [turned], []]
