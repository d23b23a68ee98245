"""Converting a record of the US Utility Rate Database (URDB) to a tariff.

Every field that could affect a bill is billed, refused with an error, or reported as unused.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any

import pandas as pd

from ems_gym.errors import InputError, check_choice, check_number
from ems_gym.importing.readers.urdb_tiers import PeriodRate, UnsupportedTiersError, energy_tiers, period_rate

TariffTable = dict[str, Any]
"""The arguments of a `Tariff`, a `Period` or a `PeakCharge` as a dict, in the form that a TOML file gives them."""

ALL_HOURS = "00:00-24:00"
"""The time-of-use window that covers the whole day, in the text format of a tariff's ``hours``."""
MONTHS = range(1, 13)
"""The calendar month numbers, 1 (January) to 12 (December)."""
_EXPORT_RULES = ("net-metering", "net-billing")
"""The export rules that a user may name for a US rate record, besides a flat price."""
_FIELD_RESPELLINGS = (
    ("strux$", "structure"),
    ("sched$", "schedule"),
    ("^(flatdemand|demandrate|coincidentrate)units$", r"\1unit"),
    ("reactpwr", "reactivepower"),
)
"""Pairs of (pattern, replacement) that convert variant field names in a US rate record to one standard spelling."""
_DESCRIPTIVE_FIELD_PATTERN = re.compile(
    r"_?id|label|uri|name|ratename|utility(name)?|eiaid|country|sector|servicetype|approved|is_?default|revisions"
    r"|(start|end|effective)date|latest_update|super[sc]edes|source.*|description|basicinformationcomments"
    r"|voltage.*|phasewiring|(energy|demand)toulabels|(demand|mincharge|energy)units|coincidentrate(unit|schedule)"
    r"|lookback(range|months)"
)
"""Pattern for the fields of a US rate record that charge nothing themselves, and are ignored without a note."""
_UNSUPPORTED_CHARGES = {
    "demandratchetpercentage": "a demand ratchet",
    "lookbackpercent": "a demand ratchet",
    "coincidentratestructure": "a coincident demand charge",
}
"""Map from US rate record fields that cannot be billed to the name of the charge, for the error that refuses them."""
_MINIMUM_CHARGE_FIELDS = ("mincharge", "minmonthlycharge", "annualmincharge")
"""Names of the fields of a US rate record that set a minimum bill: in a stated unit, per month and per year."""
_UNUSED_FIELD_REASONS = {
    "demandreactivepowercharge": "a site has no reactive power",
    "fixedchargeeaaddl": "a site has one meter",
    "peakkw.*|(min|max)(demand|energy)|(demand|energy)(min|max)": "it only says who may take the rate",
    ".*(comments|attrs|keyvals)": "it is free text, so read it for further charges",
}
"""Map from patterns for US rate record fields that are left unused to the reason that is reported to the user."""
_CHARGE_FIELD_PATTERN = re.compile("charge|rate|struct|demand|energy|ratchet|adj|fee|tax|tier|price|credit")
"""Pattern for words that suggest that an unknown field of a US rate record is a charge, so the record is refused."""
_MONTHS_PER_CHARGE_UNIT = {"$/day": 12 / 365, "$/month": 1.0, "$/year": 12.0}
"""Length in months of the period in each unit of a fixed or minimum charge ("$/day", "$/month" and "$/year")."""


def tariff_of_record(content: Any, export_rule: str | float | None = None) -> tuple[TariffTable, list[str]]:
    """Convert parsed JSON from the US Utility Rate Database to a dict of `Tariff` arguments, and notes for the user.

    If the JSON holds several records, only the first is read.
    """
    records = content.get("items", [content]) if isinstance(content, dict) else content
    if not isinstance(records, list) or not records or not isinstance(records[0], dict):
        raise InputError("It holds no record of the Utility Rate Database, neither bare nor under 'items'.")
    reader = _RateRecordReader(records[0])
    if len(records) > 1:
        reader.notes.append(f"It holds {len(records)} records. Only the first, {records[0].get('name')!r}, was read.")
    return reader.build_tariff(None if export_rule is None else _parse_export_rule(export_rule)), reader.notes


