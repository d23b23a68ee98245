"""Making one control decision from live meter readings."""

import datetime as dt
import math
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Literal

import numpy as np
import pandas as pd

from ems_gym.billing.tariff import Tariff
from ems_gym.env.actions import ACTION_CLIPPED_NOTE, is_out_of_range, policy_action
from ems_gym.errors import InputError, check_count, checks_keywords, notify
from ems_gym.importing.inference.hints import Hints
from ems_gym.live.findings import UnusableInputError
from ems_gym.live.log_file import read_log_file
from ems_gym.live.view import LiveInput
from ems_gym.model.band import Band, Mode, action_to_band, asked_power, band_limits, nearest_mode, with_plant_limits
from ems_gym.model.battery import Battery, requested_power
from ems_gym.model.grid import Grid
from ems_gym.model.physics import applied_power
from ems_gym.policy import Policy, check_control, checked_band, checked_power, notes_of, overrides_act
from ems_gym.running.seeding import reset_with_seed
from ems_gym.running.user_code import policy_imports
from ems_gym.view.settings import Control, Information, Prices, Settings, Step
from ems_gym.view.view import View, is_band_control, plant_for, usable_energy_for

_SENT_DECIMALS = 4
"""The decimal places of a band's kW in JSON. Further ones would only show the rounding errors of the solvers."""


@dataclass(frozen=True, eq=False)
class Decision:
    """The result of `decide` for one live step. Powers are on the battery's side, with charging positive."""

    time: pd.Timestamp
    """The start of the step that is decided."""
    step_hours: float
    """The length of the step, in hours."""
    power_kw: float
    """The power that the policy requests, which may exceed what the battery can do.

    Under band control, it is the power that the band asks for at the last step's mean net load, or 0 in a fallback.
    """
    clipped_kw: float
    """That power within the limits of the battery, its stored energy and the grid. It is 0 in a fallback."""
    plan: pd.DataFrame | None
    """For MPC, PHA and VPPHA, the mean ``power_kw`` of each coming step, and the ``energy_kwh`` after it."""
    notes: tuple[str, ...]
    """Each repair of the input, each doubt about it, and the notes that the policy issued while deciding."""
    band: Band | None = None
    """Under band control, the limits to send to the inverter."""
    mode: Mode | None = None
    """Under band control, the inverter mode that is nearest to the band."""
    fallback: str | None = None
    """Why the input was not trusted, so that the decision forces no charge or discharge; otherwise ``None``."""
    _battery: Battery = field(default_factory=Battery, repr=False)

    @property
    def valid_until(self) -> pd.Timestamp:
        """The end of the step. Without a new decision by then, the inverter should return to self-consumption."""
        return self.time + pd.Timedelta(seconds=round(3600 * self.step_hours))

    def summary(self) -> dict[str, Any]:
        """Return the live decision as a JSON-compatible dict, as ``--json`` prints it.

        Returns:
            Plain values. ``plan`` has a dict for each step, or is ``None``. The ends of ``band`` are clipped to the
                battery's power limits, so they are always numbers.
        """
        rows = {} if self.plan is None else self.plan.to_dict("index")
        band = self.band and {
            "min_kw": round(_within_power_limits(self.band.min_kw, self._battery), _SENT_DECIMALS),
            "max_kw": round(_within_power_limits(self.band.max_kw, self._battery), _SENT_DECIMALS),
            "import_cap_kw": self.band.import_cap_kw and round(self.band.import_cap_kw, _SENT_DECIMALS),
        }
        return {
            "time": self.time.isoformat(),
            "valid_until": self.valid_until.isoformat(),
            "step_hours": self.step_hours,
            "band": band,
            "mode": self.mode,
            "fallback": self.fallback,
            "power_kw": self.power_kw,
            "clipped_kw": self.clipped_kw,
            "notes": list(self.notes),
            "plan": [{"time": time.isoformat(), **row} for time, row in rows.items()] or None,
        }


