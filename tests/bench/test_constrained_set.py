"""The constrained problems are the published ones, and only feasible points count."""

import numpy as np
import pytest

from bench.constraints import problems, runs
from bench.sets import cutest

pytestmark = pytest.mark.skipif(not cutest.is_installed(), reason="the bench extra is not installed")


@pytest.mark.parametrize(("name", "minimum"), [("HS71", 17.0140173), ("HS35", 1 / 9), ("HS73", 29.894378)])
def test_a_problem_has_its_published_minimum(name, minimum):
    (problem,) = problems.load("smooth", (name,))
    end = problems.polish(problem, problem.x0)
    assert problem.value(end) == pytest.approx(minimum) and problems.violation(problem, end) < 1e-7


def test_an_infeasible_point_earns_nothing():
    (problem,) = problems.load("smooth", ("HS35",))
    found = runs.record(lambda simulate, *_: [simulate(x) for x in (np.ones(3), np.zeros(3))] and None, problem)
    assert (found.run.counts, found.lowest) == ([2], 9)
