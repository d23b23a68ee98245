"""The benchmark tasks.

Each task permanently fixes its sites, days, tariff, battery and information setting. Any change makes a new version.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from ems_gym.billing.peak_charge import PeakCharge
from ems_gym.billing.tariff import Period, Tariff
from ems_gym.data.site import Site
from ems_gym.errors import InputError, check_choice, check_count
from ems_gym.loading.open_sites import open_site
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.support.clock import Date, day_number

SPLITS = ("test", "develop")
"""The names of a benchmark task's two sets of sites: "test" for reported scores and "develop" for tuning."""
Days = Mapping[str, tuple[str, int]]
"""Maps each site's name to its first scored date and its number of scored days."""


@dataclass(frozen=True)
class Task:
    """A benchmark task: fixed episode settings, and the sites and days scored in its test and develop splits.

    Defaults may be tuned on the scored days of ``develop``. The scored days of ``test`` are only for the final score.
    """

    name: str
    what: str
    """A one-line description of the task."""
    settings: Mapping[str, Any]
    """The episode settings, as `compare` takes them."""
    test: Days
    develop: Days = field(default_factory=dict)

    @property
    def is_in_sample(self) -> bool:
        """Whether the task has no separate development sites, so that its test and develop splits are identical."""
        return not self.develop

    @property
    def all_sites(self) -> list[str]:
        """The names of all of the task's sites: the development sites, then the test sites."""
        return [*self.develop, *self.test]

    def days(self, split: str) -> Days:
        """Return each site's first scored date and number of scored days for the task's "test" or "develop" split."""
        return self.test if check_choice("split", split, SPLITS) == "test" or self.is_in_sample else self.develop

    def first_scored_day(self, site: str) -> str:
        """Return the date from which the task scores a site, or raise `InputError` if the site is not in the task."""
        return {**self.develop, **self.test}[check_choice(f"site of {self.name}", site, self.all_sites)][0]

    def check_unchanged(self, given: Mapping[str, Any]) -> None:
        """Raise `InputError` if any of the given settings is not ``None``, because a benchmark task fixes them."""
        if fixed := [name for name, value in given.items() if value is not None]:
            raise InputError(f"{self.name} fixes its settings. Leave out {' and '.join(fixed)}, or leave out task.")

    def check_training(self, site: str, start: Date | None, days: int | None, until: Date | None = None) -> None:
        """Raise `InputError` if a training episode or date range reaches the days on which the task scores a site."""
        first_scored = self.first_scored_day(site)
        ends = [] if until is None else [day_number("until", until)]
        if start is not None:
            ends.append(day_number("start", start) + (1 if days is None else check_count("days", days)))
        if any(end > day_number("start", first_scored) for end in ends):
            raise InputError(f"{self.name} scores {site} from {first_scored}, so training must end before that day.")

    def training_sites(self, names: Sequence[str]) -> list[Site]:
        """Load the named sites, each cut off before its first scored day so that no later reading or price leaks."""
        sites = []
        for name in names:
            start, frame = self.first_scored_day(name), open_site(name).frame
            sites.append(Site(frame[frame.index < start], name))
        return sites


def _scored_days_of_homes(source: str, numbers: Sequence[int], start: str, days: int) -> Days:
    """Map site names such as "ausgrid-14", one for each home number, to the same first scored date and day count."""
    return {f"{source}-{number}": (start, days) for number in numbers}


_AUSGRID_TEST = (14, 33, 56, 87, 101, 124, 137, 157, 189, 207, 244, 273)
"""The numbers of the 12 Ausgrid (Australian) homes in the benchmark tasks' test split."""
_AUSGRID_DEVELOP = (13, 20, 35, 69, 82, 88, 104, 119, 130, 141, 153, 169, 188, 193, 204, 212, 218, 246, 256, 276)
"""The numbers of the 20 Ausgrid (Australian) homes in the benchmark tasks' develop split."""
_AUSGRID_SPLITS = [
    _scored_days_of_homes("ausgrid", numbers, "2012-07-01", 365) for numbers in (_AUSGRID_TEST, _AUSGRID_DEVELOP)
]
"""The test and develop splits of the Ausgrid homes, each home scored for 365 days from 2012-07-01."""
_FONTANA_SPLITS = [
    _scored_days_of_homes("fontana", numbers, "2017-02-01", 181)
    for numbers in ((6, 7, 8, 9, 10, 11, 13, 14, 16, 17), range(1, 6))
]
"""The test and develop splits of the Fontana (Californian) homes, each scored for 181 days from 2017-02-01."""
_DECISION_HAZARD = {"information": "decision-hazard", "prices": "24h"}
"""Task settings in which a policy decides before it sees the step's load and PV, and knows 24 hours of prices."""
_HAZARD_DECISION = {"information": "hazard-decision", "prices": "24h"}
"""Task settings in which a policy decides after it sees the step's load and PV, and knows 24 hours of prices."""

TASKS = {
    task.name: task
    for task in (
        Task(
            "homes-v1",
            "Australian homes at time-of-use prices",
            {"battery": Battery(10, 5, 5, 0.95, 0.95), **_DECISION_HAZARD},
            *_AUSGRID_SPLITS,
        ),
        Task(
            "export-v1",
            "The same homes, where export pays more than the night rate",
            {
                "battery": Battery(10, 5, 5, 0.95, 0.95, wear_cost=0.02),
                "tariff": Tariff(0.27, 0.15, periods=[Period(0.07, "23:30-05:30")]),
                **_HAZARD_DECISION,
            },
            *_AUSGRID_SPLITS,
        ),
        Task(
            "peaks-v1",
            "The same homes, with a charge on each month's peak",
            {
                "battery": Battery(5, 2.5, 2.5, 0.95, 0.95),
                "tariff": Tariff(0.2, 0.06, peaks=[PeakCharge(10)]),
                **_HAZARD_DECISION,
            },
            *_AUSGRID_SPLITS,
        ),
        Task(
            "fontana-v1",
            "Californian homes at time-of-use prices, with unpaid export",
            {"battery": Battery(6.4, 5, 5, 0.95, 0.95), **_DECISION_HAZARD},
            *_FONTANA_SPLITS,
        ),
        Task(
            "paper-v1",
            "Two houses and a business at day-ahead prices, as in the paper",
            {"battery": Battery(13, 7.2, 8, 0.9, 0.9), **_DECISION_HAZARD},
            {"seattle": ("2022-03-01", 300), "aargau": ("2019-03-01", 300), "london": ("2019-01-25", 730)},
        ),
        Task(
            "solar-home-v1",
            "Haessig's solar-home benchmark",
            {"battery": Battery(8, 100, 100, 1, 1), "grid": Grid(3), **_HAZARD_DECISION},
            {"sydney": ("2011-11-29", 30)},
        ),
        Task(
            "trondheim-v1",
            "The benchmark of Pérez-Piñeiro, Skogestad and Boyd, with a capacity tariff",
            {
                "battery": Battery(40, 19, 20 / 0.95, 0.95, 0.95),
                "grid": Grid(20),
                "tariff": Tariff(
                    peaks=[PeakCharge(steps=[(2, 83), (5, 147), (10, 252), (15, 371), (20, 490)], top_days=3)]
                ),
                "information": "hazard-decision",
                "prices": "day-ahead",
            },
            {"trondheim": ("2022-01-01", 365)},
        ),
    )
}
"""All benchmark tasks, keyed by name, such as "homes-v1"."""


def task_named(name: object) -> Task:
    """Return the benchmark task with a given name, or raise an `InputError` that lists the known tasks."""
    return TASKS[check_choice("task", name, TASKS)]
