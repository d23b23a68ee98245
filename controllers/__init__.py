"""Policies for ``EMS-v0``, and the general stochastic control problem that hedging solves."""

from typing import TYPE_CHECKING

from ems_gym.lazy import lazy_exports

if TYPE_CHECKING:
    from controllers.mpc import MPC as MPC
    from controllers.optimization.general.costs import Quadratic as Quadratic
    from controllers.optimization.general.costs import SmoothCost as SmoothCost
    from controllers.optimization.general.problem import ControlProblem as ControlProblem
    from controllers.optimization.general.solving import solve as solve
    from controllers.pha import PHA as PHA
    from controllers.rl.agent import Agent as Agent
    from controllers.rule import Rule as Rule
    from controllers.sdp import SDP as SDP
    from controllers.vppha import VPPHA as VPPHA

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "optimization.general.costs": ["Quadratic", "SmoothCost"],
        "optimization.general.problem": ["ControlProblem"],
        "optimization.general.solving": ["solve"],
        "mpc": ["MPC"],
        "pha": ["PHA"],
        "rl.agent": ["Agent"],
        "rule": ["Rule"],
        "sdp": ["SDP"],
        "vppha": ["VPPHA"],
    },
)
