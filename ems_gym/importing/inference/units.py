"""Finding the unit of a series of readings, asking for it if nothing states it, and refusing volumes of gas."""

import re
from collections.abc import Sequence

import numpy as np

from ems_gym.errors import InputError
from ems_gym.importing.inference.counters import is_cumulative_counter
from ems_gym.importing.inference.hints import MEANINGS, NO_COLUMN, PRICES, Hints, flag_for, flag_value
from ems_gym.importing.inference.raw_rows import RawSeries
from ems_gym.importing.inference.timeline import most_common_step
from ems_gym.importing.parsing import vocabulary
from ems_gym.importing.parsing.vocabulary import Unit
from ems_gym.importing.questions import Answer, Question, Questions
from ems_gym.support.compiled import Floats, Ints

_SITE_PRICE_HEADINGS = ("buy price", "sell price")
"""Normalised headings of a site file's two price columns, whose values are per kWh although they state no unit."""
_POWER_UNITS = ("kWh", "kW", "Wh", "W", "MWh", "MW")
"""The units that are offered for an energy or a power. The earlier of two equally likely ones comes first."""
_PRICE_UNITS = ("/kWh", "ct/kWh", "/MWh")
"""The units that are offered for a price."""
_TYPICAL_KW = 0.8
"""A typical mean power of a home's load or PV, in kW. The unit that gives the closest value is offered first."""
_TYPICAL_PRICE = 0.1
"""A typical price of a kWh. The unit that gives the closest value is offered first."""


def resolve_unit(name: str, series: RawSeries, quantity: str, table_unit: Unit | None, hints: Hints) -> Unit | None:
    """Return the unit of a series, or ``None`` if nothing states it.

    The order of priority is the user's unit for this column or quantity, the heading's unit, the user's unit for all
    quantities, and then a unit column, the cells and the preamble. A price takes only a price unit, and any other
    quantity only an energy or power unit.
    """
    heading, user_units = series.heading, hints.units()
    heading_unit, stated = vocabulary.unit_in(heading), {vocabulary.unit_in(text) for text in series.unit_texts}
    if len(stated - {None}) > 1 or (any(stated) and any(map(vocabulary.volume_unit_in, series.unit_texts))):
        raise InputError(f"{name}: the unit of {heading!r} changes within the file. Split the file there.")
    if quantity in PRICES and heading_unit and heading_unit.kind == "energy":  # "Price in cents kWh"
        heading_unit = vocabulary.unit_in(re.sub(r"(?i)([km]wh)", r" /\1", heading))
    candidates = [
        *(unit for target, unit in user_units if target == str(series.source.column + 1)),
        *(unit for target, unit in user_units if target == quantity),
        vocabulary.PER_KWH if vocabulary.normalise_text(heading) in _SITE_PRICE_HEADINGS else heading_unit,
        *(unit for target, unit in user_units if not target),
        *stated,
        *map(vocabulary.unit_in, series.cell_units.texts if series.cell_units else []),
        table_unit,
    ]
    return next((unit for unit in candidates if unit and (unit.kind == "price") == (quantity in PRICES)), None)


def convert_to_one_unit(name: str, series: RawSeries, default_unit: Unit) -> tuple[Unit, Floats]:
    """Convert values whose cells carry their own units to one common unit, and return that unit and the values.

    A cell's own unit overrules the heading's. A mix of energies and powers raises `InputError`.
    """
    if series.cell_units is None:
        return default_unit, series.values
    codes, units = (
        series.cell_units.codes,
        [vocabulary.unit_in(text) or default_unit for text in series.cell_units.texts],
    )
    present = [units[code] for code in np.unique(codes[np.nan_to_num(series.values) != 0])] or [default_unit]
    if len({unit.kind for unit in present}) > 1:
        raise InputError(f"{name}: the cells of {series.heading!r} hold both energies and powers. Correct their units.")
    common = present[0]._replace(name=" and ".join(dict.fromkeys(unit.name for unit in present)))
    return common, series.values * np.array([unit.factor / common.factor for unit in units])[codes]


