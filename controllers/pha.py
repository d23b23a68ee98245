"""The progressive hedging algorithm (PHA) as a battery control policy.

PHA minimises the expected bill of the next 24 hours over a tree of load and PV scenarios. Scenarios must share a
decision for as long as their observations are identical (non-anticipativity). See Malisani, Spagnol and Smis-Michel
(arXiv 2411.02015).
"""

from controllers.forecasting.forecasts import ForecasterLike
from controllers.vppha import VPPHA


class PHA(VPPHA):
    """Progressive hedging algorithm: minimise the expected bill on a scenario tree. Equal to `VPPHA` with alpha 0.

    Args:
        scenarios: The number of load paths to draw, and also the number of PV paths.
        reduced: The number of load paths, and of PV paths, kept by scenario reduction. Each load-PV pair is a scenario.
        solver: "exact", "proxqp", "interior", or any installed solver of qpsolvers.
        replan_hours: The number of hours to follow a plan before replanning, up to 24.
        feedback: Whether to choose each step's power from the latest measurement instead of following the plan.
        forecaster: A `Forecaster` to use instead of the built-in one. Its paths replace the randomly drawn paths.
        terminal_value: Whether to put a price on the energy that is stored at the end of the 24 hours. By default, a
            plan must end with the energy that it starts with, as in the paper.
        true_bill: Whether to plan on the true bill where it is not convex: where export pays more than import, or a
            price is negative. By default, the plan minimises the bill's convex envelope.
    """

    def __init__(
        self,
        *,
        scenarios: int = 100,
        reduced: int = 15,
        solver: str = "exact",
        replan_hours: float = 24.0,
        feedback: bool = False,
        forecaster: ForecasterLike = None,
        terminal_value: bool = False,
        true_bill: bool = False,
    ) -> None:
        super().__init__(
            0.0,
            scenarios=scenarios,
            reduced=reduced,
            solver=solver,
            replan_hours=replan_hours,
            feedback=feedback,
            forecaster=forecaster,
            terminal_value=terminal_value,
            true_bill=true_bill,
        )
