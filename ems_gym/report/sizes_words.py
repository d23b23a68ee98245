"""The sentences and tables that explain a battery sizing result to an owner, in the terminal and in HTML."""

from collections.abc import Iterator
from typing import Any

from ems_gym.model.battery import Battery
from ems_gym.report.contract import describe_equipment, describe_known_prices, describe_power_limits, describe_tariff
from ems_gym.results.annual import CALENDAR_YEAR_DAYS, lacks_seasons
from ems_gym.results.investment import TYPICAL_FADE, TYPICAL_PRICE_CHANGE, TYPICAL_STANDBY_KW
from ems_gym.results.sizes import Row, Sizing, featured_size
from ems_gym.support.clock import format_step, step_seconds

_DEPENDENT_SHARE = 0.8
"""The share of a saving below which it must fall without a feature for the answer to name that feature."""
_LEAST_NOTABLE_SAVING = 5.0
"""The yearly saving, in currency units, below which the answer does not say what it depends on."""
_NOTABLE_IMPORT_RISE = 1.25
"""The factor by which a battery must raise the energy bought for the page to explain why."""
_WITHOUT_FEATURE = {
    "saving_without_battery_export": "If the battery may not export",
    "plain_saving": "With plain self-consumption alone",
}
"""The wording of the condition under which each of the two lesser savings applies."""
_SENSITIVITY_LABELS = {
    "as given": "nothing changes",
    "typical fade": f"it loses {100 * TYPICAL_FADE:g} % of its capacity a year",
    "typical standby": f"its electronics always draw {1000 * TYPICAL_STANDBY_KW:g} W",
    "rising prices": f"prices rise {100 * TYPICAL_PRICE_CHANGE:g} % a year",
    "falling prices": f"prices fall {100 * TYPICAL_PRICE_CHANGE:g} % a year",
}
"""The wording of each case of the sensitivity table."""
_CONTROL_LABELS = {"rule": "plain", "timer": "timer", "sdp": "smart"}
"""The label that the sizing tables show for each policy: "timer" for the timer, and "smart" for SDP."""


def _format_rounded_money(value: float) -> str:
    """Format money as a whole number, or with two decimals if the amount is non-zero and its magnitude is below 20."""
    return f"{round(value):,}" if abs(value) >= 20 or not round(value, 2) else f"{value:.2f}"


def _format_with_currency(result: Sizing, value: float) -> str:
    """Format money for a sentence of the sizing report: rounded, and followed by the currency if that is known."""
    return f"{_format_rounded_money(value)} {result.currency}".rstrip()


def _format_percent(share: float | None) -> str:
    """Format a fraction as a whole percentage, or ``None`` as a dash."""
    return "-" if share is None else f"{100 * share:.0f} %"


def _format_payback(years: float | None) -> str:
    """Format a payback time in years, as "never" for ``None`` and as "over 100 years" beyond that."""
    if years is None:
        return "never"
    return "over 100 years" if years > 100 else f"{years:.1f} years"


def _format_lifetime(result: Sizing) -> str:
    """Return the battery's assumed lifetime as text, such as "15 years"."""
    return "1 year" if result.costs.years == 1 else f"{result.costs.years} years"


def featured_row(result: Sizing) -> Row:
    """Return the row of the battery size that the answer speaks of."""
    summary = result.summary()
    return featured_size(summary["sizes"], summary["best"])


def answer(result: Sizing) -> str:
    """Return the sizing report's headline sentence: which battery pays best, and what that saving depends on."""
    sentence = _recommendation_clause(result, result.summary()["best"], featured_row(result))
    if reasons := [doubt.undermines for doubt in result.doubts if doubt.undermines]:
        return f"Do not rely on this answer or its figures, because {' and '.join(dict.fromkeys(reasons))}."
    if lacks_seasons(result.days):
        return f"Judging by only {result.days} of {CALENDAR_YEAR_DAYS} days, {sentence}."
    return f"{sentence[0].upper()}{sentence[1:]}."


