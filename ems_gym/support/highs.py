"""Solve linear and mixed-integer programs with HiGHS through SciPy, with a time limit and every status handled."""

from typing import Any

from ems_gym.errors import SolverError

TIME_LIMIT_SECONDS = 900.0
"""The time limit for one call of the HiGHS linear program solver, in seconds.

For comparison, a year of half-hourly steps under a peak charge takes a few seconds.
"""

# The other statuses of linprog are 3 for an unbounded problem and 4 for any other failure.
_OPTIMAL = 0
"""The status code with which ``scipy.optimize.linprog`` reports an optimal solution."""
_LIMIT_REACHED = 1
"""The status code with which ``scipy.optimize.linprog`` reports that it reached its time or iteration limit."""
_INFEASIBLE = 2
"""The status code with which ``scipy.optimize.linprog`` reports an infeasible problem."""


def solve_linear_program(what: str, advice: str, options: dict[str, Any] | None = None, **problem: Any) -> Any:
    """Return the optimal result of ``scipy.optimize.linprog(**problem)``, or ``None`` if the problem is infeasible.

    Any other outcome raises a `SolverError`, which says that HiGHS could not do ``what``. If the time limit was the
    cause, it also gives the ``advice`` on how to make the problem smaller.
    """
    from scipy.optimize import linprog

    # Presolve may fail, or find only that a problem is "unbounded or infeasible". So a second try skips it.
    for presolve in (True, False):
        result = linprog(**problem, options={"time_limit": TIME_LIMIT_SECONDS, "presolve": presolve, **(options or {})})
        if result.status == _OPTIMAL:
            return result
        if result.status == _LIMIT_REACHED:
            raise SolverError(f"HiGHS could not {what} within its limit of {TIME_LIMIT_SECONDS:g} seconds. {advice}")
        # SciPy also gives this status to a model that HiGHS rejects, such as one with a coefficient above 1e15.
        if result.status == _INFEASIBLE and "infeasible" in result.message.lower():
            return None
    raise SolverError(
        f"HiGHS could not {what}: {result.message} Check that no power, price or limit is extremely large or small."
    )
