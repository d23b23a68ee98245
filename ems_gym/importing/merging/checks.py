"""Plausibility checks on an imported site, and totals that users can compare with their bills."""

import itertools

import numpy as np
import pandas as pd

from ems_gym.support.compiled import Floats

_NIGHT_HOURS = (23, 0, 1, 2)
"""Local hours of the day (23:00 to 03:00) in which PV output suggests a wrong time zone or a wrong column."""
_MAX_NIGHT_PV_SHARE = 0.03
"""Largest fraction of a site's PV energy that may fall between 23:00 and 03:00 before the importer warns."""
_PLAUSIBLE_LOAD_KW = (0.005, 200.0)
"""Range of mean load, in kW, outside which the importer warns that the data is probably in the wrong unit."""


def plausibility_warnings(frame: pd.DataFrame) -> list[str]:
    """Return warnings if an imported site has PV output at night, or a mean load that suggests a wrong unit."""
    messages = []
    pv_kw, load_kw = frame["pv_kw"], float(frame["load_kw"].mean())
    night_pv = pv_kw.to_numpy()[np.isin(frame.index.hour, _NIGHT_HOURS)].sum()
    if night_pv > _MAX_NIGHT_PV_SHARE * pv_kw.sum():
        messages.append(
            f"{100 * night_pv / pv_kw.sum():.0f} % of the PV or export falls between 23:00 and 03:00. "
            "Check --tz, and which column is which."
        )
    if not _PLAUSIBLE_LOAD_KW[0] < load_kw < _PLAUSIBLE_LOAD_KW[1]:
        messages.append(
            f"The mean load is {load_kw:,.4g} kW, but a typical house uses about 0.5 kW. Check --unit and --counters."
        )
    return messages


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
