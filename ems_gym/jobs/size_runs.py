"""The simulations behind `size`: each battery under its policies, and the variants that explain the answer."""

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from ems_gym.data.site import Site
from ems_gym.env.replay import choose_step_seconds
from ems_gym.errors import Notice
from ems_gym.jobs.batch import ComparisonRunner, Progress
from ems_gym.results.comparison import Comparison
from ems_gym.results.investment import TYPICAL_FADE, TYPICAL_PRICE_CHANGE, TYPICAL_STANDBY_KW, InvestmentCosts
from ems_gym.results.scoring import Row
from ems_gym.results.size_rows import exports_from_battery, monthly_savings, row_for_size
from ems_gym.running.specs import load_policy
from ems_gym.support.clock import DAY_SECONDS
from ems_gym.support.spill_file import StoredValue
from ems_gym.support.threads import available_threads
from ems_gym.view.settings import Settings

_CONTROLS = ("timer", "sdp")
"""The names of the built-in policies among which the one that saves more is reported."""
_MIN_STEPS_PER_PROCESS = 40_000
"""The minimum number of simulation steps per worker process when `size` chooses how many processes to start.

With fewer steps, starting a process takes longer than it saves.
"""
_BAND_SECONDS = 1800
"""The step of the simulation without battery export, in seconds. Against 15 minutes, it halves the time."""
_NEARBY_SHARE = 0.65
"""The share of a faded capacity down to which a size that was tried is near enough to interpolate from."""


class Case(NamedTuple):
    """One battery on one tariff, with the site and the days on which it is simulated."""

    tariff: str
    settings: Settings
    site: Site
    start: str
    days: int

    def with_battery(self, **changes: Any) -> "Case":
        """Return the case with some of its battery's settings changed."""
        return self._replace(settings=replace(self.settings, battery=replace(self.settings.battery, **changes)))

    def without_battery_export(self) -> "Case":
        """Return the case with battery export forbidden and, to save time, with a band that changes less often.

        The inverter still follows every reading. The step stays under peak charges and market prices.
        """
        case, tariff = self.with_battery(battery_export=False), self.settings.tariff
        step = choose_step_seconds(self.site.step_seconds, self.settings)
        if (
            self.settings.control != "band"
            or _BAND_SECONDS % step
            or not tariff
            or tariff.peaks
            or tariff.follows_market
        ):
            return case
        return case._replace(settings=replace(case.settings, step=f"{_BAND_SECONDS}s"))


