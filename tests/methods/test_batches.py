"""Hard cases that only show over many starts, or with traced options."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax import Status

INF = np.inf

pytestmark = pytest.mark.slow


def test_float32_kink_at_the_origin_where_larger_terms_cancel():
    """Single runs turn on the last digit, so this counts over many."""
    starts = np.float32([-1.5, 2] * np.random.default_rng(0).uniform(0.7, 1.3, (1000, 2)))
    runs = qnvar.minimize_batch(lambda x: 1.3 * (x[1] + jnp.abs(x[0] ** 2 + (x[1] - 1) ** 2 - 1)), starts)
    assert np.mean(runs.success & (runs.fun < 1e-4)) > 0.97
    assert np.median(runs.fun) < 1e-6


def test_crossed_bounds():
    def solve_within(lower):
        return qnvar.minimize(jnp.linalg.norm, jnp.zeros(3), bounds=(lower, jnp.array([2, INF, INF])))

    lower = jnp.array([3, -INF, -INF])
    with pytest.raises(ValueError, match=r"x\[0\] has lower 3"):
        solve_within(lower)
    assert jax.jit(solve_within)(lower).status == int(Status.INVALID_BOUNDS)


def test_every_converged_sine_fit_has_no_slope():
    times = np.linspace(0, 10, 100)

    def misfit(x):
        return jnp.sum((x[0] * jnp.sin(x[1] * times + x[2]) - 2 * np.sin(3 * times + 1)) ** 2)

    runs = qnvar.minimize_batch(misfit, qnvar.sample_starts(jax.random.key(0), ([0.5, 0.5, -3], [5, 10, 3]), 1000))
    gradients = np.asarray(jax.jit(jax.vmap(jax.grad(misfit)))(runs.x))[runs.success]
    sizes = np.maximum(np.abs(runs.x[runs.success]), 1)
    assert np.mean(runs.success) >= 0.95
    assert np.max(np.abs(gradients) / sizes.max(axis=1, keepdims=True) ** 2) < 1e-2
    np.testing.assert_allclose(np.median(np.abs(runs.grad[runs.success] - gradients)), 0, atol=1e-6)
