"""The tasks. Each fixes its sites, days, tariff, battery and information for good: a change is a new version."""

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
Days = Mapping[str, tuple[str, int]]
"""For each site, the first scored day and how many there are."""


@dataclass(frozen=True)
class Task:
    """Defaults may be chosen on the scored days of ``develop``. Those of ``test`` are for the score alone."""

    name: str
    what: str
    settings: Mapping[str, Any]
    """The episode settings, as `compare` takes them."""
    test: Days
    develop: Days = field(default_factory=dict)

    @property
    def is_in_sample(self) -> bool:
        """Whether it has no unseen sites. Both splits are then the same."""
        return not self.develop

    @property
    def all_sites(self) -> list[str]:
        return [*self.develop, *self.test]

    def days(self, split: str) -> Days:
        return self.test if check_choice("split", split, SPLITS) == "test" or self.is_in_sample else self.develop

    def first_scored_day(self, site: str) -> str:
        return {**self.develop, **self.test}[check_choice(f"site of {self.name}", site, self.all_sites)][0]

    def check_unchanged(self, given: Mapping[str, Any]) -> None:
        """Refuse any of these settings that is not ``None``."""
        if fixed := [name for name, value in given.items() if value is not None]:
            raise InputError(f"{self.name} fixes its settings. Leave out {' and '.join(fixed)}, or leave out task.")

    def check_training(self, site: str, start: Date | None, days: int | None, until: Date | None = None) -> None:
        """Refuse an episode, or dates, that reach the site's scored days."""
        first_scored = self.first_scored_day(site)
        ends = [] if until is None else [day_number("until", until)]
        if start is not None:
            ends.append(day_number("start", start) + (1 if days is None else check_count("days", days)))
        if any(end > day_number("start", first_scored) for end in ends):
            raise InputError(f"{self.name} scores {site} from {first_scored}, so training must end before that day.")

    def training_sites(self, names: Sequence[str]) -> list[Site]:
        """Each ends before its first scored day, so that not even a later price is in it."""
        sites = []
        for name in names:
            start, frame = self.first_scored_day(name), open_site(name).frame
            sites.append(Site(frame[frame.index < start], name))
        return sites


def _homes(source: str, numbers: Sequence[int], start: str, days: int) -> Days:
    return {f"{source}-{number}": (start, days) for number in numbers}


_AUSGRID_TEST = (14, 33, 56, 87, 101, 124, 137, 157, 189, 207, 244, 273)
_AUSGRID_DEVELOP = (13, 20, 35, 69, 82, 88, 104, 119, 130, 141, 153, 169, 188, 193, 204, 212, 218, 246, 256, 276)
_AUSGRID = [_homes("ausgrid", numbers, "2012-07-01", 365) for numbers in (_AUSGRID_TEST, _AUSGRID_DEVELOP)]
_FONTANA = [
    _homes("fontana", numbers, "2017-02-01", 181) for numbers in ((6, 7, 8, 9, 10, 11, 13, 14, 16, 17), range(1, 6))
]
_UNSEEN_STEP = {"information": "decision-hazard", "prices": "24h"}
_SEEN_STEP = {"information": "hazard-decision", "prices": "24h"}

TASKS = {
    task.name: task
    for task in (
        Task(
            "homes-v1",
            "Australian homes at time-of-use prices",
            {"battery": Battery(10, 5, 5, 0.95, 0.95), **_UNSEEN_STEP},
            *_AUSGRID,
        ),
        Task(
            "export-v1",
            "The same homes, where export pays more than the night rate",
            {
                "battery": Battery(10, 5, 5, 0.95, 0.95, wear_cost=0.02),
                "tariff": Tariff(0.27, 0.15, periods=[Period(0.07, "23:30-05:30")]),
                **_SEEN_STEP,
            },
            *_AUSGRID,
        ),
        Task(
            "peaks-v1",
            "The same homes, with a charge on each month's peak",
            {
                "battery": Battery(5, 2.5, 2.5, 0.95, 0.95),
                "tariff": Tariff(0.2, 0.06, peaks=[PeakCharge(10)]),
                **_SEEN_STEP,
            },
            *_AUSGRID,
        ),
        Task(
            "fontana-v1",
            "Californian homes at time-of-use prices, with unpaid export",
            {"battery": Battery(6.4, 5, 5, 0.95, 0.95), **_UNSEEN_STEP},
            *_FONTANA,
        ),
        Task(
            "paper-v1",
            "Two houses and a business at day-ahead prices, as in the paper",
            {"battery": Battery(13, 7.2, 8, 0.9, 0.9), **_UNSEEN_STEP},
            {"seattle": ("2022-03-01", 300), "aargau": ("2019-03-01", 300), "london": ("2019-01-25", 730)},
        ),
        Task(
            "solar-home-v1",
            "Haessig's solar-home benchmark",
            {"battery": Battery(8, 100, 100, 1, 1), "grid": Grid(3), **_SEEN_STEP},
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


def task_named(name: object) -> Task:
    return TASKS[check_choice("task", name, TASKS)]
