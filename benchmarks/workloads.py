"""Time a study of generated sites. ``scale.py`` runs this script in its own process, to measure its memory.

Usage: python benchmarks/workloads.py SITE_COUNT OUT_FOLDER
"""

import sys
import time
import warnings

from controllers import MPC, VPPHA, Rule
from ems_gym import Site, compare


def study(count: int, out: str) -> None:
    """Run the rule, MPC and VPPHA for a week on ``count`` synthetic sites, and print the elapsed seconds."""
    began = time.perf_counter()
    sites = (Site.demo(seed + 1) for seed in range(count))
    policies = {"rule": Rule(), "mpc": MPC(), "vppha": VPPHA()}
    result = compare(sites, policies, start="2023-05-01", days=7, jobs=2, out=out)
    if result.table["failures"].any():
        raise SystemExit(str(result))
    print(time.perf_counter() - began)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    study(int(sys.argv[1]), sys.argv[2])
