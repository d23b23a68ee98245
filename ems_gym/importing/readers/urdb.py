"""A record of the US Utility Rate Database (URDB) as a tariff. Each field is billed, refused or reported."""

import itertools
import re
from collections.abc import Iterator
from typing import Any, NamedTuple

from ems_gym.errors import InputError, check_choice, check_number

Table = dict[str, Any]
"""The arguments of a `Tariff`, a `Period` or a `PeakCharge`, as a TOML file would give them."""

ALL_HOURS = "00:00-24:00"
MONTHS = range(1, 13)
_OTHER_SPELLINGS = (
    ("strux$", "structure"),
    ("sched$", "schedule"),
    ("^(flatdemand|demandrate|coincidentrate)units$", r"\1unit"),
    ("reactpwr", "reactivepower"),
)
_DESCRIPTIVE = re.compile(
    r"_?id|label|uri|name|ratename|utility(name)?|eiaid|country|sector|servicetype|approved|is_?default|revisions"
    r"|(start|end|effective)date|latest_update|super[sc]edes|source.*|description|basicinformationcomments"
    r"|voltage.*|phasewiring|(energy|demand)toulabels|(demand|mincharge|energy)units|coincidentrate(unit|schedule)"
    r"|lookback(range|months)"
)
_NOT_BILLED = {
    "demandratchetpercentage": "a demand ratchet",
    "lookbackpercent": "a demand ratchet",
    "coincidentratestructure": "a coincident demand charge",
}
_MINIMUM_CHARGES = ("mincharge", "minmonthlycharge", "annualmincharge")
_NOT_USED = {
    "demandreactivepowercharge": "a site has no reactive power",
    "fixedchargeeaaddl": "a site has one meter",
    "peakkw.*|(min|max)(demand|energy)|(demand|energy)(min|max)": "it only says who may take the rate",
    ".*(comments|attrs|keyvals)": "it is free text, so read it for further charges",
}
_MONEY = re.compile("charge|rate|struct|demand|energy|ratchet|adj|fee|tax|tier|price|credit")
_MONTHS_IN = {"$/day": 12 / 365, "$/month": 1.0, "$/year": 12.0}


class _Rate(NamedTuple):
    price: float
    sell: float | None


def tariff_of_record(content: Any) -> tuple[Table, list[str]]:
    """The tariff, and what its user should know of how it was understood."""
    records = content.get("items", [content]) if isinstance(content, dict) else content
    if not isinstance(records, list) or not records or not isinstance(records[0], dict):
        raise InputError("It holds no record of the Utility Rate Database, neither bare nor under 'items'.")
    reader = _Reader(records[0])
    if len(records) > 1:
        reader.notes.append(f"It holds {len(records)} records. Only the first, {records[0].get('name')!r}, was read.")
    return reader.tariff(), reader.notes


