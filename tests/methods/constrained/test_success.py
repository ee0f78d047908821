"""Under constraints, success means what it means without them."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import qnvar_jax as qnvar
from qnvar_jax import Constraint, Status

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def with_idle_constraint(fun, x0):
    options = {"constraints": Constraint(upper=1e30), "constraints_like": [0.0], "max_evals": 4000}
    return qnvar.minimize_blackbox(lambda x: (fun(x), x @ x), np.array(x0, float), **options)


@pytest.mark.parametrize(
    ("fun", "x0"),
    [
        (lambda x: 2 - np.exp(-np.sum((x - 30) ** 2)), [1, 1]),
        (lambda x: 1 + np.sum((np.tanh(x) - 0.3) ** 2), [40, 50]),
    ],
)
def test_a_plateau_is_no_success(fun, x0, each_way):
    result = with_idle_constraint(fun, x0)
    assert result.success == (result.fun < 1 + 1e-9)


def test_growth_is_fitted(each_way):
    result = with_idle_constraint(
        lambda x: np.sum((x[0] * np.exp(x[1] * np.array([10, 99])) - [6, 11163]) ** 2), [1, 1]
    )
    assert result.success
    assert result.fun < 1e-10


def test_a_minimum_against_a_wall():
    result = with_idle_constraint(
        lambda x: np.sum((x - [1, 0.8, 0.6]) ** 2) if x.sum() <= 1.5 else 1e10, [0.5, 0.2, 0.1]
    )
    assert result.success
    assert result.fun == pytest.approx(0.27, rel=1e-5)


def test_a_far_origin():
    result = with_idle_constraint(lambda x: -np.exp(-(((x[0] - 1.7e9 - 3) / 10) ** 2)), [1.7e9])
    assert result.success
    assert result.fun == pytest.approx(-1, rel=1e-9)


def test_a_valley_to_infinity_is_no_success():
    result = with_idle_constraint(lambda x: 1 + 1 / (1 + x[0] ** 2) + (x[1] - 2) ** 2, [1, 1])
    assert result.status == Status.DIVERGED
    assert np.abs(result.runaway).tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_a_packing_that_may_turn_and_has_loose_circles(seed):
    radii, (first, second) = np.arange(1, 11) ** -0.5, np.triu_indices(10, 1)

    def gaps(x):
        centres = x[:-1].reshape(10, 2)
        apart = np.sum((centres[first] - centres[second]) ** 2, axis=1) - (radii[first] + radii[second]) ** 2
        return np.append(apart, x[-1] - radii - np.linalg.norm(centres, axis=1))

    x0 = np.append(np.random.default_rng(seed).uniform(-2, 2, 20), 3)
    result = qnvar.minimize_blackbox(lambda x: x[-1], x0, constraints=Constraint(gaps, lower=0))
    peer = scipy.optimize.minimize(lambda x: x[-1], result.x, method="SLSQP", constraints={"type": "ineq", "fun": gaps})
    assert result.success
    assert result.fun < peer.fun + 1e-6


@pytest.mark.slow
def test_steps_in_a_constraint_excuse_no_violation():
    """The pressure vessel, whose two thicknesses come in sixteenths."""

    def cost(x):
        (shell, head), (radius, length) = jnp.ceil(16 * x[:2]) / 16, x[2:]
        return (
            radius * (0.6224 * shell * length + 1.7781 * head * radius + 19.84 * shell**2) + 3.1661 * shell**2 * length
        )

    def shortfalls(x):
        volume = jnp.pi * x[2] ** 2 * (x[3] + 4 / 3 * x[2])
        return jnp.append(jnp.float32([0.0193, 0.00954]) * x[2] - jnp.ceil(16 * x[:2]) / 16, 1296000 - volume)

    lower, upper = np.float32([0.0625, 0.0625, 10, 10]), np.float32([6.1875, 6.1875, 200, 200])
    starts = np.random.default_rng(0).uniform(lower, upper, (200, 4)).astype(np.float32)
    runs = qnvar.minimize_batch(
        cost, starts, bounds=qnvar.Bounds(lower, upper), constraints=Constraint(shortfalls, upper=0)
    )
    assert runs.feasible.sum() > 150
    assert jax.vmap(shortfalls)(runs.x)[runs.feasible, :2].max() <= 3e-4


@pytest.mark.parametrize("target", [0, 9])
def test_a_tolerance_can_bridge_limits_that_exclude_each_other(target):
    limits = [Constraint(lambda x: x[0], upper=4), Constraint(lambda x: x[0], lower=5)]
    result = qnvar.minimize_blackbox(lambda x: (x[0] - target) ** 2, [1.0], constraints=limits, ctol=0.6)
    assert result.success and result.feasible
    assert abs(result.x[0] - 4.5) <= 0.1


@pytest.mark.parametrize("least", [11, 12, 13, 17])
def test_a_variable_that_a_bound_and_a_constraint_hold_together_is_exactly_on_the_bound(least):
    area, box = qnvar.Constraint(lambda x: 24 * np.pi * x[0] * x[1], lower=least), qnvar.Bounds([0.5, 0.01], [8, 0.05])
    result = qnvar.minimize_blackbox(
        lambda x: 21600 * x[0] * x[1] + 15 * x[0] ** 2, [2, 0.02], bounds=box, constraints=area
    )
    assert (result.success, result.x[1], result.active_bounds.tolist()) == (True, 0.05, [0, 1])
