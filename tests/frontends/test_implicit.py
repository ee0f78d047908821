"""Derivatives through ``minimize``."""

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.experimental.ode import odeint

import qnvar_jax as qnvar

INPUTS, HELD_OUT = np.random.default_rng(0).normal(size=(2, 12, 3))
WEIGHTS = np.array([1.0, -2.0, 0.5])
TARGETS = INPUTS @ WEIGHTS


def ridge(weights, penalty):
    return jnp.sum((INPUTS @ weights - TARGETS) ** 2) + penalty * jnp.sum(weights**2)


def closed_form(penalty):
    return jnp.linalg.solve(INPUTS.T @ INPUTS + penalty * jnp.eye(3), INPUTS.T @ TARGETS)


def validation_loss(weights):
    return jnp.sum((HELD_OUT @ (weights - closed_form(3.0))) ** 2)


def test_ridge_gradient_matches_the_closed_form_and_tunes_the_penalty():
    def outer(log_penalty):
        return validation_loss(qnvar.minimize(ridge, jnp.zeros(3), (jnp.exp(log_penalty),)).x)

    gradient, log_penalty, optimizer = jax.jit(jax.grad(outer)), np.float64(0), optax.adam(0.1)
    exact = jax.grad(lambda log_penalty: validation_loss(closed_form(jnp.exp(log_penalty))))(log_penalty)
    np.testing.assert_allclose(gradient(log_penalty), exact, rtol=1e-5)
    state = optimizer.init(log_penalty)
    for _ in range(150):
        slope = gradient(log_penalty)
        with jax.numpy_dtype_promotion("standard"):  # Adam raises a float to an integer power.
            updates, state = optimizer.update(slope, state)
        log_penalty = optax.apply_updates(log_penalty, updates)
    assert np.exp(log_penalty) == pytest.approx(3, rel=1e-2)


def test_second_derivative_of_the_value_by_a_closed_over_penalty():
    def lowest(penalty):
        return qnvar.minimize(lambda weights: ridge(weights, penalty), jnp.zeros(3)).fun

    def exact(penalty):
        return ridge(closed_form(penalty), penalty)

    found, expected = (jax.jit(lambda p, f=f: jax.jvp(jax.grad(f), (p,), (1.0,)))(2.0) for f in (lowest, exact))
    np.testing.assert_allclose(found, expected, rtol=1e-5)


def test_bounds_of_a_float32_pytree_under_vmap():
    def solve(lower):
        result = qnvar.minimize(
            lambda x: x["a"] ** 2 + (x["b"] - 2 * x["a"]) ** 2,
            {"a": jnp.float32(3), "b": jnp.float32(1)},
            bounds=({"a": lower, "b": None}, None),
        )
        return jnp.stack([result.x["a"], result.x["b"], result.fun])

    found = jax.jit(jax.jacrev(lambda lowers: jax.vmap(solve)(lowers).sum(0)))(jnp.array([1.5, -1], jnp.float32))
    np.testing.assert_allclose(found.T, [[1, 2, 3], [0, 0, 0]], atol=1e-3)


CASES = {  # The objective, the budget, and the derivatives of x[0] and of fun at t = 1.
    "smooth": (lambda x, t: jnp.sum(jnp.cosh(x - t)) + t, 9999, 1, 1),
    "inactive kink": (lambda x, t: jnp.sum((x - 2 * t) ** 2 + jnp.abs(x)), 9999, 2, 4),
    "kink": (lambda x, t: jnp.sum(jnp.abs(x - t) + 0.1 * x**2), 9999, np.nan, np.nan),
    "kink with a level slope": (lambda x, t: jnp.sum(jnp.maximum(x - t, t - x) + (x - 1) ** 2), 9999, np.nan, np.nan),
    "failed": (lambda x, t: jnp.sum(jnp.cosh(x - t)), 5, np.nan, np.nan),
    "valley": (lambda x, t: (x[0] + x[1] - t) ** 2 + t, 9999, np.nan, 1),
    "ring": (lambda x, t: (jnp.sum(x**2) - t) ** 2 + t, 9999, np.nan, 1),
    "quartic": (lambda x, t: jnp.sum((x - t) ** 4) + t, 9999, np.nan, 1),
}


def any_case(x, t, index):
    return jax.lax.switch(index, [case[0] for case in CASES.values()], x, t)


@jax.jit
def case_derivatives(index, max_evals):
    def solve(t):
        result = qnvar.minimize(any_case, jnp.array([3.0, 0.4]), (t, index), max_evals=max_evals)
        return jnp.stack([result.x[0], result.fun, result.hess_inv[0, 0]])

    _, forward = jax.linearize(solve, 1.0)
    return forward(1.0), jax.vmap(jax.linear_transpose(forward, 1.0))(jnp.eye(3))[0]


