"""The sentences and table rows that present a comparison or a study, in the terminal and in HTML."""

import math
import re
from typing import Any

from ems_gym.billing.tariff import has_monthly_charges
from ems_gym.report.contract import (
    describe_equipment,
    describe_known_prices,
    describe_peak_charge,
    describe_power_limits,
    describe_tariff,
)
from ems_gym.results.across_sites import MIN_SCORE_LEAD
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study
from ems_gym.support.clock import format_step, step_seconds

HEADINGS = ("policy", "bill", "stored", "saving", "%", "score", "95 % interval", "seconds")
"""The column headings of the table that ranks the policies on one site."""
SCORE_HEADINGS = ("policy", "mean score", "95 % interval", "IQM", "95 % interval", "worst")
"""The column headings of a policy's name and its scores across several sites."""
STUDY_HEADINGS = (*SCORE_HEADINGS, "mean rank", "wins", "failures")
"""The column headings of the table that ranks the policies across several sites."""
SCORE_EXPLANATION = "A score of 0 is no battery, and 1 is perfect foresight."
"""The report's sentence that explains the score's scale, from 0 (no battery) to 1 (perfect foresight)."""
STUDY_EXPLANATION = (
    "IQM is the interquartile mean: the mean of the middle half of all runs. "
    "Intervals show the range to expect on similar sites and days."
)
"""The report's sentences that explain the interquartile mean and the confidence intervals across sites."""
SETTLEMENT_EXPLANATION = (
    "Stored is the value of the change in the battery's stored energy from start to end. "
    "The saving is the bill with no battery, minus the policy's bill, plus the stored value."
)
"""The report's sentences that explain the "stored" column (the settlement of stored energy) and the saving."""


_POLICY_DESCRIPTIONS = {
    "rule": "Self-consumption: stores a surplus and covers a shortfall, whatever the price.",
    "timer": "Charges in the cheapest hours where that pays, and otherwise does self-consumption.",
    "mpc": "Model predictive control: plans a day ahead on one forecast, and replans regularly.",
    "pha": "The progressive hedging algorithm: minimises the mean cost over many scenarios.",
    "vppha": "Variance-penalised progressive hedging: plans on many scenarios, and prefers what suits them all.",
    "sdp": "Stochastic dynamic programming: weighs the value of stored energy against the next step's cost.",
    "agent": "A controller that was learned from past days.",
}
"""The one-line description of each built-in kind of policy, for the report's glossary."""


def to_single_line(text: str) -> str:
    """Replace each control character and line break in a string with a space."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def format_number(value: float | None, format_spec: str) -> str:
    """Format a number with the given format specification, or return a dash for ``None`` and NaN."""
    return "-" if value is None or math.isnan(value) else format(value, format_spec)


def _format_duration(result: Comparison) -> str:
    """Return the length of a comparison's episode as text, such as "1 day" or "30 days"."""
    return "1 day" if result.days == 1 else f"{result.days} days"


def episode_line(result: Comparison) -> str:
    """Return one line that states a comparison's site, dates, step, battery capacity, kind of control and seeds."""
    settings, seeds = result.settings, len(result.seeds)
    parts = [
        f"{_format_duration(result)} from {result.start}",
        f"{format_step(step_seconds(settings.step))} steps",
        f"{settings.battery.capacity_kwh:g} kWh",
        *([f"money in {result.currency}"] if result.currency else []),
        "band control" if settings.control == "band" else settings.information,
        f"{settings.prices} prices",
        f"mean of {seeds} seeds" if seeds > 1 else f"seed {result.seeds[0]}",
    ]
    return f"{result.site}: {', '.join(parts)}"


def advice_for_owners(result: Comparison) -> str:
    """Return advice that points a battery owner to ``ems-gym size``, since a comparison ignores the battery's cost.

    For a fixed power under decision-hazard, the advice adds that a real inverter usually saves more.
    """
    advice = "To see which battery pays, over a year and with its cost, run `ems-gym size`."
    if result.settings.information == "hazard-decision" or result.settings.control == "band":
        return advice
    step = format_step(step_seconds(result.settings.step))
    return (
        f"This battery acts on a reading that is {step} old. A real inverter follows the meter, and usually saves "
        f"more: add --control band. {advice}"
    )


