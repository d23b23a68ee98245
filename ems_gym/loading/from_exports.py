"""Building a site from the files that a meter, an inverter or a price portal exports."""

import math
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from ems_gym.billing.pricing import priced_with_notes
from ems_gym.billing.tariff import Tariff
from ems_gym.data.site import Site
from ems_gym.errors import InputError, notify
from ems_gym.importing.inference.flags import restrict_answer
from ems_gym.importing.inference.hints import NO_COLUMN, PRICES, Hints
from ems_gym.importing.inference.previews import open_tables, preview_tables
from ems_gym.importing.merging import checks
from ems_gym.importing.merging.blanks import BLANKS_ARE_ZERO
from ems_gym.importing.merging.combine import common_zone, merge_column, reconcile_exports, unused_column_notes
from ems_gym.importing.merging.export import Export
from ems_gym.importing.merging.gaps import fill_gaps
from ems_gym.importing.merging.reading import read_exports
from ems_gym.importing.questions import Questions
from ems_gym.support.clock import format_step
from ems_gym.support.compiled import Floats


class ImportResult(NamedTuple):
    """The result of importing exported files: the site, a report for the user, and the data before any tariff."""

    site: Site
    report: list[str]
    """Lines that say how the files were interpreted and repaired, for the user to check."""
    before_tariff: pd.DataFrame


class JoinedExports(NamedTuple):
    """Exported files joined into one gap-free site frame, with its step and notes on unused columns and netting."""

    frame: pd.DataFrame
    step_seconds: int
    unused: list[str]
    netting: list[str]


def import_site(
    paths: Sequence[Path], hints: Hints, tariff: Tariff | None = None, fill: bool = False, name: str = "site"
) -> ImportResult:
    """Build a site from exported files over the span that its load, PV and prices share; return it with a report."""
    report: list[str] = []
    return _finish_import(_join_exports(_read_needed(paths, hints, tariff), tariff, fill, report), tariff, name, report)


def preview_import(paths: Sequence[Path], hints: Hints, tariff: Tariff | None, fill: bool) -> list[str]:
    """Return the lines of a dry-run import: the files' columns, then the report up to the first error, if any."""
    previews, report = preview_tables(open_tables(paths, hints.year)), list[str]()
    try:
        exports = _read_needed(paths, hints, tariff)
    except InputError as error:
        return [
            *previews,
            f"It would stop here: {Questions(error.questions) if isinstance(error, Questions) else error}",
        ]
    try:
        report = _finish_import(_join_exports(exports, tariff, fill, report), tariff, "site", report).report
    except InputError as error:
        report = [*_interpretation_lines(exports), *unused_column_notes(exports), f"It would stop here: {error}"]
    return [*previews, *report]


def _read_needed(paths: Sequence[Path], hints: Hints, tariff: Tariff | None) -> list[Export]:
    """Read exported files. If the tariff has its own buy price, leave out the files' prices instead of asking."""
    try:
        return read_exports(paths, hints)
    except Questions as asked:
        is_about_prices = any(answer.flags[0] == "--price" for item in asked.questions for answer in item.answers)
        if tariff is None or tariff.follows_market or "price" in hints.columns or not is_about_prices:
            raise
    return read_exports(paths, replace(hints, columns=hints.columns | {"price": NO_COLUMN}))


def _interpretation_lines(exports: list[Export]) -> list[str]:
    """Return report lines with each export's name, how it was interpreted, and what was assumed or repaired."""
    return [
        line
        for export in exports
        for line in [export.name, *(f"  {text}" for text in export.understood + export.inferred)]
    ]


def _join_exports(exports: list[Export], tariff: Tariff | None, fill: bool, report: list[str]) -> JoinedExports:
    """Join exports into one frame of load, PV and prices, at a common step over their shared span, with gaps filled.

    Notes on each decision are appended to ``report``.
    """
    report += _interpretation_lines(exports)
    unused = unused_column_notes(exports)
    exports = reconcile_exports(exports, report)
    available = {column for export in exports for column in export.frame}
    powers = _select_power_columns(available)
    needs_price = tariff is None or tariff.follows_market
    prices = [name for name in PRICES if name in available and (needs_price or name == "sell_price")]
    if needs_price and "price" not in prices:
        raise InputError(
            "No file holds prices. Add a price file, or give a flat --price 0.25, or a tariff with --config."
        )
    meters = [export for export in exports if set(export.frame) & set(powers)]
    step = math.lcm(*(export.step_seconds for export in meters))
    zone = common_zone(meters + exports)
    series = {name: merge_column(name, exports, step, zone) for name in powers + prices}

    first, last = (
        max(readings.index[0] for readings in series.values()),
        min(readings.index[-1] for readings in series.values()),
    )
    spans = "; ".join(
        f"{name} {readings.index[0]:%Y-%m-%d %H:%M} to {readings.index[-1]:%Y-%m-%d %H:%M}"
        for name, readings in series.items()
    )
    if first >= last:
        raise InputError(f"The files share no span of time: {spans}.")
    if any(
        readings.index[0] < first or readings.index[-1] > last for name, readings in series.items() if name in powers
    ):
        report.append(f"kept the span that all share: {spans}")
    index = series[powers[0]][first:last].index
    values = {}
    for column, readings in series.items():
        if (readings.index[0] - first).total_seconds() % step:
            raise InputError(
                f"The times of {column} are shifted against those of {powers[0]}. Check --tz and --stamps."
            )
        as_zero = [restrict_answer(BLANKS_ARE_ZERO, item.patterns) for item in exports if column in item.with_blanks]
        values[column] = fill_gaps(column, readings, index, step, fill, report, as_zero)
    if "price" not in values and tariff is not None and not isinstance(tariff.buy, str):
        # The site stores these as its market prices, so that a mark-up is never applied twice.
        market = merge_column("price", exports, step, zone).reindex(index) if "price" in available else None
        covers_span = market is not None and market.notna().all()
        values["price"] = np.asarray(market) if covers_span else np.full(len(index), tariff.buy)
        if market is not None and not covers_span:
            report.append("left out the prices in the files: the tariff has its own, and they do not cover the span")
    for export in exports:
        if left_out := [column for column in export.frame if column not in (*values, "price")]:
            unused.append(
                f"{export.name}: unused: its {', '.join(left_out)}, since {' and '.join(powers)} give the load"
            )
    report += _price_averaging_notes(prices, exports, step)
    return JoinedExports(_build_site_frame(values, index, report), step, unused, checks.netting_notes(values, step))