def _recommendation_clause(result: Sizing, best: Row | None, row: Row) -> str:
    """Return the clause that says which battery size and tariff pay best, or that none pays, without a full stop."""
    has_several_tariffs, battery = len(result.settings) > 1, f"{row['capacity_kwh']:g} kWh"
    saves = f"would save about {_format_with_currency(result, row['yearly_saving'])} a year"
    on_tariff = f" on the tariff “{row['tariff']}”" if has_several_tariffs else ""
    if has_several_tariffs and best and not best["capacity_kwh"]:
        bill = _format_with_currency(result, row["yearly_bill"] + row["yearly_saving"])
        return f"the cheapest choice is the tariff “{row['tariff']}” with no battery, at about {bill} a year: " + (
            f"no battery on it repays its cost within {_format_lifetime(result)}"
        )
    if round(row["yearly_saving"], 2) <= 0:
        return f"none of these batteries pays{on_tariff}: even the best would save nothing"
    if best is None:
        saves += _condition(result, row)
        return f"a battery of {battery}{on_tariff} {saves}, and whether that pays depends on its cost"
    costs = f"costs {_format_with_currency(result, row['cost'])}"
    if not best["capacity_kwh"]:
        counted = {"interest": result.costs.discount > 0, "fade": result.costs.fade, "upkeep": result.costs.upkeep}
        names = [
            name
            for name, applies in (counted | {"the fall in prices": result.costs.price_growth < 0}).items()
            if applies
        ]
        seems_to_pay = names and row["yearly_saving"] * result.costs.years >= row["cost"]
        interest = f" once {' and '.join(names)} {'is' if len(names) == 1 else 'are'} counted" if seems_to_pay else ""
        verdict = f"none of these batteries pays within {_format_lifetime(result)}{interest}"
        return f"{verdict}: the nearest, of {battery}, {costs} and {saves}{_condition(result, row)}"
    verdict = "is the cheapest choice" if has_several_tariffs else "pays best"
    return (
        f"a battery of {battery}{on_tariff} {verdict}: it {costs}, {saves}, "
        f"and pays back in {_format_payback(row['payback_years'])}{_condition(result, row)}"
    )


def _depends_on(row: Row, lesser_saving: str) -> bool:
    """Return whether a size's saving is worth mentioning, and one of its two lesser savings is much lower."""
    saving = row["yearly_saving"]
    return (
        row[lesser_saving] is not None
        and saving >= _LEAST_NOTABLE_SAVING
        and row[lesser_saving] < _DEPENDENT_SHARE * saving
    )


def _condition(result: Sizing, row: Row) -> str:
    """Return a clause, from its comma, that says what much of a saving depends on, or an empty string."""

    def otherwise(key: str) -> str:
        """Return what the same battery saves or loses in a year in the case of one of the lesser savings."""
        return (
            f"it {'loses' if round(row[key], 2) < 0 else 'saves'} {_format_with_currency(result, abs(row[key]))} a year"
        )

    control = "a timer charges it in the cheap hours" if row["policy"] == "timer" else "it has smart control"
    if _depends_on(row, "saving_without_battery_export"):
        export = "your contract lets the battery export to the grid"
        return f", but only if {export} and {control} (without export {otherwise('saving_without_battery_export')})"
    if _depends_on(row, "plain_saving"):
        return f", but only if {control} (with plain self-consumption {otherwise('plain_saving')})"
    return ""


def _fallback_choices(result: Sizing, row: Row) -> Iterator[str]:
    """Yield which size pays best without each feature on which much of the recommended battery's saving depends."""
    summary = result.summary()
    if not (summary["best"] and summary["best"]["capacity_kwh"]):
        return
    for key, condition in _WITHOUT_FEATURE.items():
        savings = {size["capacity_kwh"]: size[key] for size in summary["sizes"] if size["tariff"] == row["tariff"]}
        if None not in savings.values() and _depends_on(row, key):
            returns = {kwh: result.costs.returns(kwh, savings) for kwh in savings}
            kwh = max(returns, key=lambda size: returns[size]["npv"])
            best = (
                f"{kwh:g} kWh pays best: it saves {_format_with_currency(result, savings[kwh])} a year, and pays back "
                f"in {_format_payback(returns[kwh]['payback_years'])}"
            )
            yield f"{condition}, {best if returns[kwh]['npv'] > 0 else 'none of these batteries pays'}."


