"""Policies for ``EMS-v0``, and the general stochastic control problem that hedging solves."""

from typing import TYPE_CHECKING

from ems_gym.lazy import lazy_exports

if TYPE_CHECKING:
    from controllers.general.costs import Quadratic as Quadratic
    from controllers.general.costs import SmoothCost as SmoothCost
    from controllers.general.problem import ControlProblem as ControlProblem
    from controllers.general.solving import solve as solve
    from controllers.mpc import MPC as MPC
    from controllers.pha import PHA as PHA
    from controllers.rl.agent import Agent as Agent
    from controllers.rule import Rule as Rule
    from controllers.sdp import SDP as SDP
    from controllers.vppha import VPPHA as VPPHA

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "general.costs": ["Quadratic", "SmoothCost"],
        "general.problem": ["ControlProblem"],
        "general.solving": ["solve"],
        "mpc": ["MPC"],
        "pha": ["PHA"],
        "rl.agent": ["Agent"],
        "rule": ["Rule"],
        "sdp": ["SDP"],
        "vppha": ["VPPHA"],
    },
)