def _finish_import(joined: JoinedExports, tariff: Tariff | None, name: str, report: list[str]) -> ImportResult:
    """Apply the tariff to joined exports, warn of implausible or unused data, and return the site and its report."""
    frame, step, unused, netting = joined
    warnings = [*unused, *checks.plausibility_warnings(frame)]
    for text in warnings:
        notify(text)
    priced_frame, notes = priced_with_notes(frame, step, tariff) if tariff else (frame, [])
    report = [
        *report,
        *warnings,
        *netting,
        *notes,
        *_summarise_site(priced_frame, step),
        *checks.format_monthly_totals(frame, step),
    ]
    return ImportResult(Site(priced_frame, name), report, frame)


def _price_averaging_notes(prices: list[str], exports: list[Export], step: int) -> list[str]:
    """Return a report line for each export whose prices are averaged because they are finer than the site's step."""
    return [
        f"the prices of {export.name}, every {format_step(export.step_seconds)}, "
        f"are averaged over each {format_step(step)}"
        for export in exports
        if export.step_seconds % step and set(prices) & set(export.frame)
    ]


def _select_power_columns(available: set[str]) -> list[str]:
    """Return the names of the power columns from which a site's load and PV are derived; raise if they do not suffice.

    Load and PV are preferred, then import and export (with PV, if any), then the load or the import alone.
    """
    for powers in (["load_kw", "pv_kw"], ["import_kw", "export_kw", "pv_kw"], ["import_kw", "export_kw"]):
        if available >= set(powers):
            return powers
    if available >= {"import_kw", "pv_kw"}:
        raise InputError(
            "With PV and import but no export, the load is unknown. Add the export; "
            "or, if the import column is all that the building uses, name it with --load."
        )
    if not available & {"load_kw", "import_kw"}:
        raise InputError(
            "No file holds a load or an import. Add the meter's file, or name its column with --load, --import or "
            "--grid. --dry-run shows the columns."
        )
    return ["load_kw" if "load_kw" in available else "import_kw"]


def _build_site_frame(values: dict[str, Floats], index: pd.DatetimeIndex, report: list[str]) -> pd.DataFrame:
    """Build a site's frame of load, PV, buy price and sell price from imported columns, setting negative powers to 0.

    Without a load column, the load is import - export + PV. Without PV either, import and export stand in for load and
    PV.
    """
    zeros = np.zeros(len(index))
    load, pv = values.get("load_kw"), values.get("pv_kw", zeros)
    if load is None and "pv_kw" in values:
        load = values["import_kw"] - values["export_kw"] + pv
        report.append("load = import - export + PV")
    elif load is None:
        load, pv = values["import_kw"], values.get("export_kw", zeros)
        has_export = "export_kw" in values
        report.append(
            "a net-metered site: the import stands for the load, and the export for PV"
            if has_export
            else "the import stands for the load"
        )
    columns = {
        "load_kw": load,
        "pv_kw": pv,
        "buy_price": values["price"],
        "sell_price": values.get("sell_price", zeros),
    }
    for column, unrounded in columns.items():
        columns[column] = rounded = unrounded.round(9)
        if column.endswith("_kw") and (negative := rounded < 0).any():
            rounded[negative] = 0.0
            report.append(f"set {negative.sum()} negative values of {column} to 0")
    return pd.DataFrame(columns, index, copy=False)


def _summarise_site(frame: pd.DataFrame, step_seconds: int) -> list[str]:
    """Return three report lines on a site: its time span, its total load and PV in kWh, and its mean prices."""
    hours = step_seconds / 3600
    end = frame.index[-1] + pd.Timedelta(hours=hours)
    return [
        f"span: {frame.index[0]:%Y-%m-%d %H:%M} to {end:%Y-%m-%d %H:%M}, "
        f"{len(frame):,} steps of {format_step(step_seconds)}",
        f"totals: load {hours * frame['load_kw'].sum():,.1f} kWh, PV {hours * frame['pv_kw'].sum():,.1f} kWh",
        f"mean prices for a kWh: buy {frame['buy_price'].mean():.4f}, sell {frame['sell_price'].mean():.4f}",
    ]
