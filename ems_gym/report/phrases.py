"""What a result says in plain words, for both the terminal and the page."""

import math

from ems_gym.data.clock import step_seconds, step_text
from ems_gym.evaluation.bootstrap import LEAST_DAYS
from ems_gym.evaluation.comparison import Comparison
from ems_gym.evaluation.study import Study


def number(value: float | None, form: str) -> str:
    return "-" if value is None or math.isnan(value) else format(value, form)


def episode_line(result: Comparison) -> str:
    settings, seeds = result.settings, len(result.seeds)
    parts = [
        f"{result.days} days from {result.start}",
        f"{step_text(step_seconds(settings.step))} steps",
        f"{settings.battery.capacity_kwh:g} kWh",
        settings.information,
        f"{settings.prices} prices",
        f"mean of {seeds} seeds" if seeds > 1 else f"seed {result.seeds[0]}",
    ]
    return f"{result.site}: {', '.join(parts)}"


def answer(result: Comparison) -> str:
    """What this battery would have saved, with which controller."""
    best, battery = result.ranking[0], f"A {result.settings.battery.capacity_kwh:g} kWh battery"
    row = result.summary()["controllers"][best]
    if row["error"]:
        return "Every policy failed."
    if row["score"] is None:
        return f"{battery} could have saved nothing in these {result.days} days, even with perfect foresight."
    saving = result.no_battery_bill - row["bill"]
    if row["score"] <= 0:
        return (
            f"{battery} would have saved nothing in {result.days} days: the best "
            f"controller, {best}, adds {abs(saving):,.2f} to the bill."
        )
    share = f" ({row['saving_percent']:.0f} % of the bill)" if result.no_battery_bill > 0 else ""
    return f"{battery} would have saved {saving:,.2f}{share} in {result.days} days, controlled by {best}."


def study_answer(study: Study) -> str:
    table = study.table.dropna()
    if table.empty:
        return "No policy has a score on every site."
    best, sites = table.iloc[0], len(study.comparisons)
    return (
        f"{table.index[0]} leads over {sites} sites, with a mean score of {best['score']:.3f}; "
        f"it is first on {best['wins']:.0f}."
    )


def rows(result: Comparison) -> list[list[str]]:
    """The ranking's cells: policy, bill, saving, score, interval, seconds."""
    cells, figures = [], result.summary()["controllers"]
    for name in result.ranking:
        row = figures[name]
        interval = "-" if row["score_low"] is None else f"{row['score_low']:.3f} to {row['score_high']:.3f}"
        bill = "failed" if row["error"] else f"{row['bill']:,.2f}"
        saving = "-" if row["saving_percent"] is None else f"{row['saving_percent']:.1f} %"
        cells.append([name, bill, saving, number(row["score"], ".3f"), interval, f"{row['seconds']:.1f}"])
    return cells


def study_rows(study: Study) -> list[list[str]]:
    """The cells of the ranking across sites: policy, mean score, worst score, mean rank, wins, failures."""
    forms = (".3f", ".3f", ".1f", ".0f", ".0f")
    return [[str(name), *map(number, row, forms)] for name, row in study.table.iterrows()]


def verdicts(result: Comparison) -> list[str]:
    """Which policies cannot be told apart."""
    pairs = [pair for pair in result.summary()["differences"] if pair["difference"] is not None]
    if not pairs:
        return []
    if result.days < LEAST_DAYS:
        return [f"With under {LEAST_DAYS} days, policies cannot be told apart."]
    alike = [
        f"{pair['first']} and {pair['second']} cannot be told apart: "
        f"{pair['difference']:+.3f} ({pair['low']:+.3f} to {pair['high']:+.3f})."
        for pair in pairs
        if not pair["distinct"]
    ]
    return alike or ["Every pair differs by more than its 95 % interval."]


def remarks(result: Comparison) -> list[str]:
    """Failures, notes and limits that bear on the figures."""
    lines, summary = [], result.summary()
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
            "Some prices make the bill non-convex: the bound is "
            f"{result.bound:,.2f}, and its plan is billed {plan_bill:,.2f}."
        )
    return lines