def caveats(result: Sizing) -> list[str]:
    """Return the remarks beside the answer: doubts, the break-even cost, what pays under other terms, and the like."""
    summary, row, lines = result.summary(), featured_row(result), [doubt.text for doubt in result.doubts]
    if not any(doubt.undermines for doubt in result.doubts):
        lines += [*_investment_remarks(result, row), *_fallback_choices(result, row)]
        before = next(one for one in summary["without_battery"] if one["tariff"] == row["tariff"])
        if row["import_kwh"] > _NOTABLE_IMPORT_RISE * before["import_kwh"]:
            lines.append("This battery trades with the grid, so you buy more electricity than now, and sell more.")
    if len(result.settings) > 1:
        lines.append("Each saving is relative to no battery on that tariff. To choose a tariff, compare the bills.")
    if result.panels:
        lines.append(f"{result.panels} Their cost is not counted, and the savings are the battery's alone.")
    return lines


def _investment_remarks(result: Sizing, row: Row) -> Iterator[str]:
    """Yield remarks on the break-even cost of the size that the answer speaks of, and on whether to try other sizes."""
    summary, limit = result.summary(), _format_with_currency(result, row["break_even_cost"])
    capacities, best = sorted({size["capacity_kwh"] for size in summary["sizes"]}), summary["best"]
    if best and not best["capacity_kwh"]:
        yield f"The rest of this page describes {_name_battery(result, row)}, which comes nearest to paying."
    if row["break_even_cost"] > 0:
        battery = _name_battery(result, row)
        yield f"Over {_format_lifetime(result)}, {battery} pays if it costs less than {limit}, installed."
    if best is None:
        yield "No cost was given. For payback, add --fixed-cost and --cost-per-kwh."
    elif len(capacities) > 1 and best["capacity_kwh"] in (capacities[0], capacities[-1]):
        extreme, beyond = ("smallest", "smaller") if best["capacity_kwh"] == capacities[0] else ("largest", "larger")
        yield f"{best['capacity_kwh']:g} kWh is the {extreme} size that was tried, so a {beyond} one may do better."


def _name_battery(result: Sizing, row: Row) -> str:
    """Return a phrase for one battery size, with its tariff if there are several."""
    return f"the {row['capacity_kwh']:g} kWh battery" + (f" on “{row['tariff']}”" if len(result.settings) > 1 else "")


def sizing_tables(result: Sizing) -> list[dict[str, Any]]:
    """Return the sizing report's tables, one per tariff, each as a dict of ``title``, ``headings`` and ``rows``.

    With several tariffs or new panels, a table that compares the yearly bills side by side comes first.
    """
    summary, all_tables = result.summary(), []
    sizes = {name: [row for row in summary["sizes"] if row["tariff"] == name] for name in result.settings}
    no_battery = {row["tariff"]: row for row in summary["without_battery"]}
    in_currency = f", in {result.currency}" if result.currency else ""
    if len(sizes) > 1 or result.panels:
        rows = [["no battery", *(_format_rounded_money(row["yearly_bill"]) for row in no_battery.values())]]
        if result.panels:
            present = (_format_rounded_money(row["yearly_bill_with_present_panels"]) for row in no_battery.values())
            rows = [["no new panels, no battery", *present], ["new panels, no battery", *rows[0][1:]]]
        for same_size in zip(*sizes.values(), strict=True):
            rows.append(
                [
                    f"{same_size[0]['capacity_kwh']:g} kWh",
                    *(_format_rounded_money(row["yearly_bill"]) for row in same_size),
                ]
            )
        all_tables.append({"title": f"The bill for a year{in_currency}", "headings": ("", *sizes), "rows": rows})
    for name, tariff_rows in sizes.items():
        cells = [_size_row(result, row) for row in tariff_rows]
        no_battery_cells = {"battery": "none", "bill a year": _format_rounded_money(no_battery[name]["yearly_bill"])}
        no_battery_cells["self-sufficiency"] = _format_percent(no_battery[name]["self_sufficiency"])
        rows = [[row_cells.get(heading, "") for heading in cells[0]] for row_cells in [no_battery_cells, *cells]]
        title = f"Each size on “{name}”{in_currency}" if len(sizes) > 1 else f"Each size{in_currency}"
        all_tables.append({"title": title, "headings": tuple(cells[0]), "rows": rows})
    return all_tables


