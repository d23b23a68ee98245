"""The ranking across sites, by hand."""

import pytest

from ems_gym import Battery, Policy, Site, compare
from tests.support import flat_site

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
