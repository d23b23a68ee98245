"""Joining exports into a site."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.billing.pricing import priced_with_notes
from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.errors import InputError, notify
from ems_gym.importing.inference.hints import PRICES, Hints
from ems_gym.importing.inference.questions import views
from ems_gym.importing.merging import checks
from ems_gym.importing.merging.combine import as_one_meter, merged, unused_lines, zone_of
from ems_gym.importing.merging.export import Export, read_exports
from ems_gym.importing.merging.gaps import filled
from ems_gym.support.clock import step_text
from ems_gym.support.compiled import Floats


class Imported(NamedTuple):
    site: Site
    report: list[str]
    """What was understood and repaired, for the user to check."""
    before_tariff: pd.DataFrame


class Joined(NamedTuple):
    frame: pd.DataFrame
    step_seconds: int
    unused: list[str]
    netting: list[str]


def import_site(
    paths: Sequence[Path], hints: Hints, tariff: Tariff | None = None, fill: bool = False, name: str = "site"
) -> Imported:
    """The site over the span that its load, PV and prices share."""
    report: list[str] = []
    return _imported(_joined(read_exports(paths, hints), tariff, fill, report), tariff, name, report)


def preview(paths: Sequence[Path], hints: Hints, tariff: Tariff | None, fill: bool) -> list[str]:
    """The columns of the files, and as much of the import's report as can be given."""
    try:
        exports = read_exports(paths, hints)
    except InputError as error:
        return [*(view for view in views(list(paths), hints) if view not in str(error)), f"It would stop here: {error}"]
    try:
        report: list[str] = []
        report = _imported(_joined(exports, tariff, fill, report), tariff, "site", report).report
    except InputError as error:
        report = [*_understood(exports), *unused_lines(exports), f"It would stop here: {error}"]
    return [*views(list(paths), hints), *report]


def _understood(exports: list[Export]) -> list[str]:
    return [line for one in exports for line in [one.name, *(f"  {text}" for text in one.understood + one.inferred)]]


def _joined(exports: list[Export], tariff: Tariff | None, fill: bool, report: list[str]) -> Joined:
    report += _understood(exports)
    unused = unused_lines(exports)
    exports = as_one_meter(exports, report)
    have = {column for one in exports for column in one.frame}
    powers = _powers_to_use(have)
    needs_price = tariff is None or tariff.follows_market
    prices = [name for name in PRICES if name in have and (needs_price or name == "sell_price")]
    if needs_price and "price" not in prices:
        raise InputError(
            "No file holds prices. Add a price file, or give a flat --price 0.25, or a tariff with --config."
        )
    meters = [one for one in exports if set(one.frame) & set(powers)]
    step = math.lcm(*(one.step_seconds for one in meters))
    zone = zone_of(meters + exports)
    series = {name: merged(name, exports, step, zone) for name in powers + prices}

    first, last = max(own.index[0] for own in series.values()), min(own.index[-1] for own in series.values())
    spans = "; ".join(
        f"{name} {own.index[0]:%Y-%m-%d %H:%M} to {own.index[-1]:%Y-%m-%d %H:%M}" for name, own in series.items()
    )
    if first >= last:
        raise InputError(f"The files share no span of time: {spans}.")
    if any(own.index[0] < first or own.index[-1] > last for name, own in series.items() if name in powers):
        report.append(f"kept the span that all share: {spans}")
    index = series[powers[0]][first:last].index
    values = {}
    for column, own in series.items():
        if (own.index[0] - first).total_seconds() % step:
            raise InputError(
                f"The times of {column} are shifted against those of {powers[0]}. Check --tz and --stamps."
            )
        values[column] = filled(column, own, index, step, fill, report)
    if "price" not in values and tariff is not None and not isinstance(tariff.buy, str):
        # The site remembers these as its market prices, so that a mark-up never stacks.
        market = merged("price", exports, step, zone).reindex(index) if "price" in have else None
        is_whole = market is not None and market.notna().all()
        values["price"] = np.asarray(market) if is_whole else np.full(len(index), tariff.buy)
        if market is not None and not is_whole:
            report.append("left out the prices in the files: the tariff has its own, and they do not cover the span")
    for one in exports:
        if left_out := [column for column in one.frame if column not in (*values, "price")]:
            unused.append(f"{one.name}: unused: its {', '.join(left_out)}, since {' and '.join(powers)} give the load")
    report += _averaging(prices, exports, step)
    return Joined(_site_frame(values, index, report), step, unused, checks.netting(values, step))


