"""What a result says in plain words, for both the terminal and the page."""

import math
import re
from typing import Any

from ems_gym.billing.tariff import has_charges
from ems_gym.report.contract import equipment_words, known_prices_words, peak_words, power_words, tariff_words
from ems_gym.results.across_sites import LEAST_LEAD
from ems_gym.results.comparison import Comparison
from ems_gym.results.study import Study
from ems_gym.support.clock import step_seconds, step_text

HEADINGS = ("policy", "bill", "stored", "saving", "%", "score", "95 % interval", "seconds")
PART_HEADINGS = ("bill of", "energy", "peaks", "fixed", "in all")
STUDY_HEADINGS = (
    "policy",
    "mean score",
    "95 % interval",
    "IQM",
    "95 % interval",
    "worst",
    "mean rank",
    "wins",
    "failures",
)
SCORE_TERMS = "A score of 0 is no battery, and 1 is perfect foresight."
STUDY_TERMS = (
    "IQM is the interquartile mean: that of the middle half of all runs. "
    "Intervals are for other sites like these, on days like theirs."
)
STORED = (
    "Stored is what the energy left in the battery is worth, less the energy at the start. "
    "The saving is the bill with no battery, less the bill, plus that."
)


_POLICY_TERMS = {
    "rule": "Stores the last surplus and covers the last shortfall, whatever the price.",
    "timer": "Charges in the cheapest hours where that pays, and otherwise covers the last shortfall.",
    "mpc": "Model predictive control: plans a day on one forecast, and soon plans again.",
    "pha": "The progressive hedging algorithm: plans for the least mean cost over many possible days.",
    "vppha": "Variance-penalised progressive hedging: plans on many possible days, and prefers what suits them all.",
    "sdp": "Stochastic dynamic programming: weighs what stored energy is worth against the coming step.",
    "agent": "A controller that was learned from past days.",
}


def on_one_line(text: str) -> str:
    """With a space for each control character and line break."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\u2028\u2029]", " ", text)


def number(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def _days(result: Comparison) -> str:
    return "1 day" if result.days == 1 else f"{result.days} days"


def episode_line(result: Comparison) -> str:
    settings, seeds = result.settings, len(result.seeds)
    parts = [
        f"{_days(result)} from {result.start}",
        f"{step_text(step_seconds(settings.step))} steps",
        f"{settings.battery.capacity_kwh:g} kWh",
        *([f"money in {result.currency}"] if result.currency else []),
        settings.information,
        f"{settings.prices} prices",
        f"mean of {seeds} seeds" if seeds > 1 else f"seed {result.seeds[0]}",
    ]
    return f"{result.site}: {', '.join(parts)}"


def for_owners(result: Comparison) -> str:
    """Why the saving is not yet an owner's answer."""
    where = "To see which battery pays, over a year and with its cost, run `ems-gym size`."
    if result.settings.information == "hazard-decision":
        return where
    step = step_text(step_seconds(result.settings.step))
    return (
        f"This battery acts on a reading that is {step} old. A real inverter follows the meter, and usually saves "
        f"more. {where}"
    )


def setup_lines(result: Comparison) -> list[tuple[str, str]]:
    battery = result.settings.battery
    size = f"It holds {battery.capacity_kwh:g} kWh, starts with {battery.start_kwh:g}, {power_words(battery)}."
    return [
        ("The battery", " ".join([size, *equipment_words(result.settings)])),
        ("The tariff", " ".join(tariff_words(result.settings.tariff))),
    ]


