"""Run the baselines on every task, store the results that ship with the package, and write their tables.

Finished runs are saved in benchmarks/out, so an interrupted command resumes.
"""

import argparse
import json
import subprocess
import warnings
from collections.abc import Iterator
from typing import Any

from common import OUT, ROOT, publish

from ems_gym import Notice, Policy, bench
from ems_gym.results.across_sites import across_sites, differences_involving
from ems_gym.running.specs import load_policy
from ems_gym.suite.published import FORMAT_VERSION, published, published_results_path
from ems_gym.suite.tasks import TASKS
from ems_gym.support.files import write_atomically

BOTH_KEYWORDS = "terminal_value=true,true_bill=true"
"""The part of a spec that turns on both of the planners' improvements over the paper's formulation."""
EVERY_STEP = {
    f"vppha:replan_hours=0.5,{BOTH_KEYWORDS}": "VPPHA+",
    f"pha:replan_hours=0.5,{BOTH_KEYWORDS}": "PHA+",
}
"""The baselines that hedge every half hour, and their names. They take so long that only the test split is run."""
POLICIES = {
    "sdp": "SDP",
    f"vppha:feedback=true,replan_hours=3,{BOTH_KEYWORDS}": "VPPHA+ with feedback",
    **EVERY_STEP,
    f"mpc:forecast=mean,{BOTH_KEYWORDS}": "MPC+ on the mean forecast",
    f"mpc:{BOTH_KEYWORDS}": "MPC+",
    "vppha:feedback=true": "VPPHA with feedback",
    "vppha": "VPPHA",
    "pha": "PHA",
    "mpc:forecast=mean": "MPC on the mean forecast",
    "mpc": "MPC",
    "timer": "the timer",
    "rule": "the rule",
}
"""The spec of each baseline that needs no training, and its name in the README."""
LEARNED = {"gradient": "the gradient learner", "ppo": "PPO"}
"""The learned baselines and their names in the README. ``benchmarks/agents.py`` stores their results."""
WITH_UNSEEN_SITES = [name for name, task in TASKS.items() if not task.is_in_sample]
"""The tasks whose test sites were not used to choose any default."""
SPLITS = ["test", "develop"]
"""The names of the two splits of a task."""
PAGE = "docs/benchmarks.md"
"""The page of the docs that holds the leaderboard."""
OTHERS_COSTS = {"sdp": "0.52334, for its own", "rule": "0.56331"}
"""The daily costs that the solar-home benchmark publishes for its own SDP and rule."""

Rows = Iterator[list[str]]
"""The rows of a Markdown table, each a list of cells."""


def command_for(name: str, split: str, spec: str, seeds: int) -> str:
    """Return the shell command that reproduces one baseline's result on a split of a task."""
    if spec not in LEARNED:
        return f"ems-gym bench {name} --split {split} -c {spec}"
    training = f"ems-gym train --task {name} --algorithm {spec} --seed $seed --out agent-$seed.zip"
    scoring = f"ems-gym bench {name} --split {split} --seeds {seeds} -c agent:path=agent-{{seed}}.zip"
    return f"for seed in {' '.join(map(str, range(seeds)))}; do {training}; done; {scoring}"


def run(name: str, split: str, policies: dict[str, Policy], jobs: int, write: bool, seeds: int = 1) -> None:
    """Run policies on a split of a task and, if ``write`` is true, store the results as published baselines.

    The stored results of other policies are kept if they were computed on the same data.
    """
    out = OUT / "suite" / f"{name}-{split}-{seeds}"
    result = bench(name, policies, split, seeds=seeds, jobs=jobs, out=out)
    print(result, flush=True)
    if result.table["failures"].any():
        raise SystemExit(f"A policy failed on {name}: see its report.")
    if not write:
        return
    record, stored = result.record(), published(TASKS[name], split)
    commit = subprocess.check_output(["git", "describe", "--always"], cwd=ROOT, text=True).strip()
    hashes = [{site: facts["data_sha256"] for site, facts in one["sites"].items()} for one in (record, stored)]
    kept = stored["policies"] if hashes[0] == hashes[1] else {}
    for spec in policies:
        kept[spec] = {"commit": commit, "command": command_for(name, split, spec, seeds)} | record["policies"][spec]
    sites = {site: {key: facts[key] for key in facts if key != "settings"} for site, facts in record["sites"].items()}
    content = {"format_version": FORMAT_VERSION, "task": name, "split": split, "sites": sites, "policies": kept}
    write_atomically(published_results_path(TASKS[name], split), json.dumps(content, indent=1) + "\n")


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