class _Reader:
    """It takes each field out as it is understood, so that what is left can be named."""

    def __init__(self, record: dict[str, Any]) -> None:
        self._spelt = {_usual_name(key): key for key in record}
        self._fields = {_usual_name(key): value for key, value in record.items() if value not in (None, "", [])}
        self._refused: list[str] = []
        self.notes: list[str] = []

    def tariff(self) -> Table:
        if "energyratestructure" not in self._fields:
            raise InputError("It has no energyratestructure. Ask the Utility Rate Database for detail=full.")
        rates = self._rates("energyratestructure", "energy tiers")
        is_net_metered = self._is_net_metered(rates)
        periods: list[Table] = [
            {
                "price": rates[at].price,
                "hours": hours,
                "months": months,
                "sell": None if is_net_metered else rates[at].sell,
            }
            for at, hours, months in self._windows("energy", len(rates))
        ]
        periods += self._fuel_adjustments()
        daily, monthly = self._fixed_charges()
        tariff = {
            "buy": rates[0].price,
            "sell": "buy" if is_net_metered else 0.0,
            "periods": periods,
            "daily_charge": daily,
            "monthly_charge": monthly,
            "peaks": self._peaks(),
            "currency": "USD" if self._fields.get("country", "USA") == "USA" else "",
        }
        self._check_minimum_charges(tariff)
        self._account_for_the_rest()
        if self._refused:
            raise InputError(
                f"ems-gym does not bill {'; '.join(dict.fromkeys(self._refused))}. "
                "Take that out of the record, or write the nearest tariff as TOML."
            )
        return tariff

    def _refuse(self, what: str, name: str) -> None:
        self._refused.append(f"{what} ({self._spelt[name]})")

    def _rates(self, name: str, tiers_are: str) -> list[_Rate]:
        """One for each period. Tiers that all cost the same are no tiers."""
        rates = []
        for period in _as_list(name, self._fields.pop(name, [])):
            tiers = _as_list(name, next(iter(period.values()), None) if isinstance(period, dict) else period)
            if not tiers or not all(isinstance(tier, dict) for tier in tiers):
                raise InputError(f"Each period of {name} must be a list of tiers, not {period!r}.")
            for key in {key for tier in tiers for key in tier} - {"rate", "adj", "sell", "max", "unit"}:
                self._refuse(f"a tier's unknown {key!r}", name)
            own = [_rate(name, tier) for tier in tiers]
            if len(set(own)) > 1:
                self._refuse(tiers_are, name)
            elif all(0 < check_number(f"A max in {name}", tier.get("max") or 0) < 1e9 for tier in tiers):
                self.notes.append(f"A rate of {name} is given only up to a max. It is billed above that too.")
            if "demand" in name and own[0].price:
                self._check_kw(name, *(tier.get("unit", "kW") for tier in tiers))
            rates.append(own[0])
        return rates

    def _check_kw(self, name: str, *units: Any) -> None:
        for unit in units:
            if str(unit).lower() != "kw":
                self._refuse(f"demand in {unit}", name)

    def _windows(self, kind: str, periods: int) -> Iterator[tuple[int, str, list[int]]]:
        """Each period's hours, with the months in which it has just those."""
        names = f"{kind}weekdayschedule", f"{kind}weekendschedule"
        if periods <= 1 and not any(name in self._fields for name in names):
            yield from [(0, ALL_HOURS, list(MONTHS))] * periods
            return
        weekdays, weekends = (
            [_period_numbers(name, row, 24, periods) for row in _as_list(name, self._fields.pop(name, None), 12)]
            for name in names
        )
        for at in range(periods):
            hours = [_hours(at, *month) for month in zip(weekdays, weekends, strict=True)]
            for own in dict.fromkeys(filter(None, hours)):
                yield at, own, [month for month in MONTHS if hours[month - 1] == own]

    def _is_net_metered(self, rates: list[_Rate]) -> bool:
        older = self._fields.pop("usenetmetering", None)
        given = self._fields.pop("dgrules", "Net Metering" if older else None)
        rule, has_sell = str(given).lower(), any(rate.sell for rate in rates)
        said = f"Its export rule is {given!r}" if given else "It names no export rule"
        if rule == "net metering":
            unused = " Its own sell rates, for a surplus that is left over, are not used." if has_sell else ""
            self.notes.append(
                f"{said}: each exported kWh earns that hour's full buy price, and no credit expires.{unused}"
            )
            return True
        if given and not rule.startswith("net billing"):
            self._refuse(f"the export rule {given!r}", "dgrules")
        earns = "the sell rate of its period" if has_sell else "nothing, since it gives no sell rate"
        netted = " They are netted over each step, so use a step of 1h." if "hourly" in rule else ""
        self.notes.append(f"{said}: imports are billed, and exports earn {earns}.{netted}")
        return False

    def _fuel_adjustments(self) -> list[Table]:
        name = "fueladjustmentsmonthly"
        given = _as_list(name, self._fields.pop(name, [0] * 12), 12)
        added = [check_number(name, value or 0) for value in given]
        if any(added):
            self.notes.append(f"Its {name} are added to each month's prices.")
        return [{"add": value, "months": [month]} for month, value in zip(MONTHS, added, strict=True) if value]

    def _fixed_charges(self) -> tuple[float, float]:
        """For each day, and for each month."""
        older = self._fields.pop("fixedmonthlycharge", 0)
        unit = check_choice("fixedchargeunits", self._fields.pop("fixedchargeunits", "$/month"), _MONTHS_IN)
        if "fixedchargefirstmeter" not in self._fields:
            return 0.0, check_number("fixedmonthlycharge", older)
        amount = check_number("fixedchargefirstmeter", self._fields.pop("fixedchargefirstmeter"))
        if older and (older, unit) != (amount, "$/month"):
            self.notes.append("Not used: fixedmonthlycharge, since fixedchargefirstmeter takes its place.")
        return (amount, 0.0) if unit == "$/day" else (0.0, amount / _MONTHS_IN[unit])

    def _peaks(self) -> list[Table]:
        window = check_number("demandwindow", self._fields.pop("demandwindow", 0), 0)
        minutes: Any = (int(window) if window.is_integer() else window) or None
        by_hours = self._demand_rates("demandratestructure", "demandrateunit")
        flat = self._demand_rates("flatdemandstructure", "flatdemandunit")
        charges = []
        if any(by_hours):
            charges += [(by_hours[at], hours, months) for at, hours, months in self._windows("demand", len(by_hours))]
        if any(flat):
            given = self._fields.get("flatdemandmonths", [0] * 12 if len(flat) == 1 else None)
            numbers = _period_numbers("flatdemandmonths", given, 12, len(flat))
            for at in sorted(set(numbers)):
                charges.append((flat[at], ALL_HOURS, [month for month in MONTHS if numbers[month - 1] == at]))
        for name in ("demandweekdayschedule", "demandweekendschedule", "flatdemandmonths"):
            self._fields.pop(name, None)
        if charges and not minutes:
            self.notes.append("It has no demandwindow, so peaks are means over the episode's step. 15 min is usual.")
        return [
            {"per_kw": rate, "minutes": minutes, "hours": hours, "months": months}
            for rate, hours, months in charges
            if rate
        ]

    def _demand_rates(self, name: str, unit_name: str) -> list[float]:
        prices, unit = [rate.price for rate in self._rates(name, "demand tiers")], self._fields.pop(unit_name, "kW")
        if any(prices):
            self._check_kw(unit_name, unit)
        return prices

    def _check_minimum_charges(self, tariff: Table) -> None:
        """One cannot matter if the fixed charge alone reaches it, and nothing can lower the bill."""
        may_fall = tariff["sell"] == "buy" or any(
            one.get("sell") or one.get("price", 0) < 0 or one.get("add", 0) < 0 for one in tariff["periods"]
        )
        fixed = tariff["monthly_charge"] + tariff["daily_charge"] / _MONTHS_IN["$/day"]
        unit = check_choice("minchargeunits", self._fields.get("minchargeunits", "$/month"), _MONTHS_IN)
        for name, months in zip(_MINIMUM_CHARGES, (_MONTHS_IN[unit], 1, 12), strict=True):
            amount = check_number(name, self._fields.pop(name, 0)) / months
            if amount > 0 and (may_fall or amount > fixed + 1e-9):
                self._refuse("a minimum charge", name)
            elif amount > 0:
                self.notes.append(f"Not used: {self._spelt[name]}, since the fixed charge alone reaches it.")

    def _account_for_the_rest(self) -> None:
        unused: dict[str, list[str]] = {}
        for name, value in self._fields.items():
            reason = next((text for pattern, text in _NOT_USED.items() if re.fullmatch(pattern, name)), None)
            if _DESCRIPTIVE.fullmatch(name) or _is_nothing(value):
                continue
            if name in _NOT_BILLED or (reason is None and _MONEY.search(name)):
                self._refuse(_NOT_BILLED.get(name, "a field that it does not know"), name)
            else:
                unused.setdefault(reason or "it is unknown, and names no charge", []).append(self._spelt[name])
        self.notes += [f"Not used: {', '.join(names)}, since {reason}." for reason, names in unused.items()]


