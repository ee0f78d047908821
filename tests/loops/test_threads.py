"""A plain call shares its starts among the cores, and a traced one runs them in blocks."""

import os
import threading

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax._loops import queue, threads
from qnvar_jax._math.arrays import is_eager

CENTRES = np.random.default_rng(0).uniform(-5, 5, (61, 2))


def distance(x, centre):
    return jnp.sum(jnp.abs(x - centre))


def solve(centres):
    return qnvar.minimize_batch(distance, np.ones(centres.shape), (centres,), args_axes=0)


@pytest.fixture(autouse=True)
def three_cores(monkeypatch):
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0, 1, 2}, raising=False)


def test_threads_and_blocks_give_the_same_rows(monkeypatch):
    started, start = [], threading.Thread.start
    monkeypatch.setattr(threading.Thread, "start", lambda thread: started.append(start(thread)))
    monkeypatch.setattr(queue, "KERNEL_BLOCK", 25)
    threaded, traced = solve(CENTRES), jax.jit(solve)(CENTRES)
    assert 1 <= len(started) <= 3
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(threaded))
    np.testing.assert_allclose(threaded.x, CENTRES, atol=1e-8)
    np.testing.assert_allclose(traced.x, CENTRES, atol=1e-8)
    np.testing.assert_array_equal(threaded.status, traced.status)


def test_a_second_call_of_any_size_lowers_nothing_and_reads_its_own_arguments(monkeypatch):
    solve(CENTRES)
    monkeypatch.setattr(threads, "_spell", None)
    for centres in (CENTRES + 1, CENTRES[:5], np.tile(CENTRES, (120, 1))):
        np.testing.assert_allclose(solve(centres).x, centres, atol=1e-8)


@pytest.mark.parametrize("fun", [distance, lambda x, centre: distance(jnp.sort(x), centre)], ids=["in_turn", "lanes"])
def test_a_plain_call_traces_the_objective_once(fun):
    counted = chex.assert_max_traces(fun, n=1)
    for centres in (CENTRES, CENTRES + 1):
        chex.clear_trace_counter()
        runs = qnvar.minimize_batch(counted, np.ones_like(centres), (centres,), args_axes=0, max_evals=1)
        np.testing.assert_allclose(runs.fun, np.sum(np.abs(1 - centres), axis=1))


def test_threads_follow_the_callers_precision():
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            runs = solve(CENTRES)
    finally:
        jax.config.update("jax_enable_x64", True)
    assert runs.x.dtype == np.float64
    np.testing.assert_allclose(np.asarray(runs.x), CENTRES, atol=1e-8)


@pytest.mark.parametrize("transform", [jax.jit, jax.vmap, jax.jacfwd])
def test_a_transformation_gets_no_threads(transform):
    seen = []
    transform(lambda x: seen.append(is_eager(x)) or x)(np.ones(2))
    jax.jit(lambda: seen.append(is_eager(CENTRES)))()
    assert seen == [False, False]
    assert is_eager(CENTRES)
