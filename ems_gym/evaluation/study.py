"""The results of policies on several sites."""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import pandas as pd

from ems_gym.evaluation.comparison import Comparison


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

    @cached_property
    def scores(self) -> pd.DataFrame:
        """A row for each site and a column for each policy."""
        return pd.DataFrame({site: one.table["score"] for site, one in self.comparisons.items()}).T

    @property
    def table(self) -> pd.DataFrame:
        """The policies by mean score over the sites that had anything to save. One that failed anywhere has none."""
        scores = self.scores.dropna(how="all")
        ranks = scores.rank(axis=1, ascending=False, method="min")
        columns = {
            "score": scores.mean(skipna=False),
            "worst_score": scores.min(skipna=False),
            "mean_rank": ranks.mean(skipna=False),
            "wins": (ranks == 1).sum(),
            "failures": pd.DataFrame([one.table["error"].notna() for one in self.comparisons.values()]).sum(),
        }
        return pd.DataFrame(columns).sort_values("score", ascending=False, kind="stable")

    def summary(self) -> dict[str, Any]:
        """The figures as ``--json`` prints them.

        Returns:
            Plain values: the rows of `table` under ``ranking``, and each site's summary under ``sites``.
        """
        ranking = {
            name: {key: None if math.isnan(value) else value for key, value in row.items()}
            for name, row in self.table.to_dict("index").items()
        }
        return {"ranking": ranking, "sites": {site: one.summary() for site, one in self.comparisons.items()}}

    def __repr__(self) -> str:
        return f"{len(self.comparisons)} sites\n{self.table}"


def comparisons_in(result: Comparison | Study) -> list[Comparison]:
    return [result] if isinstance(result, Comparison) else list(result.comparisons.values())
