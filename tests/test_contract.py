"""What every method promises through every front end."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize

import qnvar_jax as qnvar
from tests.helpers import EACH_METHOD, METHODS

START = np.array([-1.0, 0.5])
CENTRE = np.array([1.0, -0.5])
WIDE = qnvar.Bounds(np.full(2, -4.0), np.full(2, 4.0))
TIGHT = qnvar.Bounds(np.full(2, -4.0), np.array([0.5, 4.0]))


class Outcome(NamedTuple):
    x: np.ndarray
    fun: float
    status: int
    num_evals: int


def bowl(x):
    a, b = x[0] - CENTRE[0], x[1] - CENTRE[1]
    return 1 + a**2 + a * b + 2 * b**2


def outcome(result):
    return Outcome(result.x, result.fun, result.status, result.num_evals)


def through_minimize(fun, **options):
    return outcome(qnvar.minimize(fun, START, **options))


def through_compiled(fun, **options):
    return outcome(qnvar.minimize(fun, START, compiled=True, **options))


def through_batch(fun, **options):
    runs = qnvar.minimize_batch(fun, np.stack([-START, START]), **options)
    return outcome(jax.tree.map(lambda rows: rows[1], runs))


@functools.partial(jax.jit, static_argnames=("fun", "method"))
def through_optax(fun, method, **options):
    optimizer = qnvar.as_optax(fun, method=method, **options)

    def update(_, carry):
        x, state = carry
        displacement, state = optimizer.update(jnp.zeros_like(x), state, x)
        return optax.apply_updates(x, displacement), state

    x, state = jax.lax.fori_loop(0, 200, update, (START, optimizer.init(START)))
    return Outcome(x, state.value, state.status, state.num_evals)


def through_scipy(fun, bounds, **options):
    result = optimize.minimize(fun, START, method=qnvar.scipy_method, bounds=optimize.Bounds(*bounds), options=options)
    return Outcome(result.x, result.fun, result.status, result.nfev)


def through_blackbox(fun, **options):
    return outcome(qnvar.minimize_blackbox(fun, START, **options))


def through_ask_tell(fun, **options):
    run = qnvar.AskTell(START, **options)
    while not run.done:
        run.tell([fun(x) for x in run.ask()])
    return outcome(run.result)


HOST = [through_scipy, through_blackbox, through_ask_tell]
COMPILED = [through_compiled, through_batch, through_optax]
EVERY = [
    pytest.param(method, solve, marks=[pytest.mark.slow] * (solve in COMPILED and method != qnvar.Sweep()))
    for method in METHODS
    for solve in (through_minimize, *COMPILED, *HOST)
]


@pytest.mark.parametrize(("method", "solve"), EVERY)
@pytest.mark.parametrize(("bounds", "minimiser"), [(WIDE, CENTRE), (TIGHT, [0.5, -0.375])], ids=["inside", "on_bound"])
def test_the_minimum_is_found_and_confirmed(method, solve, bounds, minimiser):
    found = solve(bowl, method=method, bounds=bounds, max_evals=2000)
    assert found.status == qnvar.Status.CONVERGED
    np.testing.assert_allclose(found.x, minimiser, atol=1e-5)
    np.testing.assert_allclose(found.fun, bowl(found.x), rtol=1e-14)


@pytest.mark.parametrize(("method", "solve"), EVERY)
def test_a_short_budget_is_kept_and_reported(method, solve):
    for budget in range(1, 8):
        found = solve(bowl, method=method, bounds=WIDE, max_evals=budget)
        assert found.status == qnvar.Status.MAX_EVALS and found.num_evals == budget
        assert found.fun <= bowl(START)


@pytest.mark.parametrize("method", EACH_METHOD)
@pytest.mark.parametrize("solve", HOST)
def test_every_budget_counts_each_call_and_returns_the_lowest(method, solve):
    points = []

    def recorded(x):
        points.append(x)
        return bowl(x)

    needed = solve(bowl, method=method, bounds=TIGHT).num_evals
    for budget in range(1, needed + 2):
        points.clear()
        found = solve(recorded, method=method, bounds=TIGHT, max_evals=budget)
        assert len(points) == found.num_evals == min(budget, needed)
        assert found.fun == bowl(found.x) == min(map(bowl, points))
        assert np.all((points >= TIGHT.lower) & (points <= TIGHT.upper))