def _imported(joined: Joined, tariff: Tariff | None, name: str, report: list[str]) -> Imported:
    frame, step, unused, netting = joined
    warnings = [*unused, *checks.doubts(frame)]
    for text in warnings:
        notify(text)
    at_tariff, notes = priced_with_notes(frame, step, tariff) if tariff else (frame, [])
    report = [*report, *warnings, *netting, *notes, *_summary(at_tariff, step), *checks.monthly_totals(frame, step)]
    return Imported(Site(at_tariff, name), report, frame)


def _averaging(prices: list[str], exports: list[Export], step: int) -> list[str]:
    """A line for each file whose prices are finer than the readings."""
    return [
        f"the prices of {one.name}, every {step_text(one.step_seconds)}, are averaged over each {step_text(step)}"
        for one in exports
        if one.step_seconds % step and set(prices) & set(one.frame)
    ]


def _powers_to_use(have: set[str]) -> list[str]:
    for powers in (["load_kw", "pv_kw"], ["import_kw", "export_kw", "pv_kw"], ["import_kw", "export_kw"]):
        if have >= set(powers):
            return powers
    if have >= {"import_kw", "pv_kw"}:
        raise InputError(
            "With PV and import but no export, the load is unknown. Add the export; "
            "or, if the import column is all that the building uses, name it with --load."
        )
    if not have & {"load_kw", "import_kw"}:
        raise InputError(
            "No file holds a load or an import. Add the meter's file, or name its column with --load, --import or "
            "--grid. --dry-run shows the columns."
        )
    return ["load_kw" if "load_kw" in have else "import_kw"]


def _site_frame(values: dict[str, Floats], index: pd.DatetimeIndex, report: list[str]) -> pd.DataFrame:
    none = np.zeros(len(index))
    load, pv = values.get("load_kw"), values.get("pv_kw", none)
    if load is None and "pv_kw" in values:
        load = values["import_kw"] - values["export_kw"] + pv
        report.append("load = import - export + PV")
    elif load is None:
        load, pv = values["import_kw"], values.get("export_kw", none)
        and_export = ", and the export for PV" if "export_kw" in values else ""
        report.append(f"a net-metered site: the import stands for the load{and_export}")
    columns = {"load_kw": load, "pv_kw": pv, "buy_price": values["price"], "sell_price": values.get("sell_price", none)}
    for column, own in columns.items():
        columns[column] = rounded = own.round(9)
        if column.endswith("_kw") and (negative := rounded < 0).any():
            rounded[negative] = 0.0
            report.append(f"set {negative.sum()} negative values of {column} to 0")
    return pd.DataFrame(columns, index, copy=False)


def _summary(frame: pd.DataFrame, step_seconds: int) -> list[str]:
    hours = step_seconds / 3600
    end = frame.index[-1] + pd.Timedelta(hours=hours)
    return [
        f"span: {frame.index[0]:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}, "
        f"{len(frame):,} steps of {step_text(step_seconds)}",
        f"totals: load {hours * frame['load_kw'].sum():,.1f} kWh, PV {hours * frame['pv_kw'].sum():,.1f} kWh",
        f"mean prices for a kWh: buy {frame['buy_price'].mean():.4f}, sell {frame['sell_price'].mean():.4f}",
    ]