def describe_setup(result: Comparison) -> list[tuple[str, str]]:
    """Return (heading, description) pairs for the battery and the tariff of a comparison."""
    battery = result.settings.battery
    size = (
        f"It holds {battery.capacity_kwh:g} kWh, starts with {battery.start_kwh:g}, {describe_power_limits(battery)}."
    )
    return [
        ("The battery", " ".join([size, *describe_equipment(result.settings)])),
        ("The tariff", " ".join(describe_tariff(result.settings.tariff))),
    ]


def glossary(result: Comparison) -> list[tuple[str, str]]:
    """Return the (term, definition) pairs of a site report's glossary, including the built-in policies compared."""
    settings = result.settings
    known = "before" if settings.information == "decision-hazard" else "after"
    kinds = dict.fromkeys(name.partition(":")[0].lower() for name in result.ranking)
    return [
        ("policy", "A controller: a way to choose the battery's power at each step."),
        *((kind, _POLICY_DESCRIPTIONS[kind]) for kind in kinds if kind in _POLICY_DESCRIPTIONS),
        ("foresight", "The best plan if all load, PV and prices were known in advance. Nobody can do better."),
        ("score", "The share of the perfect-foresight saving that a policy achieves."),
        ("95 % interval", "Where the score might lie on other days like these."),
        ("band control", "Before each step, the policy sets limits. Within them, the inverter follows the meter.")
        if settings.control == "band"
        else (settings.information, f"Each step's power is chosen {known} that step's load and PV are measured."),
        (f"{settings.prices} prices", describe_known_prices(settings)),
        ("load, PV", "What the building uses, and what its solar panels produce."),
        ("seed", "The number that fixes a policy's random draws."),
    ]


def format_money(amount: float) -> str:
    """Format money with two decimals and thousands separators, and never as -0.00."""
    return f"{round(amount, 2) + 0.0:,.2f}"


def _format_money_with_currency(result: Comparison, value: float) -> str:
    """Format money with two decimals for use in a sentence, followed by the currency if that is known."""
    return f"{format_money(value)} {result.currency}".rstrip()


def answer(result: Comparison) -> str:
    """Return a comparison's headline sentence: how much the battery would have saved, and under which policy."""
    best, battery = result.ranking[0], f"A {result.settings.battery.capacity_kwh:g} kWh battery"
    row = result.summary()["controllers"][best]
    days = _format_duration(result)
    if row["error"]:
        return "Every policy failed."
    if not result.can_save:
        return f"{battery} could have saved nothing in {days}, even with perfect foresight."
    if round(row["saving"], 2) < 0:
        loss = _format_money_with_currency(result, -row["saving"])
        return f"{battery} would have saved nothing in {days}: the best controller, {best}, loses {loss}."
    share = "" if row["saving_percent"] is None else f" ({row['saving_percent']:.0f} % of the bill)"
    return (
        f"{battery} would have saved {_format_money_with_currency(result, row['saving'])}{share} in {days}, "
        f"controlled by {best}."
    )


def study_headline(study: Study) -> str:
    """Return a multi-site study's headline: which policy has the best mean score, and whether its lead is clear."""
    scored = sum(1 for comparison in study.comparisons.values() if comparison.can_save)
    table, pairs = study.table.dropna(subset="score"), study.differences
    if not scored:
        return "No site had anything to save."
    if table.empty:
        return "Every policy failed on some site, so none has a mean score."
    best, sites = table.index[0], "1 site" if scored == 1 else f"{scored} sites"
    mean = f"with a mean score of {table['score'].iloc[0]:.3f}"
    others = pairs[pairs["first"] == best]
    tied, indistinct = (
        others["second"][others["difference"] < MIN_SCORE_LEAD],
        others["second"][~others["distinct"].astype(bool)],
    )
    if len(table) == 1:
        sentence = f"Only {best} finished on every site, {mean} over {sites}."
    elif len(tied):
        sentence = f"{' and '.join([best, *tied])} tie over {sites}, {mean}."
    elif len(indistinct):
        sentence = f"{best} leads over {sites}, {mean}, but cannot be told apart from {' or '.join(indistinct)}."
    else:
        sentence = f"{best} leads over {sites}, {mean}; it is first on {table['wins'].iloc[0]}."
    if left_out := len(study.comparisons) - scored:
        sentence += f" That leaves out {left_out} with nothing to save."
    return sentence


