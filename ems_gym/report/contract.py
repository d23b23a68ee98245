"""Plain-English descriptions of the battery, the grid connection and the tariff, for reports."""

import calendar

import numpy as np

from ems_gym.billing.peak_charge import PeakCharge
from ems_gym.billing.tariff import Period, Tariff, has_billing_year
from ems_gym.billing.tier import Tier
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, parse_window
from ems_gym.model.battery import Battery
from ems_gym.view.settings import Settings

_MAX_PERIODS_LISTED = 8
"""The maximum number of time-of-use periods that a report describes individually. The rest are only counted."""
_SELL_PRICE_PHRASES = {
    None: "the export price in the data",
    "market": "the market price in the data",
    "buy": "the buying price",
}
"""The report's wording for each non-numeric value of a tariff's sell price."""
_NETTING_SENTENCES = {
    "month": "Each month, kWh that are sold cancel those bought in the same price period. Only a surplus earns money.",
    "rollover": (
        "Each month, kWh that are sold cancel those bought in the same price period. A surplus carries into the next "
        "month, and earns money only when the year ends."
    ),
    "year": "Each year, kWh that are sold cancel those bought in the same price period. Only a surplus earns money.",
}
"""The report's wording for each kind of netting."""
_LIMIT_PHRASES = {"month": "", "day": " for each day", "kw": " for each kW of the peak"}
"""The report's wording for the unit of a tier's limit."""


def _format_price(value: float, currency: str) -> str:
    """Format a price or fee without trailing zeros, followed by the currency if there is one."""
    return f"{value:g} {currency}".rstrip()


def describe_power_limits(battery: Battery) -> str:
    """Return a phrase that states the battery's maximum charge and discharge power in kW."""
    return f"charges at up to {battery.max_charge_kw:g} kW and discharges at up to {battery.max_discharge_kw:g} kW"


def describe_equipment(settings: Settings) -> list[str]:
    """Return sentences on the battery's efficiency, reserve, standby draw and wear, and on grid rules and limits."""
    battery, grid = settings.battery, settings.grid
    round_trip_percent = 100 * battery.charge_efficiency * battery.discharge_efficiency
    sentences = {
        f"Of the energy that goes in, {round_trip_percent:.3g} % comes out again.": True,
        f"It keeps {battery.reserve_kwh:g} kWh back for a power cut.": battery.reserve_kwh,
        f"Its electronics always draw {1000 * battery.standby_kw:g} W.": battery.standby_kw,
        f"Each kWh taken out costs {battery.wear_cost:g} in wear, which is taken off the saving.": battery.wear_cost,
        "It may charge from the grid." if battery.grid_charging else "It charges only from solar power.": True,
        "It may sell to the grid." if battery.battery_export else "It never sells to the grid.": True,
        f"It does not charge past {grid.import_limit_kw or 0:g} kW at the meter.": grid.import_limit_kw is not None,
        f"At most {grid.export_limit_kw or 0:g} kW can be sold.": grid.export_limit_kw is not None,
        "Nothing is sold at a negative price.": grid.curtail,
    }
    return [sentence for sentence, applies in sentences.items() if applies]


def describe_known_prices(settings: Settings) -> str:
    """Return a sentence that says how far ahead the controller knows the prices."""
    ahead = "for the next 24 hours" if settings.prices == "24h" else "for today and, from 13:00, for tomorrow"
    return f"Prices are known {ahead}."


def describe_tariff(tariff: Tariff | None) -> list[str]:
    """Return sentences that describe a tariff: buy and sell prices, time-of-use periods, fixed and peak charges."""
    if tariff is None:
        return ["Buying and selling are at the prices in the data, with no other charge."]
    currency = tariff.currency
    buy = "the price in the data" if isinstance(tariff.buy, str) else _format_price(tariff.buy, currency)
    if prices := [tariff_period.price for tariff_period in tariff.periods if tariff_period.price is not None]:
        windows = [
            parse_window(tariff_period.hours, tariff_period.days, tariff_period.months)
            for tariff_period in tariff.periods
            if tariff_period.price is not None
        ]
        cover_all_times = np.logical_or.reduce(windows).all()
        if cover_all_times or len(tariff.periods) > _MAX_PERIODS_LISTED:
            prices += [] if cover_all_times or isinstance(tariff.buy, str) else [tariff.buy]
            buy = _format_price(max(prices), currency)
            buy = f"from {min(prices):g} to {buy}, by the time" if min(prices) < max(prices) else buy
        else:
            buy += ", but for the times below"
    buy += f", plus {_format_price(tariff.markup, currency)}" if tariff.markup else ""
    buy += f", plus {100 * tariff.tax:g} % tax" if tariff.tax else ""
    sell = _describe_sell_price(tariff.sell, currency)
    sell += f" {'plus' if tariff.sell_markup > 0 else 'less'} {abs(tariff.sell_markup):g}" if tariff.sell_markup else ""
    sold = "One that is sold" if tariff.netting == "step" else "One that is left over after netting"
    sentences = [f"A kWh that is bought costs {buy}. {sold} earns {sell}."]
    sentences += [_describe_period(tariff_period, currency) for tariff_period in tariff.periods[:_MAX_PERIODS_LISTED]]
    if unlisted := tariff.periods[_MAX_PERIODS_LISTED:]:
        sentences.append(f"Further time-of-use periods, not listed here: {len(unlisted)}.")
    for charge, period in ((tariff.daily_charge, "day"), (tariff.monthly_charge, "month")):
        sentences += [f"The fixed charge is {_format_price(charge, currency)} per {period}."] if charge else []
    sentences += [f"Each month: {describe_peak_charge(charge, currency)}." for charge in tariff.peaks]
    return sentences + _describe_adjustments(tariff)


