"""Find the step that a live decision is for, and build its `View` from a logger's table."""

import datetime as dt
import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from ems_gym.billing.pricing import tariff_notes
from ems_gym.billing.tariff import Tariff, peak_interval_seconds
from ems_gym.env.replay import check_step_count, choose_step_seconds, split_and_price
from ems_gym.errors import InputError, check_number, notify
from ems_gym.live.doubts import price_doubts, remove_outliers, sensor_doubts
from ems_gym.live.findings import Findings, UnusableInputError, format_time
from ems_gym.live.peaks import parse_daily_peaks, peak_doubts, without_last_months_peaks
from ems_gym.live.table import (
    POWER_COLUMNS,
    describe_last_reading,
    fill_dark_hours,
    fill_history,
    price_columns,
    regular_table,
    rows_until_last_value,
)
from ems_gym.live.totals import check_tariff_is_live, checked_totals
from ems_gym.model.battery import Battery
from ems_gym.support.clock import DAY_SECONDS, clock_at, epoch_seconds, format_step, midnight_seconds
from ems_gym.support.resample import resample
from ems_gym.support.site_columns import MARKET_PRICE_COLUMN, SITE_COLUMNS
from ems_gym.view.settings import Settings
from ems_gym.view.view import View, build_live_view

_CLOCK_TOLERANCE_SECONDS = 60
"""How far ahead of the current time a live decision's step may start, to allow for clocks that differ."""
_LATE_SECONDS = 600
"""How long before the step the readings may end and only count as late. One missing reading always does."""
_ENERGY_TOLERANCE = 0.02
"""The share of the capacity by which a battery may report more than full or less than empty."""


