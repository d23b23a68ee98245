"""Run the baselines on every task, store the results that ship with the package, and write their tables.

Each finished run is saved in benchmarks/out, so an interrupted command resumes, as long as the source is unchanged.
"""

import argparse
import json
import subprocess
import warnings

from baselines import EVERY_STEP, LEARNED, POLICIES, WITH_UNSEEN_SITES
from common import OUT, ROOT
from suite_tables import tables

from ems_gym import Notice, Policy, bench
from ems_gym.running.specs import load_policy
from ems_gym.suite.published import FORMAT_VERSION, published, published_results_path
from ems_gym.suite.tasks import TASKS
from ems_gym.support.files import write_atomically

SPLITS = ["test", "develop"]
"""The names of the two splits of a task."""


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
                specs = arguments.policies or [spec for spec in POLICIES if split == "test" or spec not in EVERY_STEP]
                built = {spec: load_policy(spec) for spec in reversed(specs)}
                run(name, split, built, arguments.jobs, arguments.write)
    tables(arguments.write)
