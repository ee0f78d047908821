"""Objectives and methods that many tests share."""

import subprocess
import sys
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar

METHODS = [qnvar.Sweep(), qnvar.FullModel(), qnvar.SimplifiedModel("bfgs"), qnvar.Subspace(probes_per_round=1)]


def name_of(method):
    return type(method).__name__


EACH_METHOD = [pytest.param(method, id=name_of(method)) for method in METHODS]


def run(command):
    """Run a command in the checkout, with a time limit, and return what it prints."""
    root = Path(__file__).parents[1]
    finished = subprocess.run(command, cwd=root, capture_output=True, text=True, timeout=300, check=False)
    assert finished.returncode == 0, finished.stderr
    return finished.stdout


def run_module(*arguments):
    return run([sys.executable, "-m", *arguments])


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def solve(fun, x0, bounds=None, **options):
    """Minimise as a black box, and hold the result to the guarantees."""
    values = []

    def watched(x):
        assert bounds is None or np.all((bounds.lower <= x) & (x <= bounds.upper))
        with np.errstate(all="ignore"):
            values.append(np.asarray(fun(x)).astype(x.dtype).item())
        return values[-1]

    result = qnvar.minimize_blackbox(watched, x0, bounds=bounds, **options)
    assert np.shape(result.x) == np.shape(x0)
    assert np.all(np.isfinite(result.x))
    assert result.num_evals == len(values)
    np.testing.assert_equal(float(result.fun), np.fmin.reduce(values))
    np.testing.assert_equal(float(result.fun), watched(np.asarray(result.x)))
    return result


def assert_same_run(result, expected):
    np.testing.assert_array_equal(result.x, expected.x)
    assert (result.fun, result.num_evals, result.status) == (expected.fun, expected.num_evals, expected.status)