class _RateRecordReader:
    """Converter from one US Utility Rate Database record to tariff arguments.

    Each field is removed as it is interpreted, so that the remaining fields can be reported or refused.
    """

    def __init__(self, record: dict[str, Any]) -> None:
        """Store the record's non-empty fields under their standard names, and remember their original spellings."""
        self._original_names = {_standard_field_name(key): key for key in record}
        self._fields = {
            _standard_field_name(key): value for key, value in record.items() if value not in (None, "", [])
        }
        self._unsupported: list[str] = []
        self.notes: list[str] = []

    def build_tariff(self, export_rule: str | float | None) -> TariffTable:
        """Return the `Tariff` arguments for a US rate record, or raise `InputError` listing its unsupported charges."""
        if "energyratestructure" not in self._fields:
            raise InputError("It has no energyratestructure. Ask the Utility Rate Database for detail=full.")
        rates = self._read_period_rates("energyratestructure")
        export = self._read_export_rule(rates, export_rule)
        windows = list(self._read_schedule_windows("energy", len(rates)))
        periods: list[TariffTable] = [
            {
                "price": rates[period].price,
                "hours": hours,
                "months": months,
                "sell": None if "sell" in export else rates[period].sell,
            }
            for period, hours, months in windows
        ]
        periods += self._read_fuel_adjustments()
        daily, monthly = self._read_fixed_charges()
        tariff = {
            "buy": rates[0].price,
            "sell": 0.0,
            "periods": periods,
            "daily_charge": daily,
            "monthly_charge": monthly,
            "peaks": self._read_demand_charges(),
            "currency": "USD" if self._fields.get("country", "USA") == "USA" else "",
            "tiers": self._read_energy_tiers(rates, windows),
        } | export
        tariff["monthly_minimum"] = self._read_minimum(tariff)
        tariff["caveats"] = self._read_caveats()
        self._report_remaining_fields()
        if self._unsupported:
            raise InputError(
                f"ems-gym does not bill {'; '.join(dict.fromkeys(self._unsupported))}. "
                "Take that out of the record, or write the nearest tariff as TOML."
            )
        return tariff

    def _record_unsupported(self, description: str, name: str) -> None:
        """Note an unsupported feature of a US rate record and its field, for the error that is raised after reading."""
        self._unsupported.append(f"{description} ({self._original_names[name]})")

    def _read_period_rates(self, name: str) -> list[PeriodRate]:
        """Return the rate and the tiers of each period of a US rate structure."""
        rates = []
        for period in _require_list(name, self._fields.pop(name, [])):
            blocks = _require_list(name, next(iter(period.values()), None) if isinstance(period, dict) else period)
            if not blocks or not all(isinstance(block, dict) for block in blocks):
                raise InputError(f"Each period of {name} must be a list of tiers, not {period!r}.")
            for key in {key for block in blocks for key in block} - {"rate", "adj", "sell", "max", "unit"}:
                self._record_unsupported(f"a tier's unknown {key!r}", name)
            try:
                rates.append(period_rate(name, blocks))
            except UnsupportedTiersError as error:
                self._record_unsupported(str(error), name)
                rates.append(PeriodRate(0.0, None))
            if 0 < check_number(f"A max in {name}", blocks[-1].get("max") or 0) < 1e9:
                self.notes.append(f"A rate of {name} is given only up to a max. It is billed above that too.")
            if "demand" in name and _has_price(rates[-1]):
                self._check_demand_units(name, *(block.get("unit", "kW") for block in blocks))
        return rates

    def _read_energy_tiers(
        self, rates: list[PeriodRate], windows: list[tuple[int, str, list[int]]]
    ) -> list[TariffTable]:
        """Return a US rate record's energy tiers, as dicts of `Tier` arguments."""
        try:
            return energy_tiers(rates, windows)
        except UnsupportedTiersError as error:
            self._record_unsupported(str(error), "energyratestructure")
            return []

    def _read_caveats(self) -> list[str]:
        """Return a sentence, and add it to the notes, if a US rate record has expired or covers a part of the bill."""
        caveats, missing = [], {"delivery": "the energy itself", "energy": "its delivery"}
        if end := self._fields.get("enddate"):
            if pd.isna(ended := _parse_date(end)):
                self.notes.append("Its end date could not be read. Check that the rate has not expired.")
            elif ended < pd.Timestamp.now("UTC"):
                caveats.append(f"The rate expired on {ended:%Y-%m-%d}. Look for the record that replaces it.")
        if (service := str(self._fields.get("servicetype")).lower()) in missing:
            caveats.append(f"The rate covers {service} only. What you pay for {missing[service]} is not in the bill.")
        self.notes += caveats
        return caveats

    def _check_demand_units(self, name: str, *units: Any) -> None:
        """Mark a US rate record's demand charge as unsupported if any of its units is not kW."""
        for unit in units:
            if str(unit).lower() != "kw":
                self._record_unsupported(f"demand in {unit}", name)

    def _read_schedule_windows(self, kind: str, periods: int) -> Iterator[tuple[int, str, list[int]]]:
        """Yield (period index, hours text, months) for each time-of-use window in a US energy or demand schedule.

        Months in which a period has the same hours are grouped into one window.
        """
        names = f"{kind}weekdayschedule", f"{kind}weekendschedule"
        if periods <= 1 and not any(name in self._fields for name in names):
            yield from [(0, ALL_HOURS, list(MONTHS))] * periods
            return
        weekdays, weekends = (
            [
                _parse_period_indices(name, row, 24, periods)
                for row in _require_list(name, self._fields.pop(name, None), 12)
            ]
            for name in names
        )
        for period in range(periods):
            hours = [_format_period_hours(period, *month) for month in zip(weekdays, weekends, strict=True)]
            for window in dict.fromkeys(filter(None, hours)):
                yield period, window, [month for month in MONTHS if hours[month - 1] == window]

    def _read_export_rule(self, rates: list[PeriodRate], chosen: str | float | None) -> TariffTable:
        """Return the `Tariff` arguments for the user's export rule, or else the record's, and note what exports earn.

        The result has no ``sell`` if the periods' own sell rates apply. Any other rule of the record is unsupported.
        """
        legacy_flag = self._fields.pop("usenetmetering", None)
        stated = self._fields.pop("dgrules", "Net Metering" if legacy_flag else None)
        rule, has_sell = str(stated).lower().replace(" ", "-"), any(rate.sell for rate in rates)
        prefix = f"Its export rule is {stated!r}" if stated else "It names no export rule"
        if chosen not in (None, rule):
            rule, prefix = str(chosen), f"{prefix}, and {chosen} is used instead"
        unused = " Its own sell rates are not used." if has_sell else ""
        if isinstance(chosen, float):
            self.notes.append(f"{prefix}: each exported kWh earns that price.{unused}")
            return {"sell": chosen}
        if rule == "net-metering":
            self.notes.append(
                f"{prefix}: exported kWh cancel imported ones, and a surplus carries forward until it expires at the "
                f"end of December.{unused}"
            )
            return {"sell": 0.0, "netting": "rollover", "year_starts": 1}
        if (stated or chosen) and not rule.startswith("net-billing"):
            self._record_unsupported(f"the export rule {stated!r}", "dgrules")
        earns = "the sell rate of its period" if has_sell else "nothing, since it gives no sell rate"
        netted = " They are netted over each step, so use a step of 1h." if "hourly" in rule else ""
        self.notes.append(f"{prefix}: imports are billed, and exports earn {earns}.{netted}")
        return {"export_unstated": not (stated or chosen)}

    def _read_fuel_adjustments(self) -> list[TariffTable]:
        """Return one tariff period for each monthly fuel adjustment in a US rate record, added to the price per kWh."""
        name = "fueladjustmentsmonthly"
        given = _require_list(name, self._fields.pop(name, [0] * 12), 12)
        added = [check_number(name, value or 0) for value in given]
        if any(added):
            self.notes.append(f"Its {name} are added to each month's prices.")
        return [{"add": value, "months": [month]} for month, value in zip(MONTHS, added, strict=True) if value]

    def _read_fixed_charges(self) -> tuple[float, float]:
        """Return the fixed charges of a US rate record as (charge per day, charge per month)."""
        legacy_charge = self._fields.pop("fixedmonthlycharge", 0)
        unit = check_choice(
            "fixedchargeunits", self._fields.pop("fixedchargeunits", "$/month"), _MONTHS_PER_CHARGE_UNIT
        )
        if "fixedchargefirstmeter" not in self._fields:
            return 0.0, check_number("fixedmonthlycharge", legacy_charge)
        amount = check_number("fixedchargefirstmeter", self._fields.pop("fixedchargefirstmeter"))
        if legacy_charge and (legacy_charge, unit) != (amount, "$/month"):
            self.notes.append("Not used: fixedmonthlycharge, since fixedchargefirstmeter takes its place.")
        return (amount, 0.0) if unit == "$/day" else (0.0, amount / _MONTHS_PER_CHARGE_UNIT[unit])

    def _read_demand_charges(self) -> list[TariffTable]:
        """Return the time-of-use and flat demand charges of a US rate record, as dicts of `PeakCharge` arguments."""
        window = check_number("demandwindow", self._fields.pop("demandwindow", 0), 0)
        minutes: Any = (int(window) if window.is_integer() else window) or None
        time_of_use = self._read_demand_rates("demandratestructure", "demandrateunit")
        flat = self._read_demand_rates("flatdemandstructure", "flatdemandunit")
        charges = []
        if any(map(_has_price, time_of_use)):
            charges += [
                (time_of_use[period], hours, months)
                for period, hours, months in self._read_schedule_windows("demand", len(time_of_use))
            ]
        if any(map(_has_price, flat)):
            given = self._fields.get("flatdemandmonths", [0] * 12 if len(flat) == 1 else None)
            numbers = _parse_period_indices("flatdemandmonths", given, 12, len(flat))
            for period in sorted(set(numbers)):
                charges.append((flat[period], ALL_HOURS, [month for month in MONTHS if numbers[month - 1] == period]))
        for name in ("demandweekdayschedule", "demandweekendschedule", "flatdemandmonths"):
            self._fields.pop(name, None)
        if charges and not minutes:
            self.notes.append("It has no demandwindow, so peaks are means over the episode's step. 15 min is usual.")
        return [
            {"per_kw": rate.price, "tiers": rate.tiers, "minutes": minutes, "hours": hours, "months": months}
            for rate, hours, months in charges
            if _has_price(rate)
        ]

    def _read_demand_rates(self, name: str, unit_name: str) -> list[PeriodRate]:
        """Return the rate per kW of each period of a US demand rate structure, marking other units as unsupported."""
        rates, unit = self._read_period_rates(name), self._fields.pop(unit_name, "kW")
        if any(map(_has_price, rates)):
            self._check_demand_units(unit_name, unit)
        return rates

    def _read_minimum(self, tariff: TariffTable) -> float:
        """Return a US rate record's monthly minimum, or 0 if it can never affect the bill.

        It cannot if the fixed charge alone reaches it, and no credit or negative price can lower the bill. A yearly
        minimum that could apply is marked as unsupported.
        """
        may_fall = tariff["sell"] or any(
            period.get("sell") or period.get("price", 0) < 0 or period.get("add", 0) < 0 for period in tariff["periods"]
        )
        fixed = tariff["monthly_charge"] + tariff["daily_charge"] / _MONTHS_PER_CHARGE_UNIT["$/day"]
        unit = check_choice("minchargeunits", self._fields.get("minchargeunits", "$/month"), _MONTHS_PER_CHARGE_UNIT)
        minimum = 0.0
        for name, months in zip(_MINIMUM_CHARGE_FIELDS, (_MONTHS_PER_CHARGE_UNIT[unit], 1, 12), strict=True):
            amount = check_number(name, self._fields.pop(name, 0)) / months
            if amount > 0 and not may_fall and amount <= fixed + 1e-9:
                self.notes.append(f"Not used: {self._original_names[name]}, since the fixed charge alone reaches it.")
            elif amount > 0 and months > 1:
                self._record_unsupported("a yearly minimum charge", name)
            else:
                minimum = max(minimum, amount)
        return minimum

    def _report_remaining_fields(self) -> None:
        """Mark a US rate record's unread fields as unsupported if they may be charges, or else note them as unused.

        Descriptive fields, and fields that hold only zeros, are ignored.
        """
        unused: dict[str, list[str]] = {}
        for name, value in self._fields.items():
            reason = next(
                (text for pattern, text in _UNUSED_FIELD_REASONS.items() if re.fullmatch(pattern, name)), None
            )
            if _DESCRIPTIVE_FIELD_PATTERN.fullmatch(name) or _is_all_zero(value):
                continue
            if name in _UNSUPPORTED_CHARGES or (reason is None and _CHARGE_FIELD_PATTERN.search(name)):
                self._record_unsupported(_UNSUPPORTED_CHARGES.get(name, "a field that it does not know"), name)
            else:
                unused.setdefault(reason or "it is unknown, and names no charge", []).append(self._original_names[name])
        self.notes += [f"Not used: {', '.join(names)}, since {reason}." for reason, names in unused.items()]


