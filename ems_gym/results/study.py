"""`Study`, the results of several policies on several sites."""

import copy
from collections.abc import Iterable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import pandas as pd

from ems_gym.results.across_sites import PAIR_COLUMNS, RANKING_COLUMNS, MarginLookup, across_sites
from ems_gym.results.comparison import Comparison
from ems_gym.results.scoring import Row
from ems_gym.running.isolation import ISOLATION_UNCHECKED_NOTE, RUNS_INTERFERE_NOTE

_ISOLATION_NOTES = (RUNS_INTERFERE_NOTE, ISOLATION_UNCHECKED_NOTE)
"""The notes that cast doubt on all of a policy's results, and that a printed study therefore shows."""


@dataclass(frozen=True, eq=False, repr=False)
class Study:
    """The results of the same policies on several sites, as returned by `compare` and `load_results`.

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
        """A table of scores with a row for each site and a column for each policy."""
        return pd.DataFrame({site: comparison.table["score"] for site, comparison in self.comparisons.items()}).T

    @property
    def table(self) -> pd.DataFrame:
        """A table that ranks the policies by mean score over the sites where a saving was possible.

        A policy that failed on any site has no score. The 95 % interval is for the mean over other sites like these. A
        shared first place does not count as a win. ``iqm`` is the interquartile mean, the mean of the middle half of
        all runs, with an interval over sites and seeds.
        """
        return ranking_table(self._statistics["ranking"])

    @property
    def differences(self) -> pd.DataFrame:
        """A table of each pair of policies' difference in mean score, its 95 % interval, and if they are distinct.

        The interval is over sites, and policies without a mean score are left out. Further columns give the difference
        in interquartile mean with its interval, and the number of sites on which the first policy leads and trails.
        """
        return pd.DataFrame(self._statistics["differences"], columns=PAIR_COLUMNS)

    def summary(self) -> dict[str, Any]:
        """Return the study's results across sites as a JSON-compatible dict, as ``--json`` prints them.

        Returns:
            Plain values: the rows of `table` under ``ranking``, those of `differences`, and each site's summary under
                ``sites``.
        """
        return copy.deepcopy(self._statistics) | {
            "sites": {site: comparison.summary() for site, comparison in self.comparisons.items()}
        }

    @cached_property
    def _statistics(self) -> dict[str, Any]:
        """The ``ranking`` and pairwise ``differences`` across sites: as saved if loaded from disk, or else computed."""
        sites = self.comparisons.values()
        return self._saved or across_sites(
            rows_by_policy(sites), [site.can_save for site in sites], pair_margins(sites)
        )

    def __repr__(self) -> str:
        first_site = next(iter(self.comparisons.values())).table["notes"]
        flags = [f"{name}: {note}" for name, notes in first_site.items() for note in notes if note in _ISOLATION_NOTES]
        return "\n".join([f"{len(self.comparisons)} sites", self.table.round(3).to_string(), *flags])


def restore_study(comparisons: dict[str, Comparison], ranking: dict[str, Row], differences: list[Row]) -> Study:
    """Build a `Study` that uses a saved ranking and saved pairwise differences instead of recomputing them."""
    study = Study(comparisons)
    object.__setattr__(study, "_saved", {"ranking": ranking, "differences": differences})
    return study


def rows_by_policy(comparisons: Iterable[Comparison]) -> dict[str, list[Row]]:
    """Regroup per-site comparisons into a dict from each policy's name to its result row on each site."""
    rows: dict[str, list[Row]] = {}
    for comparison in comparisons:
        for name, row in comparison.summary()["controllers"].items():
            rows.setdefault(name, []).append(row)
    return rows


def pair_margins(comparisons: Iterable[Comparison]) -> MarginLookup:
    """Return a function from two policy names to the per-site interval half-widths of their score difference."""
    margins: dict[frozenset[str], list[float]] = {}
    for pair in (
        pair for comparison in comparisons for pair in comparison.summary()["differences"] if pair["low"] is not None
    ):
        margins.setdefault(frozenset((pair["first"], pair["second"])), []).append(pair["difference"] - pair["low"])
    return lambda first, second: margins.get(frozenset((first, second)), [])


def ranking_table(ranking: dict[str, Row]) -> pd.DataFrame:
    """Convert the ranking of policies across sites from a dict of rows to a DataFrame with numeric columns."""
    table = pd.DataFrame.from_dict(ranking, orient="index").reindex(columns=RANKING_COLUMNS)
    return table.astype(float).astype({"wins": int, "failures": int})


def comparisons_in(result: Comparison | Study) -> list[Comparison]:
    """Return the per-site comparisons of a `Study` as a list, or a single `Comparison` as a list of one."""
    return [result] if isinstance(result, Comparison) else list(result.comparisons.values())
