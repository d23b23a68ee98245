"""Every status that SciPy documents for HiGHS."""

from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest

from ems_gym import InputError, PeakCharge, Tariff, perfect_foresight
from ems_gym.support import highs
from tests.helpers import house


def solve(**problem):
    return highs.solve_linear_program("solve the test", "Make it smaller.", **problem)


def test_an_optimum_is_returned_and_an_infeasible_problem_gives_none():
    assert solve(c=[1, 2], A_ub=[[-1, -1]], b_ub=[-3], bounds=(0, 2)).fun == pytest.approx(4)
    for whole in (0, 1):
        assert solve(c=[1], A_eq=[[2]], b_eq=[9], bounds=(0, 2), integrality=[whole]) is None


@pytest.mark.parametrize(
    "problem",
    [
        {"c": [-1.0], "bounds": (0, None)},
        {"c": [-1.0], "bounds": (0, None), "integrality": [1]},
        {"c": [1.0], "A_ub": [[1e16]], "b_ub": [1.0]},  # feasible, but SciPy reports it as status 2
    ],
)
def test_an_unbounded_or_rejected_problem_is_an_error_and_is_not_called_infeasible(problem):
    with pytest.raises(InputError, match="HiGHS could not solve the test"):
        solve(**problem)


def test_a_failure_in_presolve_is_retried_without_it():
    results = [SimpleNamespace(status=4, message="unbounded or infeasible"), SimpleNamespace(status=0, x=np.ones(1))]
    with mock.patch("scipy.optimize.linprog", side_effect=results) as linprog:
        assert solve(c=[1]) is results[1]
    assert [call.kwargs["options"]["presolve"] for call in linprog.call_args_list] == [True, False]


def test_the_bound_stops_at_the_time_limit_and_says_what_to_change(monkeypatch):
    monkeypatch.setattr(highs, "TIME_LIMIT_SECONDS", 0.0)
    with pytest.raises(InputError, match=r"within its limit of 0 seconds\. Choose fewer days"):
        perfect_foresight(house(), tariff=Tariff(peaks=[PeakCharge(10)]))