def _standard_field_name(key: str) -> str:
    """Return the standard lower-case spelling of a field name in a US rate record.

    The database's API, web site and bulk download spell some fields differently.
    """
    name = key.lower()
    for pattern, replacement in _FIELD_RESPELLINGS:
        name = re.sub(pattern, replacement, name)
    return name


def _parse_export_rule(given: str | float) -> str | float:
    """Return a user's export rule as "net-metering", "net-billing" or a price, which may be given as text."""
    try:
        return check_number("export_rule", float(given) if isinstance(given, str) else given)
    except ValueError:
        if str(given).lower().replace(" ", "-") in _EXPORT_RULES:
            return str(given).lower().replace(" ", "-")
        raise InputError(
            f"The export rule must be {', '.join(_EXPORT_RULES)} or a price such as 0.05, not {given!r}."
        ) from None


def _parse_date(value: Any) -> Any:
    """Return a record's date as a timestamp, or NaT. It may be text, or seconds or milliseconds since 1970."""
    while isinstance(value, dict) and value:  # the bulk download wraps dates, as in {"$date": ...}
        value = next(iter(value.values()))
    if re.fullmatch(r"\d{9,13}(\.\d*)?", text := str(value)):
        return pd.Timestamp(float(text) / (1000 if float(text) > 1e11 else 1), unit="s", tz="UTC")
    return pd.to_datetime(text, errors="coerce", utc=True, format="ISO8601")


