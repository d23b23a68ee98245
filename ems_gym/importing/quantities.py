"""From an export's columns to one series, with the right sign, for each quantity."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.compiled import Floats
from ems_gym.errors import InputError
from ems_gym.importing import vocabulary
from ems_gym.importing.hints import PRICES, QUANTITIES


class Series(NamedTuple):
    heading: str
    quantity: str
    unit: vocabulary.Unit
    values: Floats


def combined(name: str, series: list[Series]) -> tuple[dict[str, Floats], set[str]]:
    """A column for each quantity, and the headings that went into them. Registers and phases are added up."""
    columns, used = {}, set()
    for quantity in QUANTITIES:
        own = [one for one in series if one.quantity == quantity]
        if len(own) > 1:
            own = _parts(name, quantity, own)
        if own:
            stack = np.array([one.values for one in own])
            present = np.count_nonzero(~np.isnan(stack), axis=0)
            # Registers take turns, and phases run together. Fewer than usual means that a reading is missing.
            usual = max(1, int(np.median(present[present > 0]))) if present.any() else 1
            columns[quantity if quantity in PRICES else f"{quantity}_kw"] = np.where(
                present >= usual, np.nansum(stack, axis=0), np.nan
            )
            used |= {one.heading for one in own}
    return columns, used


def _parts(name: str, quantity: str, own: list[Series]) -> list[Series]:
    """The total among several columns of one quantity, or all of them if they are its parts."""
    names = [vocabulary.plain(one.heading) for one in own]
    wholes = [one for one, text in zip(own, names, strict=True) if not vocabulary.REGISTER.search(text)]
    stems = {" ".join(vocabulary.REGISTER.sub(" ", text).split()) for text in names}
    if quantity not in PRICES and len(set(names)) == len(names):
        if len(wholes) == 1:
            return wholes
        if not wholes and len(stems) == 1:
            return own
    raise InputError(
        f"{name}: several columns may hold the {quantity.replace('_', ' ')}: "
        f"{', '.join(repr(one.heading) for one in own[:20])}. "
        f"Choose one with --{quantity.replace('_', '-')}."
    )


def tidied(frame: pd.DataFrame, inferred: list[str]) -> pd.DataFrame:
    """Make powers positive, and split a signed grid power into import and export."""
    for name in ("load_kw", "pv_kw", "import_kw", "export_kw"):
        if name in frame and frame[name].clip(lower=0).sum() < -0.01 * frame[name].sum():
            frame[name] = 0 - frame[name]
            inferred.append(f"{name} is written as negative numbers, so its sign was turned")
    powers = set(frame) - set(PRICES)
    if "load_kw" in frame and "export_kw" in frame and not powers & {"import_kw", "pv_kw", "grid_kw"}:
        frame = frame.rename(columns={"load_kw": "import_kw"})
        inferred.append("with an export and no PV, the consumption was taken for the import")
    elif powers == {"load_kw", "export_kw", "pv_kw"}:
        exporting = frame["export_kw"] > 0.1 * frame["export_kw"].max()
        if frame["load_kw"][exporting].median() < 0.05 * frame["load_kw"][~exporting].median():
            frame = frame.rename(columns={"load_kw": "import_kw"})
            inferred.append("the consumption stops whenever there is export, so it was taken for the import")
    for name in ("import_kw", "load_kw"):
        alone = powers == {name} or (name == "import_kw" and not powers & {"export_kw", "grid_kw"})
        if name in frame and alone and (frame[name] < 0).mean() > 0.01:
            frame = frame.rename(columns={name: "grid_kw"})
            inferred.append(f"{name} is often negative, so it was taken for the signed power at the meter")
    if "grid_kw" in frame:
        grid = frame.pop("grid_kw")
        if (grid[grid.index.hour < 4] < 0).mean() > 0.8:
            grid = 0 - grid
            inferred.append("the grid power is negative at night, so negative was taken to mean import")
        for name, part in (("import_kw", grid), ("export_kw", 0 - grid)):
            if name not in frame:
                frame[name] = part.clip(lower=0)
    return frame
