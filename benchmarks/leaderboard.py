"""Every policy on every open site. Agents and finished runs are kept in benchmarks/out, so a stopped run goes on."""

import argparse
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path

import pandas as pd
from common import EPISODES, OUT, load_site, publish

from controllers import Agent
from controllers.rl.training import train
from ems_gym import Battery, Grid, compare, perfect_foresight
from ems_gym.policy import load_policy

POLICIES = ["rule", "mpc", "mpc:forecast=mean", "pha", "vppha", "vppha:feedback=true", "sdp"]
AFTER_TRAINING = {
    "seattle": ("2022-07-01", 178),
    "aargau": ("2019-07-01", 178),
    "london": ("2019-07-01", 178),
    "sydney": ("2012-01-01", 91),
}
RUNS = [(name, algorithm, 0) for algorithm in ("ppo", "sac", "dqn") for name in AFTER_TRAINING]
RUNS += [(name, "ppo", seed) for name in ("seattle", "aargau") for seed in (1, 2)]
SOLAR_HOME = {
    "start": "2011-11-29",
    "days": 30,
    "battery": Battery(8, 100, 100, 1, 1),
    "grid": Grid(3),
    "information": "hazard-decision",
}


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


def scored(name: str, policies: dict, episode: tuple[str, int], jobs: int) -> pd.DataFrame:
    start, days = episode
    table = compare(
        load_site(name), policies, start=start, days=days, jobs=jobs, out=OUT / "leaderboard" / f"{name}-{start}"
    ).table
    print(name, start, table[["score", "seconds", "unconverged", "error"]], sep="\n", flush=True)
    return table


def planners(jobs: int, write: bool) -> None:
    tables = {
        name: scored(name, {spec: load_policy(spec) for spec in POLICIES}, episode, jobs)
        for name, episode in EPISODES.items()
    }
    cells = [
        [
            f"`{spec}`",
            *(f"{t['score'][spec]:.3f} ± {t['score_high'][spec] - t['score'][spec]:.3f}" for t in tables.values()),
        ]
        for spec in POLICIES
    ]
    publish("benchmarks.md", "leaderboard", ["policy", *tables], cells, write)

    sydney = load_site("sydney")
    bills = compare(sydney, {spec: load_policy(spec) for spec in POLICIES}, **SOLAR_HOME).table["bill"]
    costs = {"perfect foresight, ending half full": perfect_foresight(sydney, final_kwh=4, **SOLAR_HOME).bill}
    costs |= {f"`{spec}`": bill for spec, bill in bills.sort_values().items()}
    publish(
        "benchmarks.md",
        "solar-home",
        ["policy", "cost for a day"],
        [[name, f"{cost / 30:.5f}"] for name, cost in costs.items()],
        write,
    )


def agents(jobs: int, write: bool) -> None:
    with ProcessPoolExecutor(jobs, get_context("spawn")) as pool:
        paths = dict(zip(RUNS, pool.map(trained, *zip(*RUNS, strict=True)), strict=True))
    columns = {}
    for name, episode in AFTER_TRAINING.items():
        own = {f"{algorithm} {seed}": Agent(path) for (site, algorithm, seed), path in paths.items() if site == name}
        scores = scored(
            name, {spec: load_policy(spec) for spec in ("rule", "mpc", "vppha", "sdp")} | own, episode, jobs
        )["score"]
        columns[name] = {
            policy: f"{each.mean():.3f}" + f" ({each.min():.3f} to {each.max():.3f})" * (len(each) > 1)
            for policy, each in scores.groupby(lambda label: label.split()[0], sort=False)
        }
    publish(
        "benchmarks.md",
        "agents",
        ["policy", *columns],
        [[f"`{policy}`", *row] for policy, row in pd.DataFrame(columns).iterrows()],
        write,
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["planners", "agents"])
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--write", action="store_true", help="put the tables in the docs")
    arguments = parser.parse_args()
    for part in (planners, agents):
        if arguments.only in (None, part.__name__):
            part(arguments.jobs, arguments.write)
