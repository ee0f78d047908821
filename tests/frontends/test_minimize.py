"""``minimize`` under JAX's transformations, and what its result holds."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from tests.helpers import rosenbrock

HESSIAN = np.array([[4.0, 1.0], [1.0, 2.0]])


def quadratic(x, centre):
    return (x - centre) @ HESSIAN @ (x - centre) / 2


@pytest.mark.parametrize(("size", "max_evals"), [(2, 10), (60, 10**6)])
def test_objective_is_traced_once(size, max_evals):
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(rosenbrock, n=1)
    result = jax.eval_shape(lambda x: qnvar.minimize(counted, x, max_evals=max_evals), jnp.zeros(size))
    assert result.x.shape == (size,)


def test_second_call_does_not_compile(caplog):
    qnvar.minimize(quadratic, [0, 0], (np.ones(2),))
    with jax.log_compiles():
        result = qnvar.minimize(quadratic, [3, 1.5], (np.array([2.0, -1.0]),), max_evals=900, ftol=1e-10)
    assert "Compiling" not in caplog.text
    np.testing.assert_allclose(result.x, [2, -1], atol=1e-8)


def test_model_is_in_the_users_coordinates():
    centre = np.array([2.0, -1.0])
    result = qnvar.minimize(quadratic, [9, 5], (centre,))
    np.testing.assert_allclose(result.hess_inv, np.linalg.inv(HESSIAN), rtol=0, atol=0.1)
    early = qnvar.minimize(quadratic, [9, 5], (centre,), max_steps=1)
    assert early.status == int(qnvar.Status.MAX_EVALS)
    np.testing.assert_allclose(early.grad, HESSIAN @ (early.x - centre), atol=1e-2)


def test_works_under_jit_vmap_and_scan():
    def track(x, centre):
        x = qnvar.minimize(quadratic, x, (centre,)).x
        return x, x

    centres = np.random.default_rng(0).normal(size=(3, 4, 2))
    _, found = jax.jit(jax.vmap(lambda path: jax.lax.scan(track, jnp.zeros(2), path)))(centres)
    np.testing.assert_allclose(found, centres, atol=1e-8)


def test_pytree_in_float32_with_bounds_and_history():
    x0 = {"matrix": jnp.zeros((2, 2), jnp.float32), "scalar": jnp.float32(3)}
    result = qnvar.minimize(
        lambda x: jnp.sum((x["matrix"] - 1) ** 2) + x["scalar"] ** 2,
        x0,
        bounds=({"matrix": None, "scalar": 0.5}, None),
        history=50,
        chunk_size=2,
    )
    assert result.success
    chex.assert_trees_all_equal_shapes_and_dtypes(x0, result.x, result.grad)
    np.testing.assert_allclose(result.x["matrix"], 1, atol=1e-3)
    assert (result.x["scalar"], result.active_bounds["scalar"]) == (0.5, -1)
    assert (result.history.fun[0], result.history.fun[-1]) == (13, result.fun)
    assert np.all(np.diff(result.history.fun) <= 0)
    assert "CONVERGED" in repr(result)
    assert "local minimum" in result.message


def test_scalar_objective_without_a_derivative():
    @jax.custom_jvp
    def opaque(x):
        return (x - 3) ** 2

    opaque.defjvp(lambda *_: pytest.fail("The objective was differentiated."))
    result = qnvar.minimize(opaque, 0)
    assert result.x.shape == ()
    assert float(result.x) == pytest.approx(3)


def test_noisy_objective_gets_fresh_keys():
    def noisy(x, key):
        return jnp.sum((x - 3) ** 2) + 0.01 * jax.random.normal(key)

    result = qnvar.minimize(noisy, jnp.ones(2), key=jax.random.key(0))
    assert result.success and result.noise == pytest.approx(0.01, rel=0.4)
    np.testing.assert_allclose(result.x, 3, atol=0.03)


def test_a_float64_tolerance_in_float32_is_raised_to_what_float32_resolves():
    result = qnvar.minimize_blackbox(lambda x: 1 + np.sum((x - 3) ** 2), np.ones(2, np.float32), ftol=1e-15, xtol=1e-15)
    assert result.success
    np.testing.assert_allclose(result.x, 3, atol=2e-3)
