"""The ranking across sites, by hand."""

import numpy as np
import pytest
from scipy.stats import ttest_1samp, ttest_rel

from controllers import Rule
from ems_gym import Battery, Policy, Site, compare
from ems_gym.report.phrases import study_headline
from tests.helpers import Steady, flat_site, house

EPISODE = {"start": "2024-01-08", "battery": Battery(12, 5, 5, 1, 1, initial_kwh=0)}


def site(number, buy=(0.1, 0.1, 0.3, 0.3)):
    """Its sell price tells a policy where it is. Nothing is ever sold."""
    return Site(flat_site(load=2.0, buy=buy, sell=number * 1e-12, days=4, step="6h").frame, f"site {number}")


class Scoring(Policy):
    """Gets the given score on each site, or fails where that is None."""

    def __init__(self, *scores):
        self.scores = scores

    def power(self, view):
        return 2 * self.scores[round(view.sell_price[0] / 1e-12)] * {0: 1, 18: -1}.get(view.time.hour, 0)


def study_of(policies, sites=None):
    return compare(sites or [site(0), site(1), site(2)], policies, **EPISODE)


def test_the_table_by_hand():
    study = study_of({"poor": Scoring(0.1, 0.2, 0.3), "uneven": Scoring(0.9, 0.0, 0.6), "good": Scoring(0.5, 0.7, 0.9)})
    assert study.scores["uneven"].to_dict() == pytest.approx({"site 0": 0.9, "site 1": 0, "site 2": 0.6})
    expected = {
        "good": {"score": 0.7, "worst_score": 0.5, "mean_rank": 4 / 3, "wins": 2, "failures": 0},
        "uneven": {"score": 0.5, "worst_score": 0.0, "mean_rank": 2, "wins": 1, "failures": 0},
        "poor": {"score": 0.2, "worst_score": 0.1, "mean_rank": 8 / 3, "wins": 0, "failures": 0},
    }
    assert list(study.table.index) == list(study.summary()["ranking"]) == list(expected)
    for name, row in expected.items():
        assert study.table.loc[name, list(row)].to_dict() == pytest.approx(row)


def test_a_policy_that_failed_on_one_site_has_no_mean():
    study = study_of({"fragile": Scoring(0.9, None, 0.9), "sound": Scoring(0.5, 0.5, 0.5)})
    row = study.summary()["ranking"]["fragile"]
    assert [row[key] for key in ("score", "worst_score", "mean_rank", "wins", "failures")] == [None, None, None, 2, 1]
    assert list(study.table.index) == ["sound", "fragile"]


def test_a_site_with_nothing_to_save_is_left_out_of_the_means():
    study = study_of({"only": Scoring(0.4, 0.8)}, [site(0), site(1, buy=0.2)])
    assert study.table.loc["only", "score"] == pytest.approx(0.4)


def test_sites_that_share_a_name_are_told_apart():
    assert list(study_of({"only": Scoring(0.4)}, [site(0)] * 3).comparisons) == ["site 0", "site 0 (2)", "site 0 (3)"]


def test_a_site_on_which_every_policy_failed_still_counts():
    study = study_of({"fragile": Scoring(0.9, None, 0.9), "frail": Scoring(0.5, None, 0.5)})
    assert study.table["score"].isna().all()
    assert study_headline(study) == "Every policy failed on some site, so none has a mean score."


def test_a_failure_counts_even_where_there_was_nothing_to_save():
    study = study_of({"fragile": Scoring(0.9, None), "sound": Scoring(0.4, 0.4)}, [site(0), site(1, buy=0.2)])
    assert study_headline(study) == (
        "Only sound finished on every site, with a mean score of 0.400 over 1 site. "
        "That leaves out 1 with nothing to save."
    )


@pytest.mark.parametrize(
    ("other", "answer", "wins"),
    [
        ((0.5, 0.6, 0.7), "one and other tie over 3 sites, with a mean score of 0.600.", 0),
        (
            (0.6, 0.3, 0.6),
            "one leads over 3 sites, with a mean score of 0.600, but cannot be told apart from other.",
            2,
        ),
        ((0.2, 0.3, 0.41), "one leads over 3 sites, with a mean score of 0.600; it is first on 3.", 3),
    ],
)
def test_a_lead_is_claimed_only_as_far_as_it_holds(other, answer, wins):
    study = study_of({"one": Scoring(0.5, 0.6, 0.7), "other": Scoring(*other)})
    assert (study_headline(study), study.table.loc["one", "wins"]) == (answer, wins)


def test_intervals_across_sites_are_students_and_stop_at_1():
    high, low = np.array([0.99, 0.8, 0.9]), np.array([0.2, 0.25, 0.3])
    study = study_of({"low": Scoring(*low), "high": Scoring(*high)})
    assert study.table.loc["low", ["score_low", "score_high"]].tolist() == pytest.approx(
        ttest_1samp(low, 0).confidence_interval()
    )
    assert study.table.loc["high", "score_high"] == 1
    (pair,) = study.differences.itertuples()
    assert (pair.first, pair.distinct) == ("high", True)
    assert pair.low == pytest.approx(ttest_rel(high, low).confidence_interval().low)
    assert pair.high == pytest.approx(1 - study.table.loc["low", "score_low"])


def test_sites_that_happen_to_agree_do_not_give_an_interval_of_no_width():
    study = compare([house()] * 4, {"rule": Rule(), "idle": Steady()}, days=14)
    one = study.comparisons["house"]
    margin = one.table.loc["rule", "score"] - one.table.loc["rule", "score_low"]
    assert study.table.loc["rule", "score"] - study.table.loc["rule", "score_low"] == pytest.approx(margin / 2)
    assert study.differences.eval("difference - low")[0] == pytest.approx(margin / 2)
