"""Converting a record of the US Utility Rate Database (URDB) to a tariff.

Every field that could affect a bill is billed, refused with an error, or reported as unused.
"""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ems_gym.errors import InputError, check_choice, check_number

TariffTable = dict[str, Any]
"""The arguments of a `Tariff`, a `Period` or a `PeakCharge` as a dict, in the form that a TOML file gives them."""

ALL_HOURS = "00:00-24:00"
"""The time-of-use window that covers the whole day, in the text format of a tariff's ``hours``."""
MONTHS = range(1, 13)
"""The calendar month numbers, 1 (January) to 12 (December)."""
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


class _TierRate(NamedTuple):
    """One tier of a US rate record: its price per kWh or kW including adjustments, and its sell price, if any."""

    price: float
    sell: float | None


def tariff_of_record(content: Any) -> tuple[TariffTable, list[str]]:
    """Convert parsed JSON from the US Utility Rate Database to a dict of `Tariff` arguments, and notes for the user.

    If the JSON holds several records, only the first is read.
    """
    records = content.get("items", [content]) if isinstance(content, dict) else content
    if not isinstance(records, list) or not records or not isinstance(records[0], dict):
        raise InputError("It holds no record of the Utility Rate Database, neither bare nor under 'items'.")
    reader = _RateRecordReader(records[0])
    if len(records) > 1:
        reader.notes.append(f"It holds {len(records)} records. Only the first, {records[0].get('name')!r}, was read.")
    return reader.build_tariff(), reader.notes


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

    def build_tariff(self) -> TariffTable:
        """Return the `Tariff` arguments for a US rate record, or raise `InputError` listing its unsupported charges."""
        if "energyratestructure" not in self._fields:
            raise InputError("It has no energyratestructure. Ask the Utility Rate Database for detail=full.")
        rates = self._read_period_rates("energyratestructure", "energy tiers")
        is_net_metered = self._read_net_metering(rates)
        periods: list[TariffTable] = [
            {
                "price": rates[period].price,
                "hours": hours,
                "months": months,
                "sell": None if is_net_metered else rates[period].sell,
            }
            for period, hours, months in self._read_schedule_windows("energy", len(rates))
        ]
        periods += self._read_fuel_adjustments()
        daily, monthly = self._read_fixed_charges()
        tariff = {
            "buy": rates[0].price,
            "sell": "buy" if is_net_metered else 0.0,
            "periods": periods,
            "daily_charge": daily,
            "monthly_charge": monthly,
            "peaks": self._read_demand_charges(),
            "currency": "USD" if self._fields.get("country", "USA") == "USA" else "",
        }
        self._check_minimum_charges(tariff)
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

    def _read_period_rates(self, name: str, tier_description: str) -> list[_TierRate]:
        """Return one rate for each period of a US rate structure, marking tiered prices as unsupported."""
        rates = []
        for period in _require_list(name, self._fields.pop(name, [])):
            tiers = _require_list(name, next(iter(period.values()), None) if isinstance(period, dict) else period)
            if not tiers or not all(isinstance(tier, dict) for tier in tiers):
                raise InputError(f"Each period of {name} must be a list of tiers, not {period!r}.")
            for key in {key for tier in tiers for key in tier} - {"rate", "adj", "sell", "max", "unit"}:
                self._record_unsupported(f"a tier's unknown {key!r}", name)
            tier_rates = [_parse_tier(name, tier) for tier in tiers]
            if len(set(tier_rates)) > 1:
                self._record_unsupported(tier_description, name)
            elif all(0 < check_number(f"A max in {name}", tier.get("max") or 0) < 1e9 for tier in tiers):
                self.notes.append(f"A rate of {name} is given only up to a max. It is billed above that too.")
            if "demand" in name and tier_rates[0].price:
                self._check_demand_units(name, *(tier.get("unit", "kW") for tier in tiers))
            rates.append(tier_rates[0])
        return rates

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

    def _read_net_metering(self, rates: list[_TierRate]) -> bool:
        """Return whether a US rate record uses net metering, and add a note on what exported energy earns.

        An export rule other than net metering or net billing is marked as unsupported.
        """
        legacy_flag = self._fields.pop("usenetmetering", None)
        given = self._fields.pop("dgrules", "Net Metering" if legacy_flag else None)
        rule, has_sell = str(given).lower(), any(rate.sell for rate in rates)
        prefix = f"Its export rule is {given!r}" if given else "It names no export rule"
        if rule == "net metering":
            unused = " Its own sell rates, for a surplus that is left over, are not used." if has_sell else ""
            self.notes.append(
                f"{prefix}: each exported kWh earns that hour's full buy price, and no credit expires.{unused}"
            )
            return True
        if given and not rule.startswith("net billing"):
            self._record_unsupported(f"the export rule {given!r}", "dgrules")
        earns = "the sell rate of its period" if has_sell else "nothing, since it gives no sell rate"
        netted = " They are netted over each step, so use a step of 1h." if "hourly" in rule else ""
        self.notes.append(f"{prefix}: imports are billed, and exports earn {earns}.{netted}")
        return False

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
        if any(time_of_use):
            charges += [
                (time_of_use[period], hours, months)
                for period, hours, months in self._read_schedule_windows("demand", len(time_of_use))
            ]
        if any(flat):
            given = self._fields.get("flatdemandmonths", [0] * 12 if len(flat) == 1 else None)
            numbers = _parse_period_indices("flatdemandmonths", given, 12, len(flat))
            for period in sorted(set(numbers)):
                charges.append((flat[period], ALL_HOURS, [month for month in MONTHS if numbers[month - 1] == period]))
        for name in ("demandweekdayschedule", "demandweekendschedule", "flatdemandmonths"):
            self._fields.pop(name, None)
        if charges and not minutes:
            self.notes.append("It has no demandwindow, so peaks are means over the episode's step. 15 min is usual.")
        return [
            {"per_kw": rate, "minutes": minutes, "hours": hours, "months": months}
            for rate, hours, months in charges
            if rate
        ]

    def _read_demand_rates(self, name: str, unit_name: str) -> list[float]:
        """Return the price per kW for each period of a US demand rate structure, marking other units as unsupported."""
        prices, unit = (
            [rate.price for rate in self._read_period_rates(name, "demand tiers")],
            self._fields.pop(unit_name, "kW"),
        )
        if any(prices):
            self._check_demand_units(unit_name, unit)
        return prices

    def _check_minimum_charges(self, tariff: TariffTable) -> None:
        """Mark a US rate record's minimum charge as unsupported, unless it can never affect the bill.

        It cannot if the fixed charge alone reaches the minimum, and no credit or negative price can lower the bill.
        """
        may_fall = tariff["sell"] == "buy" or any(
            period.get("sell") or period.get("price", 0) < 0 or period.get("add", 0) < 0 for period in tariff["periods"]
        )
        fixed = tariff["monthly_charge"] + tariff["daily_charge"] / _MONTHS_PER_CHARGE_UNIT["$/day"]
        unit = check_choice("minchargeunits", self._fields.get("minchargeunits", "$/month"), _MONTHS_PER_CHARGE_UNIT)
        for name, months in zip(_MINIMUM_CHARGE_FIELDS, (_MONTHS_PER_CHARGE_UNIT[unit], 1, 12), strict=True):
            amount = check_number(name, self._fields.pop(name, 0)) / months
            if amount > 0 and (may_fall or amount > fixed + 1e-9):
                self._record_unsupported("a minimum charge", name)
            elif amount > 0:
                self.notes.append(f"Not used: {self._original_names[name]}, since the fixed charge alone reaches it.")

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


def _parse_tier(name: str, tier: dict[str, Any]) -> _TierRate:
    """Return the price (rate plus adjustment) and the sell price, if any, of one tier of a US rate record."""
    rate, adjustment, sell = (check_number(f"A {key} in {name}", tier.get(key) or 0) for key in ("rate", "adj", "sell"))
    return _TierRate(rate + adjustment, sell or None)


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
