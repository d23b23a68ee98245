"""Measure the speed of the environment, the solvers and the commands, and compare it with other packages.

Both sides of each ratio are measured in the same run. storage-node-env needs Python 3.12 or later: if python3.12 is
not on the path, set PEER_PYTHON to such an interpreter.
"""

import copy
import os
import subprocess
import sys
import tempfile
import time
import timeit
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import qpsolvers
from common import EPISODES, ROOT, best_seconds, load_site, run_command, run_parts, site_argument
from problems import planning_problem

from controllers.optimization.battery.certificate import expected_cost
from controllers.optimization.battery.exact import ExactSolver
from controllers.optimization.battery.planning import make_solver, plan_on_tree
from controllers.optimization.battery.problem import BatteryProblem
from controllers.optimization.battery.segments import segment_qps
from controllers.optimization.qp.extensive_form import whole_qp
from controllers.optimization.tree import ScenarioTree, variance
from ems_gym import Notice, PeakCharge, Tariff, compare
from ems_gym.running.specs import load_policy
from ems_gym.support.threads import thread_limit

Rows = Iterator[list[str]]
"""The rows of a Markdown table, each a list of cells."""
PEERS = ROOT / ".peers"
"""The virtual environment in which storage-node-env is installed."""


def step_rates(*envs: gym.Env, steps: int = 5000) -> list[float]:
    """Return each environment's best steps per second. The timings alternate, so that all meet the same load."""

    def work(env: gym.Env, actions: list[object]) -> None:
        for action in actions:
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    works = [partial(work, env, [env.action_space.sample() for _ in range(steps)]) for env in envs]
    for env in envs:
        env.reset(seed=0)
    return (steps / np.min([[best_seconds(one, 1) for one in works] for _ in range(40)], axis=0)).tolist()


def vector_rate(env: gym.vector.VectorEnv, steps: int = 2100) -> float:
    """Return a vector environment's total steps per second, over enough steps to include automatic resets."""
    actions = [env.action_space.sample() for _ in range(100)]

    def work() -> None:
        for step in range(steps):
            env.step(actions[step % 100])

    env.reset(seed=0)
    return steps * env.num_envs / best_seconds(work)


def peer_rate() -> float | None:
    """Install storage-node-env and return its steps per second, or ``None`` if no suitable Python is found."""
    python, base = PEERS / "bin" / "python", os.environ.get("PEER_PYTHON", "python3.12")
    if not python.exists() and subprocess.run(["env", base, "-m", "venv", PEERS], check=False).returncode:
        print(f"storage-node-env is left out, because {base} could not create a virtual environment.")
        return None
    subprocess.run([python, "-m", "pip", "install", "--quiet", "storage-node-env==0.14.0"], check=True)
    frame = load_site("seattle").frame.resample("10min").mean().tz_convert(None).rename_axis("datetime")
    with tempfile.TemporaryDirectory() as folder:
        frame.rename(columns={"load_kw": "consumption", "pv_kw": "production"}).to_csv(Path(folder, "site.csv"))
        return float(
            subprocess.check_output(
                [python, Path(__file__).with_name("peer_env.py"), Path(folder, "site.csv")]
            ).split()[-1]
        )


def environment() -> Rows:
    """Yield table rows that compare the step rate of EMS-v0 with CartPole-v1 and storage-node-env."""
    site = load_site("seattle")
    scalar, cart_pole = step_rates(gym.make("EMS-v0", site=site), gym.make("CartPole-v1"))
    vector, cart_poles = (
        vector_rate(gym.make_vec(name, 1024, **given))
        for name, given in (("EMS-v0", {"site": site}), ("CartPole-v1", {}))
    )
    rows = [
        ("`env.step`", scalar, "CartPole-v1", cart_pole),
        ("1,024 environments", vector, "CartPole-v1's vector form", cart_poles),
    ]
    if peer := peer_rate():
        rows += [(work, ours, "storage-node-env 0.14", peer) for work, ours, *_ in rows]
    for work, ours, name, theirs in rows:
        yield [work, f"{ours:,.0f} steps/s", f"{name}: {theirs:,.0f} steps/s", f"{ours / theirs:,.1f}"]


