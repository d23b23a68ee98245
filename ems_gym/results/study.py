"""The results of policies on several sites."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ems_gym.results.across_sites import COLUMNS, PAIR_COLUMNS, Margins, across_sites
from ems_gym.results.comparison import Comparison
from ems_gym.results.scoring import Row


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
        ``iqm`` is the mean of the middle half of all runs, with an interval over sites and seeds.
        """
        return ranking_table(self._figures["ranking"])

    @property
    def differences(self) -> pd.DataFrame:
        """For each pair with mean scores, the first's lead, its 95 % interval over sites, and if they are distinct.

        The same follows for the interquartile means, and then on how many sites the first leads and trails.
        """
        return pd.DataFrame(self._figures["differences"], columns=PAIR_COLUMNS)

    def summary(self) -> dict[str, Any]:
        """The figures as ``--json`` prints them.

        Returns:
            Plain values: the rows of `table` under ``ranking``, those of `differences`, and each site's summary under
                ``sites``.
        """
        return copy.deepcopy(self._figures) | {"sites": {site: one.summary() for site, one in self.comparisons.items()}}

    @cached_property
    def _figures(self) -> dict[str, Any]:
        sites = self.comparisons.values()
        return self._saved or across_sites(rows_by_policy(sites), [one.can_save for one in sites], pair_margins(sites))

    def __repr__(self) -> str:
        return f"{len(self.comparisons)} sites\n{self.table.round(3).to_string()}"


def saved_study(comparisons: dict[str, Comparison], ranking: dict[str, Row], differences: list[Row]) -> Study:
    """A study that keeps the figures that it was saved with."""
    study = Study(comparisons)
    object.__setattr__(study, "_saved", {"ranking": ranking, "differences": differences})
    return study


def rows_by_policy(comparisons: Iterable[Comparison]) -> dict[str, list[Row]]:
    """Each policy's row on each site."""
    rows: dict[str, list[Row]] = {}
    for one in comparisons:
        for name, row in one.summary()["controllers"].items():
            rows.setdefault(name, []).append(row)
    return rows


def pair_margins(comparisons: Iterable[Comparison]) -> Margins:
    margins: dict[frozenset[str], list[float]] = {}
    for pair in (pair for one in comparisons for pair in one.summary()["differences"] if pair["low"] is not None):
        margins.setdefault(frozenset((pair["first"], pair["second"])), []).append(pair["difference"] - pair["low"])
    return lambda first, second: margins.get(frozenset((first, second)), [])


def ranking_table(ranking: dict[str, Row]) -> pd.DataFrame:
    table = pd.DataFrame.from_dict(ranking, orient="index").reindex(columns=COLUMNS)
    return table.astype(float).astype({"wins": int, "failures": int})


def comparisons_in(result: Comparison | Study) -> list[Comparison]:
    return [result] if isinstance(result, Comparison) else list(result.comparisons.values())
