"""Runs that end where they would begin to confirm."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from tests.helpers import EACH_METHOD

TIMES = np.linspace(0, 4, 20)
READINGS = 2 * np.exp(-0.7 * TIMES) + 0.01 * np.sin(9 * TIMES)
BALL = qnvar.Constraint(lambda x: x @ x, upper=1)


def bowl(x):
    return 1 + (x[0] - 1) ** 2 + 5 * (x[1] - x[0] ** 2) ** 2


def decay(b):
    return b[0] * np.exp(-b[1] * TIMES) - READINGS


def wells(x, tilt):
    return 1 + (x[0] ** 2 - 1) ** 2 + tilt * x[0] + (x[1] - x[2]) ** 2


@pytest.mark.parametrize(
    ("fun", "options"),
    [
        (bowl, {}),
        (bowl, {"bounds": (-1, 0.5)}),
        (bowl, {"constraints": BALL}),
        (lambda x: 1 + abs(x[0] - 1) + abs(x[1] + x[0]), {}),
        (decay, {"loss": "squares"}),
        (decay, {"loss": "absolute"}),
        (decay, {"loss": "squares", "constraints": BALL}),
    ],
)
def test_an_unconfirmed_run_reaches_the_same_value_sooner_and_claims_nothing(fun, options):
    full, short = (qnvar.minimize_blackbox(fun, [0.3, 0.2], confirm=each, **options) for each in (True, False))
    assert (full.status, short.status) == (qnvar.Status.CONVERGED, qnvar.Status.SETTLED)
    assert not short.success
    assert "confirm=False" in short.message
    assert short.fun == pytest.approx(full.fun, rel=1e-7)
    assert short.num_evals < full.num_evals
    if options.get("loss") == "squares":
        np.testing.assert_allclose(short.stderr, full.stderr, rtol=1e-3)


@pytest.mark.parametrize("method", EACH_METHOD)
def test_every_method_can_settle(method):
    result = qnvar.minimize_blackbox(bowl, [0.3, 0.2], method=method, confirm=False)
    assert (result.status, result.fun) == (qnvar.Status.SETTLED, pytest.approx(1))


def test_an_unconfirmed_fit_still_leaps_down_an_exponential():
    times = np.linspace(0, 50, 20)
    fit = qnvar.curve_fit(lambda t, a, b: a * np.exp(b * t), times, 3 * np.exp(0.05 * times), confirm=False)
    np.testing.assert_allclose(fit.x, [3, 0.05], rtol=1e-6)


def test_settling_outside_the_constraints_says_so():
    apart = qnvar.Constraint(lambda x: x @ x + 1, upper=0)
    result = qnvar.minimize_blackbox(bowl, [0.3, 0.2], constraints=apart, confirm=False)
    assert (result.status, result.feasible) == (qnvar.Status.SETTLED, False)


def test_only_multistart_can_confirm_the_best():
    with pytest.raises(ValueError, match="in multistart 'best'"):
        qnvar.minimize_blackbox(bowl, [0.3, 0.2], confirm="best")


@pytest.mark.parametrize("transform", [lambda solve: solve, pytest.param(jax.jit, marks=pytest.mark.slow)])
def test_the_best_run_is_confirmed_with_its_own_data(transform):
    starts, tilts = np.array([[1.0, 0, 3], [-1.2, 0, 4], [-0.8, 0, 5]]), np.array([0.1, 0.3, 0.2])
    options = {"args_axes": 0, "fixed": [False, False, True], "has_aux": True, "confirm": "best"}

    def solve(tilts):
        return qnvar.multistart(lambda x, tilt: (wells(x, tilt), 2 * tilt), starts, tilts, **options)

    best, runs = transform(solve)(tilts)
    np.testing.assert_array_equal(runs.status, qnvar.Status.SETTLED)
    assert best.success
    assert best.num_evals > runs.num_evals[1]
    np.testing.assert_allclose([best.fun, best.aux, *best.x[1:]], [runs.fun[1], 0.6, 4, 4], rtol=1e-6)


@pytest.mark.slow
def test_the_best_of_runs_that_level_off_is_no_success():
    def tail(x):
        return 1 + jnp.exp(-x[0]) + (x[1] - 1) ** 2

    assert not qnvar.multistart(tail, np.array([[0.1, 0], [0.2, 3]]), confirm="best").best.success
