"""Learned agents beside the planners. Agents and finished runs are kept in benchmarks/out, so a stopped run goes on."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
from common import OUT, load_site, publish

from controllers import Agent
from controllers.rl.training import train
from ems_gym import Comparison, Policy, compare
from ems_gym.specs import load_policy

PAGE = "docs/benchmarks.md"
AFTER_TRAINING = {
    "seattle": ("2022-07-01", 178),
    "aargau": ("2019-07-01", 178),
    "london": ("2019-07-01", 178),
    "sydney": ("2012-01-01", 91),
}
RUNS = [(name, algorithm, 0) for algorithm in ("ppo", "sac", "dqn") for name in AFTER_TRAINING]
RUNS += [(name, "ppo", seed) for name in ("seattle", "aargau") for seed in (1, 2)]


def trained(name: str, algorithm: str, seed: int) -> Path:
    path = OUT / "agents" / f"{name}-{algorithm}-{seed}.zip"
    if not path.exists():
        began, unfinished = time.perf_counter(), path.with_suffix(".unfinished")
        if train(
            [load_site(name)], unfinished, algorithm=algorithm, until=AFTER_TRAINING[name][0], seed=seed
        ).interrupted:
            raise KeyboardInterrupt
        unfinished.rename(path)
        print(f"trained {path.name} in {time.perf_counter() - began:.0f} s", flush=True)
    return path


def scored(name: str, policies: dict, episode: tuple[str, int], jobs: int) -> Comparison:
    start, days = episode
    out = OUT / "leaderboard" / f"{name}-{start}"
    result = compare(load_site(name), policies, start=start, days=days, jobs=jobs, out=out)
    print(result, flush=True)
    return result


def built(specs: list[str]) -> dict[str, Policy]:
    return {spec: load_policy(spec) for spec in specs}


def mean_and_range(scores: pd.Series) -> str:
    if len(scores) == 1:
        return f"{scores.mean():.3f}"
    return f"{scores.mean():.3f} ({scores.min():.3f} to {scores.max():.3f})"


def agents(jobs: int, write: bool) -> None:
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        paths = dict(zip(RUNS, pool.map(trained, *zip(*RUNS, strict=True)), strict=True))
    columns = {}
    for name, episode in AFTER_TRAINING.items():
        own = {f"{algorithm} {seed}": Agent(path) for (site, algorithm, seed), path in paths.items() if site == name}
        scores = scored(name, built(["rule", "mpc", "vppha", "sdp"]) | own, episode, jobs).table["score"]
        columns[name] = {
            policy: mean_and_range(each) for policy, each in scores.groupby(lambda label: label.split()[0], sort=False)
        }
    publish(
        PAGE,
        "agents",
        ["policy", *columns],
        [[f"`{policy}`", *row] for policy, row in pd.DataFrame(columns).iterrows()],
        write,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    arguments = parser.parse_args()
    agents(arguments.jobs, arguments.write)
