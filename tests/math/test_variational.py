"""The least-change updates against their definition, each other, the factored model and Theorem 2."""

import jax
import numpy as np
import pytest
import scipy.linalg

from qnvar_jax._math.model import Model, newton_step, update_gradient, update_hessian
from qnvar_jax._math.variational import (
    Measurements,
    Quadratic,
    Weights,
    constraint_residuals,
    full_update,
    move,
    next_nu,
    simplified_update,
)

SIZE = 4
both_solvers = pytest.mark.parametrize("solver", ["direct", "gmres"])


def random_case(seed=0):
    rng = np.random.default_rng(seed)
    hessian, *weights = (root @ root.T + np.eye(SIZE) for root in rng.normal(size=(3, SIZE, SIZE)))
    window = Measurements(*rng.normal(size=(2, SIZE, SIZE)), *rng.normal(size=(2, SIZE)))
    return Quadratic(rng.normal(size=SIZE), hessian), window, Weights(*weights)


def assert_close(actual, expected, tolerance=1e-9):
    for left, right in zip(jax.tree.leaves(actual), jax.tree.leaves(expected), strict=True):
        np.testing.assert_allclose(left, right, rtol=tolerance, atol=tolerance, equal_nan=False)


def brute_force(model, window, nu, weights):
    """Minimise over every entry of dg and dG, as the shortest solution of the constraints in whitened variables."""
    gradient_root, hessian_root = (scipy.linalg.sqrtm(weight) for weight in weights)

    def changed(unknowns):
        square = unknowns[SIZE:].reshape(SIZE, SIZE)
        hessian = model.hessian + hessian_root @ (square + square.T) @ hessian_root / (2 * np.sqrt(nu))
        return Quadratic(model.gradient + gradient_root @ unknowns[:SIZE], hessian)

    def misfit(unknowns):
        g, h = changed(unknowns)
        return np.ravel([(p @ h @ p - c, p @ (g - h @ d) - s) for p, d, s, c in zip(*window, strict=True)])

    units = np.eye(SIZE + SIZE**2)
    offset = misfit(0 * units[0])
    best = np.linalg.lstsq(np.array([misfit(unit) - offset for unit in units]).T, -offset)[0]
    return changed(best), np.sum(best[:SIZE] ** 2), np.sum(best[SIZE:] ** 2) / nu


@both_solvers
@pytest.mark.parametrize("nu", [0.01, 1.0, 100.0])
@pytest.mark.parametrize("seed", range(3))
def test_the_full_update_solves_its_constrained_problem(solver, nu, seed):
    model, window, weights = random_case(seed)
    assert_close(full_update(model, window, nu, weights, solver), brute_force(model, window, nu, weights))


@pytest.mark.parametrize("nu", [0.01, 100.0])
def test_one_direction_at_the_current_point_gives_the_simplified_update(nu):
    model, window, weights = random_case()
    direction, _, slope, curvature = (field[0] for field in window)
    single = Measurements(direction[None], np.zeros((1, SIZE)), slope[None], curvature[None])
    assert_close(
        full_update(model, single, nu, weights), simplified_update(model, direction, slope, curvature, weights)
    )


@both_solvers
def test_conjugate_directions_at_the_current_point_give_the_sweeps_updates(solver):
    model, window, _ = random_case()
    factor = np.linalg.cholesky(np.linalg.inv(model.hessian))
    window = Measurements(factor.T, np.zeros((SIZE, SIZE)), window.slopes, np.exp(window.curvatures))
    gradient, hessian = full_update(model, window, 3.0, Weights(model.hessian, model.hessian), solver).model
    swept = update_hessian(update_gradient(Model(factor.T @ model.gradient, factor), window.slopes), window.curvatures)
    assert_close(swept.factor @ swept.factor.T, np.linalg.inv(hessian))
    assert_close(swept.gradient, swept.factor.T @ gradient)
    assert_close(newton_step(swept), -np.linalg.solve(hessian, gradient))


def test_slope_zero_and_identity_weights_give_the_papers_formula():
    (g, h), window, _ = random_case()
    sigma, rise = window.directions[0], -0.7
    dg = -(sigma @ g) * sigma / (sigma @ sigma)
    dh = -(2 * rise + sigma @ h @ sigma) * np.outer(sigma, sigma) / (sigma @ sigma) ** 2
    assert_close(simplified_update(Quadratic(g, h), sigma, 0.0, -2 * rise), (g + dg, h + dh, dg @ dg, np.sum(dh**2)))


@both_solvers
@pytest.mark.parametrize("bad", [0.0, np.nan, np.inf])
def test_an_unusable_direction_is_ignored(solver, bad):
    model, window, weights = random_case()
    expected = brute_force(model, Measurements(*(field[1:] for field in window)), 1.0, weights)
    window.directions[0] = bad
    assert_close(full_update(model, window, 1.0, weights, solver), expected)
    assert_close(simplified_update(model, window.directions[0], 1.0, 1.0, weights), (model, 0, 0), 0)


