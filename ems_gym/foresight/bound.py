"""The public interface to the perfect-foresight bound, the lowest bill that any policy could achieve."""

import math
from dataclasses import dataclass

import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.env.replay import GivenSite, SiteReplay, as_site
from ems_gym.errors import InputError, check_number, checks_keywords, notify
from ems_gym.foresight.hindsight import ForesightProblem
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.model.physics import energy_above_reserve
from ems_gym.support.clock import Date
from ems_gym.view.readings import Readings
from ems_gym.view.settings import Control, Information, Prices, Settings, Step


@dataclass(frozen=True)
class Foresight:
    """The perfect-foresight result for an episode: the optimal plan, and a lower bound on any policy's bill."""

    trace: pd.DataFrame
    """A table with a row for each step, holding the site's data and the perfect-foresight plan.

    The plan's columns are ``power_kw``, ``energy_kwh``, ``meter_kw`` and ``bill``. ``bound`` is the step's part of the
    bound, and ``idle_bill`` is its bill without a battery.
    """

    @property
    def bill(self) -> float:
        """The perfect-foresight bound: the minimum of the bill's convex envelope. No policy can pay less."""
        return float(self.trace["bound"].sum())

    @property
    def plan_bill(self) -> float:
        """The true bill of the perfect-foresight plan. It exceeds `bill` only where prices make the bill non-convex."""
        return float(self.trace["bill"].sum())

    @property
    def no_battery_bill(self) -> float:
        """The bill of the building without a battery."""
        return float(self.trace["idle_bill"].sum())


@checks_keywords
def perfect_foresight(
    site: GivenSite | None = None,
    *,
    start: Date | None = None,
    days: int | None = None,
    final_kwh: float | None = None,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
    tariff: Tariff | None = None,
    control: Control | None = None,
) -> Foresight:
    """Compute the optimal plan for an episode known in advance, whose bill is a lower bound for any policy.

    Args:
        site: The site, by default the synthetic ``Site.demo()``.
        start: The first date, by default as for `compare`.
        days: The episode's length in days, by default all remaining data.
        final_kwh: The required stored energy at the end. By default it is unconstrained.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: The step length, such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which reveals a step's load before deciding.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00.
        tariff: The tariff. By default, the site's own prices and no other charge.
        control: With "band", the plan and the bill are at the resolution of the data, whatever the step.

    Returns:
        The plan, whose ``bill`` is the bound.

    Raises:
        InputError: If the episode is not within the data, or ``final_kwh`` cannot be reached.

    Examples:
        >>> from ems_gym import perfect_foresight
        >>> plan = perfect_foresight(start="2023-06-05", days=7, final_kwh=6.5)
        >>> plan.bill < plan.no_battery_bill, round(float(plan.trace["energy_kwh"].iloc[-1]), 6)
        (True, 6.5)
    """
    settings = Settings.of(
        battery=battery, grid=grid, step=step, information=information, prices=prices, tariff=tariff, control=control
    )
    replay = SiteReplay(as_site(site), settings)
    first, days = replay.episode_days(start, days)
    for text in replay.notes(first, first + days):
        notify(text)
    readings, rows = replay.metered_episode(first, days)
    return solve_foresight(readings, rows, ForesightProblem.of(readings, rows), final_kwh)


def solve_foresight(
    readings: Readings, rows: slice, problem: ForesightProblem, final_kwh: float | None = None
) -> Foresight:
    """Solve an episode's perfect-foresight problem, and return the plan, its bills and the bound as a `Foresight`."""
    battery, final = readings.settings.battery, math.nan
    if final_kwh is not None:
        final = energy_above_reserve(
            problem.plant, check_number("final_kwh", final_kwh, battery.reserve_kwh, battery.capacity_kwh)
        )
    optimum = problem.free_end_optimum if final_kwh is None else problem.optimum(final)
    if optimum is None:
        raise InputError(
            f"The battery cannot reach final_kwh={final_kwh:g} in this episode. "
            "Choose a value nearer the initial energy, or more days."
        )
    power_kw = problem.plan(optimum, final)
    columns = {
        "load_kw": readings.load_kw[rows],
        "pv_kw": readings.pv_kw[rows],
        "buy_price": problem.buy,
        "sell_price": problem.sell,
        "power_kw": power_kw,
        "energy_kwh": battery.reserve_kwh + problem.energies(power_kw),
        "bound": problem.step_bounds(optimum),
        "bill": problem.bills(power_kw),
        "idle_bill": problem.bills_without_battery(),
        "meter_kw": problem.meter_kw(power_kw),
    }
    return Foresight(pd.DataFrame(columns, readings.times(rows)))