def featured_tables(result: Sizing) -> dict[str, dict[str, Any]]:
    """Return the tables on the size that the answer speaks of: its saving's sources, its energy, and its risks."""
    summary, row = result.summary(), featured_row(result)
    before = next(one for one in summary["without_battery"] if one["tariff"] == row["tariff"])
    battery, in_currency = (
        _name_battery(result, row),
        f", in {result.currency}" if result.currency else "",
    )
    ways = {
        "Plain self-consumption: it stores spare solar power and covers your use": row["plain_saving"],
        "The best control, if the battery may not export to the grid": row["saving_without_battery_export"],
        "The best control, as in the answer above": row["yearly_saving"],
    }
    energy = {
        "used": (before["consumption_kwh"],) * 2,
        "produced": (before["production_kwh"],) * 2,
        "bought": (before["import_kwh"], row["import_kwh"]),
        "sold": (before["export_kwh"], row["export_kwh"]),
    }
    columns = {"saves in year 1": "yearly_saving", "break-even price": "break_even_cost"}
    columns |= {"net gain": "npv"} if result.costs.are_given else {}
    return {
        "sources": {
            "title": f"Where the saving of {battery} comes from{in_currency}",
            "headings": ("how it is run", "saves a year"),
            "rows": [[way, _format_rounded_money(saving)] for way, saving in ways.items() if saving is not None],
        },
        "energy": {
            "title": "Electricity in a year, in kWh, to compare with your bill",
            "headings": ("", "no battery", f"with {row['capacity_kwh']:g} kWh"),
            "rows": [[name, *(f"{kwh:,.0f}" for kwh in values)] for name, values in energy.items()],
        },
        "sensitivity": {
            "title": f"What if things go differently for {battery}{in_currency}",
            "headings": ("if instead", *columns),
            "rows": [
                [_SENSITIVITY_LABELS[case["case"]], *(_format_rounded_money(case[key]) for key in columns.values())]
                for case in summary["featured"]["sensitivity"]
                if case["case"] == "as given" or case["npv"] != row["npv"]
            ],
        },
    }


def _size_row(result: Sizing, row: Row) -> dict[str, str]:
    """Return one battery size's row of the sizing table, as formatted text keyed by column heading."""
    investment = {
        "payback": _format_payback(row["payback_years"]),
        "net gain": _format_rounded_money(row["npv"]),
        "cost": _format_rounded_money(row["cost"]),
    }
    return {
        "battery": f"{row['capacity_kwh']:g} kWh",
        "saves a year": _format_rounded_money(row["yearly_saving"]),
        **(investment if result.costs.are_given else {}),
        "break-even price": _format_rounded_money(row["break_even_cost"]),
        "bill a year": _format_rounded_money(row["yearly_bill"]),
        "cycles": f"{row['cycles']:.0f}",
        "self-sufficiency": _format_percent(row["self_sufficiency"]),
        "control": _CONTROL_LABELS[row["policy"]],
    }


