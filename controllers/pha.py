"""Progressive hedging."""

from controllers.forecasting.forecasts import GivenForecaster
from controllers.vppha import VPPHA


class PHA(VPPHA):
    """The progressive hedging algorithm: the least expected cost on a tree of scenarios. It is `VPPHA` with alpha 0.

    Args:
        scenarios: How many paths of load, and of PV, to draw.
        reduced: How many of each to keep. Every pair of them is a scenario.
        solver: "exact", "proxqp", "interior", or any installed solver of qpsolvers.
        replan_hours: How long to follow a plan, up to 24.
        feedback: Let each step's power answer the last measurement, in place of following the plan's.
        forecaster: A `Forecaster` in place of ours. Its paths take the place of the drawn ones.
    """

    def __init__(
        self,
        *,
        scenarios: int = 100,
        reduced: int = 15,
        solver: str = "exact",
        replan_hours: float = 24.0,
        feedback: bool = False,
        forecaster: GivenForecaster = None,
    ) -> None:
        super().__init__(
            0.0,
            scenarios=scenarios,
            reduced=reduced,
            solver=solver,
            replan_hours=replan_hours,
            feedback=feedback,
            forecaster=forecaster,
        )