def _describe_adjustments(tariff: Tariff) -> list[str]:
    """Return sentences on a tariff's netting, tiers, expiring credits, minimum and billing year."""
    sentences = [_NETTING_SENTENCES[tariff.netting]] if tariff.netting != "step" else []
    for tier in tariff.tiers[:_MAX_PERIODS_LISTED]:
        change = f"{_format_price(abs(tier.add), tariff.currency)} {'less' if tier.add < 0 else 'more'}"
        limit = f"{tier.above_kwh:g} kWh{_LIMIT_PHRASES[tier.per]}"
        sentences.append(
            " ".join([f"Above {limit} in a month, a kWh costs {change}", *_describe_time_window(tier)]) + "."
        )
    if unlisted := tariff.tiers[_MAX_PERIODS_LISTED:]:
        sentences.append(f"Further tiers, not listed here: {len(unlisted)}.")
    if tariff.credit_expiry:
        sentences.append(
            f"What is sold offsets only the same {tariff.credit_expiry}'s energy charges, and the rest is lost."
        )
    if tariff.monthly_minimum:
        sentences.append(f"A month pays at least {_format_price(tariff.monthly_minimum, tariff.currency)}.")
    if has_billing_year(tariff):
        start = (
            f"in {calendar.month_name[tariff.year_starts]}" if tariff.year_starts else "with the first simulated day"
        )
        sentences.append(f"The billing year begins {start}.")
    return sentences


def _describe_sell_price(sell: float | str | None, currency: str) -> str:
    """Return a phrase for a sell price: either a fixed amount, or the price that the sell price follows."""
    return _format_price(sell, currency) if isinstance(sell, float) else _SELL_PRICE_PHRASES[sell]


def _describe_time_window(window: Period | PeakCharge | Tier) -> list[str]:
    """Return phrases for the hours, weekdays and months to which a tariff period or peak charge is restricted."""
    parts = [] if window.hours == ALL_HOURS else [f"within {window.hours}"]
    parts += [] if window.days == DAYS else [f"on {', '.join(window.days)}"]
    months = ", ".join(calendar.month_abbr[month] for month in window.months)
    return parts + ([] if window.months == MONTHS else [f"in {months}"])


def _describe_period(period: Period, currency: str) -> str:
    """Return a sentence that says when a time-of-use period applies and how the period changes the prices."""
    changes = [] if period.price is None else [f"the price is {_format_price(period.price, currency)}"]
    changes += [f"{_format_price(period.add, currency)} is added"] if period.add else []
    changes += [] if period.sell is None else [f"selling earns {_describe_sell_price(period.sell, currency)}"]
    when = " ".join(_describe_time_window(period)) or "at all times"
    return f"{when[0].upper()}{when[1:]}, {' and '.join(changes)}."


def describe_peak_charge(charge: PeakCharge, currency: str) -> str:
    """Return a phrase that describes a peak charge: its rate, how the peak is measured, and when the charge applies."""
    parts = ["a stepped fee" if charge.steps else f"{_format_price(charge.per_kw, currency)} for each kW"]
    parts += [f"({add:+g} for each kW above {kw:g})" for kw, add in charge.tiers]
    days = charge.top_days
    parts.append("on the highest power bought" if days == 1 else f"on the mean of the {days} highest daily peaks")
    parts += [f"over {charge.minutes} minutes"] if charge.minutes else []
    parts += _describe_time_window(charge)
    parts += [f"or on {charge.minimum_kw:g} kW if that is more"] if charge.minimum_kw else []
    return " ".join(parts)
