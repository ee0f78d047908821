"""Constraints in each front end, with a loss, and under JAX's transformations."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import optimize, sparse

import qnvar_jax as qnvar
from qnvar_jax import Constraint, LinearConstraint

pytestmark = pytest.mark.slow
START = np.array([2.0, 0.5])


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def square(x):
    return jnp.sum(x * x)


@pytest.mark.portable
def test_a_batch_with_data_for_each_start_and_the_best_feasible_run():
    def simulate(x, radius):
        return x.sum(), square(x) - radius

    radii, options = np.array([2.0, 8.0, -1.0, 0.5]), {"args_axes": 0, "constraints": Constraint(upper=0)}
    best, runs = qnvar.multistart(simulate, np.tile(START, (4, 1)), (radii,), **options)
    assert runs.status.tolist() == [0, 0, qnvar.Status.INFEASIBLE, 0]
    np.testing.assert_allclose(runs.fun[runs.success], [-2, -4, -1], rtol=1e-8)
    np.testing.assert_allclose(runs.multipliers[runs.success, 0], [-0.5, -0.25, -1], rtol=1e-4)
    assert best.fun == runs.fun[1] and "off by 1" in runs.message[2]
    best, runs = qnvar.multistart(simulate, np.tile(START, (4, 1)), (np.array([-3.0, -1, -2, -4]),), **options)
    assert best.violation == runs.violation[1]


def test_a_feasible_run_beats_a_lower_one_that_is_not():
    runs = qnvar.Result(
        *[np.arange(3.0)] * 2,
        *[np.zeros(3, int)] * 6,
        violation=np.array([1.0, 0, 0]),
        feasible=np.array([False, True, True]),
    )
    assert qnvar._frontends.multistart._best_index(runs) == 1


def test_derivatives_by_the_data_the_limits_and_the_matrix():
    def solve(centre, radius, row, level):
        constraints = [
            Constraint(distance, upper=radius**2, args=np.zeros(3)),
            *[LinearConstraint(row, level, level)] * 2,
        ]
        result = qnvar.minimize(distance, np.ones(3), (centre,), constraints=constraints)
        return jnp.append(result.x, result.fun)

    def exact(centre, radius, row, level):
        foot = level * row / square(row)
        offset = centre - row * (row @ centre) / square(row)
        x = foot + offset * jnp.sqrt((radius**2 - square(foot)) / square(offset))
        return jnp.append(x, distance(x, centre))

    inputs = jnp.array([3.0, 1, -2]), 1.5, jnp.array([1.0, 2, 0.5]), 0.7
    for found, expected in zip(*(jax.jit(jax.jacrev(each, range(4)))(*inputs) for each in (solve, exact)), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-5)


def test_traced_limits_under_vmap_and_no_derivative_at_a_kink():
    def solve(limit):
        largest = Constraint(lambda x: jnp.max(x), upper=limit)
        return qnvar.minimize(
            distance, START.astype(np.float32), (jnp.array([1, 3], np.float32),), constraints=largest
        ).x

    limits = jnp.array([0.5, 2], np.float32)
    x, slopes = jax.jit(jax.vmap(lambda limit: jax.jvp(solve, (limit,), (jnp.float32(1),))))(limits)
    np.testing.assert_allclose(x, [[0.5, 0.5], [1, 2]], atol=5e-3)
    np.testing.assert_allclose(slopes, [[np.nan, np.nan], [0, 1]], atol=1e-3)


@pytest.mark.parametrize("loss", ["squares", "absolute", "max"])
def test_fractions_that_sum_to_one(loss):
    generator = np.random.default_rng(1)
    parts, ones = generator.random((20, 3)), np.ones((20, 1))
    readings = parts @ [0.2, 0.3, 0.5] + 0.01 * generator.normal(size=20)
    fit = qnvar.minimize_blackbox(
        lambda x: parts @ x - readings,
        np.ones(3),
        loss=loss,
        bounds=(0, 1),
        constraints=LinearConstraint([1, 1, 1], 1, 1),
    )
    free, rest = parts[:, :2] - parts[:, 2:], readings - parts[:, 2]
    if loss == "squares":
        _, (lowest,), *_ = np.linalg.lstsq(free, rest)
        basis = np.array([[1, 0], [0, 1], [-1, -1]])
        np.testing.assert_allclose(
            fit.covariance, basis @ np.linalg.inv(free.T @ free) @ basis.T * lowest / 18, rtol=1e-4
        )
    else:
        slack = np.eye(20) if loss == "absolute" else ones
        cost, rows = np.r_[0, 0, np.ones(slack.shape[1])], np.block([[free, -slack], [-free, -slack]])
        lowest = optimize.linprog(cost, rows, np.r_[rest, -rest], bounds=(None, None)).fun
    assert fit.success and fit.fun == pytest.approx(lowest, rel=1e-8)


def test_scipys_three_forms():
    calls = []

    def product(x, least):
        calls.append(x)
        return x.prod() - least

    def fun(x):
        return x[0] * x[3] * x[:3].sum() + x[2]

    constraints = [
        {"type": "INEQ", "fun": product, "args": (25,)},
        optimize.NonlinearConstraint(lambda x: x @ x, 40, 40),
        optimize.LinearConstraint(sparse.csr_array(np.ones((1, 4))), ub=20),
    ]
    options = {"bounds": [(1, 5)] * 4, "constraints": constraints, "options": {"catol": 1e-10}}
    result = optimize.minimize(fun, [1, 5, 5, 1], method=qnvar.scipy_method, **options)
    assert result.success and result.maxcv <= 1e-10 and len(calls) == result.nfev
    assert result.fun == pytest.approx(17.0140172891) and result.x[0] == 1
    np.testing.assert_allclose(result.multipliers, [0.552294, -0.161469, 0], atol=1e-5)


def test_ask_and_tell_calls_the_constraints_itself_and_survives_failures():
    run = qnvar.AskTell(START, constraints=[Constraint(lambda x: x[0] ** 3, lower=0.125), Constraint(upper=np.ones(2))])
    run.tell([np.nan])
    while not run.done:
        run.tell([(np.sum((x - [0, 2]) ** 2), x) for x in run.ask()])
    np.testing.assert_allclose(run.result.x, [0.5, 1])


def test_optax_and_the_bare_solver():
    disc, centre = Constraint(square, upper=1), np.array([3.0, 4.0])
    optimiser, params = qnvar.as_optax(lambda x: distance(x, centre), constraints=disc), jnp.asarray(START)
    state, update = optimiser.init(params), jax.jit(optimiser.update)
    for _ in range(40):
        updates, state = update(params, state, params)
        params = optax.apply_updates(params, updates)
    assert state.converged
    np.testing.assert_allclose(params, [0.6, 0.8], atol=1e-6)

    solver = qnvar.make_solver(START, constraints=disc)
    state = solver.init(START)
    while state.is_running:
        state = solver.step(state, distance, (centre,))
    np.testing.assert_allclose(solver.result(state).x, [0.6, 0.8], atol=1e-6)
    with pytest.raises(ValueError, match="constraints_like"):
        qnvar.make_solver(START, constraints=Constraint(upper=1)).init(START)
