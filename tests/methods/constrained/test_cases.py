"""Constrained problems as users pose them. All have two variables, and so compile once for each dtype."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize

import qnvar_jax as qnvar
from qnvar_jax import Status

INF = np.inf

pytestmark = pytest.mark.usefixtures("each_way")


def solve(fun, x0, nonlinear=(), linear=(), bounds=(-1e30, 1e30), dtype=float, seen=None, **options):
    """Pad to three rows of each kind. A row is (function or coefficients, lower, upper)."""
    functions, *limits = zip(*nonlinear, *[(lambda x: 0, -INF, INF)] * (3 - len(nonlinear)), strict=True)
    rows = map(np.array, zip(*linear, *[([0, 0], -INF, INF)] * (3 - len(linear)), strict=True))

    def simulate(x):
        with np.errstate(all="ignore"):
            outputs = fun(x), np.array([function(x) for function in functions], float)
        if seen is not None:
            seen.append((x, *outputs))
        return outputs

    constraints = [qnvar.Constraint(None, *map(np.array, limits)), qnvar.LinearConstraint(*rows)]
    options |= {"bounds": bounds, "constraints": constraints, "constraints_like": [np.zeros(3)]}
    return qnvar.minimize_blackbox(simulate, np.array(x0, dtype), **options)


def square(x):
    return x @ x


def as_functions(rows):
    return [(lambda x, row=row: np.dot(row, x), lower, upper) for row, lower, upper in rows]


@pytest.mark.parametrize("is_declared_linear", [False, True])
@pytest.mark.parametrize(
    ("x0", "rows", "lowest"),
    [
        ([20, 20], [([3, 2], -INF, 12), ([1, 0], 10, INF), ([0, 1], 10, INF)], -1e30),
        ([1, 2], [([1, 1], 1, 1), ([1, 0], 2, INF)], 0),
    ],
)
def test_conflicting_constraints_end_as_infeasible(x0, rows, lowest, is_declared_linear):
    given = {"linear": rows} if is_declared_linear else {"nonlinear": as_functions(rows)}
    result = solve(lambda x: square(x - 4), x0, bounds=(lowest, 1e30), **given)
    assert result.status == Status.INFEASIBLE and not result.feasible
    assert (result.num_evals == 0) == is_declared_linear
    misses = [max(lower - np.dot(row, result.x), np.dot(row, result.x) - upper) for row, lower, upper in rows]
    assert result.violation == pytest.approx(max(misses))
    assert f"entry {np.argmax(misses)} of constraints[{int(is_declared_linear)}]" in result.message


@pytest.mark.parametrize("gain", [1e-10, 1, 1e10])
def test_the_size_of_a_constraint_does_not_matter(gain):
    result = solve(optimize.rosen, [0.5, 0.5], [(lambda x: gain * (square(x) - 1), 0, 0)])
    assert result.success and result.fun == pytest.approx(0.0456748087, abs=1e-10)
    assert result.multipliers[0] * gain == pytest.approx(-0.121497, rel=1e-4)


def test_an_equality_stated_twice_changes_nothing():
    circle, line = (square, 2, 2), ([1, -2], 0, 0)
    for once, twice in [
        ({"nonlinear": [circle]}, {"nonlinear": [circle, circle, (np.linalg.norm, 2**0.5, 2**0.5)]}),
        ({"linear": [line]}, {"linear": [line, line, ([-3, 6], 0, 0)]}),
        ({"linear": [line]}, {"linear": [([1, -2], 0, INF), ([1, -2], -INF, 0)]}),
    ]:
        first, second = (solve(lambda x: square(x - [3, 1]), [0.3, 2], **each) for each in (once, twice))
        assert first.success and second.success
        np.testing.assert_allclose(second.x, first.x, atol=1e-6)


@pytest.mark.parametrize("is_declared_linear", [False, True])
def test_a_likelihood_that_is_nan_outside(is_declared_linear):
    rows = [([1, 1], -INF, 1)]
    given = {"linear": rows} if is_declared_linear else {"nonlinear": as_functions(rows)}
    result = solve(lambda x: -np.log([*x, 1 - x.sum()]) @ [2, 3, 95], [0.45, 0.45], bounds=(0, 1e30), **given)
    assert result.success
    np.testing.assert_allclose(result.x, [0.02, 0.03], rtol=1e-5)


@pytest.mark.parametrize("x0", [[0.1, 0.2], [3, -2]])
def test_a_minimum_on_the_edge_of_where_f_has_a_value(x0):
    result = solve(lambda x: -x.sum() if square(x) <= 1 else np.nan, x0, [(square, -INF, 1)])
    assert result.success and result.fun == pytest.approx(-(2**0.5), abs=1e-8)


@pytest.mark.parametrize("dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.slow)])
def test_a_bound_on_a_largest_stress(dtype):
    stress = (lambda x: max(3 / x[0], 2 / x[1], 4 / x.sum()), -INF, 1)
    result = solve(lambda x: x @ [1, 2], [9, 1], [stress], bounds=(0.1, 1e30), dtype=dtype)
    assert result.success and result.x.dtype == dtype
    np.testing.assert_allclose(result.x, [3, 2], rtol=1e-6 if dtype == np.float64 else 1e-3)


def test_a_saddle_that_the_start_leads_to_is_left():
    result = solve(lambda x: x[0], [2, 0], [(square, 1, 1)])
    assert result.success and result.fun == pytest.approx(-1)


@pytest.mark.parametrize("side", [1, -1])
def test_a_saddle_that_falls_on_one_side_of_an_idle_limit_is_left(side):
    rows = [([1, 0], 0, INF), ([0, side], 0, 1)]
    result = solve(lambda x: 1 + x[0] - x[1] ** 2, [1, 0], linear=rows)
    assert result.success and result.fun == pytest.approx(0, abs=1e-9)


def test_a_linear_equality_saves_its_probe():
    seen = []
    result = solve(square, [3, 1], linear=[([1, 1], 4, 4)], seen=seen, max_steps=1)
    assert np.linalg.norm(seen[2][0] - [3, 1]) < 1e-6 < np.linalg.norm(seen[3][0] - [3, 1])
    assert np.isnan(result.multipliers[3])


def test_equalities_that_leave_one_point():
    result = solve(square, [0, 0], linear=[([1, 1], 3, 3), ([1, -1], 1, 1)])
    assert result.success and result.num_evals == 2
    np.testing.assert_allclose(result.x, [2, 1])


def test_an_objective_without_limit_inside_and_one_without_limit_outside():
    assert solve(lambda x: -x[0], [1, 0], [(lambda x: x[1] ** 2, -INF, 1)]).status == Status.UNBOUNDED
    result = solve(lambda x: -(x[0] ** 3) - x[1] ** 3, [0.9, 0.2], [(square, -INF, 1)])
    assert result.success and result.fun == pytest.approx(-1)


def test_ctol_is_in_the_constraints_own_units():
    near_miss = [(square, -INF, -1e-4)]
    assert solve(square, [1, 2], near_miss).status == Status.INFEASIBLE
    result = solve(square, [1, 2], near_miss, ctol=1e-3)
    assert result.feasible and 1e-4 <= result.violation <= 1e-3


def test_noise_in_the_objective_leaves_the_answer_feasible():
    generator = np.random.default_rng(0)
    result = solve(lambda x: x.sum() * (1 + 1e-3 * generator.normal()), [2, 1], [(square, 2, 2)], max_evals=400)
    assert result.violation < 1e-8 and result.x.sum() == pytest.approx(-2, abs=1e-3)


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(st.integers(0, 10**6), st.integers(1, 150), st.sampled_from([0, 0.2]))
def test_the_guarantees_hold(seed, budget, failing):
    generator, seen = np.random.default_rng(seed), []
    units, matrix, centre = 10 ** generator.uniform(-4, 4, 2), generator.normal(size=(3, 2)), generator.normal(size=2)
    inside = 0.5 * generator.uniform(-1, 1, 2)
    upper = matrix @ inside + generator.choice([0, 1], 3)
    lower = np.where(generator.random(3) < 0.15, matrix @ inside, -INF)

    def fun(x):
        return np.nan if np.sin(1e4 * x[0] / units[0]) > 1 - failing else np.abs(x / units - centre).sum()

    disc = (lambda x: square(x / units), -INF, 1)
    linear, x0 = list(zip(matrix / units, lower, upper, strict=True)), 3 * units * generator.normal(size=2)
    result = solve(fun, x0, [disc], linear, qnvar.Bounds(-2 * units, 2 * units), seen=seen, max_evals=budget)
    points, values, outputs = map(np.array, zip(*seen, strict=True))
    rows, beyond = points / units @ matrix.T, np.maximum(outputs[:, 0] - 1, 0)
    assert len(seen) == result.num_evals <= budget
    assert np.all(np.abs(points) <= 2 * units) and np.all((lower - 1e-13 <= rows) & (rows <= upper + 1e-13))
    is_answer = np.all(points == result.x, axis=1)
    np.testing.assert_equal(result.fun, values[is_answer][0])
    if result.feasible:
        assert result.violation < 1e-8 and not np.any(values[beyond == 0] < result.fun)
    else:
        assert not result.success and result.violation == beyond.min()
