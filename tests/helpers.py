"""Objectives and methods that many tests share."""

import jax.numpy as jnp
import pytest

import qnvar_jax as qnvar

METHODS = [qnvar.Sweep(), qnvar.FullModel(), qnvar.SimplifiedModel("bfgs"), qnvar.Subspace(probes_per_round=1)]


def name_of(method):
    return type(method).__name__


def marks_of(method):
    """Each further method compiles everything again."""
    return [] if method == qnvar.Sweep() else [pytest.mark.slow]


EACH_METHOD = [pytest.param(method, id=name_of(method), marks=marks_of(method)) for method in METHODS]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