@both_solvers
def test_a_window_with_nothing_to_say_changes_nothing(solver):
    model, window, weights = random_case()
    unmeasured = window._replace(slopes=np.nan * window.slopes, curvatures=np.inf * window.curvatures)
    for empty in (window._replace(directions=0 * window.directions), unmeasured):
        assert_close(full_update(model, empty, 1.0, weights, solver), (model, 0, 0), 0)


@both_solvers
@pytest.mark.parametrize("disagreement", [0.0, 1.0])
def test_a_repeated_direction_gets_the_mean_of_its_measurements(solver, disagreement):
    model, window, weights = random_case()
    expected = brute_force(model, Measurements(*(field[1:] for field in window)), 1.0, weights)[0]
    repeated = Measurements(*(field[[1, 1, 2, 3]] for field in window))
    for measurements in (repeated.slopes, repeated.curvatures):
        measurements[:2] += [disagreement, -disagreement]
    assert_close(full_update(model, repeated, 1.0, weights, solver).model, expected, 1e-6)


@both_solvers
@pytest.mark.parametrize("length", [1e-12, 1.0, 1e12])
def test_float32_copes_with_directions_of_any_length(solver, length):
    model, window, weights = random_case()
    scaled = Measurements(
        length * window.directions, window.offsets, length * window.slopes, length**2 * window.curvatures
    )
    update = full_update(*jax.tree.map(np.float32, (model, scaled, 100.0, weights)), solver)
    assert {leaf.dtype for leaf in jax.tree.leaves(update)} == {np.dtype(np.float32)}
    assert_close(update, brute_force(model, window, 100.0, weights), 1e-3)


@both_solvers
def test_the_full_update_lowers_for_accelerators_at_full_precision(solver):
    model, window, weights = jax.tree.map(np.float32, random_case())
    leaves = jax.jit(lambda: jax.tree.leaves(full_update(model, window, 1.0, weights, solver)))
    lines = jax.export.export(leaves, platforms=["cuda", "tpu"])().mlir_module().splitlines()
    products = [line for line in lines if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_an_unknown_solver_is_named():
    model, window, weights = random_case()
    with pytest.raises(ValueError, match="'lu'"):
        full_update(model, window, 1.0, weights, "lu")


@pytest.mark.parametrize(("ratio", "factor"), [(5, 1.1), (1.1, 1.1), (1, 1), (0.9, 1), (0.89, 0.9), (np.nan, 1)])
def test_the_rule_for_nu(ratio, factor):
    assert next_nu(2.0, float(ratio), 1.0) == pytest.approx(2 * factor)


def measure_path(length):
    """Measure sum(exp(x)), from values alone, along steps of about this length that end at 0."""
    steps = length * random_case()[1].directions
    ends = np.cumsum(steps, axis=0) - steps.sum(axis=0)
    behind, here, ahead = (np.exp(ends + t * steps).sum(axis=1) for t in (-2, -1, 0))
    return Measurements(steps, -ends, (3 * ahead - 4 * here + behind) / 2, ahead - 2 * here + behind)


def orders(errors_at):
    """Return the exponents with which errors fall as the steps shrink tenfold."""
    return np.log10(np.divide(errors_at(1e-2), errors_at(1e-3)))


@pytest.mark.parametrize("is_full", [False, True])
def test_theorem_2_holds_along_the_measured_directions_alone(is_full):
    def errors_at(length):
        model, window = random_case()[0], measure_path(length)
        if is_full:
            g, h = full_update(model, window, 1.0).model
        else:
            window = Measurements(*(field[-1:] for field in window))
            g, h = simplified_update(model, window.directions[0], window.slopes[0], window.curvatures[0]).model
        g, h, units = np.asarray(g), np.asarray(h), window.directions / length
        slope_errors = np.sum(units * (g - window.offsets @ h - np.exp(-window.offsets)), axis=1)
        curvature_errors = np.sum(units @ (h - np.eye(SIZE)) * units, axis=1)
        return np.abs(slope_errors).max(), np.abs(curvature_errors).max(), np.linalg.norm(h - np.eye(SIZE))

    np.testing.assert_allclose(orders(errors_at), [2, 1, 0], atol=0.05)


def test_the_residuals_of_a_simplified_update_fall_with_the_step():
    def errors_at(length):
        window = measure_path(length)
        model = simplified_update(random_case()[0], window.directions[-1], window.slopes[-1], window.curvatures[-1])
        errors = np.abs(constraint_residuals(model.model, window))
        assert errors[:, -1].max() < 1e-14
        return errors.max(axis=1)

    np.testing.assert_allclose(orders(errors_at), [2, 1], atol=0.05)


def test_moving_a_model_keeps_its_residuals():
    model, window, _ = random_case()
    step = np.arange(1.0, SIZE + 1)
    moved = constraint_residuals(move(model, step), window._replace(offsets=window.offsets + step))
    assert_close(moved, constraint_residuals(model, window))