def band_steps() -> Rows:
    """Yield table rows with the time of a band step on 5-minute data, in multiples of a step at a fixed power."""
    site, steps = load_site("seattle"), [("power", "5min"), ("band", "5min"), ("band", "30min")]
    for words, tariff in (("none", None), ("over 15 minutes", Tariff(peaks=[PeakCharge(10, minutes=15)]))):
        with warnings.catch_warnings(action="ignore", category=Notice):
            envs = [gym.make("EMS-v0", site=site, tariff=tariff, control=kind, step=step) for kind, step in steps]
        fixed, *bands = step_rates(*envs, steps=2000)
        yield [words, *(f"{fixed / rate:.1f}" for rate in bands)]


def copying() -> Rows:
    """Yield table rows with the time to copy, save and restore the environment, in multiples of one step."""
    env = gym.make("EMS-v0", site=load_site("seattle"), start="2022-01-10", days=350).unwrapped
    env.reset(seed=0)
    action, state = env.action_space.sample(), env.save_state()
    work = {
        "step": lambda: env.step(action),
        "`copy.deepcopy(env)`": lambda: copy.deepcopy(env),
        "`save_state`": env.save_state,
        "`restore_state`": lambda: env.restore_state(state),
    }
    seconds = {name: min(timeit.repeat(one, number=200, repeat=20)) for name, one in work.items()}
    for name in list(work)[1:]:
        yield [name, f"{seconds[name] / seconds['step']:.1f}"]


def one_scenario() -> Rows:
    """Yield a table row that compares the exact solver with the fastest QP solver on a single scenario.

    All solvers start cold and use one core. The QP solvers' times exclude building their matrices.
    """
    target, cases = np.zeros((1, 144)), []
    for month in (1, 4, 7, 10):
        problem, _ = planning_problem("seattle", month=month)
        for s, share in ((0, 0.01), (100, 0.25), (200, 1.0)):
            one = replace(problem, net_kw=problem.net_kw[s : s + 1].copy())
            cases.append((one, segment_qps(one)[0], share * one.price_scale / one.power_scale))
    stated = [qp.as_problem(qp.P / r + qp.R, qp.proximal_gradient(target[0], r)) for _, qp, r in cases]

    def exact() -> list[np.ndarray]:
        return [ExactSolver(one)(target, r)[0] for one, _, r in cases]

    def peer(name: str) -> list[np.ndarray]:
        return [qpsolvers.solve_problem(one, name).x for one in stated]

    ours, peers = best_seconds(exact, 200) / len(cases), {}
    for name in ("proxqp", "piqp", "clarabel"):
        peers[name] = best_seconds(partial(peer, name), 1 if name == "proxqp" else 10) / len(cases)
        errors = [
            abs(qp.controls @ x + qp.offset - best).max()
            for (_, qp, _), x, best in zip(cases, peer(name), exact(), strict=True)
        ]
        print(f"{name}: {peers[name] * 1e6:,.0f} µs, within {max(errors):.0e} kW of exact")
    fastest = min(peers, key=peers.__getitem__)
    yield [
        "one scenario, 144 steps, cold",
        f"{ours * 1e6:.0f} µs",
        f"{fastest}: {peers[fastest] * 1e6:,.0f} µs",
        f"{peers[fastest] / ours:.0f}",
    ]


def gain(problem: BatteryProblem, tree: ScenarioTree, alpha: float, plan: np.ndarray) -> float:
    """Return a plan's expected saving over an idle battery, minus its variance penalty."""
    return (
        expected_cost(problem, tree, 0 * plan) - expected_cost(problem, tree, plan) - alpha / 2 * variance(tree, plan)
    )