def claim() -> Rows:
    """Yield table rows with VPPHA's lead over MPC, PHA and mean-forecast MPC on each task with unseen sites."""
    for name in WITH_UNSEEN_SITES:
        leads = {lead["second"]: lead for lead in differences_involving("vppha", standing(name)["differences"])}
        for other in ("mpc", "pha", "mpc:forecast=mean"):
            lead = leads[other]
            wins, span = f"{lead['leads_on']} of {len(TASKS[name].test)}", f"{lead['low']:+.3f} to {lead['high']:+.3f}"
            yield [f"`{name}`", POLICIES[other], wins, f"{lead['difference']:+.3f}", span]


def solar_home() -> Rows:
    """Yield table rows with each baseline's daily cost on the solar-home benchmark, and the published costs."""
    costs = {spec: sites["sydney"]["bill"] / 30 for spec, sites in on_sites("solar-home-v1").items()}
    yield ["the benchmark's best, an MPC", "", "0.50860"]
    for spec in sorted(costs, key=costs.__getitem__):
        yield [f"`{spec}`", f"{costs[spec]:.5f}", OTHERS_COSTS.get(spec, "")]


def tables(write: bool) -> None:
    """Print every table that is built from the published baselines and, if ``write`` is true, update the docs."""
    rankings = [standing(name)["ranking"] for name in WITH_UNSEEN_SITES]
    headings = ["policy", *(f"`{name}`" for name in WITH_UNSEEN_SITES)]
    names = POLICIES | {spec: words for spec, words in LEARNED.items() if any(spec in one for one in rankings)}
    for key in ("score", "iqm"):
        rows = [
            [f"`{spec}`", *(with_margin(one[spec], key) if spec in one else "" for one in rankings)] for spec in names
        ]
        publish(PAGE, f"suite-{key}", headings, rows, write)
    rows = [[names[spec], *(f"{one[spec]['score']:.2f}" if spec in one else "" for one in rankings)] for spec in names]
    publish("README.md", "headline", headings, rows, write)
    rankings = [standing(name, "develop")["ranking"] for name in WITH_UNSEEN_SITES]
    rows = [[f"`{spec}`", *(with_margin(one[spec]) if spec in one else "" for one in rankings)] for spec in names]
    publish(PAGE, "suite-develop", headings, rows, write)

    seen = [(site, on_sites(name)) for name, task in TASKS.items() if task.is_in_sample for site in task.test]
    rows = [[f"`{spec}`", *(with_margin(own[spec][site]) for site, own in seen)] for spec in POLICIES]
    publish(PAGE, "in-sample", ["policy", *(site for site, _ in seen)], rows, write)
    publish(PAGE, "ends", ["task", "bill with no battery", "bound"], ends(), write)
    publish(PAGE, "solar-home", ["policy", "our cost for a day", "published"], solar_home(), write)
    headings = ["task", "against", "homes on which VPPHA leads", "mean lead in score", "95 % interval"]
    publish("docs/method.md", "claim", headings, claim(), write)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--tasks", nargs="*", choices=TASKS, default=list(TASKS), help="with none, only the tables")
    parser.add_argument("--splits", nargs="+", choices=SPLITS, default=SPLITS)
    parser.add_argument("--policies", nargs="+", choices=POLICIES, help="run only these, and keep the others' results")
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="store the results, and put the tables in the docs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", Notice)
    for split in arguments.splits:
        for name in arguments.tasks:
            if split == "test" or name in WITH_UNSEEN_SITES:
                built = {spec: load_policy(spec) for spec in reversed(arguments.policies or POLICIES)}
                run(name, split, built, arguments.jobs, arguments.write)
    tables(arguments.write)
