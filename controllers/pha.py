"""Progressive hedging."""

from controllers.vppha import VPPHA


class PHA(VPPHA):
    """`VPPHA` without the variance penalty: the least expected cost on the tree of scenarios."""

    def __init__(
        self,
        *,
        scenarios: int = 100,
        reduced: int = 15,
        solver: str = "exact",
        replan_hours: float = 24.0,
        feedback: bool = False,
    ) -> None:
        super().__init__(
            0.0, scenarios=scenarios, reduced=reduced, solver=solver, replan_hours=replan_hours, feedback=feedback
        )