@pytest.mark.parametrize("name", CASES)
def test_derivative_is_right_or_nan_in_both_modes(name):
    _, max_evals, *expected = CASES[name]
    for found in case_derivatives(list(CASES).index(name), max_evals):
        np.testing.assert_allclose(found, [*expected, np.nan], atol=1e-5)


def test_start_has_a_derivative_only_if_the_run_converged():
    gradient = jax.jit(jax.grad(lambda x0, budget: qnvar.minimize(ridge, x0, 1.0, max_evals=budget).x[0]))
    np.testing.assert_array_equal(gradient(jnp.ones(3), 9999), 0)
    assert np.all(np.isnan(gradient(jnp.ones(3), 5)))


def by_while_loop(rate):
    def add_term(carry):
        total, term, order = carry
        return total + term, -term * rate / order, order + 1

    return jax.lax.while_loop(lambda carry: jnp.abs(carry[1]) > 1e-18, add_term, (0.0, 1.0, 1.0))[0]


@jax.custom_vjp
def by_host(rate):
    """Not even its rule can be differentiated."""
    return jax.pure_callback(lambda rate: np.exp(-rate), rate, rate, vmap_method="expand_dims")


by_host.defvjp(lambda rate: (by_host(rate),) * 2, lambda value, cotangent: (-value * cotangent,))


def by_odeint(rate):
    return odeint(lambda y, _, rate: -rate * y, jnp.ones(()), jnp.array([0.0, 1.0]), rate)[-1]


def by_diffrax(rate):
    term = diffrax.ODETerm(lambda _, y, rate: -rate * y)
    controller = diffrax.PIDController(rtol=1e-8, atol=1e-8)
    return diffrax.diffeqsolve(term, diffrax.Tsit5(), 0.0, 1.0, 0.1, 1.0, rate, stepsize_controller=controller).ys[0]


def in_both_modes(solve, at):
    """Return the derivatives of x and of fun, forward and in reverse."""

    def derivatives(at):
        _, forward = jax.linearize(lambda a: (lambda result: jnp.stack([result.x, result.fun]))(solve(a)), at)
        return forward(jnp.ones_like(at)), jax.vmap(jax.linear_transpose(forward, at))(jnp.eye(2, dtype=at.dtype))[0]

    return np.array(jax.jit(derivatives)(at))


@pytest.mark.slow
@pytest.mark.portable
@pytest.mark.parametrize("decay", [by_while_loop, by_host, by_odeint, by_diffrax])
def test_an_objective_with_one_mode_of_differentiation(decay, as_a_user):
    def solve(a):
        return qnvar.minimize(lambda rate, a: (decay(rate) - a[0]) ** 2 + a[1] * rate**2, 1.0, jnp.stack([a, 0 * a]))

    np.testing.assert_allclose(in_both_modes(solve, np.float64(0.5)), [[-2, 0]] * 2, atol=1e-5)


def test_an_objective_with_no_derivative_is_refused_with_the_remedy():
    def opaque(x, a):
        return jax.pure_callback(np.square, x, x - a, vmap_method="expand_dims")

    with pytest.raises(TypeError, match="custom_jvp"):
        jax.make_jaxpr(jax.grad(lambda a: qnvar.minimize(opaque, 1.0, a).x))(0.5)


@pytest.mark.portable
def test_a_peak_far_from_the_origin():
    times = 1.7e9 + np.linspace(-50, 50, 101)

    def misfit(centre, shift):
        peak, copy = (jnp.exp(-(((times - middle) / 10) ** 2)) for middle in (centre, 1.7e9 + shift))
        return jnp.sum((peak - copy) ** 2)

    found = in_both_modes(lambda shift: qnvar.minimize(misfit, 1.7e9, shift), np.float64(3))
    np.testing.assert_allclose(found, [[1, 0]] * 2, atol=1e-4)


@pytest.mark.portable
def test_a_small_kink_under_a_large_value_in_float32():
    def solve(a):
        return qnvar.minimize(lambda x: (x - a) ** 2 / 2 + 0.01 * jnp.abs(x) + 100, np.float32(1)).x

    slopes = jax.jit(jax.vmap(jax.grad(solve)))(np.float32([0.005, -0.002, 0, 0.5]))
    np.testing.assert_allclose(slopes, [np.nan, np.nan, np.nan, 1], atol=1e-4)