def _usual_name(key: str) -> str:
    """The API, the web site and the bulk download spell some fields differently."""
    name = key.lower()
    for pattern, replacement in _OTHER_SPELLINGS:
        name = re.sub(pattern, replacement, name)
    return name


def _rate(name: str, tier: dict[str, Any]) -> _Rate:
    rate, adjustment, sell = (check_number(f"A {key} in {name}", tier.get(key) or 0) for key in ("rate", "adj", "sell"))
    return _Rate(rate + adjustment, sell or None)


def _as_list(name: str, value: Any, length: int | None = None) -> list[Any]:
    if not isinstance(value, list) or length not in (None, len(value)):
        raise InputError(f"{name} is missing, or is not a list{f' of {length}' if length else ''} where it must be.")
    return value


def _period_numbers(name: str, value: Any, length: int, periods: int) -> list[int]:
    for number in _as_list(name, value, length):
        if number not in range(periods):
            raise InputError(f"{name} names the period {number!r}, but there are only 0 to {periods - 1}.")
    return [int(number) for number in value]


def _hours(period: int, weekday: list[int], weekend: list[int]) -> str:
    """When a month's schedules have this period. It is empty if never."""

    def ranges(schedule: list[int]) -> list[str]:
        runs = (
            list(hours) for is_it, hours in itertools.groupby(range(24), lambda hour: schedule[hour] == period) if is_it
        )
        return [f"{hours[0]:02}:00-{hours[-1] + 1:02}:00" for hours in runs]

    if ranges(weekday) == ranges(weekend):
        return ", ".join(ranges(weekday))
    return ", ".join([*(f"mon-fri {own}" for own in ranges(weekday)), *(f"sat-sun {own}" for own in ranges(weekend))])


def _is_nothing(value: Any) -> bool:
    """Whether it holds only zeros. A tier's unit and max charge nothing by themselves."""
    if isinstance(value, dict):
        return all(_is_nothing(own) for key, own in value.items() if key not in ("unit", "max"))
    return all(map(_is_nothing, value)) if isinstance(value, list) else not value
