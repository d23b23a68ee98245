"""Battery control policies for ``EMS-v0``, and a progressive hedging solver for general stochastic control problems."""

from typing import TYPE_CHECKING

from ems_gym.support.lazy import lazy_exports

if TYPE_CHECKING:
    from controllers.forecasting.forecaster import Forecaster as Forecaster
    from controllers.forecasting.issued import IssuedForecasts as IssuedForecasts
    from controllers.mpc import MPC as MPC
    from controllers.optimization.general.costs import Quadratic as Quadratic
    from controllers.optimization.general.costs import SmoothCost as SmoothCost
    from controllers.optimization.general.problem import ControlProblem as ControlProblem
    from controllers.optimization.general.solving import solve as solve
    from controllers.pha import PHA as PHA
    from controllers.rl.agent import Agent as Agent
    from controllers.rule import Rule as Rule
    from controllers.sdp import SDP as SDP
    from controllers.timer import Timer as Timer
    from controllers.vppha import VPPHA as VPPHA

__all__, __getattr__, __dir__ = lazy_exports(
    __name__,
    {
        "Agent": "rl.agent",
        "ControlProblem": "optimization.general.problem",
        "Forecaster": "forecasting.forecaster",
        "IssuedForecasts": "forecasting.issued",
        "MPC": "mpc",
        "PHA": "pha",
        "Quadratic": "optimization.general.costs",
        "Rule": "rule",
        "SDP": "sdp",
        "SmoothCost": "optimization.general.costs",
        "Timer": "timer",
        "VPPHA": "vppha",
        "solve": "optimization.general.solving",
    },
)
