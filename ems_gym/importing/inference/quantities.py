"""Reducing an export's columns to one series for each quantity, with the right sign."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.errors import InputError
from ems_gym.importing.inference.hints import PRICES, QUANTITIES, flag_for
from ems_gym.importing.parsing import vocabulary
from ems_gym.support.compiled import Floats


class ReadingSeries(NamedTuple):
    """The values read from one column or row label of an export, with their heading, quantity and unit."""

    heading: str
    quantity: str
    unit: vocabulary.Unit
    values: Floats
    flag: str = ""
    """The value of the flag with which the user named this series, or "" if it was inferred."""
    column: int = 0
    label: str | None = None
    is_flow: bool = False
    """Whether the series is one of the flows, such as "PV to battery", that add up to the quantity."""


class UndecidedColumnsError(Exception):
    """The user must choose the column of a quantity, or with no quantity, say what a table holds at all.

    It does not leave the importer, which surveys the table to turn it into a `Question`.
    """

    def __init__(self, quantity: str | None = None, headings: Sequence[str] = (), finding: str = "") -> None:
        super().__init__(finding)
        self.quantity, self.headings, self.finding = quantity, headings, finding


def select_series(name: str, series: list[ReadingSeries]) -> list[ReadingSeries]:
    """Return the series to use for each quantity: its only series, its total, or the parts that add up to it.

    The values must already be mean powers or prices.
    """
    kept = []
    for quantity in QUANTITIES:
        candidates = [item for item in series if item.quantity == quantity]
        chosen = _select_total_or_parts(candidates) if len(candidates) > 1 else candidates
        if chosen is None and not is_redundant(candidates[0], series):
            raise several_columns_error(name, candidates)
        kept += chosen or []
    return kept


def is_redundant(item: ReadingSeries, series: list[ReadingSeries]) -> bool:
    """Return whether a series is a flow at the meter that the user did not name, in a table with both load and PV."""
    is_meter_flow = item.quantity in ("import", "export", "grid") and not item.flag
    return is_meter_flow and {"load", "pv"} <= {other.quantity for other in series}


def several_columns_error(name: str, candidates: list[ReadingSeries]) -> Exception:
    """Build the error for several series that may hold one quantity: a question, unless no answer could settle it."""
    quantity, headings = candidates[0].quantity, [item.heading for item in candidates]
    finding = f"several columns may hold the {quantity.replace('_', ' ')}"
    if any(item.flag for item in candidates) and len({(item.flag, item.column) for item in candidates}) > 1:
        return InputError(
            f"{name}: {flag_for(quantity)} names several series: {', '.join(map(repr, headings[:20]))}. "
            "Name each as COLUMN@LABEL, or leave some out with --skip."
        )
    return UndecidedColumnsError(quantity, headings, finding)


def are_parts_of_one_quantity(candidates: list[ReadingSeries]) -> bool:
    """Return whether several series add up: the user named each, or they are flows, or registers or phases."""
    if len({item.flag for item in candidates if item.flag}) == len(candidates) or all(
        item.is_flow for item in candidates
    ):
        return True
    words = [vocabulary.normalise_text(item.heading) for item in candidates]
    stems = {" ".join(vocabulary.REGISTER.sub(" ", text).split()) for text in words}
    are_registers = all(map(register_or_phase_in, words)) and len(stems) == 1 and len(set(words)) == len(words)
    return are_registers and candidates[0].quantity not in PRICES


def column_name_for(quantity: str) -> str:
    """Return the frame column name for a quantity: a price keeps its name, and a power gets the suffix "_kw"."""
    return quantity if quantity in PRICES else f"{quantity}_kw"


def sum_parts(parts: list[Floats]) -> Floats:
    """Sum the tariff registers or phases of one quantity, with NaN where fewer of them than usual have a reading.

    Registers take turns, while phases run together, so the usual count is the median over the rows with readings.
    """
    if len(parts) == 1:
        return parts[0]
    present = np.count_nonzero(~np.isnan(parts), axis=0)
    usual = max(1, int(np.median(present[present > 0]))) if present.any() else 1
    return np.where(present >= usual, np.nansum(parts, axis=0), np.nan)


def register_or_phase_in(heading: str) -> str:
    """Return the words of a heading that name a meter's tariff register or phase, or "" if there are none."""
    return " ".join(found[0].strip() for found in vocabulary.REGISTER.finditer(vocabulary.normalise_text(heading)))


