"""Making one control decision from live meter readings."""

import datetime as dt
import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.env.live import live_view
from ems_gym.errors import InputError, check_count, checks_keywords, notify
from ems_gym.importing.inference.hints import Hints
from ems_gym.importing.readers.site_file import read_site_frame
from ems_gym.model.battery import Battery
from ems_gym.model.grid import Grid
from ems_gym.model.physics import applied_power
from ems_gym.policy import Policy, notes_of
from ems_gym.running.seeding import reset_with_seed
from ems_gym.running.user_code import policy_imports
from ems_gym.support.records import field_values
from ems_gym.view.settings import Information, Prices, Settings, Step
from ems_gym.view.view import View, plant_for, usable_energy_for

_CLOCK_TOLERANCE = pd.Timedelta(minutes=1)
"""How far ahead of the current time a live decision's step may start, to allow for clocks that differ."""


@dataclass(frozen=True, eq=False)
class Decision:
    """The result of `decide`: the power for one live step, on the battery's side, with charging positive."""

    time: pd.Timestamp
    """The start of the step that is decided."""
    step_hours: float
    """The length of the step, in hours."""
    power_kw: float
    """The power that the policy requests. As in the environment, it may exceed what the battery can do."""
    clipped_kw: float
    """The requested power, clipped to the limits of the battery, its stored energy and the grid at the last reading."""
    plan: pd.DataFrame | None
    """For MPC, PHA and VPPHA, the mean ``power_kw`` of each coming step, and the ``energy_kwh`` after it."""
    notes: tuple[str, ...]
    """The notes that the policy issued while deciding."""

    def summary(self) -> dict[str, Any]:
        """Return the live decision as a JSON-compatible dict, as ``--json`` prints it.

        Returns:
            Plain values. ``plan`` has a dict for each step, or is ``None``.
        """
        rows = {} if self.plan is None else self.plan.to_dict("index")
        plan = [{"time": time.isoformat(), **row} for time, row in rows.items()]
        return field_values(self) | {"time": self.time.isoformat(), "plan": plan or None, "notes": list(self.notes)}


@checks_keywords
def decide(
    policy: Policy,
    frame: pd.DataFrame | str | os.PathLike[str],
    energy_kwh: float,
    seed: int = 0,
    *,
    peaks_kw: float | Sequence[float | Sequence[float]] | None = None,
    now: str | dt.datetime | None = None,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
    tariff: Tariff | None = None,
) -> Decision:
    """Return the battery power that a policy chooses for the current step, given live readings.

    This calls the policy's ``reset`` and then its ``power``, on the View that the environment would show. The
    inverter's own protections must stay active.

    Args:
        policy: The policy.
        frame: A site's table, or its file, whose last rows have prices but no load or PV. The first of those is
            decided or, under hazard-decision, the last measured one.
        energy_kwh: The stored energy.
        seed: The seed of the policy's draws.
        peaks_kw: For each of the tariff's peak charges, the month's peak so far, or a list of each day's up to today.
        now: The time, or "now" for this machine's clock. A table that is not of that time is refused. Without it,
            one that does not reach to the present is taken for a replay, with a `Notice`.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which shows a step's load before it.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00. No price is shown that
            the table lacks.
        tariff: The contract. By default, the table's own prices and no other charge.

    Returns:
        The decision.

    Raises:
        InputError: If the readings are stale, a price is missing, or the energy is impossible.

    Examples:
        >>> from controllers import Rule
        >>> from ems_gym import Site, decide
        >>> frame = Site.demo().frame[:"2023-03-01"]
        >>> frame.loc["2023-03-01 18:00":, ["load_kw", "pv_kw"]] = None
        >>> decision = decide(Rule(), frame, energy_kwh=4.0, now="2023-03-01 18:01")
        >>> decision.time.isoformat(), decision.power_kw < 0
        ('2023-03-01T18:00:00+01:00', True)
    """
    if not isinstance(policy, Policy):
        raise InputError(f"decide takes an instance of ems_gym.Policy, such as SDP(), not {policy!r}.")
    settings = Settings.of(battery=battery, grid=grid, step=step, information=information, prices=prices, tariff=tariff)
    if isinstance(frame, str | os.PathLike):
        frame = read_site_frame(Path(frame), Hints())
    view = live_view(frame, energy_kwh, settings, peaks_kw)
    _check_readings_are_current(view, now, frame.index.max())
    with policy_imports(policy), reset_with_seed(policy, view, check_count("seed", seed, 0)):
        power_kw = float(policy.power(view))
    if not math.isfinite(power_kw):
        raise InputError(f"{type(policy).__name__}.power returned {power_kw} at {view.time}.")
    if policy.unconverged:
        policy.note("Its plan stopped short of its tolerance.")
    net_kw = view.load_kw[-1] - view.pv_kw[-1]
    clipped_kw = float(applied_power(plant_for(view), usable_energy_for(view), net_kw, view.sell_price[0], power_kw))
    return Decision(view.time, view.step_hours, power_kw, clipped_kw, _plan_table(policy, view), notes_of(policy))


def _check_readings_are_current(view: View, now: str | dt.datetime | None, last_row: pd.Timestamp) -> None:
    """Raise `InputError` if the step to decide is not the current one, since the readings are stale or too new.

    Only a notice is issued for a replay of other data when ``now`` is not given, and for a hazard-decision step that
    has just ended.
    """
    try:
        current_time = pd.Timestamp.now("UTC") if now in (None, "now") else pd.Timestamp(now)
        current_time = (
            current_time.tz_convert(view.time.tz) if current_time.tz else current_time.tz_localize(view.time.tz)
        )
        steps_late = math.floor((current_time - view.time) / pd.Timedelta(hours=view.step_hours))
    except Exception:
        raise InputError(f'now must be "now" or a time such as 2024-03-01T13:30+01:00, not {now!r}.') from None
    if steps_late == 0 or current_time < view.time <= current_time + _CLOCK_TOLERANCE:
        return
    if steps_late == 1 and view.information == "hazard-decision":
        notify("The step that is decided has ended. To follow the meter, let the last row hold the present reading.")
        return
    times = f"the step to decide begins at {view.time:%Y-%m-%d %H:%M}, and it is now {current_time:%Y-%m-%d %H:%M}"
    if now is None and not view.time < current_time <= last_row:
        notify(f"This is a replay: {times}. To refuse such a table, give --now now (now= in Python).")
    elif steps_late > 0:
        raise InputError(f"The readings are stale: {times}.")
    else:
        raise InputError(f"The readings reach into the future: {times}. Check their time zone.")


def _plan_table(policy: Policy, view: View) -> pd.DataFrame | None:
    """Return a table of a policy's planned power (kW) and stored energy (kWh) per step, or ``None`` without a plan."""
    planned = getattr(policy, "planned_kw", None)
    power_kw = planned(view) if callable(planned) else None
    if power_kw is None:
        return None
    times = pd.date_range(view.time, periods=len(power_kw), freq=pd.Timedelta(hours=view.step_hours), name="time")
    energy_kwh = np.clip(view.energy_kwh + view.step_hours * np.cumsum(power_kw), 0, view.battery.capacity_kwh)
    return pd.DataFrame({"power_kw": power_kw, "energy_kwh": energy_kwh}, times)
