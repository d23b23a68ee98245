"""What a sweep of sizes says to an owner, for both the terminal and the page."""

from typing import Any

from ems_gym.model.battery import Battery
from ems_gym.report.contract import equipment_words, known_prices_words, power_words, tariff_words
from ems_gym.results.sizes import CALENDAR_YEAR_DAYS, Row, Sizing, lacks_seasons
from ems_gym.support.clock import step_seconds, step_text

_CONTROLS = {"timer": "timer", "sdp": "smart"}


def _whole(value: float) -> str:
    return f"{round(value):,}" if abs(value) >= 20 or not round(value, 2) else f"{value:.2f}"


def _amount(result: Sizing, value: float) -> str:
    return f"{_whole(value)} {result.currency}".rstrip()


def _percent(share: float | None) -> str:
    return "-" if share is None else f"{100 * share:.0f} %"


def _years(years: float | None) -> str:
    if years is None:
        return "never"
    return "over 100 years" if years > 100 else f"{years:.1f} years"


def _span(result: Sizing) -> str:
    return "1 year" if result.costs.years == 1 else f"{result.costs.years} years"


def answer(result: Sizing) -> str:
    """One sentence."""
    sentence = _answer(result, result.summary())
    if lacks_seasons(result.days):
        return f"Judging by only {result.days} of {CALENDAR_YEAR_DAYS} days, {sentence}."
    return f"{sentence[0].upper()}{sentence[1:]}."


def _answer(result: Sizing, summary: dict[str, Any]) -> str:
    best, has_several = summary["best"], len(result.settings) > 1
    if best is None:
        row = min(summary["sizes"], key=lambda one: round(one["yearly_bill"], 2))
    else:
        own = [one for one in summary["sizes"] if one["tariff"] == best["tariff"]]
        row = max(own, key=lambda one: one["npv"])
    saves = f"would save about {_amount(result, row['yearly_saving'])} a year"
    battery, on = f"{row['capacity_kwh']:g} kWh", f" on the tariff “{row['tariff']}”" if has_several else ""
    if has_several and best and not best["capacity_kwh"]:
        bill = _amount(result, row["yearly_bill"] + row["yearly_saving"])
        return f"the cheapest choice is the tariff “{row['tariff']}” with no battery, at about {bill} a year"
    if row["payback_years"] is None:
        return f"none of these batteries pays{on}: even the best would save nothing"
    if best is None:
        return f"a battery of {battery}{on} {saves}, and whether that pays depends on its cost"
    costs = f"costs {_amount(result, row['cost'])}"
    if not best["capacity_kwh"]:
        interest = " once interest is counted" if row["payback_years"] <= result.costs.years else ""
        verdict = f"none of these batteries pays within {_span(result)}{interest}"
        return f"{verdict}: the nearest, of {battery}, {costs} and {saves}"
    verdict = "is the cheapest choice" if has_several else "pays best"
    return f"a battery of {battery}{on} {verdict}: it {costs}, {saves}, and pays back in {_years(row['payback_years'])}"


def beside_the_answer(result: Sizing) -> list[str]:
    summary, lines = result.summary(), []
    capacities = sorted({row["capacity_kwh"] for row in summary["sizes"]})
    if not result.costs.are_given:
        lines.append("No cost was given. For payback, add --fixed-cost and --cost-per-kwh.")
    elif len(capacities) > 1 and summary["best"]["capacity_kwh"] in (capacities[0], capacities[-1]):
        end, other = (
            ("smallest", "smaller") if summary["best"]["capacity_kwh"] == capacities[0] else ("largest", "larger")
        )
        lines.append(f"That is the {end} size that was tried, so a {other} one may do better still.")
    if len(result.settings) > 1:
        lines.append("Each saving is against no battery on the same tariff. To choose a tariff, compare the bills.")
    if result.panels:
        lines.append(f"{result.panels} Their cost is not counted, and the savings are the battery's alone.")
    return lines


