"""Figures across sites and seeds, from each policy's scores on each site.

The interquartile mean is that of Agarwal and others, "Deep reinforcement learning at the edge of the statistical
precipice" (2021): the mean of the middle half of all runs.
"""

import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

from ems_gym.results.bootstrap import half_width
from ems_gym.results.scoring import LEAST_LEAD, Row, pair_row
from ems_gym.support.compiled import Floats

COLUMNS = (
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
_RESAMPLES = 1000

Interval = tuple[float, float] | None
Margins = Callable[[str, str], Sequence[float]]
"""For two policies, half the width of their difference's interval on each site that has one."""


def run_scores(rows: Sequence[Row]) -> Floats:
    """A policy's scores of shape (sites, seeds), from its row on each site that has a score."""
    return np.array([row.get("seed_scores") or [row["score"]] for row in rows], float)


def interquartile_mean(scores: Floats) -> float:
    """A quarter of the runs, rounded down, is left out at each end."""
    ordered = np.sort(scores, axis=None)
    cut = len(ordered) // 4
    return float(ordered[cut : len(ordered) - cut].mean())


def across_sites(rows: Mapping[str, Sequence[Row]], can_save: Sequence[bool], margins: Margins) -> dict[str, Any]:
    """The ``ranking`` and the ``differences``, from each policy's row on each site."""
    scored = {name: list(itertools.compress(own, can_save)) for name, own in rows.items()}
    scores, lows = (
        pd.DataFrame({name: [row[key] for row in own] for name, own in scored.items()}, dtype=float)
        for key in ("score", "score_low")
    )
    ranks = scores.round(9).rank(axis=1, ascending=False)
    table: dict[str, Row] = {name: dict.fromkeys(COLUMNS) for name in rows}
    middles: dict[str, _Middle] = {}
    for name, row in table.items():
        others = scores.drop(columns=name).max(axis=1).fillna(-math.inf)
        row["wins"] = int((scores[name] - others >= LEAST_LEAD).sum())
        row["failures"] = sum(1 for one in rows[name] if one.get("error"))
        if len(scores) and not row["failures"]:
            middles[name] = middle = _Middle.of(run_scores(scored[name]))
            row["score"], row["worst_score"] = float(scores[name].mean()), float(scores[name].min())
            row["mean_rank"], row["iqm"] = float(ranks[name].mean()), middle.value
            own_margins = (scores[name] - lows[name]).dropna().tolist()
            intervals = {"score": _mean_interval(scores[name], own_margins), "iqm": middle.interval(own_margins)}
            for key, interval in intervals.items():
                if interval:
                    row[f"{key}_low"], row[f"{key}_high"] = interval[0], min(interval[1], 1.0)

    ranked, pairs = sorted(middles, key=lambda name: -table[name]["score"]), []
    for first, second in itertools.combinations(ranked, 2):
        leads, own_margins = scores[first] - scores[second], list(margins(first, second))
        lead = middles[first].less(middles[second])
        low, high = lead.interval(own_margins) or (None, None)
        pairs.append(
            {"first": first, "second": second}
            | pair_row(float(leads.mean()), _mean_interval(leads, own_margins), table[second])
            | {"iqm_difference": lead.value, "iqm_low": low, "iqm_high": high}
            | {"leads_on": int((leads >= LEAST_LEAD).sum()), "trails_on": int((leads <= -LEAST_LEAD).sum())}
        )
    return {"ranking": {name: table[name] for name in ranked} | table, "differences": pairs}


def leads_of(name: str, pairs: Sequence[Row]) -> list[Row]:
    """The pairs that hold a policy, with it as the first. Of one that is turned round, only the mean lead is kept."""
    leads = []
    for pair in pairs:
        if pair["first"] == name:
            leads.append(pair)
        elif pair["second"] == name:
            low, high = (None, None) if pair["low"] is None else (-pair["high"], -pair["low"])
            lead = {"first": name, "second": pair["first"], "difference": -pair["difference"], "low": low, "high": high}
            leads.append(lead | {"leads_on": pair["trails_on"], "trails_on": pair["leads_on"]})
    return leads


def _least_half_width(margins: Sequence[float], sites: int) -> float:
    """Sites may agree by chance, so no interval is narrower than their own margins allow."""
    return math.hypot(*margins) / sites


def _mean_interval(values: pd.Series, margins: Sequence[float]) -> Interval:
    """Student's interval over sites."""
    if len(values) < 2:
        return None
    between_sites = float(stdtrit(len(values) - 1, 0.975) * values.std()) / math.sqrt(len(values))
    half = max(between_sites, _least_half_width(margins, len(values)))
    return float(values.mean()) - half, float(values.mean()) + half


class _Middle(NamedTuple):
    """An interquartile mean, or a difference of two, with its bootstrap over sites and over seeds."""

    value: float
    sites: int
    over_sites: Floats
    seed_parts: list[tuple[float, int]]
    """The variance that seeds add, with its degrees of freedom, for each policy that has any."""

    @classmethod
    def of(cls, scores: Floats) -> "_Middle":
        """Every policy gets the same draws of sites, which pairs them. A seed is drawn for all sites at once."""
        (sites, seeds), rng = scores.shape, np.random.default_rng(0)
        over_sites = np.array([interquartile_mean(scores[rng.integers(sites, size=sites)]) for _ in range(_RESAMPLES)])
        parts = []
        if np.ptp(scores, axis=1).any():
            over_seeds = [interquartile_mean(scores[:, rng.integers(seeds, size=seeds)]) for _ in range(_RESAMPLES)]
            parts.append((float(np.var(over_seeds)) * seeds / (seeds - 1), seeds - 1))
        return cls(interquartile_mean(scores), sites, over_sites, parts)

    def less(self, other: "_Middle") -> "_Middle":
        return _Middle(
            self.value - other.value, self.sites, self.over_sites - other.over_sites, self.seed_parts + other.seed_parts
        )

    def interval(self, margins: Sequence[float]) -> Interval:
        """Percentiles of a dozen sites cover too little, so the two variances are added, under Student's quantile."""
        if self.sites < 2:
            return None
        parts = [(float(self.over_sites.var()) * self.sites / (self.sites - 1), self.sites - 1), *self.seed_parts]
        half = max(half_width(parts), _least_half_width(margins, self.sites))
        return self.value - half, self.value + half