class LiveInput:
    """The input of one live decision: a logger's table on a regular grid, and the step that is to be decided.

    Errors in the set-up are raised at once. Data that allows no decision just now is reported by `view`, so that the
    step is known even then.
    """

    def __init__(self, frame: Any, settings: Settings, now: str | dt.datetime | None) -> None:
        self._settings, self.findings, tariff = settings, Findings(), settings.tariff
        self._unused = _unused_prices(tariff)
        self._table, self._interval = regular_table(frame, self.findings, self._unused)
        fill_dark_hours(self._table, self._interval, self.findings)
        self.step_seconds = choose_step_seconds(self._interval, settings)
        check_step_count("the table", len(self._table), self._interval, self.step_seconds)
        self._first, self._zone = int(epoch_seconds(self._table.index[:1])[0]), self._table.index.tz
        self._measured_rows = max(rows_until_last_value(self._table[name]) for name in POWER_COLUMNS)
        self._measured_until = until = self._first + self._measured_rows * self._interval
        self._midnight = int(midnight_seconds(clock_at(np.array([until]), self._zone).day, self._zone)[0])
        if self.step_seconds == self._interval:  # as in an episode, readings that straddle midnight stay whole
            self._midnight += (until - self._midnight) % self.step_seconds
        self._sees_step = settings.information == "hazard-decision"
        self._clock_error = ""
        self._start = self._step_by_clock(self._step_after_readings(), now, frame.index.max().timestamp())

    @property
    def time(self) -> pd.Timestamp:
        """The start of the step to decide."""
        return self._timestamp(self._start)

    def _timestamp(self, seconds: float) -> pd.Timestamp:
        """Convert seconds since 1970 to a timestamp on the site's clock."""
        return pd.Timestamp(int(seconds), unit="s", tz=self._zone).as_unit("us")

    def _step_at(self, seconds: float) -> int:
        """Return the start of the step that contains a moment. Both are in seconds since 1970."""
        return int(seconds) - (int(seconds) - self._midnight) % self.step_seconds

    def _step_after_readings(self) -> int:
        """Return the start of the step that the table alone asks for, in seconds since 1970.

        That is the first unmeasured step that has a row or, under hazard-decision, the last measured step.
        """
        if self._sees_step:
            return self._step_at(self._measured_until - 1)
        is_present = self._table.iloc[self._measured_rows :].notna().any(axis=1)
        return self._step_at(self._measured_until + self._interval * int(is_present.argmax()))

    def _step_by_clock(self, start: int, now: str | dt.datetime | None, last_row: float) -> int:
        """Return the start of the step that contains the current time, or ``start`` if the table is a replay."""
        current = self._current_seconds(now, start)
        if start - _CLOCK_TOLERANCE_SECONDS <= current < start + self.step_seconds:
            return start
        if self._step_at(self._measured_until) <= current < start:  # the rows of the current step are missing
            return self._step_at(current)
        sampled_seconds = current - (start - self._interval)
        if (
            now is not None
            and not self._sees_step
            and self._interval < 3600
            and 0 <= sampled_seconds < _CLOCK_TOLERANCE_SECONDS
        ):
            self.findings.repairs.append("Left out the last reading, since its interval has only just begun.")
            return self._step_at(current)
        if self._sees_step and self._step_at(current) == start + self.step_seconds:
            notify(
                "The step that is decided has ended. Hazard-decision needs a step's load before it decides, so it is "
                'for replays. To control a battery, use --control band (control="band" in Python).'
            )
            return start
        times = (
            f"the step to decide begins at {format_time(self._timestamp(start))}, "
            f"and it is now {format_time(self._timestamp(current))}"
        )
        if now is None and not start < current <= last_row:
            notify(f"This is a replay: {times}. To refuse such a table, give --now now (now= in Python).")
            return start
        if current < start:
            self._clock_error = f"The readings reach into the future: {times}. Check their time zone."
        elif self._sees_step:
            self._clock_error = f"The readings are stale: {times}."
        return self._step_at(current)

    def _current_seconds(self, now: str | dt.datetime | None, near: int) -> float:
        """Return the current time in seconds since 1970. A local time that occurs twice is the one nearer ``near``."""
        try:
            time = pd.Timestamp.now("UTC") if now in (None, "now") else pd.Timestamp(now)
            options = [time] if time.tz else [time.tz_localize(self._zone, ambiguous=dst) for dst in (True, False)]
            return min((option.timestamp() for option in options), key=lambda seconds: abs(seconds - near))
        except Exception:
            raise InputError(f'now must be "now" or a time such as 2024-03-01T13:30+01:00, not {now!r}.') from None

    def view(self, energy_kwh: float, peaks_kw: Any, totals: Any) -> View:
        """Build the `View` that an environment with the same settings would show, and record repairs and doubts.

        Raise `UnusableInputError` if the data allows no decision.
        """
        settings, time = self._settings, self.time
        check_tariff_is_live(settings.tariff, totals)
        daily_kw = parse_daily_peaks(peaks_kw, settings.tariff, time.day)
        energy_kwh = _checked_energy(energy_kwh, settings.battery, self.findings)
        self._check_readings_are_current()
        table = self._repaired_table()
        if daily_kw is not None:
            self.findings.doubts += peak_doubts(daily_kw, table, settings.battery)
        if daily_kw is not None and time.day == 1:
            today = table.iloc[: self._measured_rows].dropna()
            today = today[today.index >= time - pd.Timedelta(days=2)]
            daily_kw = without_last_months_peaks(daily_kw, today[today.index.day == 1], settings.battery, self.findings)
        steps = self._in_steps(table)
        end = steps.index[-1] + pd.Timedelta(seconds=self.step_seconds)
        if end.date() == time.date():
            notify(
                f"The prices end at {end:%H:%M}, before midnight. Later ones are taken to be those of a day earlier."
            )
        return build_live_view(
            steps, energy_kwh, settings, daily_kw, partial(checked_totals, totals, settings.tariff, self.findings)
        )

    def _check_readings_are_current(self) -> None:
        """Raise `UnusableInputError` if load or PV is too late, or if the clock contradicts the table."""
        if self._clock_error:
            raise UnusableInputError(self._clock_error)
        for name in POWER_COLUMNS:
            end = self._first + rows_until_last_value(self._table[name]) * self._interval
            if max(self._start, self._measured_until) - end > max(_LATE_SECONDS, self._interval):
                raise UnusableInputError(
                    f"The readings of {name} are stale: the last is of {describe_last_reading(self._table, name)}, and "
                    f"the step to decide begins at {format_time(self.time)}."
                )

    def _repaired_table(self) -> pd.DataFrame:
        """Return the table up to its last price, with no gap in its history, and record any doubts about its values."""
        interval, findings = self._interval, self.findings
        current_row, measured_rows = (self._start - self._first) // interval, self._measured_rows
        table = self._table.iloc[: self._rows_with_prices(current_row)].copy()
        prices = {name: table[name].to_numpy() for name in price_columns(table)}
        findings.doubts += price_doubts(prices, current_row, interval)
        last_step_row = min(current_row - self.step_seconds // interval, measured_rows - 1)
        remove_outliers(table, interval, slice(max(last_step_row, 0), None), findings)
        load_kw, pv_kw = table[POWER_COLUMNS].to_numpy()[:measured_rows].T
        findings.doubts += sensor_doubts(load_kw, pv_kw, interval)
        past_rows = max(math.ceil((self._start - self._first) / interval), measured_rows)
        table = fill_history(table, past_rows, interval, findings)
        return table.assign(**{name: 0.0 for name in self._unused if name in SITE_COLUMNS})

    def _rows_with_prices(self, current_row: int) -> int:
        """Return the number of rows up to the last usable price, or raise `UnusableInputError` if one is missing.

        A missing price that is over a day ahead only ends the prices.
        """
        table, names = self._table, price_columns(self._table)
        end_row = rows_until_last_value(table[names[0]]) if names else len(table)
        needed_until = self._measured_until if self._sees_step else self._start + self.step_seconds
        if self._first + end_row * self._interval < needed_until:
            raise UnusableInputError(
                f"There is no price for the step after the last reading, which begins at {format_time(self.time)}. "
                "End the table with rows that have prices, but no load or PV."
            )
        for name in names:
            empty = np.flatnonzero(table[name].iloc[current_row:end_row].isna())
            if len(empty) and empty[0] * self._interval < DAY_SECONDS:
                first = format_time(table.index[current_row + empty[0]])
                raise UnusableInputError(f"A price is missing: {name} is empty at {first} ({len(empty)} in all).")
            if len(empty):
                end_row = current_row + int(empty[0])
                self.findings.repairs.append(
                    f"Left out the prices from {format_time(table.index[end_row])}, where {name} is empty."
                )
        return end_row

    def _in_steps(self, table: pd.DataFrame) -> pd.DataFrame:
        """Apply the tariff to a repaired table and resample it to the policy's step length.

        A partly measured step counts as unmeasured or, under hazard-decision, takes the mean of its readings so far.
        """
        step, tariff = self.step_seconds, self._settings.tariff
        base_seconds = math.gcd(self._interval, step)
        for text in tariff_notes(table, self._interval, tariff) if tariff else []:
            notify(text)
        if tariff and tariff.periods and str(self._zone) == "UTC":
            notify(
                "The table is in UTC, so the tariff's hours are too. If they are local, give your zone with --tz, or "
                "convert the frame's index."
            )
        table = split_and_price(table, self._interval, base_seconds, self._midnight, tariff).frame
        peak_interval = peak_interval_seconds(tariff)
        if peak_interval and peak_interval != step and self._settings.control == "power":
            notify(
                f"The tariff measures peaks over {format_step(peak_interval)}, "
                f"but the policy takes them over {format_step(step)}."
            )
        if self._sees_step and base_seconds < step:
            in_steps = table[POWER_COLUMNS].groupby((epoch_seconds(table.index) - self._midnight) // step)
            table = table.fillna(in_steps.transform("mean"))
        table = resample(table, base_seconds, step, self._midnight).copy()
        table.loc[epoch_seconds(table.index) >= self._start + step * self._sees_step, POWER_COLUMNS] = np.nan
        if len(table) < 2 or not table["load_kw"].count():
            raise UnusableInputError(
                f"The table needs a measured step of {format_step(step)}, and the prices of another."
            )
        return table


def _unused_prices(tariff: Tariff | None) -> list[str]:
    """Return the names of the price columns that a tariff replaces entirely, so that they may be empty."""
    if tariff is None:
        return []
    buy = [] if tariff.follows_market else ["buy_price", MARKET_PRICE_COLUMN]
    return buy if tariff.sell is None else [*buy, "sell_price"]


def _checked_energy(energy_kwh: float, battery: Battery, findings: Findings) -> float:
    """Return the stored energy in kWh within the capacity, or raise `UnusableInputError` if it is far outside."""
    capacity_kwh = battery.capacity_kwh
    try:
        given_kwh = check_number("The stored energy, energy_kwh,", energy_kwh)
    except InputError as error:
        raise UnusableInputError(str(error)) from None
    energy_kwh = min(max(given_kwh, 0.0), capacity_kwh)
    if abs(given_kwh - energy_kwh) > _ENERGY_TOLERANCE * capacity_kwh:
        raise UnusableInputError(
            f"The stored energy, energy_kwh, is {given_kwh:g}, but the battery holds from 0 to {capacity_kwh:g} kWh. "
            "Give it in kWh, and check the battery's capacity."
        )
    if abs(given_kwh - energy_kwh) > 1e-9 * capacity_kwh:
        findings.repairs.append(
            f"Took the stored energy of {given_kwh:g} kWh to be {energy_kwh:g} kWh, the battery's limit."
        )
    if energy_kwh < battery.reserve_kwh:
        notify(f"The stored energy is below the reserve of {battery.reserve_kwh:g} kWh, and is treated as empty.")
    return energy_kwh
