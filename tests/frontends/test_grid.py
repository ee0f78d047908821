"""Whole numbers and stepped sizes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnvar_jax as qnvar
from bench.search import problems
from tests.helpers import assert_same_run

TIMES = np.linspace(0.5, 3, 15)
READINGS = 2 * TIMES**3 + np.sin(7 * TIMES)


def valley(x):
    """With x[0] whole, the minimum is 0.04 at (3, 1.5)."""
    return (x[0] - 3.2) ** 2 + 50 * (x[0] - 2 * x[1]) ** 2


@pytest.mark.parametrize("seed", range(4))
def test_a_rotated_problem_ends_at_its_minimum_with_each_point_on_the_grid_and_new(seed):
    problem, points = problems.rotated(seed), []
    is_whole = problem.steps > 0
    result = qnvar.minimize_blackbox(
        lambda x: points.append(x) or problem.fun(x), 0.4 + 0 * problem.lower, integer=is_whole
    )
    assert (result.success, result.fun) == (True, pytest.approx(problem.minimum))
    assert "No step of one whole variable" in result.message
    assert np.all(np.array(points)[:, is_whole] % 1 == 0)
    assert len(np.unique(points, axis=0)) == len(points) == result.num_evals < 350 * is_whole.size


def test_a_count_in_the_thousands_is_an_integer_and_is_not_walked():
    def cost(p):
        assert isinstance(p["count"], np.integer)
        return (p["count"] - 23456.3) ** 2 / 1e4 + (p["share"] - p["count"] / 1e4) ** 2

    result = qnvar.minimize_blackbox(cost, {"count": 5, "share": 0.0}, integer=["count"])
    assert isinstance(result.x["count"], np.integer)
    assert (result.x["count"], result.success) == (23456, True)
    assert result.num_evals < 400


def test_a_step_counts_from_the_lower_bound_or_from_zero():
    bounds = qnvar.Bounds([0.05, None, 0], [9, None, 0.39])
    result = qnvar.minimize_blackbox(lambda x: np.sum((x - [1.02, 0.31, 5]) ** 2), [3.0, 3, 0], step=0.1, bounds=bounds)
    assert result.x.tolist() == [1.05, 0.3, 0.3]
    assert result.active_bounds.tolist() == [0, 0, 1]


@pytest.mark.parametrize(
    "solve",
    [
        lambda **options: qnvar.minimize(valley, jnp.zeros(2, jnp.float32), **options),
        lambda **options: qnvar.minimize_blackbox(
            valley, [0, 0.1], log_scale=True, bounds=(0.1, 50), workers=2, **options
        ),
        lambda **options: qnvar.multistart(valley, np.array([[0.0, 0], [9, 1]]), **options).best,
        lambda **options: qnvar.minimize_global(valley, [(-9, 30)] * 2, max_evals=400, **options),
        lambda integer: optimize.minimize(valley, [0, 0], method=qnvar.scipy_method, options={"integrality": integer}),
    ],
)
def test_each_front_end_takes_integers(solve):
    result = solve(integer=[True, False])
    assert result.success
    np.testing.assert_allclose(result.x, [3, 1.5], rtol=1e-3)


@pytest.mark.parametrize(
    "limit", [qnvar.LinearConstraint([1, 1], upper=3.4), qnvar.Constraint(lambda x: x[0] + x[1], upper=3.4)]
)
def test_constraints_hold_with_some_or_all_variables_whole(limit):
    some, every = (
        qnvar.minimize_blackbox(valley, [9.0, 0], integer=each, constraints=limit) for each in ([True, False], True)
    )
    assert some.success and every.success
    np.testing.assert_allclose([some.x, every.x], [[2, 1], [2, 1]], atol=1e-6)


def test_the_errors_and_intervals_of_a_fit_take_a_whole_parameter_as_fixed():
    def power(t, height, degree):
        return height * np.prod([t] * degree, axis=0)

    fit = qnvar.curve_fit(power, TIMES, READINGS, {"height": 1, "degree": 1}, integer=["degree"])
    held = qnvar.curve_fit(lambda t, height: height * t**3, TIMES, READINGS, intervals="profile")
    assert (fit.x["degree"], fit.errors["degree"]) == (3, 0)
    assert fit.errors["height"] == pytest.approx(held.stderr[0], rel=1e-4)
    found = qnvar.curve_fit(lambda t, a, b: a * t**b, TIMES, READINGS, integer=["b"], intervals="profile").intervals
    np.testing.assert_allclose(found.upper, [held.intervals.upper[0], 3], rtol=1e-3)


def test_a_run_goes_on_from_its_log_which_knows_its_grid(tmp_path):
    options = {"integer": [True, False], "log": tmp_path / "log"}
    assert qnvar.minimize_blackbox(valley, [0, 0], max_evals=20, **options).status == qnvar.Status.MAX_EVALS
    assert_same_run(
        qnvar.minimize_blackbox(valley, [0, 0], **options),
        qnvar.minimize_blackbox(valley, [0, 0], integer=[True, False]),
    )
    with pytest.raises(ValueError, match="its steps"):
        qnvar.minimize_blackbox(valley, [0, 0], log=tmp_path / "log")


def test_a_small_grid_is_exhausted_and_a_slope_is_unbounded():
    result = qnvar.minimize_global(lambda x: float(np.sin(5 * x[0] + x[1])), [(0, 2)] * 2, integer=True, max_evals=1000)
    assert (result.x.tolist(), result.num_evals, result.success) == ([2, 1], 9, True)
    assert qnvar.minimize_blackbox(lambda x: -float(x), 0, integer=True).status == qnvar.Status.UNBOUNDED


def test_noise_claims_no_success():
    random = np.random.default_rng(0)
    result = qnvar.minimize_blackbox(
        lambda x: valley(x) + 0.01 * random.normal(), [0, 0], integer=[True, False], max_evals=1500
    )
    assert (result.x[0], result.success) == (3, False)


def test_what_cannot_work_is_refused():
    for solve in (
        lambda x: qnvar.minimize(valley, x, integer=True),
        lambda x: qnvar.make_solver(np.ones(2), integer=True).init(x),
    ):
        with pytest.raises(TypeError, match="Make a plain call"):
            jax.eval_shape(solve, np.ones(2))
    with pytest.raises(ValueError, match="hold no point"):
        qnvar.minimize_blackbox(valley, [0, 0], integer=True, bounds=(0.2, 0.8))
    with pytest.raises(ValueError, match="step must be finite, not negative"):
        qnvar.minimize_blackbox(valley, [0, 0], step=-1)