@checks_keywords
def decide(
    policy: Policy,
    frame: pd.DataFrame | str | os.PathLike[str],
    energy_kwh: float,
    seed: int | Literal["time"] = 0,
    *,
    peaks_kw: float | Sequence[float | Sequence[float]] | None = None,
    totals: Mapping[str, float | Sequence[float]] | None = None,
    now: str | dt.datetime | None = None,
    battery: Battery | None = None,
    grid: Grid | None = None,
    step: Step | None = None,
    information: Information | None = None,
    prices: Prices | None = None,
    tariff: Tariff | None = None,
    control: Control | None = None,
) -> Decision:
    """Return the band or the power that a policy chooses for the current step, given live readings.

    This calls the policy's ``reset`` and then decides, on the View that the environment would show. Harmless faults in
    the table are repaired, and listed in the notes. On doubtful or stale input, the band is self-consumption, and
    ``fallback`` says why. The inverter's own protections must stay active.

    Args:
        policy: The policy.
        frame: A site's table, or its file, whose last rows have prices but no load or PV. The first of those is
            decided or, under hazard-decision, the last measured one.
        energy_kwh: The stored energy.
        seed: The seed of the policy's draws, or "time" for another seed at each step.
        peaks_kw: For each of the tariff's peak charges, the month's peak so far, or a list of each day's up to today.
        totals: Under tiers, netting, expiring credits or a minimum, the running totals that `View.totals` would show.
        now: The time, or "now" for this machine's clock. The step of that time is decided. Without it, a table
            that does not reach to the present is taken for a replay, with a `Notice`.
        battery: The battery, by default ``Battery()``.
        grid: The limits at the meter, by default none.
        step: Such as "30min". By default 10 minutes, or the data's own step if that is longer.
        information: "decision-hazard", the default, or "hazard-decision", which needs a step's load and so is only
            for replays.
        prices: "24h", the default, or "day-ahead", which shows tomorrow's prices from 13:00. No price is shown that
            the table lacks.
        tariff: The contract. By default, the table's own prices and no other charge.
        control: "band", which is recommended, or "power", the default, for a fixed power.

    Returns:
        The decision.

    Raises:
        InputError: If an argument cannot be used. For a fixed power, also if the readings are stale, a price is
            missing, or the energy is impossible.

    Examples:
        >>> from controllers import Rule
        >>> from ems_gym import Site, decide
        >>> frame = Site.demo().frame[:"2023-03-01"]
        >>> frame.loc["2023-03-01 18:00":, ["load_kw", "pv_kw"]] = None
        >>> decision = decide(Rule(), frame, energy_kwh=4.0, now="2023-03-01 18:01", control="band")
        >>> decision.mode, decision.valid_until.isoformat(), decision.fallback
        ('self-consumption', '2023-03-01T18:10:00+01:00', None)
    """
    if not isinstance(policy, Policy):
        raise InputError(f"decide takes an instance of ems_gym.Policy, such as SDP(), not {policy!r}.")
    settings = Settings.of(
        battery=battery, grid=grid, step=step, information=information, prices=prices, tariff=tariff, control=control
    )
    check_control(policy, settings.control)
    if isinstance(seed, str) and seed != "time":
        raise InputError(f'The seed must be a whole number or "time", not {seed!r}.')
    fixed_seed = None if seed == "time" else check_count("seed", seed, 0)
    live = LiveInput(
        read_log_file(Path(frame), Hints()) if isinstance(frame, str | os.PathLike) else frame, settings, now
    )
    repairs, doubts = live.findings.repairs, live.findings.doubts
    try:
        view = live.view(energy_kwh, peaks_kw, totals)
    except UnusableInputError as error:
        if settings.control == "power":
            raise
        doubts.append(str(error))
    findings, fallback = (*repairs, *doubts), " ".join(doubts) or None
    for text in findings:
        notify(text)
    if fallback and settings.control == "band":
        hours = live.step_seconds / 3600
        return Decision(
            live.time, hours, 0.0, 0.0, None, findings, Band(), "self-consumption", fallback, settings.battery
        )

    with policy_imports(policy), reset_with_seed(policy, view, view.step_number if fixed_seed is None else fixed_seed):
        choice = _ask_policy(policy, view)
    if policy.unconverged:
        policy.note("Its plan stopped short of its tolerance.")
    plant, usable_kwh, net_kw = plant_for(view), usable_energy_for(view), view.load_kw[-1] - view.pv_kw[-1]
    band, mode, sell = None, None, view.sell_price[0]
    if isinstance(choice, Band):
        band = with_plant_limits(choice, plant, sell)
        mode, choice = nearest_mode(band, plant, usable_kwh), asked_power(plant, net_kw, *band_limits(band))
    power_kw = float(choice if math.isfinite(choice) else _within_power_limits(choice, settings.battery))
    clipped_kw = 0.0 if fallback else float(applied_power(plant, usable_kwh, net_kw, sell, power_kw))
    plan, notes = _plan_table(policy, view), (*findings, *notes_of(policy))
    return Decision(
        view.time, view.step_hours, power_kw, clipped_kw, plan, notes, band, mode, fallback, settings.battery
    )


def _ask_policy(policy: Policy, view: View) -> Band | float:
    """Return a policy's band or its power in kW, from its own ``act`` if it overrides that, as a comparison would."""
    is_band = is_band_control(view)
    if not overrides_act(policy):
        return checked_band(policy, view) if is_band else checked_power(policy, view)
    action = policy_action(policy.act(view), is_band)
    if np.isnan(action).any():
        raise InputError(f"{type(policy).__name__}.act returned NaN at {view.time}.")
    if is_out_of_range(np.array(action)).any():
        policy.note(ACTION_CLIPPED_NOTE)
    if is_band:
        return action_to_band(action, plant_for(view))
    return requested_power(action, view.battery.max_charge_kw, view.battery.max_discharge_kw)


def _within_power_limits(power_kw: float, battery: Battery) -> float:
    """Clip a power in kW, which may be infinite, to the battery's limits for discharging and charging."""
    return min(max(power_kw, -battery.max_discharge_kw), battery.max_charge_kw)


def _plan_table(policy: Policy, view: View) -> pd.DataFrame | None:
    """Return a table of a policy's planned power (kW) and stored energy (kWh) per step, or ``None`` without a plan."""
    planned = getattr(policy, "planned_kw", None)
    power_kw = planned(view) if callable(planned) else None
    if power_kw is None:
        return None
    times = pd.date_range(view.time, periods=len(power_kw), freq=pd.Timedelta(hours=view.step_hours), name="time")
    energy_kwh = np.clip(view.energy_kwh + view.step_hours * np.cumsum(power_kw), 0, view.battery.capacity_kwh)
    return pd.DataFrame({"power_kw": power_kw, "energy_kwh": energy_kwh}, times)