def peer_settings(name: str, tolerance: float) -> dict[str, float]:
    """Return the keyword arguments that set every stopping tolerance of PIQP or Clarabel to one value."""
    keys = {
        "piqp": ["eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"],
        "clarabel": ["tol_gap_abs", "tol_gap_rel", "tol_feas"],
    }
    return dict.fromkeys(keys[name], tolerance)


def whole_seconds(
    problem: BatteryProblem, tree: ScenarioTree, alpha: float, best: float, names: list[str]
) -> dict[str, float]:
    """Return each QP solver's seconds on the whole problem, at the loosest tolerance within 0.1 % of the best gain.

    The times exclude building the matrices.
    """
    qp = whole_qp(segment_qps(problem), tree, alpha)
    stated, times = qp.as_problem(qp.P, qp.q), {}
    for name in names:
        for tolerance in (1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-8):
            began = time.perf_counter()
            solution = qpsolvers.solve_problem(stated, name, **peer_settings(name, tolerance))
            seconds = time.perf_counter() - began
            if solution.x is None:
                continue
            plan = (qp.controls @ solution.x + qp.offset).reshape(tree.leaders.shape)
            if abs(gain(problem, tree, alpha, plan) / best - 1) <= 1e-3:
                times[name] = seconds
                break
    return times


def one_plan() -> Rows:
    """Yield table rows that compare progressive hedging with the fastest solver of the whole QP.

    Hedging stops at a proven gap of 0.1 %. A QP solver counts if it gets that close, even if it reports a failure.
    """
    for name in ("seattle", "aargau"):
        problem, tree = planning_problem(name)
        for alpha in (0, 5):
            best = gain(problem, tree, alpha, plan_on_tree(problem, tree, alpha, "exact", 2e-5, 3000).solution.plan)
            ours = best_seconds(lambda: plan_on_tree(replace(problem), tree, alpha, "exact", 1e-3))  # noqa: B023
            peers = whole_seconds(problem, tree, alpha, best, ["piqp", "clarabel"])
            print(name, alpha, peers, flush=True)
            fastest = min(peers, key=peers.__getitem__)
            yield [
                f"225 by 144, {name}, alpha {alpha}",
                f"{ours * 1e3:.0f} ms",
                f"{fastest}: {peers[fastest] * 1e3:,.0f} ms",
                f"{peers[fastest] / ours:.1f}",
            ]


def other_solvers() -> Rows:
    """Yield table rows with the time of the proxqp solver, and of the exact and interior solvers on ten days."""
    problem, tree = planning_problem("seattle")
    exact = best_seconds(partial(plan_on_tree, problem, tree, 5, "exact"))
    seconds = best_seconds(partial(plan_on_tree, problem, tree, 5, "proxqp"), 1)
    yield [
        "one VPPHA plan through proxsuite",
        f"{seconds:.1f} s",
        f"exact: {exact * 1e3:.0f} ms",
        f"{seconds / exact:.0f}",
    ]

    longer = planning_problem("seattle", days=10)
    works = [lambda one=one: plan_on_tree(replace(one[0]), one[1], 5, "exact") for one in ((problem, tree), longer)]
    short, long = np.min([[best_seconds(work, 1) for work in works] for _ in range(7)], axis=0)
    yield [
        "exact, 225 scenarios of 1,440 steps",
        f"{long * 1e3:.0f} ms",
        f"144 steps: {short * 1e3:.0f} ms",
        f"{long / short:.1f}",
    ]

    def interior_seconds(days: int) -> float:
        problem, _ = planning_problem("seattle", 3, days)
        r = problem.price_scale / problem.power_scale
        return best_seconds(lambda: make_solver("interior", problem)(np.zeros(problem.net_kw.shape), r), 3)

    with thread_limit(1):
        short, long = interior_seconds(1), interior_seconds(10)
    yield [
        "interior, 9 scenarios of 1,440 steps",
        f"{long * 1e3:.0f} ms",
        f"144 steps: {short * 1e3:.0f} ms",
        f"{long / short:.1f}",
    ]


