"""Work that `speed.py` times in this checkout and in the release. It uses only what both of them offer."""

import sys
import time
import warnings

import gymnasium as gym

from controllers import MPC, VPPHA, Rule
from ems_gym import Site, compare


def proxsuite_plan(path: str) -> None:
    env = gym.make("EMS-v0", site=Site.read(path), start="2022-04-12", days=1)
    env.reset(seed=0)
    for policy in (VPPHA(reduced=2, solver="proxqp"), VPPHA(solver="proxqp")):  # the first loads the compiled code
        policy.reset(env.unwrapped.view, seed=0)
        began = time.perf_counter()
        policy.act(env.unwrapped.view)
    print(time.perf_counter() - began)


def study(count: str, *out: str) -> None:
    began = time.perf_counter()
    sites = (Site.demo(seed + 1) for seed in range(int(count)))
    policies = {"rule": Rule(), "mpc": MPC(), "vppha": VPPHA()}
    result = compare(sites if out else list(sites), policies, start="2023-05-01", days=7, jobs=2, out=(*out, None)[0])
    if result.table["failures"].any():
        raise SystemExit(str(result))
    print(time.perf_counter() - began)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    {"proxsuite_plan": proxsuite_plan, "study": study}[sys.argv[1]](*sys.argv[2:])
