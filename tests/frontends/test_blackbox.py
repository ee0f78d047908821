"""AskTell and minimize_blackbox."""

import dataclasses
import itertools
import multiprocessing
import threading
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import rosen

import qnvar_jax as qnvar
from tests.helpers import assert_same_run, rosenbrock

START = [-1.2, 1.0, 0.5]


@pytest.mark.parametrize(
    ("x0", "dtype"), [(START, np.float64), ([2, 0, 1], np.float64), (np.float32(START), np.float32)]
)
def test_the_start_sets_the_dtype_with_x64_off(x0, dtype):
    def fun(x):
        assert type(x) is np.ndarray and x.dtype == dtype and not jax.config.jax_enable_x64
        value = rosen(x)
        x[:] = np.nan
        return value

    with jax.enable_x64(False):
        result = qnvar.minimize_blackbox(fun, x0)
        assert not jax.config.jax_enable_x64
    assert result.x.dtype == dtype and result.fun < np.finfo(dtype).eps ** 0.7
    assert all(isinstance(leaf, np.ndarray | np.generic) for leaf in jax.tree.leaves(result))


def test_pytrees_and_arguments():
    result = qnvar.minimize_blackbox(lambda x, a: rosen(x["v"]) + (x["s"] - float(a)) ** 2, {"v": [0, 0], "s": 1}, "3")
    np.testing.assert_allclose([*result.x["v"], result.x["s"]], [1, 1, 3], atol=1e-5)


def test_a_second_run_compiles_nothing(caplog):
    qnvar.minimize_blackbox(rosen, START)
    with jax.log_compiles():
        qnvar.minimize_blackbox(lambda x: x @ x, [3.0, 2.0, 1.0], max_evals=77, ftol=1e-3)
    assert not caplog.records


def test_threads_run_at_once_and_change_nothing():
    barrier, calls = threading.Barrier(2, timeout=30), itertools.count()

    def fun(x):
        if next(calls) in (2, 3):  # The start is followed by a round of probes.
            barrier.wait()
        return rosen(x)

    assert_same_run(qnvar.minimize_blackbox(fun, START, workers=2), qnvar.minimize_blackbox(rosen, START))


def test_process_pool():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        result = qnvar.minimize_blackbox(np.linalg.norm, START, workers=pool, max_evals=30)
        assert pool.submit(abs, -1).result() == 1
        in_float64 = qnvar.minimize_blackbox(rosenbrock, START, workers=pool, max_evals=5)
    assert_same_run(in_float64, qnvar.minimize_blackbox(rosenbrock, START, max_evals=5))
    assert_same_run(result, qnvar.minimize_blackbox(np.linalg.norm, START, max_evals=30))


@pytest.mark.portable
@pytest.mark.parametrize("has_x64", [False, True])
def test_workers_get_the_settings_of_the_calling_thread(has_x64):
    def fun(x):
        return np.sum(np.asarray(jnp.cos(x[None] + jnp.ones(3, bool)))) + np.exp(-1 / (0 * x[0] ** 2))

    modes = jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow")
    with jax.enable_x64(has_x64), modes[0], modes[1], np.errstate(divide="ignore"), ThreadPoolExecutor(1) as pool:
        alone = qnvar.minimize_blackbox(fun, START, max_evals=12)
        for workers in (2, pool):
            assert_same_run(qnvar.minimize_blackbox(fun, START, max_evals=12, workers=workers), alone)
        assert pool.submit(lambda: jax.config.jax_numpy_rank_promotion).result() == "raise"


@pytest.mark.parametrize("workers", [None, 2])
@pytest.mark.parametrize("options", [{}, {"loss": "squares"}, {"constraints": qnvar.Constraint(upper=1)}])
@pytest.mark.parametrize("fail", [lambda: None, lambda: 1 / 0])
def test_a_call_without_a_value_shows_its_point_and_suggests_nan(fail, options, workers):
    def fun(x):
        x["b"][:] = 0
        return fail()

    with pytest.raises((TypeError, ZeroDivisionError)) as caught:
        qnvar.minimize_blackbox(fun, {"a": 1 / 3, "b": [1 / 7]}, workers=workers, **options)
    shown = " ".join([str(caught.value), *caught.value.__notes__])
    assert f"at x = {{'a': {1 / 3}, 'b': array([{1 / 7}])}}" in shown and "return NaN" in shown


def fail_beside_a_slow_call(x):
    """Of the first probes, one fails while another, which is the lowest, still runs."""
    if x[0] != START[0]:
        time.sleep(0.5)
        return -1.0
    if x[1] != START[1]:
        raise OSError
    return rosen(x)