def rows(result: Comparison) -> list[list[str]]:
    """Return the text cells of one site's ranking table, with one row per policy, best first.

    The columns are `HEADINGS`.
    """
    cells, policy_rows = [], result.summary()["controllers"]
    for name in result.ranking:
        row = policy_rows[name]
        amounts = (
            ["failed", "-", "-"]
            if row["error"]
            else [format_money(row[key]) for key in ("bill", "settlement", "saving")]
        )
        share = format_number(row["saving_percent"], ".1f")
        cells.append(
            [name, *amounts, share, format_number(row["score"], ".3f"), format_interval(row), f"{row['seconds']:.1f}"]
        )
    return cells


def reference_rows(result: Comparison) -> list[list[str]]:
    """Return the ranking table's two reference rows: perfect foresight (score 1) and no battery (score 0)."""
    best = (result.bound, result.bound - result.settled_bound, result.no_battery_bill - result.settled_bound)
    top_score, bottom_score = ("1", "0") if result.can_save else ("-", "-")
    return [
        ["foresight", *map(format_money, best), "", top_score],
        ["no battery", format_money(result.no_battery_bill), "", "", "", bottom_score],
    ]


def _itemised_bills(result: Comparison) -> list[tuple[str, dict[str, Any]]]:
    """Return (name, itemised bill) pairs for no battery, each policy that finished, and the perfect-foresight plan."""
    summary = result.summary()
    finished = [
        (name, summary["controllers"][name]) for name in result.ranking if not summary["controllers"][name]["error"]
    ]
    return [("no battery", summary["no_battery"]), *finished, ("foresight", summary["plan"])]


def _bill_columns(result: Comparison, row: dict[str, Any]) -> dict[str, float]:
    """Return the parts that add up to an itemised bill, by heading. Energy is at each step's own prices."""
    details, tariff = row.get("energy_details", {}), result.settings.tariff
    netted = "netting and tiers" if tariff and tariff.tiers else "netting"
    return {
        "energy": row["energy_bill"] - sum(details.values()),
        **{netted if name == "netting" else name: amount for name, amount in details.items()},
        "peaks": row["peak_bill"],
        "fixed": row["fixed_bill"],
        **({"minimum": row["minimum_bill"]} if tariff and tariff.monthly_minimum else {}),
    }


def bill_breakdown_headings(result: Comparison) -> tuple[str, ...]:
    """Return the column headings of the table that splits each bill into its parts."""
    return ("bill of", *_bill_columns(result, result.summary()["no_battery"]), "in all")


def bill_breakdown_rows(result: Comparison) -> list[list[str]]:
    """Return table rows that split each bill into its parts, or none for a tariff that has only prices."""
    if not has_monthly_charges(result.settings.tariff):
        return []
    parts = [(name, _bill_columns(result, row).values()) for name, row in _itemised_bills(result)]
    return [[name, *map(format_money, amounts), format_money(sum(amounts))] for name, amounts in parts]


def peak_tables(result: Comparison) -> list[dict[str, Any]]:
    """Return one table per billed peak charge, with each month's peak in kW and its fee under each policy.

    Each table is a dict of ``title``, ``headings`` and ``rows``.
    """
    tariff, bills, tables = result.settings.tariff, _itemised_bills(result), []
    for index, charge in enumerate(tariff.peaks if tariff else ()):
        columns = [[peak for peak in row["peaks"] if peak["charge"] == index] for _, row in bills]
        cells = [
            [
                month[0]["month"] + (" (part)" if month[0]["share"] < 1 else ""),
                *(f"{peak['peak_kw']:,.2f} kW ({format_money(peak['fee'])})" for peak in month),
            ]
            for month in zip(*columns, strict=True)
        ]
        if cells:
            headings = ["month", *(name for name, _ in bills)]
            tables.append(
                {
                    "title": f"The charge is {describe_peak_charge(charge, result.currency)}",
                    "headings": headings,
                    "rows": cells,
                }
            )
    return tables