def glossary(result: Comparison) -> list[tuple[str, str]]:
    settings = result.settings
    known = "before" if settings.information == "decision-hazard" else "after"
    kinds = dict.fromkeys(name.partition(":")[0].lower() for name in result.ranking)
    return [
        ("policy", "A controller: a way to choose the battery's power at each step."),
        *((kind, _POLICY_TERMS[kind]) for kind in kinds if kind in _POLICY_TERMS),
        ("foresight", "The best plan if all load, sun and prices were known in advance. Nobody can do better."),
        ("score", "The share of foresight's saving that a policy gets."),
        ("95 % interval", "Where the score might lie on other days like these."),
        (settings.information, f"Each step's power is chosen {known} that step's load and sun are seen."),
        (f"{settings.prices} prices", known_prices_words(settings)),
        ("load, PV", "What the building uses, and what its solar panels produce."),
        ("seed", "The number that fixes a policy's random draws."),
    ]


def money(amount: float) -> str:
    """To the cent, and never as -0.00."""
    return f"{round(amount, 2) + 0.0:,.2f}"


def amount(result: Comparison, value: float) -> str:
    """Money within a sentence, with its currency if that is known."""
    return f"{money(value)} {result.currency}".rstrip()


def answer(result: Comparison) -> str:
    """What this battery would have saved, with which controller."""
    best, battery = result.ranking[0], f"A {result.settings.battery.capacity_kwh:g} kWh battery"
    row = result.summary()["controllers"][best]
    days = _days(result)
    if row["error"]:
        return "Every policy failed."
    if not result.can_save:
        return f"{battery} could have saved nothing in {days}, even with perfect foresight."
    if round(row["saving"], 2) < 0:
        loss = amount(result, -row["saving"])
        return f"{battery} would have saved nothing in {days}: the best controller, {best}, loses {loss}."
    share = "" if row["saving_percent"] is None else f" ({row['saving_percent']:.0f} % of the bill)"
    return f"{battery} would have saved {amount(result, row['saving'])}{share} in {days}, controlled by {best}."


def study_answer(study: Study) -> str:
    scored = sum(1 for one in study.comparisons.values() if one.can_save)
    table, pairs = study.table.dropna(subset="score"), study.differences
    if not scored:
        return "No site had anything to save."
    if table.empty:
        return "Every policy failed on some site, so none has a mean score."
    best, sites = table.index[0], "1 site" if scored == 1 else f"{scored} sites"
    mean = f"with a mean score of {table['score'].iloc[0]:.3f}"
    others = pairs[pairs["first"] == best]
    tied, close = (
        others["second"][others["difference"] < LEAST_LEAD],
        others["second"][~others["distinct"].astype(bool)],
    )
    if len(table) == 1:
        sentence = f"Only {best} finished on every site, {mean} over {sites}."
    elif len(tied):
        sentence = f"{' and '.join([best, *tied])} tie over {sites}, {mean}."
    elif len(close):
        sentence = f"{best} leads over {sites}, {mean}, but cannot be told apart from {' or '.join(close)}."
    else:
        sentence = f"{best} leads over {sites}, {mean}; it is first on {table['wins'].iloc[0]}."
    if left_out := len(study.comparisons) - scored:
        sentence += f" That leaves out {left_out} with nothing to save."
    return sentence


def rows(result: Comparison) -> list[list[str]]:
    """The cells under `HEADINGS`."""
    cells, figures = [], result.summary()["controllers"]
    for name in result.ranking:
        row = figures[name]
        amounts = (
            ["failed", "-", "-"] if row["error"] else [money(row[key]) for key in ("bill", "settlement", "saving")]
        )
        share = number(row["saving_percent"], ".1f")
        cells.append([name, *amounts, share, number(row["score"], ".3f"), interval(row), f"{row['seconds']:.1f}"])
    return cells


def end_rows(result: Comparison) -> list[list[str]]:
    """The same for the two ends of the score."""
    best = (result.bound, result.bound - result.settled_bound, result.no_battery_bill - result.settled_bound)
    one, zero = ("1", "0") if result.can_save else ("-", "-")
    return [["foresight", *map(money, best), "", one], ["no battery", money(result.no_battery_bill), "", "", "", zero]]


