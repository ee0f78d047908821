"""Each update meets its constraint, and no other change that does is smaller."""

import chex
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax._math.model import mix, turn

SIZE = 4


def explicit(model):
    """Return g and G in the coordinates of x."""
    inverse = np.linalg.inv(model.factor)
    return inverse.T @ model.gradient, inverse.T @ inverse


@pytest.fixture(params=range(3))
def drawn(request):
    generator = np.random.default_rng(request.param)
    model = qnvar.Model(generator.normal(size=SIZE), generator.normal(size=(SIZE, SIZE)) + 3 * np.eye(SIZE))
    return model, generator.normal(size=SIZE)


def least_change(rows, targets):
    return np.linalg.lstsq(np.atleast_2d(rows), np.atleast_1d(targets))[0]


def test_gradient_update_is_the_least_change(drawn):
    model, direction = drawn
    (gradient, hessian), sigma = explicit(model), model.factor @ direction
    new_gradient, new_hessian = explicit(qnvar.update_gradient(model, 2.5, direction))
    root = np.linalg.cholesky(hessian)  # dg = root w has the weighted norm |w|.
    assert sigma @ new_gradient == pytest.approx(2.5)
    np.testing.assert_allclose(new_gradient - gradient, root @ least_change(sigma @ root, 2.5 - sigma @ gradient))
    np.testing.assert_allclose(new_hessian, hessian)


def test_hessian_update_is_the_least_change(drawn):
    model, direction = drawn
    (gradient, hessian), sigma = explicit(model), model.factor @ direction
    new_gradient, new_hessian = explicit(qnvar.update_hessian(model, 2.5, direction))
    root = np.linalg.cholesky(hessian)  # dG = root W root' has the weighted norm |W|.
    change = least_change(np.kron(sigma @ root, sigma @ root), 2.5 - sigma @ hessian @ sigma).reshape(SIZE, SIZE)
    assert sigma @ new_hessian @ sigma == pytest.approx(2.5)
    np.testing.assert_allclose(new_hessian - hessian, root @ change @ root.T)
    np.testing.assert_allclose(new_gradient, gradient)


def test_factor_update_is_the_least_change(drawn):
    model, step = drawn
    gradient_change = np.arange(1, SIZE + 1) * step
    updated = qnvar.update_factor(model, step, gradient_change)
    p, q = model.factor @ step, np.linalg.solve(model.factor.T, gradient_change)
    np.testing.assert_allclose(explicit(updated)[1] @ p, q)
    np.testing.assert_allclose(explicit(updated)[0], explicit(model)[0])
    # In z, inv(G) changes least in the norm weighted by any matrix that maps the step to the gradient change.
    root = np.arange(1, SIZE + 1) ** 0.5
    on_right = np.kron(np.eye(SIZE), gradient_change / root)
    on_left = np.kron(gradient_change / root, np.eye(SIZE))
    change = least_change(np.vstack([on_right, on_left]), np.tile(root * (step - gradient_change), 2))
    expected = np.eye(SIZE) + change.reshape(SIZE, SIZE) / np.outer(root, root)
    np.testing.assert_allclose(updated.factor @ updated.factor.T, model.factor @ expected @ model.factor.T)


@pytest.mark.parametrize("update", [qnvar.update_gradient, qnvar.update_hessian])
def test_all_columns_at_once_equal_one_at_a_time(drawn, update):
    model, measured = drawn[0], np.abs(drawn[1])
    in_turn = model
    for value, column in zip(measured, np.eye(SIZE), strict=True):
        in_turn = update(in_turn, value, column)
    chex.assert_trees_all_close(update(model, measured), in_turn, rtol=1e-12)


def test_newton_step_solves_the_model(drawn):
    gradient, hessian = explicit(drawn[0])
    np.testing.assert_allclose(hessian @ qnvar.newton_step(drawn[0]), -gradient)


def test_unusable_measurements_change_nothing(drawn):
    model, direction = drawn
    chex.assert_trees_all_equal(
        model,
        qnvar.update_gradient(model, np.nan, direction),
        qnvar.update_hessian(model, -1.0, direction),
        qnvar.update_hessian(model, 1.0, 0 * direction),
        qnvar.update_factor(model, direction, -direction),
        qnvar.update_factor(model, 0 * direction, direction),
    )


def test_new_columns_describe_the_same_model_and_step(drawn):
    model, step = drawn
    turned, mixed = turn(model, step, step, 2), mix(model, step, np.array([True, False, True, True]), np.int32(3))
    for new_model, new_step in (turned, mixed):
        chex.assert_trees_all_close(explicit(new_model), explicit(model), atol=1e-12)
        np.testing.assert_allclose(new_model.factor @ new_step, model.factor @ step)
    np.testing.assert_allclose(np.abs(turned[1]), [0, 0, np.linalg.norm(step), 0], atol=1e-12)
    np.testing.assert_array_equal(np.all(mixed[0].factor == model.factor, axis=0), [False, True, True, False])
