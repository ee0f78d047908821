"""Runs with a loss of residuals. Most have three parameters and twenty residuals, to share their compilation."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import qnvar_jax as qnvar
from bench.fits.answers import linear_program
from qnvar_jax import problems

TIMES = np.linspace(-1, 1, 20)
NOISE = np.random.default_rng(0).standard_t(2, 20) / 20
DESIGN = np.vander(TIMES, 3)
READINGS = DESIGN @ [3, -2, 0.5] + NOISE
EXACT = np.linalg.lstsq(DESIGN, READINGS)[0]

each_way = pytest.mark.usefixtures("each_way")


def fit(residuals, x0=(1.0, 1.0, 1.0), loss="squares", **options):
    """Fit as a black box, and hold the result to the guarantees."""
    points = []

    def watched(x):
        points.append(x)
        with np.errstate(all="ignore"):
            return residuals(x)

    example = watched(np.array(x0))
    points.clear()
    result = qnvar.minimize_blackbox(watched, np.array(x0), loss=loss, residuals_like=example, **options)
    lower, upper = options.get("bounds", (-np.inf, np.inf))
    assert result.num_evals == len(points) and np.all((lower <= np.array(points)) & (np.array(points) <= upper))
    return result


def linear(x):
    return READINGS - DESIGN @ x


def decay(x):
    return x[0] * np.exp(-x[1] * TIMES) + x[2] - (2 * np.exp(-1.5 * TIMES) + 1 + NOISE)


@each_way
def test_a_fit_takes_a_few_sweeps_and_keeps_its_residuals_at_every_budget():
    peer = optimize.least_squares(decay, np.ones(3), ftol=1e-15, xtol=1e-15)
    assert fit(decay, max_evals=5 * 4).fun < 2 * peer.cost * (1 + 1e-7)
    for budget in range(1, int(fit(decay).num_evals) + 1):
        result = fit(decay, max_evals=budget)
        np.testing.assert_array_equal(result.residuals, decay(result.x))
        assert result.fun == pytest.approx(np.sum(result.residuals**2), rel=1e-14)
    assert result.success


@pytest.mark.parametrize("loss", ["huber", "soft_l1", "cauchy"])
@each_way
def test_a_robust_loss_agrees_with_scipy(loss):
    peer = optimize.least_squares(decay, np.ones(3), loss=loss, f_scale=0.1, ftol=1e-15, xtol=1e-15, gtol=1e-15)
    result = fit(decay, loss=loss, loss_scale=0.1)
    assert result.success and result.fun == pytest.approx(2 * peer.cost, rel=1e-11)
    np.testing.assert_allclose(result.covariance, np.linalg.inv(peer.jac.T @ peer.jac) * result.fun / 17, rtol=1e-3)


@pytest.mark.parametrize("loss", ["absolute", "max", qnvar.Quantile(0.8)], ids=str)
@each_way
def test_a_linear_fit_with_kinks_reaches_its_linear_program(loss):
    for bounds in [(-9, 9), (-1, 2)]:
        least = linear_program(DESIGN, READINGS, loss, bounds)
        assert fit(linear, loss=loss, bounds=bounds, max_evals=10 * 4).fun == pytest.approx(least, rel=1e-9)
        result = fit(linear, loss=loss, bounds=bounds)
        assert result.success and result.num_evals < 20 * 4 and np.all(np.isnan(result.stderr))
    assert result.x[0] == 2 and result.active_bounds[0] == 1


def test_a_vertex_is_confirmed_without_a_descent_of_the_sum():
    for generator in map(np.random.default_rng, range(40)):
        design, readings = generator.normal(size=(20, 3)), generator.standard_t(2, 20)
        result = fit(lambda x, a=design, b=readings: b - a @ x, np.zeros(3), "absolute", bounds=(-9, 9))
        assert result.success and result.num_evals < 10 * 4


@each_way
def test_a_maximum_of_a_kinked_loss_is_no_success():
    result = fit(lambda x: np.cos(x[0] + x[1] * TIMES + x[2] * TIMES**2) + 2, np.zeros(3), "absolute", bounds=(-9, 9))
    assert result.success and result.fun < 40  # It starts at 60, with no slope.


@pytest.mark.parametrize("unit", [1e-12, 1e9, 1e15])
@each_way
def test_data_in_units_that_the_start_does_not_show(unit):
    kinked = fit(lambda x: unit * READINGS - DESIGN @ x, np.zeros(3), "absolute", bounds=(-1e20, 1e20))
    assert kinked.fun / unit == pytest.approx(linear_program(DESIGN, READINGS, "absolute"), rel=1e-7)
    np.testing.assert_allclose(fit(lambda x: unit * READINGS - DESIGN @ x).stderr / unit, fit(linear).stderr, rtol=1e-3)


def test_a_budget_that_cuts_the_last_sweeps_short_leaves_the_errors_right():
    whole = fit(linear)
    for max_evals in range(5, whole.num_evals):
        np.testing.assert_allclose(fit(linear, max_evals=max_evals).rank, 3, err_msg=str(max_evals))
    for max_evals in range(whole.num_evals - 16, whole.num_evals):
        np.testing.assert_allclose(fit(linear, max_evals=max_evals).stderr, whole.stderr, rtol=1e-4)


def test_errors_of_a_parameter_that_ends_at_zero():
    result = fit(lambda x: x[0] + x[1] * TIMES**2 - (1 + 0.01 * TIMES**3), [1.0, 1.0])
    np.testing.assert_allclose([*result.x, *result.stderr], [1, 0, 0.001548, 0.003137], atol=1e-6)


@each_way
def test_errors_in_any_units():
    units = np.array([1e-9, 1, 1e12])
    result = fit(lambda x: 1e7 * linear(x / units), units)
    covariance = np.linalg.inv(DESIGN.T @ DESIGN) * np.sum(linear(EXACT) ** 2) / 17
    np.testing.assert_allclose(result.stderr / units, np.sqrt(np.diag(covariance)), rtol=1e-5)


@pytest.mark.parametrize("noise", [NOISE, 0], ids=["noisy", "exact"])
@pytest.mark.parametrize("slope", [lambda a, b: a + 3 * b, lambda a, b: a * b], ids=["sum", "product"])
@each_way
def test_parameters_that_the_data_do_not_determine(slope, noise):
    result = fit(lambda x: slope(x[0], x[1]) * TIMES + x[2] - (2 * TIMES + 5 + noise))
    assert result.success and result.stderr[0] == result.stderr[1] == np.inf
    assert result.stderr[2] == pytest.approx(np.sqrt(result.fun / 18 / 20), rel=1e-3, abs=1e-12)


def test_fewer_residuals_than_parameters():
    result = fit(lambda x: np.polyval(x, [0.5, 1, 2]) - [1, 0, 3], np.ones(5))
    assert result.success and np.abs(result.residuals).max() < 1e-10 and not np.any(np.isfinite(result.covariance))


def test_a_fit_that_large_residuals_slow_down_goes_straight_to_the_hessian():
    """Gauss-Newton converges only linearly here. A descent of the sum would have to measure every scale again."""
    years = np.arange(21.0)
    logs = np.log(
        [4, 6.1, 9.8, 35.2, 59.4, 41.7, 19, 13, 8.3, 9.1, 7.4, 8, 12.3, 19.5, 45.7, 51.1, 29.7, 15.8, 9.7, 10, 9]
    )

    def residuals(x):
        return logs - x[0] - x[1] * np.cos(2 * np.pi * (years - x[3]) / x[2])

    result = fit(residuals, [3.0, 1, 10, 5], trace=100)
    assert result.success and qnvar.Event.HANDED_OVER not in result.trace.event
    assert result.fun == pytest.approx(2 * optimize.least_squares(residuals, result.x).cost, rel=1e-12)


@each_way
def test_large_residuals():
    def residuals(x):
        return (x[0] + TIMES * x[1] - np.exp(TIMES)) ** 2 + (x[2] - np.cos(5 * TIMES)) ** 2

    result = fit(residuals, [25.0, 5, -5])
    assert result.success and result.num_evals < 60 * 4
    assert result.fun <= optimize.minimize(lambda x: np.sum(residuals(x) ** 2), result.x).fun * (1 + 1e-10)


@pytest.mark.parametrize(
    ("residuals", "gap"),
    [
        (lambda x: np.sqrt(np.sum(linear(EXACT) ** 2) / 20) + np.abs(DESIGN @ (x - EXACT)), 1e-6),
        (lambda x: linear(x.astype(np.float32)), 1e-6),
        (lambda x: np.round(linear(x), 6), 1e-4),
    ],
    ids=["kinked", "float32 inside", "rounded"],
)
@each_way
def test_residuals_that_are_not_smooth(residuals, gap):
    assert fit(residuals).fun == pytest.approx(np.sum(linear(EXACT) ** 2), rel=gap)


@each_way
def test_noisy_residuals_end_with_those_of_their_own_point():
    generator, seen = np.random.default_rng(0), []

    def noisy(x):
        seen.append([*x, *(linear(x) * (1 + 1e-3 * generator.normal(size=20)))])
        return np.array(seen[-1][3:])

    result = fit(noisy, max_evals=100)
    assert np.sum(linear(result.x) ** 2) == pytest.approx(np.sum(linear(EXACT) ** 2), rel=1e-3)
    assert [*result.x, *result.residuals] in seen


def test_failures_before_the_first_residuals_and_a_change_of_shape():
    run = qnvar.AskTell(np.ones(3), loss="squares")
    run.tell([np.nan])
    run.tell([linear(x) for x in run.ask()])
    with pytest.raises(ValueError, match="keep their structure and shapes"):
        run.tell([np.ones(7)])
    while not run.done:
        run.tell([linear(x) for x in run.ask()])
    np.testing.assert_allclose(run.result.x, EXACT, atol=1e-7)


def test_through_scipy():
    found = optimize.minimize(linear, np.ones(3), method=qnvar.scipy_method, options={"loss": "squares"})
    np.testing.assert_allclose(found.x, EXACT, atol=1e-7)
    assert found.stderr.shape == (3,) and found.residuals.shape == (20,)


def in_parts(x, readings):
    errors = readings - DESIGN.astype(x.dtype) @ x
    return {"first": errors[0], "rest": errors[1:]}


@pytest.mark.portable
def test_a_float32_pytree_of_residuals_on_a_mesh():
    readings, mesh = np.float32([READINGS, 2 * READINGS]), jax.make_mesh((1,), ("starts",))
    with jax.set_mesh(mesh):
        fits = qnvar.minimize_batch(
            in_parts, jnp.ones((2, 3), np.float32), readings, args_axes=0, loss="squares", mesh=mesh
        )
    assert np.all(fits.success) and fits.residuals["rest"].shape == (2, 19) and fits.stderr.dtype == np.float32
    np.testing.assert_allclose(fits.x, [EXACT, 2 * EXACT], atol=1e-3)
    np.testing.assert_allclose(np.asarray(fits.stderr), np.outer([1, 2], fit(linear).stderr), rtol=1e-2)


@pytest.mark.slow
def test_derivative_by_the_readings_in_lanes():
    def solve(readings):
        return qnvar.minimize(in_parts, np.ones(3), readings, loss="squares", history=2).x

    slopes = jax.jit(jax.vmap(jax.jacrev(solve)))(np.stack([READINGS, -READINGS]))
    np.testing.assert_allclose(slopes, [np.linalg.pinv(DESIGN)] * 2, atol=1e-9)


@pytest.mark.slow
@pytest.mark.parametrize("loss", ["max", qnvar.Quantile(0.7)], ids=str)
def test_derivatives_of_a_kinked_fit_on_a_bound(loss):
    def solve(shift):
        readings, bounds = READINGS + shift * np.cos(9 * TIMES), (-9, 3 + shift)
        result = qnvar.minimize(in_parts, np.ones(3), readings, loss=loss, bounds=bounds)
        return (jnp.append(result.x, result.fun),) * 2

    both = jax.jit(jax.jacrev(solve, has_aux=True))
    (slopes, here), (_, there) = both(0.0), both(1e-5)
    assert here[0] == 3
    np.testing.assert_allclose(slopes, (there - here) / 1e-5, atol=1e-5)


@pytest.mark.slow
def test_through_optax_on_a_batch_that_changes():
    optimizer, x = qnvar.as_optax(in_parts, loss="absolute"), jnp.ones(3)
    state = optimizer.init(x)
    for gain in (1, 2):
        for _ in range(25):
            step, state = optimizer.update(x, state, x, readings=gain * READINGS)
            x = optax.apply_updates(x, step)
        assert state.converged and state.value == pytest.approx(gain * linear_program(DESIGN, READINGS, "absolute"))


def test_a_bare_solver_needs_an_example_of_the_residuals():
    with pytest.raises(ValueError, match="residuals_like"):
        qnvar.make_solver(np.ones(3), loss="squares").init(np.ones(3))
    solver = qnvar.make_solver(np.ones(3), loss="squares", residuals_like=READINGS)
    assert solver.init(np.ones(3)).best.residuals.shape == (20,)


@pytest.mark.parametrize("name", ["woods", "rosenbrock", "powell", "sparsqur", "p1", "p2", "schroedinger"])
def test_the_papers_problems_offer_their_residuals(name):
    problem = getattr(problems, name)()
    residuals = np.abs(problem.residuals(jnp.asarray(problem.starts[1])))
    value = {"squares": np.sum(residuals**2), "absolute": np.sum(residuals), "max": np.max(residuals)}[problem.loss]
    assert value == pytest.approx(float(problem.fun(problem.starts[1])), rel=1e-12)
