"""Aggregate statistics across sites and seeds, from each policy's scores on each site.

The mean score gets a Student's t interval over sites. The interquartile mean (IQM), the mean of the middle half of all
runs, gets a bootstrap interval over sites and seeds. It follows Agarwal et al., "Deep reinforcement learning at the
edge of the statistical precipice" (2021).
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ems_gym.results.bootstrap import welch_half_width
from ems_gym.results.scoring import MIN_SCORE_LEAD, Row, difference_row
from ems_gym.support.compiled import Floats

RANKING_COLUMNS = (
    "score",
    "worst_score",
    "mean_rank",
    "wins",
    "failures",
    "score_low",
    "score_high",
    "iqm",
    "iqm_low",
    "iqm_high",
)
"""The column names of the table that ranks policies across sites, which has one row per policy."""
PAIR_COLUMNS = (
    "first",
    "second",
    "difference",
    "low",
    "high",
    "distinct",
    "iqm_difference",
    "iqm_low",
    "iqm_high",
    "leads_on",
    "trails_on",
)
"""The column names of the table of score differences across sites, which has one row per pair of policies."""
_BOOTSTRAP_RESAMPLES = 1000
"""The number of bootstrap resamples used to estimate the variance of an interquartile mean."""

Interval = tuple[float, float] | None
"""The lower and upper ends of a confidence interval, or ``None`` if there is too little data for one."""
MarginLookup = Callable[[str, str], Sequence[float]]
"""A function from two policy names to the interval half-width of their score difference on each site that has one."""


def scores_by_site_and_seed(rows: Sequence[Row]) -> Floats:
    """Return a policy's scores as an array of shape (sites, seeds), given its result row on each scored site."""
    return np.array([row.get("seed_scores") or [row["score"]] for row in rows], float)


def interquartile_mean(scores: Floats) -> float:
    """Return the mean of the scores after dropping the lowest and the highest quarter, rounded down."""
    ordered = np.sort(scores, axis=None)
    trimmed = len(ordered) // 4
    return float(ordered[trimmed : len(ordered) - trimmed].mean())


def across_sites(rows: Mapping[str, Sequence[Row]], can_save: Sequence[bool], margins: MarginLookup) -> dict[str, Any]:
    """Aggregate each policy's per-site results into a ``ranking`` and pairwise ``differences``, with 95 % intervals.

    Only the sites where perfect foresight saves money are scored. A policy that failed on any site gets no score.
    """
    scored = {name: list(itertools.compress(site_rows, can_save)) for name, site_rows in rows.items()}
    scores, lows = (
        pd.DataFrame({name: [row[key] for row in site_rows] for name, site_rows in scored.items()}, dtype=float)
        for key in ("score", "score_low")
    )
    ranks = scores.round(9).rank(axis=1, ascending=False)
    table: dict[str, Row] = {name: dict.fromkeys(RANKING_COLUMNS) for name in rows}
    iqms: dict[str, _BootstrappedIQM] = {}
    for name, row in table.items():
        best_other = scores.drop(columns=name).max(axis=1).fillna(-math.inf)
        row["wins"] = int((scores[name] - best_other >= MIN_SCORE_LEAD).sum())
        row["failures"] = sum(1 for site_row in rows[name] if site_row.get("error"))
        if len(scores) and not row["failures"]:
            iqms[name] = iqm = _BootstrappedIQM.of(scores_by_site_and_seed(scored[name]))
            row["score"], row["worst_score"] = float(scores[name].mean()), float(scores[name].min())
            row["mean_rank"], row["iqm"] = float(ranks[name].mean()), iqm.value
            site_margins = (scores[name] - lows[name]).dropna().tolist()
            intervals = {"score": _mean_interval(scores[name], site_margins), "iqm": iqm.interval(site_margins)}
            for key, interval in intervals.items():
                if interval:
                    row[f"{key}_low"], row[f"{key}_high"] = interval[0], min(interval[1], 1.0)

    ranked, pairs = sorted(iqms, key=lambda name: -table[name]["score"]), []
    for first, second in itertools.combinations(ranked, 2):
        leads, site_margins = scores[first] - scores[second], list(margins(first, second))
        lead = iqms[first].minus(iqms[second])
        low, high = lead.interval(site_margins) or (None, None)
        pairs.append(
            {"first": first, "second": second}
            | difference_row(float(leads.mean()), _mean_interval(leads, site_margins), table[second])
            | {"iqm_difference": lead.value, "iqm_low": low, "iqm_high": high}
            | {"leads_on": int((leads >= MIN_SCORE_LEAD).sum()), "trails_on": int((leads <= -MIN_SCORE_LEAD).sum())}
        )
    return {"ranking": {name: table[name] for name in ranked} | table, "differences": pairs}


