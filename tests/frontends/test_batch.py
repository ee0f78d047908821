"""Batches, multistart and sampled starts."""

import dataclasses

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax._frontends.multistart import _best_index

STARTS = np.random.default_rng(0).uniform(-5, 5, (37, 2))


def himmelblau(x):
    return (x[0] ** 2 + x[1] - 11) ** 2 + (x[0] + x[1] ** 2 - 7) ** 2


def test_batch_agrees_with_single_runs():
    runs = qnvar.minimize_batch(himmelblau, STARTS, block_size=8)
    for index, start in enumerate(STARTS):
        single = qnvar.minimize(himmelblau, start)
        assert runs.status[index] == single.status == int(qnvar.Status.CONVERGED)
        np.testing.assert_allclose(runs.x[index], single.x, atol=1e-8)


def test_bad_lane_changes_no_other_and_is_never_best():
    spoilt = STARTS.copy()
    spoilt[0] = np.nan
    clean, found = (qnvar.multistart(himmelblau, starts, block_size=8) for starts in (STARTS, spoilt))
    assert found.runs.status[0] == int(qnvar.Status.NONFINITE_START)
    np.testing.assert_allclose(found.runs.x[1:], clean.runs.x[1:], atol=1e-8)
    assert found.best.fun == np.nanmin(found.runs.fun)
    assert len(found.minima()) == 4


@pytest.mark.parametrize("block_size", [None, 16])
def test_each_start_gets_its_own_arguments(block_size):
    centres = np.random.default_rng(0).uniform(-5, 5, (301, 2))
    runs = qnvar.minimize_batch(
        lambda x, centre, power: jnp.sum(jnp.abs(x["a"] - centre) ** power),
        {"a": np.zeros_like(centres)},
        (centres.T, 2.0),
        args_axes=(1, None),
        bounds=(-4, 4),
        block_size=block_size,
    )
    np.testing.assert_allclose(runs.x["a"], np.clip(centres, -4, 4), atol=1e-6)


@pytest.mark.parametrize(("block_size", "has_mesh"), [(None, False), (8, False), (None, True)])
def test_objective_is_traced_once_under_a_transformation(block_size, has_mesh):
    options = {"block_size": block_size, "mesh": jax.make_mesh((1,), ("starts",)) if has_mesh else None}
    chex.clear_trace_counter()
    counted = chex.assert_max_traces(himmelblau, n=1)
    assert jax.eval_shape(lambda starts: qnvar.minimize_batch(counted, starts, **options), STARTS).x.shape == (37, 2)


def test_sampled_starts_visit_every_slice():
    starts = qnvar.sample_starts(jax.random.key(0), (0, {"a": np.array([10.0, 20.0])}), 10)["a"]
    np.testing.assert_array_equal(np.sort(np.floor(np.asarray(starts) / [1, 2]), axis=0).T, [np.arange(10)] * 2)


def test_errors_name_the_argument():
    with pytest.raises(ValueError, match="bounds must be finite"):
        qnvar.sample_starts(jax.random.key(0), (np.zeros(2), None), 4)
    with pytest.raises(ValueError, match="x0s must have one row"):
        qnvar.minimize_batch(himmelblau, 1.0)
    with pytest.raises(ValueError, match="args_axes"):
        qnvar.minimize_batch(himmelblau, STARTS, (np.ones(3),), args_axes=0)
    with pytest.raises(TypeError, match="no callback"):
        qnvar.multistart(himmelblau, STARTS, callback=print)


@pytest.mark.parametrize("block_size", [None, 8])
def test_progress_bar_counts_every_run_once(block_size, capsys):
    qnvar.minimize_batch(himmelblau, STARTS, progress=True, block_size=block_size)
    jax.effects_barrier()
    (bar,) = capsys.readouterr().err.rstrip("\n").split("\n")
    assert "37/37" in bar.split("\r")[-1]


def test_best_run_is_a_converged_one_if_values_tie():
    runs = qnvar.minimize_batch(himmelblau, STARTS, block_size=8)
    fun, status = np.ones(37), np.full(37, int(qnvar.Status.STALLED))
    fun[[0, 5, 9]], status[[0, 2, 9]] = [np.nan, -1, -1], int(qnvar.Status.CONVERGED)
    assert _best_index(dataclasses.replace(runs, fun=fun, status=status)) == 9
