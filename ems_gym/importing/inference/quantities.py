"""From an export's columns to one series, with the right sign, for each quantity."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import Question
from ems_gym.importing.inference.hints import PRICES, QUANTITIES
from ems_gym.importing.parsing import vocabulary
from ems_gym.support.compiled import Floats


class Series(NamedTuple):
    heading: str
    quantity: str
    unit: vocabulary.Unit
    values: Floats
    flag: str = ""
    """How the user named it, if they did."""
    column: int = 0


def chosen(name: str, series: list[Series]) -> list[Series]:
    """For each quantity, the series that add up to it. Their values are mean powers or prices."""
    kept = []
    for quantity in QUANTITIES:
        own = [one for one in series if one.quantity == quantity]
        kept += _parts(name, quantity, own) if len(own) > 1 else own
    return kept


def column_of(quantity: str) -> str:
    return quantity if quantity in PRICES else f"{quantity}_kw"


def added_up(parts: list[Floats]) -> Floats:
    """Registers take turns, and phases run together. Fewer than usual means that a reading is missing."""
    if len(parts) == 1:
        return parts[0]
    present = np.count_nonzero(~np.isnan(parts), axis=0)
    usual = max(1, int(np.median(present[present > 0]))) if present.any() else 1
    return np.where(present >= usual, np.nansum(parts, axis=0), np.nan)


def part_named(heading: str) -> str:
    """The register or the phase that a heading names, if any."""
    return " ".join(found[0].strip() for found in vocabulary.REGISTER.finditer(vocabulary.plain(heading)))


def _parts(name: str, quantity: str, own: list[Series]) -> list[Series]:
    """The total among several series of one quantity, or all of them if they are its parts."""
    if len({one.flag for one in own if one.flag}) == len(own):
        return own
    if quantity not in PRICES and len({vocabulary.plain(one.heading) for one in own}) == len(own):
        energies = [one for one in own if one.unit.kind == "energy"]
        powers = [one for one in own if one.unit.kind == "power"]
        if energies and len(energies) == len(powers) and np.isclose(_total(energies), _total(powers), rtol=0.1):
            return _parts(name, quantity, energies) if len(energies) > 1 else energies  # a power may be a mere sample
        wholes = [one for one in own if not part_named(one.heading)]
        parts = [one for one in own if part_named(one.heading)]
        stems = {" ".join(vocabulary.REGISTER.sub(" ", vocabulary.plain(one.heading)).split()) for one in own}
        if len(wholes) == 1 and _holds(wholes[0], parts):
            return wholes
        if not wholes and len(stems) == 1:
            return own
    flag = f"--{quantity.replace('_', '-')}"
    listed = ", ".join(f"{one.heading!r} (column {one.column + 1})" for one in own[:20])
    adding = "" if quantity in PRICES else ", or give it for each of those that add up"
    raise Question(
        f"{name}: several columns may hold the {quantity.replace('_', ' ')}: {listed}. Choose one with {flag}{adding}.",
        columns={quantity: own[-1].column + 1},
    )


def _total(series: list[Series]) -> float:
    return float(sum(np.nansum(one.values) for one in series))


def _holds(whole: Series, parts: list[Series]) -> bool:
    """Whether it is their sum. If not, it may be one more part under a name that we do not know."""
    summed = np.nansum([one.values for one in parts], axis=0)
    return bool(np.nansum(np.abs(np.nan_to_num(whole.values) - summed)) <= 0.1 * np.nansum(np.abs(whole.values)))


def tidied(frame: pd.DataFrame, inferred: list[str]) -> pd.DataFrame:
    """Make powers positive, and split a signed grid power into import and export."""
    for name in ("load_kw", "pv_kw", "import_kw", "export_kw"):
        if name in frame and frame[name].clip(lower=0).sum() < -0.01 * frame[name].sum():
            frame[name] = 0 - frame[name]
            inferred.append(f"{name} is written as negative numbers, so its sign was turned")
    powers = set(frame) - set(PRICES)
    if powers == {"load_kw", "pv_kw"} and _stops_during(frame["load_kw"], frame["pv_kw"]):
        frame = frame.rename(columns={"load_kw": "import_kw", "pv_kw": "export_kw"})
        inferred.append("the consumption stops whenever there is production, so they were taken for import and export")
    if "load_kw" in frame and "export_kw" in frame and not powers & {"import_kw", "pv_kw", "grid_kw"}:
        frame = frame.rename(columns={"load_kw": "import_kw"})
        inferred.append("with an export and no PV, the consumption was taken for the import")
    elif powers == {"load_kw", "export_kw", "pv_kw"} and _stops_during(frame["load_kw"], frame["export_kw"]):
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


def _stops_during(consumption: pd.Series, other: pd.Series) -> bool:
    running = (other > 0.1 * other.max()).to_numpy()
    during, apart = (pd.Series(consumption.to_numpy()[rows]).median() for rows in (running, ~running))
    return bool(during < 0.05 * apart)
