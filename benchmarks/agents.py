"""Train and score the learned agents, on single sites and on the benchmark tasks.

Trained agents are saved in benchmarks/out, so an interrupted command resumes.
"""

import argparse
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
import suite
import suite_tables
from common import OUT, load_site, publish

from controllers import Agent
from controllers.rl.training import train
from ems_gym import Notice, compare
from ems_gym.running.specs import load_policy

AFTER_TRAINING = {"seattle": "2022-07-01", "aargau": "2019-07-01", "london": "2019-07-01"}
"""For each site, the first day that is scored and not trained on."""
DAYS = 178
"""The number of scored days on each single site."""
SEEDS = {"gradient": 3, "ppo": 3, "sac": 1, "dqn": 1}
"""The number of agents to train with each algorithm."""
TASKS = {"homes-v1": ["gradient", "ppo"], **{name: ["gradient"] for name in ("export-v1", "peaks-v1", "fontana-v1")}}
"""The algorithms to train on each task."""

Run = tuple[str, str, int]
"""One training run: the name of a site or task, an algorithm and a seed."""


def path_for(name: str, algorithm: str, seed: int | str) -> Path:
    """Return the path of the saved agent for a site or task, an algorithm and a seed."""
    return OUT / "agents" / f"{name}-{algorithm}-{seed}.zip"


def trained(name: str, algorithm: str, seed: int) -> Path:
    """Train an agent unless its file exists, and return its path. The training time is saved next to the file."""
    warnings.simplefilter("ignore", Notice)
    path = path_for(name, algorithm, seed)
    if not path.exists():
        began, unfinished = time.perf_counter(), path.with_suffix(".unfinished")
        where = {"task": name} if name in TASKS else {"until": AFTER_TRAINING[name]}
        if train(
            [] if name in TASKS else [load_site(name)], unfinished, algorithm=algorithm, seed=seed, **where
        ).interrupted:
            raise KeyboardInterrupt
        path.with_suffix(".seconds").write_text(f"{time.perf_counter() - began:.0f}")
        unfinished.rename(path)
        print(f"trained {path.name} in {time.perf_counter() - began:.0f} s", flush=True)
    return path


def all_trained(runs: list[Run], jobs: int) -> dict[Run, Path]:
    """Train any missing agents in parallel processes, and return the path of each run's agent."""
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        return dict(zip(runs, pool.map(trained, *zip(*runs, strict=True)), strict=True))


def mean_and_range(scores: pd.Series) -> str:
    """Format the mean of some scores, followed by their range if there are several."""
    if len(scores) == 1:
        return f"{scores.mean():.3f}"
    return f"{scores.mean():.3f} ({scores.min():.3f} to {scores.max():.3f})"


def on_sites(algorithms: list[str], jobs: int, write: bool) -> None:
    """Train and score agents on the single sites, and publish their table with the rule and SDP."""
    runs = [(name, one, seed) for one in algorithms for name in AFTER_TRAINING for seed in range(SEEDS[one])]
    paths, columns = all_trained(runs, jobs), {}
    for name, start in AFTER_TRAINING.items():
        policies = {spec: load_policy(spec) for spec in ("rule", "sdp")}
        policies |= {f"{one} {seed}": Agent(path) for (site, one, seed), path in paths.items() if site == name}
        result = compare(load_site(name), policies, start=start, days=DAYS, jobs=jobs, out=OUT / "learned" / name)
        by_policy = result.table["score"].groupby(lambda label: label.split()[0], sort=False)
        columns[name] = {policy: mean_and_range(scores) for policy, scores in by_policy}
    seconds = pd.Series({run: int(path.with_suffix(".seconds").read_text()) for run, path in paths.items()})
    columns["longest training"] = {one: f"{most} s" for one, most in seconds.groupby(level=1).max().items()}
    rows = [[f"`{policy}`", *row] for policy, row in pd.DataFrame(columns).fillna("").iterrows()]
    publish(suite_tables.PAGE, "agents", ["policy", *columns], rows, write)


def on_tasks(names: list[str], algorithms: list[str], splits: list[str], jobs: int, write: bool) -> None:
    """Train and score agents on benchmark tasks, and publish the leaderboard tables."""
    chosen = [(name, one) for name in names for one in TASKS[name] if one in algorithms]
    all_trained([(name, one, seed) for name, one in chosen for seed in range(SEEDS[one])], jobs)
    for name, one in chosen:
        for split in splits:
            suite.run(name, split, {one: Agent(path_for(name, one, "{seed}"))}, jobs, write, SEEDS[one])
    suite_tables.tables(write)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--on", nargs="+", choices=["sites", *TASKS], default=["sites", *TASKS])
    parser.add_argument("--algorithms", nargs="+", choices=SEEDS, default=list(SEEDS))
    parser.add_argument("--splits", nargs="+", choices=suite.SPLITS, default=suite.SPLITS)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="store the results, and put the tables in the docs")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", Notice)
    if "sites" in arguments.on:
        on_sites(arguments.algorithms, arguments.jobs, arguments.write)
    if tasks := [name for name in arguments.on if name in TASKS]:
        on_tasks(tasks, arguments.algorithms, arguments.splits, arguments.jobs, arguments.write)