def _itemised(result: Comparison) -> list[tuple[str, dict[str, Any]]]:
    """The bill with no battery, that of each policy that finished, and that of the perfect-foresight plan."""
    summary = result.summary()
    own = [(name, summary["controllers"][name]) for name in result.ranking if not summary["controllers"][name]["error"]]
    return [("no battery", summary["no_battery"]), *own, ("foresight", summary["plan"])]


def part_rows(result: Comparison) -> list[list[str]]:
    """The cells under `PART_HEADINGS`. There are none if the bill is for energy alone."""
    if not has_charges(result.settings.tariff):
        return []
    parts = [
        (name, [row[key] for key in ("energy_bill", "peak_bill", "fixed_bill")]) for name, row in _itemised(result)
    ]
    return [[name, *map(money, own), money(sum(own))] for name, own in parts]


def peak_tables(result: Comparison) -> list[dict[str, Any]]:
    """For each peak charge that was billed: its ``title``, ``headings`` and a row for each month."""
    tariff, bills, tables = result.settings.tariff, _itemised(result), []
    for at, charge in enumerate(tariff.peaks if tariff else ()):
        columns = [[one for one in row["peaks"] if one["charge"] == at] for _, row in bills]
        cells = [
            [
                month[0]["month"] + (" (part)" if month[0]["share"] < 1 else ""),
                *(f"{one['peak_kw']:,.2f} kW ({money(one['fee'])})" for one in month),
            ]
            for month in zip(*columns, strict=True)
        ]
        if cells:
            headings = ["month", *(name for name, _ in bills)]
            tables.append(
                {"title": f"The charge is {peak_words(charge, result.currency)}", "headings": headings, "rows": cells}
            )
    return tables


def interval(row: dict[str, Any], of: str = "score") -> str:
    return "-" if row.get(f"{of}_low") is None else f"{row[f'{of}_low']:.3f} to {row[f'{of}_high']:.3f}"


def study_rows(study: Study) -> list[list[str]]:
    """The cells under `STUDY_HEADINGS`."""
    return [
        [
            name,
            number(row["score"], ".3f"),
            interval(row),
            number(row.get("iqm"), ".3f"),
            interval(row, "iqm"),
            number(row["worst_score"], ".3f"),
            number(row["mean_rank"], ".1f"),
            str(row["wins"]),
            str(row["failures"]),
        ]
        for name, row in study.summary()["ranking"].items()
    ]


def verdicts(result: Comparison) -> list[str]:
    """What the intervals cover, and which policies cannot be told apart."""
    if not result.can_save:
        return []
    summary = result.summary()
    return [summary["intervals"], *_alike(summary["differences"])]


def study_verdicts(study: Study) -> list[str]:
    return [f"{STUDY_TERMS} They need two sites.", *_alike(study.summary()["differences"])]


def _alike(pairs: list[dict[str, Any]]) -> list[str]:
    pairs = [pair for pair in pairs if pair["low"] is not None]
    if pairs and all(pair["distinct"] for pair in pairs):
        return ["Every pair differs by more than its 95 % interval."]
    return [
        f"{pair['first']} and {pair['second']} cannot be told apart: "
        f"{pair['difference']:+.3f} ({pair['low']:+.3f} to {pair['high']:+.3f})."
        for pair in pairs
        if not pair["distinct"]
    ]


def remarks(result: Comparison) -> list[str]:
    """Failures, notes and limits that bear on the figures."""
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
            "Some prices make the bill non-convex, so the bound may be out of reach: it is "
            f"{result.bound:,.2f}, and the best plan that was found is billed {plan_bill:,.2f}."
        )
    return lines


def study_remarks(study: Study) -> list[str]:
    """Those of each site. One that every site has is said once."""
    sites: dict[str, list[str]] = {}
    for one in study.comparisons.values():
        for line in remarks(one):
            sites.setdefault(line, []).append(one.site)
    lines = []
    for line, own in sites.items():
        everywhere = len(own) == len(study.comparisons) > 1
        lines += [f"On every site: {line}"] if everywhere else [f"{site}: {line}" for site in own]
    return lines