def _has_price(rate: PeriodRate) -> bool:
    """Return whether a period of a US rate structure charges anything, in its first block or a later one."""
    return bool(rate.price or rate.tiers)


def _require_list(name: str, value: Any, length: int | None = None) -> list[Any]:
    """Return a field's value unchanged if it is a list of the required length, and otherwise raise `InputError`."""
    if not isinstance(value, list) or length not in (None, len(value)):
        raise InputError(f"{name} is missing, or is not a list{f' of {length}' if length else ''} where it must be.")
    return value


def _parse_period_indices(name: str, value: Any, length: int, periods: int) -> list[int]:
    """Return a row of a US rate schedule as integer period indices; raise if its length or any index is invalid."""
    for number in _require_list(name, value, length):
        if number not in range(periods):
            raise InputError(f"{name} names the period {number!r}, but there are only 0 to {periods - 1}.")
    return [int(number) for number in value]


def _format_period_hours(period: int, weekday: list[int], weekend: list[int]) -> str:
    """Return the hours in which a rate period applies in one month, as text such as "mon-fri 14:00-20:00", or ""."""

    def ranges(schedule: list[int]) -> list[str]:
        """Return an "HH:00-HH:00" text for each run of hours in which a 24-hour schedule has the given rate period."""
        runs = (
            list(hours)
            for is_period, hours in itertools.groupby(range(24), lambda hour: schedule[hour] == period)
            if is_period
        )
        return [f"{hours[0]:02}:00-{hours[-1] + 1:02}:00" for hours in runs]

    if ranges(weekday) == ranges(weekend):
        return ", ".join(ranges(weekday))
    return ", ".join(
        [*(f"mon-fri {span}" for span in ranges(weekday)), *(f"sat-sun {span}" for span in ranges(weekend))]
    )


def _is_all_zero(value: Any) -> bool:
    """Return whether a nested JSON value holds only zeros and empty values, ignoring the keys "unit" and "max".

    A tier's unit and upper limit charge nothing by themselves.
    """
    if isinstance(value, dict):
        return all(_is_all_zero(item) for key, item in value.items() if key not in ("unit", "max"))
    return all(map(_is_all_zero, value)) if isinstance(value, list) else not value
