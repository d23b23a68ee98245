"""Build the docs' tables and figure from the published results of the baselines."""

from collections.abc import Iterator, Sequence
from typing import Any

from baselines import LEARNED, MEAN_MPC_PLUS, MPC_PLUS, PHA_PLUS, POLICIES, VPPHA_PLUS, WITH_UNSEEN_SITES
from common import OUT, ROOT, publish
from score_against_time import draw_score_against_time

from ems_gym.report.leaderboard import effort_cells
from ems_gym.results.across_sites import across_sites, differences_involving
from ems_gym.suite.published import published
from ems_gym.suite.tasks import TASKS

PAGE = "docs/benchmarks.md"
"""The page of the docs that holds the leaderboard."""
NAMES = POLICIES | LEARNED
"""The name in the docs of every baseline, in the order of the tables."""
OTHERS_COSTS = {"sdp": "0.52334, for its own", "rule": "0.56331"}
"""The daily costs that the solar-home benchmark publishes for its own SDP and rule."""

Rows = Iterator[list[str]]
"""The rows of a Markdown table, each a list of cells."""


def on_sites(name: str, split: str = "test") -> dict[str, dict[str, Any]]:
    """Return the published results on a split of a task, by policy and then by site."""
    return {spec: one["sites"] for spec, one in published(TASKS[name], split)["policies"].items()}


def standing(name: str, split: str = "test") -> dict[str, Any]:
    """Return the ranking and pairwise differences of the published baselines on a split of a task."""
    rows = {spec: list(sites.values()) for spec, sites in on_sites(name, split).items()}
    return across_sites(rows, [True] * len(TASKS[name].days(split)), lambda first, second: [])


def with_margin(row: dict[str, Any], of: str = "score") -> str:
    """Format a score or an IQM with ± the distance to the lower end of its confidence interval."""
    return f"{row[of]:.3f} ± {row[of] - row[f'{of}_low']:.3f}"


def ends() -> Rows:
    """Yield a table row for each task, with the no-battery bill and the bound summed over its test sites."""
    for name, task in TASKS.items():
        sites = published(task, "test")["sites"].values()
        yield [f"`{name}`", *(f"{sum(one[key] for one in sites):,.2f}" for key in ("no_battery_bill", "bound"))]


def leads(spec: str, others: Sequence[str]) -> Rows:
    """Yield a table row for each task with unseen sites, with one baseline's paired lead over each of the others."""
    for name in WITH_UNSEEN_SITES:
        by_other = {lead["second"]: lead for lead in differences_involving(spec, standing(name)["differences"])}
        form = "{difference:+.3f} ({low:+.3f} to {high:+.3f}), {leads_on} of {sites}"
        yield [f"`{name}`", *(form.format(**by_other[other] | {"sites": len(TASKS[name].test)}) for other in others)]


def scores(split: str, key: str) -> Rows:
    """Yield a table row for each baseline on a split, with its mean score or IQM on each task with unseen sites."""
    rankings = [standing(name, split)["ranking"] for name in WITH_UNSEEN_SITES]
    for spec, words in NAMES.items():
        if any(spec in ranking for ranking in rankings):
            yield [words, *(with_margin(ranking[spec], key) if spec in ranking else "" for ranking in rankings)]


def effort() -> Rows:
    """Yield a table row for each baseline, with its spec, its replanning interval and its time per decision."""
    stored = [published(TASKS[name], "test")["policies"] for name in WITH_UNSEEN_SITES]
    for spec, words in NAMES.items():
        times = (effort_cells(policies[spec])[1] if spec in policies else "" for policies in stored)
        yield [words, "" if spec in LEARNED else f"`{spec}`", effort_cells(stored[0][spec])[0], *times]


def headline() -> Rows:
    """Yield the rows of the README's table, without the variants that only the manual discusses."""
    rankings = [standing(name)["ranking"] for name in WITH_UNSEEN_SITES]
    stored = published(TASKS[WITH_UNSEEN_SITES[0]], "test")["policies"]
    for spec, words in NAMES.items():
        if spec not in ("vppha:feedback=true", "mpc:forecast=mean"):
            cells = (f"{ranking[spec]['score']:.2f}" if spec in ranking else "" for ranking in rankings)
            yield [words, effort_cells(stored[spec])[0], *cells]


def solar_home() -> Rows:
    """Yield table rows with each baseline's daily cost on the solar-home benchmark, and the published costs."""
    costs = {spec: sites["sydney"]["bill"] / 30 for spec, sites in on_sites("solar-home-v1").items()}
    yield ["the benchmark's best, an MPC", "", "0.50860"]
    for spec in sorted(costs, key=costs.__getitem__):
        yield [POLICIES[spec], f"{costs[spec]:.5f}", OTHERS_COSTS.get(spec, "")]


def tables(write: bool) -> None:
    """Print every table that is built from the published baselines and, if ``write`` is true, update the docs."""
    tasks = [f"`{name}`" for name in WITH_UNSEEN_SITES]
    publish("README.md", "headline", ["policy", "replans every", *tasks], headline(), write)
    for marker, split, key in (("score", "test", "score"), ("iqm", "test", "iqm"), ("develop", "develop", "score")):
        publish(PAGE, f"suite-{marker}", ["policy", *tasks], scores(split, key), write)
    publish(PAGE, "suite-effort", ["policy", "spec", "replans every", *tasks], effort(), write)
    draw_score_against_time((ROOT / "docs" / "figures" if write else OUT) / "score-time.png")

    seen = [(site, on_sites(name)) for name, task in TASKS.items() if task.is_in_sample for site in task.test]
    rows = [[POLICIES[spec], *(with_margin(own[spec][site]) for site, own in seen)] for spec in POLICIES]
    publish(PAGE, "in-sample", ["policy", *(site for site, _ in seen)], rows, write)
    publish(PAGE, "ends", ["task", "bill with no battery", "bound"], ends(), write)
    publish(PAGE, "solar-home", ["policy", "our cost for a day", "published"], solar_home(), write)
    for marker, spec, others in (
        ("claim", "vppha", ("pha", "mpc", "mpc:forecast=mean")),
        ("equal-intervals", VPPHA_PLUS, (PHA_PLUS, MPC_PLUS, MEAN_MPC_PLUS)),
    ):
        headings = ["task", *(f"{NAMES[spec]} minus {NAMES[other]}" for other in others)]
        publish("docs/method.md", marker, headings, leads(spec, others), write)
