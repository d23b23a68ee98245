"""Plausibility checks on an imported site, and totals that users can compare with their bills."""

import itertools

import numpy as np
import pandas as pd

from ems_gym.importing.questions import ask
from ems_gym.support.compiled import Floats

_NIGHT_HOURS = (23, 0, 1, 2)
"""Local hours of the day (23:00 to 03:00) in which PV output suggests a wrong time zone or a wrong column."""
_MAX_NIGHT_PV_SHARE = 0.03
"""Largest fraction of a site's PV energy that may fall between 23:00 and 03:00 before the importer warns."""
_SOLAR_MIDDAY = 12.5
"""The local hour on which PV output is typically centred, between standard time and summer time."""
_MAX_HOURS_FROM_MIDDAY = 3.5
"""The largest distance, in hours, of the centre of PV output from midday that a roof or a wide time zone explains."""
_PLAUSIBLE_LOAD_KW = (0.005, 200.0)
"""Range of mean load, in kW, outside which the importer warns that the data is probably in the wrong unit."""


def plausibility_warnings(frame: pd.DataFrame) -> list[str]:
    """Return warnings if an imported site has PV output at night, or a mean load that suggests a wrong unit."""
    messages, load_kw = night_pv_warnings(frame["pv_kw"]), float(frame["load_kw"].mean())
    if not _PLAUSIBLE_LOAD_KW[0] < load_kw < _PLAUSIBLE_LOAD_KW[1]:
        messages.append(
            f"The mean load is {load_kw:,.4g} kW, but a typical house uses about 0.5 kW. Check --unit and --counters."
        )
    return messages


def night_pv_warnings(pv_kw: pd.Series) -> list[str]:
    """Return a warning if too much PV output falls in the middle of the night, and otherwise an empty list."""
    night, total = pv_kw[pv_kw.index.hour.isin(_NIGHT_HOURS)].sum(), pv_kw.sum()
    if night <= _MAX_NIGHT_PV_SHARE * total or total <= 0:
        return []
    return [
        f"{100 * night / total:.0f} % of the PV or export falls between 23:00 and 03:00. "
        "Check --tz, and which column is which."
    ]


def ask_if_solar_fits_utc(name: str, pv_kw: Floats, index: pd.DatetimeIndex) -> None:
    """Raise `Questions` if PV output is centred far from midday in local time, but near it if the times were in UTC."""
    energy = np.abs(np.nan_to_num(pv_kw))
    phase = np.sum(energy * np.exp(2j * np.pi * (index.hour + index.minute / 60).to_numpy() / 24))
    if abs(phase) <= 0.5 * energy.sum() or index[-1] - index[0] < pd.Timedelta(hours=23):  # it has no daily shape
        return
    as_local = np.angle(phase) * 12 / np.pi % 24
    as_utc = (as_local + index[len(index) // 2].utcoffset().total_seconds() / 3600) % 24
    if abs(as_local - _SOLAR_MIDDAY) > _MAX_HOURS_FROM_MIDDAY > 1.5 * abs(as_utc - _SOLAR_MIDDAY):
        zone = str(index.tz)
        raise ask(
            f"{name}: the PV output is centred on {as_local:.0f}:00. Are its times written in UTC?",
            "--clock",
            [
                ("UTC", f"yes: the output is then centred on {as_utc:.0f}:00 local time"),
                (zone, f"no, they are in {zone}"),
            ],
        )


def netting_notes(values: dict[str, Floats], step_seconds: int) -> list[str]:
    """Return a report line on how much import and export fall in the same step, or an empty list if none do."""
    if not {"import_kw", "export_kw"} <= set(values):
        return []
    import_kw, export_kw = (values[name].clip(0) for name in ("import_kw", "export_kw"))
    overlap = np.minimum(import_kw, export_kw).sum()
    if not overlap:
        return []
    return [
        f"{100 * overlap / import_kw.sum():.1f} % of the import and "
        f"{100 * overlap / export_kw.sum():.1f} % of the export, "
        f"{overlap * step_seconds / 3600:,.1f} kWh, fall in the same interval. "
        "The simulation nets them, so simulated bills omit that energy."
    ]


def format_monthly_totals(frame: pd.DataFrame, step_seconds: int) -> list[str]:
    """Return the lines of a text table of load, PV, import and export in kWh for each calendar month."""
    lines = [f"{'kWh':<7}" + "".join(f"{name:>12}" for name in ("load", "PV", "import", "export"))]
    months = 12 * frame.index.year + frame.index.month
    firsts = np.flatnonzero(np.diff(months, prepend=0))
    for first, end in itertools.pairwise([*firsts, len(frame)]):
        load, pv = (frame[name].to_numpy()[first:end] * (step_seconds / 3600) for name in ("load_kw", "pv_kw"))
        totals = (load, pv, (load - pv).clip(0), (pv - load).clip(0))
        lines.append(f"{frame.index[first]:%Y-%m}" + "".join(f"{kwh.sum():>12,.1f}" for kwh in totals))
    return lines