def through_proxsuite() -> Rows:
    """Yield table rows with each planner's score under the exact and proxqp solvers, at the paper's settings."""
    warnings.simplefilter("ignore", Notice)
    specs = {
        f"{name} {solver}": f"{name}:solver={solver}"
        for name in ("vppha", "pha", "mpc")
        for solver in ("exact", "proxqp")
    }
    policies = {name: load_policy(spec) for name, spec in reversed(specs.items())}
    table = compare(load_site("seattle"), policies, start=EPISODES["seattle"][0], days=28, jobs=2).table
    if table["error"].notna().any():
        raise SystemExit(str(table["error"].dropna()))
    for name in ("mpc", "pha", "vppha"):
        own = table.loc[[f"{name} exact", f"{name} proxqp"]]
        yield [f"`{name}`", *(f"{score:.4f}" for score in own["score"])]


def in_use() -> Rows:
    """Yield table rows with the time and memory of ``ems-gym size`` and ``ems-gym decide``."""
    site = load_site("aargau")
    live = site.frame["2019-04-01":"2019-06-30"]
    live.loc["2019-06-30 14:15":, ["load_kw", "pv_kw"]] = np.nan
    with tempfile.TemporaryDirectory() as folder:
        live.to_csv(file := Path(folder) / "live.csv")
        works = {
            "`size`: six sizes on aargau's year of 15-minute data": ["size", site_argument("aargau"), "--out", folder]
        }
        for spec in ("rule", "mpc", "vppha", "sdp"):
            works[f"`decide -c {spec}` on 90 days of it"] = ["decide", file, "--energy-kwh", 4, "-c", spec, "--json"]
        for work, arguments in works.items():
            seconds, megabytes = min(run_command(*arguments) for _ in range(2))
            yield [work, f"{seconds:.1f} s, {megabytes:.0f} MB"]


def commands() -> Rows:
    """Yield table rows with the time and memory of two long comparisons, and the time of ``ems-gym --help``."""

    def episode(name: str) -> list[object]:
        return ["compare", site_argument(name), "--start", EPISODES[name][0], "--days", EPISODES[name][1]]

    run_command("compare")  # fills the cache of compiled code
    planners = ["-c", "mpc", "-c", "pha", "-c", "vppha"]
    for work, arguments in (
        ("rule, MPC, PHA and VPPHA on seattle, 300 days", [*episode("seattle"), "-c", "rule", *planners]),
        ("MPC, PHA and VPPHA on london, 730 days, `--jobs 2`", [*episode("london"), *planners, "--jobs", 2]),
    ):
        seconds, megabytes = run_command(*arguments)
        yield [work, f"{seconds:.0f} s, {megabytes:.0f} MB"]
    seconds = best_seconds(
        lambda: subprocess.run([sys.executable, "-m", "ems_gym", "--help"], capture_output=True, check=True)
    )
    yield ["`ems-gym --help`", f"{seconds:.2f} s"]


if __name__ == "__main__":
    run_parts(
        __doc__,
        {
            environment: ["stepping", "our rate", "the peer's rate", "speed-up of ems-gym"],
            band_steps: ["peak charge", "one reading", "six readings"],
            copying: ["work", "cost in environment steps"],
            one_scenario: ["problem", "our exact solver", "the fastest QP solver", "speed-up of ems-gym"],
            one_plan: [
                "scenarios by steps",
                "our hedging",
                "the fastest solver of the whole QP",
                "speed-up of ems-gym",
            ],
            other_solvers: ["work", "time", "compared with", "time ratio"],
            through_proxsuite: ["policy", "score, exact", "score, proxsuite"],
            in_use: ["command", "time and memory"],
            commands: ["command", "time and memory"],
        },
    )