def format_interval(row: dict[str, Any], metric: str = "score") -> str:
    """Format the confidence interval of a metric in a result row as "low to high", or a dash if there is none."""
    return "-" if row.get(f"{metric}_low") is None else f"{row[f'{metric}_low']:.3f} to {row[f'{metric}_high']:.3f}"


def study_rows(study: Study) -> list[list[str]]:
    """Return the text cells of the table that ranks policies across sites, with one row per policy.

    The columns are `STUDY_HEADINGS`.
    """
    return [
        [
            name,
            format_number(row["score"], ".3f"),
            format_interval(row),
            format_number(row.get("iqm"), ".3f"),
            format_interval(row, "iqm"),
            format_number(row["worst_score"], ".3f"),
            format_number(row["mean_rank"], ".1f"),
            str(row["wins"]),
            str(row["failures"]),
        ]
        for name, row in study.summary()["ranking"].items()
    ]


def verdicts(result: Comparison) -> list[str]:
    """Return sentences on what one site's confidence intervals cover and which policies cannot be told apart."""
    if not result.can_save:
        return []
    summary = result.summary()
    return [summary["intervals"], *_describe_significance(summary["differences"])]


def study_verdicts(study: Study) -> list[str]:
    """Return sentences that explain a multi-site study's statistics and say which policies cannot be told apart."""
    return [
        f"{STUDY_EXPLANATION} They need at least two sites.",
        *_describe_significance(study.summary()["differences"]),
    ]


def _describe_significance(pairs: list[dict[str, Any]]) -> list[str]:
    """Return a sentence for each pair of policies whose scores do not differ significantly, or one that says all do."""
    pairs = [pair for pair in pairs if pair["low"] is not None]
    if pairs and all(pair["distinct"] for pair in pairs):
        return ["Every pair differs by more than its 95 % interval."]
    return [
        f"{pair['first']} and {pair['second']} cannot be told apart: "
        f"{pair['difference']:+.3f} ({pair['low']:+.3f} to {pair['high']:+.3f})."
        for pair in pairs
        if not pair["distinct"]
    ]


def comparison_warnings(result: Comparison) -> list[str]:
    """Return one comparison's warnings: failures, notes, unconverged plans, exceeded import limits, a loose bound."""
    summary = result.summary()
    lines = summary["notes"]
    for name, row in summary["controllers"].items():
        if row["error"]:
            lines.append(f"{name} failed with {row['error']}")
        lines += [f"{name}: {note}" for note in row["notes"]]
        if row["unconverged"]:
            lines.append(f"{name}: {row['unconverged']} plans did not converge.")
        if row["excess_kwh"]:
            lines.append(f"{name}: the load exceeded the import limit by {row['excess_kwh']:,.1f} kWh in all.")
    plan_bill = summary["bound_plan_bill"]
    if plan_bill - result.bound > 0.005:
        lines.append(
            "Some prices or rules make the bill non-convex, so the bound may be out of reach: it is "
            f"{result.bound:,.2f}, and the best plan that was found is billed {plan_bill:,.2f}."
        )
    return lines


def study_warnings(study: Study) -> list[str]:
    """Return the warnings of all sites in a study, each prefixed by its site, or stated once if every site has it."""
    sites: dict[str, list[str]] = {}
    for comparison in study.comparisons.values():
        for line in comparison_warnings(comparison):
            sites.setdefault(line, []).append(comparison.site)
    lines = []
    for line, site_names in sites.items():
        everywhere = len(site_names) == len(study.comparisons) > 1
        lines += [f"On every site: {line}"] if everywhere else [f"{site}: {line}" for site in site_names]
    return lines