def tables(result: Sizing) -> list[dict[str, Any]]:
    """Each has a ``title``, ``headings`` and ``rows``. Several tariffs first stand side by side."""
    summary, found = result.summary(), []
    sizes = {name: [row for row in summary["sizes"] if row["tariff"] == name] for name in result.settings}
    without = {row["tariff"]: row for row in summary["without_battery"]}
    money = f", in {result.currency}" if result.currency else ""
    if len(sizes) > 1 or result.panels:
        rows = [["no battery", *(_whole(row["yearly_bill"]) for row in without.values())]]
        if result.panels:
            present = (_whole(row["yearly_bill_with_present_panels"]) for row in without.values())
            rows = [["no new panels, no battery", *present], ["new panels, no battery", *rows[0][1:]]]
        for alike in zip(*sizes.values(), strict=True):
            rows.append([f"{alike[0]['capacity_kwh']:g} kWh", *(_whole(row["yearly_bill"]) for row in alike)])
        found.append({"title": f"The bill for a year{money}", "headings": ("", *sizes), "rows": rows})
    for name, own in sizes.items():
        cells = [_cells(result, row) for row in own]
        none = {"battery": "none", "bill a year": _whole(without[name]["yearly_bill"])}
        none["self-sufficiency"] = _percent(without[name]["self_sufficiency"])
        rows = [[one.get(heading, "") for heading in cells[0]] for one in [none, *cells]]
        title = f"Each size on “{name}”{money}" if len(sizes) > 1 else f"Each size{money}"
        found.append({"title": title, "headings": tuple(cells[0]), "rows": rows})
    return found


def _cells(result: Sizing, row: Row) -> dict[str, str]:
    investment = {"payback": _years(row["payback_years"]), "net gain": _whole(row["npv"]), "cost": _whole(row["cost"])}
    return {
        "battery": f"{row['capacity_kwh']:g} kWh",
        "saves a year": _whole(row["yearly_saving"]),
        **(investment if result.costs.are_given else {}),
        "bill a year": _whole(row["yearly_bill"]),
        "cycles": f"{row['cycles']:.0f}",
        "self-sufficiency": _percent(row["self_sufficiency"]),
        "control": _CONTROLS[row["policy"]],
    }


def terms(result: Sizing) -> list[tuple[str, str]]:
    investment = [
        ("Payback", "The cost divided by the yearly saving, with no interest."),
        (
            "Net gain",
            f"The savings of {_span(result)} less the cost, in today's money at {100 * result.costs.discount:g} % "
            "interest a year; also called net present value. A battery pays if this is above 0.",
        ),
    ]
    return [
        *(investment if result.costs.are_given else []),
        ("Cycles", "How many times in a year the battery gives out all that it can hold."),
        ("Self-sufficiency", "How much less electricity you buy than you use, as a share of what you use."),
        (
            "Control",
            "The better of two ways to run the battery. A timer stores spare solar power, covers your use, and fills "
            "up in the cheapest hours where that pays. Smart control learns your habits and plans by the prices, which "
            "not every product can do.",
        ),
    ]


def assumptions(result: Sizing) -> list[tuple[str, str]]:
    settings, costs, rows = next(iter(result.settings.values())), result.costs, result.summary()["sizes"]
    step = step_text(step_seconds(settings.step))
    scaled = (
        "" if result.days == CALENDAR_YEAR_DAYS else " They are scaled to one year, in which each date counts once."
    )
    powers = {
        power_words(Battery(row["capacity_kwh"], row["max_charge_kw"], row["max_discharge_kw"])): row["capacity_kwh"]
        for row in rows
    }
    if all(row["max_charge_kw"] == row["max_discharge_kw"] == row["capacity_kwh"] / 2 for row in rows):
        power = "It can fill or empty in two hours."
    else:
        power = " ".join(
            f"It {words}." if len(powers) == 1 else f"At {kwh:g} kWh, it {words}." for words, kwh in powers.items()
        )
    price = f"{_amount(result, costs.fixed_cost)}, plus {_amount(result, costs.cost_per_kwh)} for each kWh of its size"
    return [
        (
            "Your data",
            f"{result.site}: {result.days} days from {result.start}, in steps of {step}.{scaled} Swings within a step "
            "are not seen. Future years are taken to be the same, and so are their prices.",
        ),
        (
            "The battery",
            " ".join(["It follows your meter as your use changes, and never ages.", power, *equipment_words(settings)]),
        ),
        *(
            [("Its cost", f"{price}. It lasts {_span(result)}, needs no upkeep, and is then worth nothing.")]
            if costs.are_given
            else []
        ),
        *(
            (f"Prices on “{name}”" if len(result.settings) > 1 else "Prices", " ".join(tariff_words(one.tariff)))
            for name, one in result.settings.items()
        ),
        ("What the control knows", f"{known_prices_words(settings)} Your coming use and the weather are not."),
        *([] if result.currency else [("Money", "All amounts are in the currency of your prices.")]),
        (
            "kWh and kW",
            "A kilowatt-hour (kWh) is the unit of electricity on your bill. A kilowatt (kW) is one each hour.",
        ),
    ]