@dataclass
class SizingRuns:
    """Runs the simulations of one call of `size`, and remembers each tariff's yearly saving by capacity.

    A battery that is no larger than its reserve saves nothing.
    """

    jobs: int | None
    progress: Progress | None

    def __post_init__(self) -> None:
        self._savings: dict[str, dict[float, float]] = {}

    def simulate(self, cases: Sequence[Case], policies: Sequence[str]) -> list[Comparison]:
        """Run the named policies on each case, and return the comparisons."""
        if not cases:
            return []
        runner = ComparisonRunner({name: load_policy(name) for name in policies}, (0,), None)
        steps = sum(
            case.days * DAY_SECONDS // choose_step_seconds(case.site.step_seconds, case.settings) for case in cases
        )
        with warnings.catch_warnings(action="ignore", category=Notice):  # the results keep the notes
            for case in cases:
                runner.add(StoredValue(case.site), case.settings, case.start, case.days)
            jobs = self.jobs or max(min(available_threads(), len(cases), steps // _MIN_STEPS_PER_PROCESS), 1)
            return list(runner.run(jobs, None, self.progress).values())

    def size_rows(self, cases: Sequence[Case], costs: InvestmentCosts) -> tuple[list[Row], list[Comparison]]:
        """Simulate each case, and return its result row with the three kinds of saving, and its comparison."""
        results, rows, exporting = self.simulate(cases, ("rule", *_CONTROLS)), [], {}
        for index, (case, result) in enumerate(zip(cases, results, strict=True)):
            savings = monthly_savings(result)
            totals = {name: float(months.sum()) for name, months in savings.items()}
            policy = max(
                (name for name in _CONTROLS if name in totals), key=lambda name: round(totals[name], 4), default="rule"
            )
            rows.append(row_for_size(case.tariff, result, policy, savings[policy]))
            rows[-1] |= {"plain_saving": totals.get("rule"), "saving_without_battery_export": totals[policy]}
            self._savings.setdefault(case.tariff, {case.settings.battery.reserve_kwh: 0.0})[
                rows[-1]["capacity_kwh"]
            ] = totals[policy]
            if policy == "sdp" and exports_from_battery(result.trace(policy)):
                exporting[index] = totals.get("timer", 0.0)  # the other policies never export from the battery
        banned = {index: cases[index].without_battery_export() for index in exporting}
        for index, saving in zip(banned, self._yearly_savings(list(banned.values()), ["sdp"]), strict=True):
            if exporting[index] > saving:  # the timer would run as before, but its stored energy is settled anew
                saving = max(saving, *self._yearly_savings([banned[index]], ["timer"]))
            rows[index]["saving_without_battery_export"] = saving
        self._simulate_faded(cases, costs, _CONTROLS)
        return [self._with_returns(row, costs) for row in rows], results

    def _with_returns(self, row: Row, costs: InvestmentCosts) -> Row:
        """Return a size's row with its cost and its returns, which follow its tariff, capacity and saving."""
        returns = costs.returns(row["capacity_kwh"], self._savings[row["tariff"]])
        first = {"tariff": row["tariff"], "capacity_kwh": row["capacity_kwh"], "cost": returns["cost"]}
        return first | {"yearly_saving": row["yearly_saving"]} | returns | row

    def _yearly_savings(self, cases: Sequence[Case], policies: Sequence[str]) -> list[float]:
        """Return each case's yearly saving under the best of the named policies."""
        return [
            max(float(months.sum()) for months in monthly_savings(one).values())
            for one in self.simulate(cases, policies)
        ]

    def _simulate_faded(self, cases: Sequence[Case], costs: InvestmentCosts, policies: Sequence[str]) -> None:
        """Simulate each battery at the capacity of its last year, unless a smaller size near that is already known."""
        faded = []
        for case in cases:
            battery, last_kwh = case.settings.battery, costs.last_capacity(case.settings.battery.capacity_kwh)
            has_neighbour = any(_NEARBY_SHARE * last_kwh <= kwh <= last_kwh for kwh in self._savings[case.tariff])
            if last_kwh > battery.reserve_kwh and not has_neighbour:
                faded.append(case.with_battery(capacity_kwh=last_kwh, initial_kwh=None))
        for case, saving in zip(faded, self._yearly_savings(faded, policies), strict=True):
            self._savings[case.tariff][case.settings.battery.capacity_kwh] = saving

    def sensitivity(self, case: Case, row: Row, costs: InvestmentCosts) -> list[Row]:
        """Return one battery's first-year saving and returns as given, and with one assumption changed at a time."""
        given, capacity_kwh, policies = dict(self._savings[case.tariff]), row["capacity_kwh"], [row["policy"]]
        typical_fade = replace(costs, fade=TYPICAL_FADE)
        self._simulate_faded([case], typical_fade, policies)
        (with_standby,) = self._yearly_savings([case.with_battery(standby_kw=TYPICAL_STANDBY_KW)], policies)
        variants: dict[str, tuple[InvestmentCosts, Mapping[float, float]]] = {
            "as given": (costs, given),
            "typical fade": (typical_fade, given if typical_fade == costs else self._savings[case.tariff]),
            "typical standby": (
                costs,
                {kwh: saving + with_standby - given[capacity_kwh] for kwh, saving in given.items()},
            ),
            "rising prices": (replace(costs, price_growth=TYPICAL_PRICE_CHANGE), given),
            "falling prices": (replace(costs, price_growth=-TYPICAL_PRICE_CHANGE), given),
        }
        return [
            {"case": name, "yearly_saving": savings[capacity_kwh], **own.returns(capacity_kwh, savings)}
            for name, (own, savings) in variants.items()
        ]
