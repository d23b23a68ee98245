"""Our speed beside the alternatives. Each ratio comes from one run.

The peer environment needs Python 3.12 or later; PEER_PYTHON names it if python3.12 is not on the path.
"""

import os
import subprocess
import sys
import tempfile
import time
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
from controllers.optimization.qp.whole import whole_qp
from controllers.optimization.tree import Tree, variance
from ems_gym.threads import thread_limit

Rows = Iterator[list[str]]
PEERS = ROOT / ".peers"


def step_rate(env: gym.Env, steps: int = 20_000) -> float:
    actions = [env.action_space.sample() for _ in range(1000)]

    def work() -> None:
        for step in range(steps):
            if any(env.step(actions[step % 1000])[2:4]):
                env.reset()

    env.reset(seed=0)
    return steps / best_seconds(work)


def vector_rate(env: gym.vector.VectorEnv, steps: int = 2100) -> float:
    """Long enough for each run to include the resets."""
    actions = [env.action_space.sample() for _ in range(100)]

    def work() -> None:
        for step in range(steps):
            env.step(actions[step % 100])

    env.reset(seed=0)
    return steps * env.num_envs / best_seconds(work)


def peer_rate() -> float:
    python = PEERS / "bin" / "python"
    if not python.exists():
        subprocess.run([os.environ.get("PEER_PYTHON", "python3.12"), "-m", "venv", PEERS], check=True)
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
    site, peer = load_site("seattle"), peer_rate()
    scalar, vector = step_rate(gym.make("EMS-v0", site=site)), vector_rate(gym.make_vec("EMS-v0", 1024, site=site))
    for work, ours, name, theirs in (
        ("`env.step`", scalar, "storage-node-env 0.14", peer),
        ("`env.step`", scalar, "CartPole-v1", step_rate(gym.make("CartPole-v1"))),
        ("1,024 environments", vector, "storage-node-env 0.14", peer),
        ("1,024 environments", vector, "CartPole-v1's vector form", vector_rate(gym.make_vec("CartPole-v1", 1024))),
    ):
        yield [work, f"{ours:,.0f} steps/s", f"{name}: {theirs:,.0f} steps/s", f"{ours / theirs:,.1f}"]


def one_scenario() -> Rows:
    """From cold, on one core. The peers' times leave out building their matrices."""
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


def gain(problem: BatteryProblem, tree: Tree, alpha: float, plan: np.ndarray) -> float:
    return (
        expected_cost(problem, tree, 0 * plan) - expected_cost(problem, tree, plan) - alpha / 2 * variance(tree, plan)
    )


def peer_settings(name: str, tolerance: float) -> dict[str, float]:
    keys = {
        "piqp": ["eps_abs", "eps_rel", "eps_duality_gap_abs", "eps_duality_gap_rel"],
        "clarabel": ["tol_gap_abs", "tol_gap_rel", "tol_feas"],
    }
    return dict.fromkeys(keys[name], tolerance)


def whole_seconds(problem: BatteryProblem, tree: Tree, alpha: float, best: float, names: list[str]) -> dict[str, float]:
    """Each peer's time at the loosest tolerance that brings it within 0.1 %, without the building of its matrices."""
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
    """Ours stops on a proof of 0.1 %. A peer counts if it is that near, even where it reports a failure."""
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
    problem, tree = planning_problem("seattle")
    exact = best_seconds(partial(plan_on_tree, problem, tree, 5, "exact"))
    seconds = best_seconds(partial(plan_on_tree, problem, tree, 5, "proxqp"), 1)
    yield [
        "one VPPHA plan through proxsuite",
        f"{seconds:.0f} s",
        f"exact: {exact * 1e3:.0f} ms",
        f"{seconds / exact:.0f}",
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


def commands() -> Rows:
    def episode(name: str) -> list[object]:
        return ["compare", site_argument(name), "--start", EPISODES[name][0], "--days", EPISODES[name][1]]

    run_command("compare")  # fills the cache of compiled code
    planners = ["-c", "mpc", "-c", "pha", "-c", "vppha"]
    for work, arguments in (
        ("rule, MPC, PHA and VPPHA on seattle, 300 days", [*episode("seattle"), "-c", "rule", *planners]),
        ("MPC, PHA and VPPHA on london, 730 days, `--jobs 2`", [*episode("london"), *planners, "--jobs", 2]),
        ("SDP on seattle, 365 days", ["compare", site_argument("seattle"), "--start", "2022-01-01", "-c", "sdp"]),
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
            environment: ["stepping", "our rate", "the peer's rate", "ours is times as fast"],
            one_scenario: ["problem", "our exact solver", "the fastest QP solver", "ours is times as fast"],
            one_plan: [
                "scenarios by steps",
                "our hedging",
                "the fastest solver of the whole QP",
                "ours is times as fast",
            ],
            other_solvers: ["work", "its time", "held against", "it takes times as long"],
            commands: ["command", "time and memory"],
        },
    )
