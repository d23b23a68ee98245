"""Holding an imported site against the world, and against the user's bills."""

import itertools

import numpy as np
import pandas as pd

from ems_gym.support.compiled import Floats

_DARK_HOURS = (23, 0, 1, 2)
_MOST_PV_IN_THE_DARK = 0.03
_LIKELY_LOAD_KW = (0.005, 200.0)
"""A mean load outside these is more likely a house's in the wrong unit."""


def doubts(frame: pd.DataFrame) -> list[str]:
    found = []
    pv_kw, load_kw = frame["pv_kw"], float(frame["load_kw"].mean())
    dark = pv_kw.to_numpy()[np.isin(frame.index.hour, _DARK_HOURS)].sum()
    if dark > _MOST_PV_IN_THE_DARK * pv_kw.sum():
        found.append(
            f"{100 * dark / pv_kw.sum():.0f} % of the PV or export falls between 23:00 and 03:00. "
            "Check --tz, and which column is which."
        )
    if not _LIKELY_LOAD_KW[0] < load_kw < _LIKELY_LOAD_KW[1]:
        found.append(f"The mean load is {load_kw:,.4g} kW, and a house's is about 0.5. Check --unit and --counters.")
    return found


def netting(values: dict[str, Floats], step_seconds: int) -> list[str]:
    """A line if import and export fall in the same interval."""
    if not {"import_kw", "export_kw"} <= set(values):
        return []
    taken, given = (values[name].clip(0) for name in ("import_kw", "export_kw"))
    both = np.minimum(taken, given).sum()
    if not both:
        return []
    return [
        f"{100 * both / taken.sum():.1f} % of the import and {100 * both / given.sum():.1f} % of the export, "
        f"{both * step_seconds / 3600:,.1f} kWh, fall in the same interval. "
        "The simulation nets them, so its bills lack that."
    ]


def monthly_totals(frame: pd.DataFrame, step_seconds: int) -> list[str]:
    lines = [f"{'kWh':<7}" + "".join(f"{name:>12}" for name in ("load", "PV", "import", "export"))]
    months = 12 * frame.index.year + frame.index.month
    firsts = np.flatnonzero(np.diff(months, prepend=0))
    for first, end in itertools.pairwise([*firsts, len(frame)]):
        load, pv = (frame[name].to_numpy()[first:end] * (step_seconds / 3600) for name in ("load_kw", "pv_kw"))
        totals = (load, pv, (load - pv).clip(0), (pv - load).clip(0))
        lines.append(f"{frame.index[first]:%Y-%m}" + "".join(f"{kwh.sum():>12,.1f}" for kwh in totals))
    return lines