def _select_total_or_parts(candidates: list[ReadingSeries]) -> list[ReadingSeries] | None:
    """Among several series of one quantity, return the total or the parts to sum, or ``None`` if it is ambiguous."""
    if all(item.flag for item in candidates) and are_parts_of_one_quantity(candidates):
        return candidates
    headings = {vocabulary.normalise_text(item.heading) for item in candidates}
    if candidates[0].quantity in PRICES or len(headings) < len(candidates):
        return None
    energies = [item for item in candidates if item.unit.kind == "energy"]
    powers = [item for item in candidates if item.unit.kind == "power"]
    if len(energies) == len(powers) and np.isclose(_sum_all_values(energies), _sum_all_values(powers), rtol=0.1):
        # Prefer the energies, because a power may be only an instantaneous sample.
        return _select_total_or_parts(energies) if len(energies) > 1 else energies
    flows, whole = [item for item in candidates if item.is_flow], [item for item in candidates if not item.is_flow]
    if flows and whole:
        chosen = _select_total_or_parts(whole) if len(whole) > 1 else whole
        return chosen if chosen and _sum_all_values(chosen) >= 0.9 * _sum_all_values(flows) else None
    totals = [item for item in candidates if not register_or_phase_in(item.heading)]
    parts = [item for item in candidates if register_or_phase_in(item.heading)]
    if len(totals) == 1 and not flows and _is_sum_of_parts(totals[0], parts):
        return totals
    return candidates if are_parts_of_one_quantity(candidates) else None


def _sum_all_values(series: list[ReadingSeries]) -> float:
    """Return the sum of all values in a list of series, ignoring NaN."""
    return float(sum(np.nansum(item.values) for item in series))


def _is_sum_of_parts(total: ReadingSeries, parts: list[ReadingSeries]) -> bool:
    """Return whether a series equals the sum of other series to within 10 %.

    If it does not, it may be one more register or phase, under a name that is not recognised.
    """
    summed = np.nansum([part.values for part in parts], axis=0)
    return bool(np.nansum(np.abs(np.nan_to_num(total.values) - summed)) <= 0.1 * np.nansum(np.abs(total.values)))


def normalise_power_columns(frame: pd.DataFrame, named: Collection[str], inferred: list[str]) -> pd.DataFrame:
    """Return an imported frame with positive powers, mislabelled columns renamed, and grid power split by sign.

    A signed grid power becomes import and export. A "consumption" that behaves like an import is renamed, unless the
    load is among the quantities that the user ``named``. Each such inference is appended to ``inferred``.
    """
    for name in ("load_kw", "pv_kw", "import_kw", "export_kw"):
        if name in frame and frame[name].clip(lower=0).sum() < -0.01 * frame[name].sum():
            frame[name] = 0 - frame[name]
            inferred.append(f"{name} is written as negative numbers, so its sign was reversed")
    powers = set(frame) - set(PRICES)
    may_rename = "load" not in named
    if (
        may_rename
        and "pv" not in named
        and powers == {"load_kw", "pv_kw"}
        and _is_near_zero_during(frame["load_kw"], frame["pv_kw"])
    ):
        frame = frame.rename(columns={"load_kw": "import_kw", "pv_kw": "export_kw"})
        inferred.append("the consumption stops whenever there is production, so they were taken for import and export")
    if "load_kw" in frame and "export_kw" in frame and not powers & {"import_kw", "pv_kw", "grid_kw"}:
        frame = frame.rename(columns={"load_kw": "import_kw"})
        inferred.append("with an export and no PV, the consumption was taken for the import")
    elif (
        may_rename
        and powers == {"load_kw", "export_kw", "pv_kw"}
        and _is_near_zero_during(frame["load_kw"], frame["export_kw"])
    ):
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


def _is_near_zero_during(consumption: pd.Series, other: pd.Series) -> bool:
    """Return whether consumption all but stops while another power (PV or export) is above 10 % of its maximum.

    It does if its median at those times is below 5 % of its median at the other times.
    """
    running = (other > 0.1 * other.max()).to_numpy()
    during, otherwise = (pd.Series(consumption.to_numpy()[rows]).median() for rows in (running, ~running))
    return bool(during < 0.05 * otherwise)
