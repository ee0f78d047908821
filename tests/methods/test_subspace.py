"""The method for many variables."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import optimize

import qnvar_jax as qnvar

CENTRE = np.cos(np.arange(300))


def coupled(x):
    y = x - CENTRE
    return jnp.sum(jnp.sqrt(1 + y**2)) + jnp.sum((y[1:] - y[:-1] + y[:-1] ** 2 / 10) ** 2)


def test_matches_a_gradient_method_with_active_and_fixed_variables():
    is_fixed = np.arange(CENTRE.size) % 7 == 0
    lower, upper = np.where(is_fixed, 0.5, -0.5), np.where(is_fixed, 0.5, np.inf)
    x0 = np.clip(np.full(CENTRE.size, 2.0), lower, upper)
    result = qnvar.minimize(coupled, x0, method=qnvar.Subspace(), bounds=(lower, upper), max_evals=200 * x0.size)
    exact = optimize.minimize(
        jax.jit(jax.value_and_grad(coupled)), x0, jac=True, bounds=optimize.Bounds(lower, upper), tol=1e-15
    )
    assert result.success
    assert result.hess_inv is None
    np.testing.assert_allclose(result.x, exact.x, atol=1e-4)
    np.testing.assert_array_equal(np.asarray(result.active_bounds) == -1, exact.x == lower)


def test_state_and_request_are_linear_in_the_variables():
    x0 = np.ones(100_000)
    solver = qnvar.make_solver(x0, method=qnvar.Subspace())
    shapes = jax.eval_shape(lambda x: (state := solver.init(x), solver.ask(state), solver.result(state)), x0)
    assert sum(leaf.size for leaf in jax.tree.leaves(shapes)) < 135 * x0.size


def test_trains_through_optax_on_changing_batches():
    generator = np.random.default_rng(0)
    inputs, weights = generator.normal(size=(4, 400, 100)), generator.normal(size=100)

    def loss(params, batch):
        return jnp.mean((batch @ (params - weights)) ** 2)

    optimizer = qnvar.as_optax(loss, method=qnvar.Subspace())

    def step(carry, index):
        params, state = carry
        update, state = optimizer.update(jnp.zeros(100), state, params, batch=jnp.asarray(inputs)[index % 4])
        return (params + update, state), state.value

    (params, _), values = jax.lax.scan(step, (jnp.zeros(100), optimizer.init(jnp.zeros(100))), jnp.arange(40))
    assert values[-1] < 1e-6 * values[0]
    np.testing.assert_allclose(params, weights, atol=1e-2)
