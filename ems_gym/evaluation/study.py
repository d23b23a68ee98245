"""The results of policies on several sites."""

import copy
import itertools
import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd
from scipy.special import stdtrit

from ems_gym.evaluation.comparison import Comparison
from ems_gym.evaluation.scoring import LEAST_LEAD, Row, pair_row

_COLUMNS = ("score", "worst_score", "mean_rank", "wins", "failures", "score_low", "score_high")


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The same policies on several sites, as `compare` and `load_results` return them.

    Attributes:
        comparisons (dict[str, Comparison]): Each site's results, by its name.

    Examples:
        >>> from controllers import SDP, Rule
        >>> from ems_gym import Site, compare
        >>> study = compare([Site.demo(1), Site.demo(2)], {"rule": Rule(), "sdp": SDP()}, days=7)
        >>> study.table["wins"].to_dict()
        {'sdp': 2, 'rule': 0}
    """

    comparisons: dict[str, Comparison]
    _saved: dict[str, Any] | None = field(default=None, init=False)

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each site and a column for each policy."""
        return pd.DataFrame({site: one.table["score"] for site, one in self.comparisons.items()}).T

    @property
    def table(self) -> pd.DataFrame:
        """The policies by mean score over the sites that had anything to save. One that failed anywhere has none.

        The 95 % interval is for the mean over other sites like these. A first place that is shared is no win.
        """
        table = pd.DataFrame.from_dict(self._figures["ranking"], orient="index").reindex(columns=_COLUMNS)
        return table.astype(float).astype({"wins": int, "failures": int})

    @property
    def differences(self) -> pd.DataFrame:
        """For each pair with mean scores, the first's lead, its 95 % interval over sites, and if they are distinct."""
        columns = ["first", "second", "difference", "low", "high", "distinct"]
        return pd.DataFrame(self._figures["differences"], columns=columns)

    def summary(self) -> dict[str, Any]:
        """The figures as ``--json`` prints them.

        Returns:
            Plain values: the rows of `table` under ``ranking``, those of `differences`, and each site's summary under
                ``sites``.
        """
        return copy.deepcopy(self._figures) | {"sites": {site: one.summary() for site, one in self.comparisons.items()}}

    @cached_property
    def _figures(self) -> dict[str, Any]:
        return self._saved or _across_sites(list(self.comparisons.values()))

    def __repr__(self) -> str:
        return f"{len(self.comparisons)} sites\n{self.table.round(3).to_string()}"


def saved_study(comparisons: dict[str, Comparison], ranking: dict[str, Row], differences: list[Row]) -> Study:
    """A study that keeps the figures that it was saved with."""
    study = Study(comparisons)
    object.__setattr__(study, "_saved", {"ranking": ranking, "differences": differences})
    return study


def _across_sites(comparisons: list[Comparison]) -> dict[str, Any]:
    tables = [one.table for one in comparisons]
    names = tables[0].index
    scored = [table for table, one in zip(tables, comparisons, strict=True) if one.can_save]
    scores, lows = (
        pd.DataFrame([table[key].to_numpy() for table in scored], columns=names) for key in ("score", "score_low")
    )
    ranks = scores.round(9).rank(axis=1, ascending=False)
    rows: dict[str, Row] = {}
    for name in names:
        row: Row = dict.fromkeys(_COLUMNS)
        rows[name] = row
        others = scores.drop(columns=name).max(axis=1).fillna(-math.inf)
        row["wins"] = int((scores[name] - others >= LEAST_LEAD).sum())
        row["failures"] = sum(1 for table in tables if pd.notna(table.loc[name, "error"]))
        if scored and not row["failures"]:
            row["score"], row["worst_score"] = float(scores[name].mean()), float(scores[name].min())
            row["mean_rank"] = float(ranks[name].mean())
            if interval := _mean_interval(scores[name], scores[name] - lows[name]):
                row["score_low"], row["score_high"] = interval[0], min(interval[1], 1.0)

    ranked = sorted((name for name in rows if rows[name]["score"] is not None), key=lambda name: -rows[name]["score"])
    own_pairs = [one.differences.set_index(["first", "second"]) for one in comparisons if one.can_save]
    pairs = []
    for first, second in itertools.combinations(ranked, 2):
        leads = scores[first] - scores[second]
        on_each = [own.loc[(first, second) if (first, second) in own.index else (second, first)] for own in own_pairs]
        margins = pd.Series([own["difference"] - own["low"] for own in on_each if pd.notna(own["low"])], dtype=float)
        row = pair_row(float(leads.mean()), _mean_interval(leads, margins), rows[second])
        pairs.append({"first": first, "second": second} | row)
    return {"ranking": {name: rows[name] for name in ranked} | rows, "differences": pairs}


def _mean_interval(values: pd.Series, margins: pd.Series) -> tuple[float, float] | None:
    """Student's interval over sites. They may agree by chance, so it is no narrower than their margins allow."""
    if len(values) < 2:
        return None
    between_sites = stdtrit(len(values) - 1, 0.975) * values.std()
    within_sites = math.sqrt((margins**2).sum() / len(values))
    half = float(max(between_sites, within_sites)) / math.sqrt(len(values))
    return float(values.mean()) - half, float(values.mean()) + half


def comparisons_in(result: Comparison | Study) -> list[Comparison]:
    return [result] if isinstance(result, Comparison) else list(result.comparisons.values())