def column_glossary(result: Sizing) -> list[tuple[str, str]]:
    """Return the (term, definition) pairs that explain the columns of the sizing tables."""
    investment = [
        ("Payback", "The time until the savings, less any upkeep, add up to the cost, with no interest."),
        (
            "Net gain",
            f"The savings of {_format_lifetime(result)} less the cost and any upkeep, in today's money at "
            f"{100 * result.costs.discount:g} % "
            "interest a year; also called net present value. A battery pays if this is above 0.",
        ),
    ]
    return [
        *(investment if result.costs.are_given else []),
        (
            "Break-even price",
            f"The installed price at which the battery just pays for itself in {_format_lifetime(result)}.",
        ),
        ("Cycles", "How many times in a year the battery discharges its full capacity."),
        ("Self-sufficiency", "How much less electricity you buy than you use, as a share of what you use."),
        (
            "Control",
            "The better of two ways to run the battery. A timer stores spare solar power, covers your use, and fills "
            "up in the cheapest hours where that pays. Smart control learns your habits and plans by the prices, which "
            "not every product can do.",
        ),
    ]


def assumptions(result: Sizing) -> list[tuple[str, str]]:
    """Return (heading, text) pairs that state a sizing result's assumptions on data, battery, cost, prices, control."""
    settings, costs, rows = next(iter(result.settings.values())), result.costs, result.summary()["sizes"]
    step = format_step(step_seconds(settings.step))
    scaled = (
        ""
        if result.days == CALENDAR_YEAR_DAYS
        else " They are scaled to one year, in which each date and month counts once."
    )
    powers = {
        describe_power_limits(Battery(row["capacity_kwh"], row["max_charge_kw"], row["max_discharge_kw"])): row[
            "capacity_kwh"
        ]
        for row in rows
    }
    if all(row["max_charge_kw"] == row["max_discharge_kw"] == row["capacity_kwh"] / 2 for row in rows):
        power = "It can fill or empty in two hours."
    else:
        power = " ".join(
            f"It {phrase}." if len(powers) == 1 else f"At {kwh:g} kWh, it {phrase}." for phrase, kwh in powers.items()
        )
    price = (
        f"{_format_with_currency(result, costs.fixed_cost)}, "
        f"plus {_format_with_currency(result, costs.cost_per_kwh)} for each kWh of its size"
    )
    growth = (
        f"their prices to {'rise' if costs.price_growth > 0 else 'fall'} by {100 * abs(costs.price_growth):g} % a year"
    )
    future_prices = growth if costs.price_growth else "so are their prices"
    ageing = f"loses {100 * costs.fade:g} % of its capacity each year" if costs.fade else "never ages"
    upkeep = (
        f"costs {_format_with_currency(result, costs.upkeep)} a year in upkeep" if costs.upkeep else "needs no upkeep"
    )
    within_step = (
        "Before each step, the control sets limits within which the battery follows every reading."
        if settings.control == "band"
        else "Changes within a step are not modelled."
    )
    return [
        (
            "Your data",
            f"{result.site}: {result.days} days from {result.start}, in steps of {step}.{scaled} {within_step} "
            f"Future years are taken to be the same, and {future_prices}.",
        ),
        (
            "The battery",
            " ".join(
                [f"It follows your meter as your use changes, and {ageing}.", power, *describe_equipment(settings)]
            ),
        ),
        *(
            [("Its cost", f"{price}. It lasts {_format_lifetime(result)}, {upkeep}, and is then worth nothing.")]
            if costs.are_given
            else []
        ),
        *(
            (
                f"Prices on “{name}”" if len(result.settings) > 1 else "Prices",
                " ".join(describe_tariff(tariff_settings.tariff)),
            )
            for name, tariff_settings in result.settings.items()
        ),
        ("What the control knows", f"{describe_known_prices(settings)} Your future use and the weather are not."),
        *([] if result.currency else [("Money", "All amounts are in the currency of your prices.")]),
        (
            "kWh and kW",
            "A kilowatt-hour (kWh) is the unit of electricity on your bill. A kilowatt (kW) is one kWh per hour.",
        ),
    ]
