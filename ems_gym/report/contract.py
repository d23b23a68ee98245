"""The battery, the grid and the tariff in plain words."""

import calendar

import numpy as np

from ems_gym.billing.peak_charge import PeakCharge
from ems_gym.billing.tariff import Period, Tariff
from ems_gym.billing.windows import ALL_HOURS, DAYS, MONTHS, window_of
from ems_gym.model.battery import Battery
from ems_gym.view.settings import Settings

_MOST_PERIODS = 8
_SELL_WORDS = {
    None: "the export price in the data",
    "market": "the market price in the data",
    "buy": "the buying price",
}


def _amount(value: float, currency: str) -> str:
    return f"{value:g} {currency}".rstrip()


def power_words(battery: Battery) -> str:
    return f"charges at up to {battery.max_charge_kw:g} kW and discharges at up to {battery.max_discharge_kw:g} kW"


def equipment_words(settings: Settings) -> list[str]:
    """Sentences on all but the battery's capacity and power."""
    battery, grid = settings.battery, settings.grid
    kept = 100 * battery.charge_efficiency * battery.discharge_efficiency
    sentences = {
        f"Of the energy that goes in, {kept:.3g} % comes out again.": True,
        f"It keeps {battery.reserve_kwh:g} kWh back for a power cut.": battery.reserve_kwh,
        f"Its electronics always draw {1000 * battery.standby_kw:g} W.": battery.standby_kw,
        f"Each kWh taken out costs {battery.wear_cost:g} in wear, which is taken off the saving.": battery.wear_cost,
        "It may charge from the grid." if battery.grid_charging else "It charges only from solar power.": True,
        "It may sell to the grid." if battery.battery_export else "It never sells to the grid.": True,
        f"It does not charge past {grid.import_limit_kw or 0:g} kW at the meter.": grid.import_limit_kw is not None,
        f"At most {grid.export_limit_kw or 0:g} kW can be sold.": grid.export_limit_kw is not None,
        "Nothing is sold at a negative price.": grid.curtail,
    }
    return [sentence for sentence, holds in sentences.items() if holds]


def known_prices_words(settings: Settings) -> str:
    ahead = "for the next 24 hours" if settings.prices == "24h" else "for today and, from 13:00, for tomorrow"
    return f"Prices are known {ahead}."


def tariff_words(tariff: Tariff | None) -> list[str]:
    if tariff is None:
        return ["Buying and selling are at the prices in the data, with no other charge."]
    currency = tariff.currency
    buy = "the price in the data" if isinstance(tariff.buy, str) else _amount(tariff.buy, currency)
    if prices := [one.price for one in tariff.periods if one.price is not None]:
        windows = [window_of(one.hours, one.days, one.months) for one in tariff.periods if one.price is not None]
        cover_all_times = np.logical_or.reduce(windows).all()
        if cover_all_times or len(tariff.periods) > _MOST_PERIODS:
            prices += [] if cover_all_times or isinstance(tariff.buy, str) else [tariff.buy]
            buy = f"from {min(prices):g} to {_amount(max(prices), currency)}, by the time"
        else:
            buy += ", but for the times below"
    buy += f", plus {_amount(tariff.markup, currency)}" if tariff.markup else ""
    buy += f", plus {100 * tariff.tax:g} % tax" if tariff.tax else ""
    sell = _sell_words(tariff.sell, currency)
    sell += f" {'plus' if tariff.sell_markup > 0 else 'less'} {abs(tariff.sell_markup):g}" if tariff.sell_markup else ""
    sentences = [f"A kWh that is bought costs {buy}. One that is sold earns {sell}."]
    sentences += [_period_words(one, currency) for one in tariff.periods[:_MOST_PERIODS]]
    if more := tariff.periods[_MOST_PERIODS:]:
        sentences.append(f"Other times with their own prices: {len(more)}.")
    for charge, period in ((tariff.daily_charge, "day"), (tariff.monthly_charge, "month")):
        sentences += [f"Each {period} costs {_amount(charge, currency)} in any case."] if charge else []
    return sentences + [f"Each month: {peak_words(charge, currency)}." for charge in tariff.peaks]


def _sell_words(sell: float | str | None, currency: str) -> str:
    return _amount(sell, currency) if isinstance(sell, float) else _SELL_WORDS[sell]


def _when(window: Period | PeakCharge) -> list[str]:
    parts = [] if window.hours == ALL_HOURS else [f"within {window.hours}"]
    parts += [] if window.days == DAYS else [f"on {', '.join(window.days)}"]
    months = ", ".join(calendar.month_abbr[month] for month in window.months)
    return parts + ([] if window.months == MONTHS else [f"in {months}"])


def _period_words(period: Period, currency: str) -> str:
    changes = [] if period.price is None else [f"the price is {_amount(period.price, currency)}"]
    changes += [f"{_amount(period.add, currency)} is added"] if period.add else []
    changes += [] if period.sell is None else [f"selling earns {_sell_words(period.sell, currency)}"]
    when = " ".join(_when(period)) or "at all times"
    return f"{when[0].upper()}{when[1:]}, {' and '.join(changes)}."


def peak_words(charge: PeakCharge, currency: str) -> str:
    parts = ["a fee in steps" if charge.steps else f"{_amount(charge.per_kw, currency)} for each kW"]
    days = charge.top_days
    parts.append("on the highest power bought" if days == 1 else f"on the mean of the {days} highest daily peaks")
    parts += [f"over {charge.minutes} minutes"] if charge.minutes else []
    parts += _when(charge)
    parts += [f"or on {charge.minimum_kw:g} kW if that is more"] if charge.minimum_kw else []
    return " ".join(parts)