def differences_involving(name: str, pairs: Sequence[Row]) -> list[Row]:
    """Return the pairwise score differences that involve one policy, each oriented with that policy first.

    A pair that has to be reversed keeps the mean difference, its interval and the site counts, but loses the
    interquartile-mean columns and ``distinct``.
    """
    leads = []
    for pair in pairs:
        if pair["first"] == name:
            leads.append(pair)
        elif pair["second"] == name:
            low, high = (None, None) if pair["low"] is None else (-pair["high"], -pair["low"])
            lead = {"first": name, "second": pair["first"], "difference": -pair["difference"], "low": low, "high": high}
            leads.append(lead | {"leads_on": pair["trails_on"], "trails_on": pair["leads_on"]})
    return leads


def _min_half_width(margins: Sequence[float], sites: int) -> float:
    """Return the smallest half-width allowed for an interval across sites, given the sites' own half-widths.

    This is their root sum of squares divided by the number of sites. It guards against sites that agree by chance.
    """
    return math.hypot(*margins) / sites


def _mean_interval(values: pd.Series, margins: Sequence[float]) -> Interval:
    """Return the 95 % Student's t interval for the mean of per-site values, or ``None`` for fewer than two sites.

    The interval is widened if it is narrower than the sites' own intervals allow.
    """
    if len(values) < 2:
        return None
    between_sites = float(stdtrit(len(values) - 1, 0.975) * values.std()) / math.sqrt(len(values))
    half = max(between_sites, _min_half_width(margins, len(values)))
    return float(values.mean()) - half, float(values.mean()) + half


class _BootstrappedIQM(NamedTuple):
    """An interquartile mean of scores, or a difference of two, with its bootstrap resamples over sites and seeds."""

    value: float
    sites: int
    site_resamples: Floats
    """The value in each bootstrap resample of the sites."""
    seed_variances: list[tuple[float, int]]
    """The variance due to seeds and its degrees of freedom, for each policy whose scores vary with the seed."""

    @classmethod
    def of(cls, scores: Floats) -> "_BootstrappedIQM":
        """Compute the interquartile mean of scores of shape (sites, seeds), and bootstrap it over sites and seeds.

        Every policy gets the same resamples of sites, so that differences are paired. A seed is drawn for all sites at
        once.
        """
        (sites, seeds), rng = scores.shape, np.random.default_rng(0)
        site_resamples = np.array(
            [interquartile_mean(scores[rng.integers(sites, size=sites)]) for _ in range(_BOOTSTRAP_RESAMPLES)]
        )
        variances = []
        if np.ptp(scores, axis=1).any():
            seed_resamples = [
                interquartile_mean(scores[:, rng.integers(seeds, size=seeds)]) for _ in range(_BOOTSTRAP_RESAMPLES)
            ]
            variances.append((float(np.var(seed_resamples)) * seeds / (seeds - 1), seeds - 1))
        return cls(interquartile_mean(scores), sites, site_resamples, variances)

    def minus(self, other: "_BootstrappedIQM") -> "_BootstrappedIQM":
        """Return this interquartile mean minus another, with paired site resamples and both seed variances."""
        return _BootstrappedIQM(
            self.value - other.value,
            self.sites,
            self.site_resamples - other.site_resamples,
            self.seed_variances + other.seed_variances,
        )

    def interval(self, margins: Sequence[float]) -> Interval:
        """Return the 95 % confidence interval of the interquartile mean, or ``None`` for fewer than two sites.

        Bootstrap percentiles give too little coverage with a dozen sites. The variances over sites and over seeds are
        therefore added, and used with Student's t quantile.
        """
        if self.sites < 2:
            return None
        variances = [
            (float(self.site_resamples.var()) * self.sites / (self.sites - 1), self.sites - 1),
            *self.seed_variances,
        ]
        half = max(welch_half_width(variances), _min_half_width(margins, self.sites))
        return self.value - half, self.value + half