def volume_unit_of(series: RawSeries, preamble: Sequence[str]) -> str | None:
    """Return the unit of volume, such as m3, that a series is stated in, or ``None`` if it may be electricity."""
    own_texts = [series.heading, *series.unit_texts]
    if any(map(vocabulary.unit_in, own_texts)) or series.cell_units:
        return None
    texts = own_texts if any(map(vocabulary.unit_in, preamble)) else [*own_texts, *preamble]
    return next(filter(None, map(vocabulary.volume_unit_in, texts)), None)


def not_electricity_error(name: str, heading: str, volume_unit: str | None) -> InputError:
    """Build the error for readings of gas or water, given their unit if the file states one."""
    finding = f"is in {volume_unit}, so it is" if volume_unit else "holds"
    return InputError(f"{name}: {heading!r} {finding} gas or water, not electricity. Leave this file out.")


def unit_question(
    name: str, series: Sequence[RawSeries], quantity: str, targets: Sequence[str], seconds: Ints, hints: Hints
) -> Questions:
    """Build the question of which unit some series of one quantity are in, showing what each unit would amount to.

    ``targets`` are the quantity or the column numbers to which the answer's --unit flags apply.
    """
    values, hours = series[0].values, (most_common_step(seconds) or 3600) / 3600
    order = np.argsort(seconds, kind="stable")
    if is_counter := quantity not in PRICES and is_cumulative_counter(series[0].heading, values[order], seconds[order]):
        values = np.diff(values[order][~np.isnan(values[order])]).clip(0)
    mean, words = float(np.nanmean(np.abs(values))), vocabulary.normalise_text(series[0].heading)
    expected_kind = "energy" if is_counter or not vocabulary.POWER.search(words) else "power"
    scored = []
    for text in _PRICE_UNITS if quantity in PRICES else _POWER_UNITS:
        unit = vocabulary.unit_in(text) or vocabulary.PER_KWH
        if quantity in PRICES:
            ratio, meaning = mean * unit.factor / _TYPICAL_PRICE, f"a mean of {mean * unit.factor:,.4g} per kWh"
        else:
            mean_kw = mean * unit.factor / (hours if unit.kind == "energy" else 1)
            ratio, meaning = mean_kw / _TYPICAL_KW, f"about {24 * mean_kw:,.1f} kWh a day"
        flags = tuple(word for target in targets for word in ("--unit", f"{target}={text}"))
        distance = abs(np.log(ratio or 1)) + 2 * (unit.kind not in (expected_kind, "price"))
        scored.append((distance, Answer(f"{unit.name}, which gives {meaning}", flags)))
    headings = " and ".join(repr(item.heading[:60]) for item in series[:4])
    text = (
        f"{name}: {MEANINGS[quantity]} is read from {headings}, with values such as {series[0].samples()}. "
        "No unit is stated. Which is it?"
    )
    answers = [answer for _, answer in sorted(scored, key=lambda pair: pair[0])]
    others = [] if quantity in hints.columns else _other_meanings(series, quantity, hints)
    is_rate = re.search(r"\b(tariff?|tarief|rate)\b(?! \d)", words) and quantity not in PRICES and mean < 1
    return Questions([Question(text, tuple([*others[:1], *answers, *others[1:]] if is_rate else [*answers, *others]))])


def _other_meanings(series: Sequence[RawSeries], quantity: str, hints: Hints) -> list[Answer]:
    """Return the answers that a heading without a unit was misunderstood: it is a price, or nothing to import."""
    answers = []
    if len(series) == 1 and quantity not in PRICES:
        value = flag_value(series[0].source.column, series[0].label, "price")
        for price in PRICES[:: -1 if quantity in ("export", "pv") else 1]:
            if price not in hints.columns:
                answers.append(Answer(f"none of these: it is {MEANINGS[price]}", (flag_for(price), value)))
    return [*answers, Answer("none of these: the heading means something else", (flag_for(quantity), NO_COLUMN))]