@pytest.mark.portable
def test_dask_cluster():
    distributed = pytest.importorskip("distributed")
    local = {"host": "127.0.0.1", "protocol": "tcp://", "processes": False, "n_workers": 1, "threads_per_worker": 3}
    http = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        distributed.LocalCluster(dashboard_address=None, scheduler_kwargs=http, **local) as cluster,
        distributed.Client(cluster) as client,
    ):
        result = qnvar.minimize_blackbox(rosen, START, workers=client.get_executor(pure=False), max_evals=20)
        spread = qnvar.minimize_blackbox(
            rosen, START, workers=client.get_executor(pure=False), points_per_round=12, max_evals=48
        )
        with pytest.raises(OSError) as caught:
            qnvar.minimize_blackbox(fail_beside_a_slow_call, START, workers=client.get_executor(pure=False))
    assert caught.value.partial_result.fun == -1
    assert_same_run(spread, qnvar.minimize_blackbox(rosen, START, points_per_round=12, max_evals=48))
    assert_same_run(result, qnvar.minimize_blackbox(rosen, START, max_evals=20))


@pytest.mark.parametrize(("kind", "workers"), [(OSError, None), (OSError, 3), (KeyboardInterrupt, None)])
@pytest.mark.parametrize("failing_call", range(12))
def test_a_failure_loses_no_value(kind, workers, failing_call):
    seen, calls = [], itertools.count()

    def fun(x):
        if next(calls) == failing_call:
            raise kind
        value = rosen(x)
        seen.append(value)
        return value

    if kind is KeyboardInterrupt:
        result = qnvar.minimize_blackbox(fun, START, workers=workers)
    else:
        with pytest.raises(kind) as caught:
            qnvar.minimize_blackbox(fun, START, workers=workers)
        result = caught.value.partial_result
    assert result.status == qnvar.Status.STOPPED and result.num_evals == len(seen)
    np.testing.assert_equal(result.fun, min(seen, default=np.nan))
    assert rosen(result.x) == min(seen, default=rosen(START))


def test_a_callback_sees_each_step_and_can_stop():
    steps = []

    def callback(result):
        steps.append(result.num_steps)
        return len(steps) == 3

    result = qnvar.minimize_blackbox(rosen, START, callback=callback)
    assert steps == [1, 2, 3] and result.status == qnvar.Status.STOPPED and result.num_steps == 3


def test_values_may_arrive_one_by_one_in_any_order():
    run = qnvar.AskTell(START)
    while not run.done:
        for index, x in reversed(list(enumerate(run.ask()))):
            run.tell_one(index, rosen(x))
    assert_same_run(run.result, qnvar.minimize_blackbox(rosen, START))
    assert run.ask() == []
    with pytest.raises(RuntimeError, match="has ended"):
        run.tell([])


def test_a_refused_tell_leaves_the_run_usable():
    run = qnvar.AskTell(START)
    with pytest.raises(ValueError, match="one value for each"):
        run.tell([1.0, 2.0])
    with pytest.raises(TypeError, match="real scalar"):
        run.tell([None])
    with pytest.raises(IndexError, match="no point 1"):
        run.tell_one(1, 0.0)
    run.tell([np.array([2.0])])
    assert (run.result.fun, run.result.num_evals) == (2, 1)


@pytest.mark.parametrize(
    ("fun", "workers", "message"),
    [(3, None, "callable"), (np.sin, None, "scalar"), (rosen, 0, "at least 1"), (rosen, map, "Executor")],
)
def test_bad_input_names_its_cause(fun, workers, message):
    with pytest.raises((TypeError, ValueError), match=message):
        qnvar.minimize_blackbox(fun, START, workers=workers)


@dataclasses.dataclass(frozen=True)
class FrozenError(Exception):
    code: int


def fail(x):
    raise FrozenError(7)


@pytest.mark.portable
@pytest.mark.parametrize("workers", [None, 2])
def test_a_frozen_exception_arrives_as_it_is(workers):
    with pytest.raises(FrozenError) as caught:
        qnvar.minimize_blackbox(fail, START, workers=workers)
    assert caught.value.partial_result.status == qnvar.Status.STOPPED
    with pytest.raises(FrozenError):
        qnvar.minimize(fail, START)


def test_a_basin_that_the_opening_leaps_over_is_not_lost():
    def two_wells(x):
        return 3 - 2 * np.exp(-np.sum((x - 1) ** 2) / 0.01) - np.exp(-np.sum((x - 1.6) ** 2) / 0.2)

    first_seen = []
    result = qnvar.minimize_blackbox(lambda x: first_seen.append(x) or two_wells(x), [0.85, 0.85])
    plain = qnvar.minimize_blackbox(two_wells, [0.85, 0.85], opening=False)
    assert min(np.abs(x - 1.6).max() for x in first_seen) < 1e-3
    assert result.success
    assert result.fun == pytest.approx(plain.fun, rel=1e-6)
    assert result.fun < 1.5
