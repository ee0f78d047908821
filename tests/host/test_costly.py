"""Runs whose evaluations are dear: the opening, spare points, known points, a time limit, and copies."""

import copy
import pickle
import time

import jax
import numpy as np
import pytest
from scipy.optimize import rosen

import qnvar_jax as qnvar
from tests.helpers import assert_same_run, solve

START = np.array([-1.2, 1.0, 0.5])


def bowl(x):
    return 1 + np.sum((np.triu(np.ones((3, 3))) @ (x - [1, 2, 3])) ** 2)


def finish(run, fun):
    """Return the size of each round."""
    sizes = []
    while not run.done:
        sizes.append(len(points := run.ask()))
        run.tell(map(fun, points))
    return sizes


def test_the_opening_moves_at_once_and_leaves_a_model():
    assert solve(bowl, START, max_evals=5).fun < 0.7 * solve(bowl, START, max_evals=4).fun
    result = solve(bowl, START, max_evals=20, history=30, trace=30)
    assert result.fun < 1 + 1e-6 and result.trace.event[0] == qnvar.Event.OPENING
    assert result.history.fun[0] == bowl(START) and np.all(np.diff(result.history.fun) <= 0)


def test_a_lower_point_of_an_opening_that_gave_up_is_not_forgotten():
    def fun(x):  # The start is a local minimum, one probe finds a lower basin, and another an exponential.
        return (
            1 + min(np.sum((x - 1) ** 2), np.sum((x - [1.35, 1, 1]) ** 2) - 0.1) + np.expm1(200 * max(x[1] - 1.01, 0))
        )

    result = solve(fun, np.ones(3), history=40)
    assert result.success and result.fun == pytest.approx(0.9) and np.all(np.diff(result.history.fun) <= 0)


@pytest.mark.parametrize("count", [1, 2, 5, 11, 32])
def test_no_round_is_larger_than_asked_and_a_larger_one_saves_rounds(count):
    plain, run = qnvar.AskTell(START), qnvar.AskTell(START, points_per_round=count)
    serial, sizes = finish(plain, rosen), finish(run, rosen)
    assert run.result.success and run.result.fun < 1e-12
    assert max(sizes) == count and sum(sizes) == run.result.num_evals
    assert count < 5 or len(sizes) < len(serial) / (1.2 if count == 5 else 2.5)


@pytest.mark.parametrize(
    ("fun", "bounds", "lowest"),
    [
        (lambda x: bowl(x) + np.abs(x[0] - 1), None, 1),
        (lambda x: bowl(x) if x[0] < 1.001 else np.nan, None, 1),
        (lambda x: 1 + np.sum((x - 3) ** 2), qnvar.Bounds(np.array([-2, 1, 0]), np.array([2, 1, 9])), 6),
    ],
)
def test_spare_points_keep_the_guarantees(fun, bounds, lowest):
    result = solve(fun, START, bounds, points_per_round=16)
    assert result.success and result.fun == pytest.approx(lowest, rel=1e-8)
    assert solve(fun, START, bounds, points_per_round=16, max_evals=40).num_evals == 40
    assert_same_run(qnvar.minimize_blackbox(fun, START, bounds=bounds, points_per_round=16, workers=4), result)


def test_known_points_are_neither_evaluated_nor_counted():
    known, seen = np.array([[1.1, 2, 3], START, [9, 9, 9], [1, 2, 3.5]]), []

    def fun(x):
        seen.append(x.tolist())
        return bowl(x)

    values = [*map(bowl, known[:2]), -5, np.nan]  # The lowest lies outside the bounds.
    result = qnvar.minimize_blackbox(fun, START, bounds=(-4, 4), evaluated=(known, values))
    assert result.success and result.fun == pytest.approx(1) and result.num_evals == len(seen)
    assert not any(point in seen for point in known.tolist())
    np.testing.assert_allclose(seen[0], known[0], rtol=0.26)
    with pytest.raises(ValueError, match="evaluated must be"):
        qnvar.AskTell(START, evaluated=(known, values[:2]))


def test_a_start_that_beats_the_known_points_is_kept():
    result = qnvar.minimize_blackbox(bowl, [1.0, 2, 3], evaluated=([START], [bowl(START)]), max_evals=1)
    assert (result.fun, result.num_evals) == (1, 1)


def test_no_round_starts_after_max_time(monkeypatch):
    now = [0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def slow(x):
        now[0] += 10
        return rosen(x)

    result = qnvar.minimize_blackbox(slow, START, max_time=15)
    assert (result.status, result.num_evals) == (qnvar.Status.MAX_EVALS, 4)


@pytest.mark.portable
@pytest.mark.parametrize("clone", [copy.copy, copy.deepcopy, lambda run: pickle.loads(pickle.dumps(run))])
@pytest.mark.parametrize("rounds", [1, 60])
def test_a_copy_from_the_middle_of_a_round_goes_on_alone(clone, rounds):
    with jax.enable_x64(False):
        run = qnvar.AskTell(START, progress=True)
        while rounds > 0 or len(run.ask()) == 1:
            run.tell(map(rosen, run.ask()))
            rounds -= 1
        run.tell_one(1, rosen(run.ask()[1]))
        twin = clone(run)
        assert finish(twin, rosen) == finish(run, rosen)
    assert_same_run(twin.result, qnvar.minimize_blackbox(rosen, START))
