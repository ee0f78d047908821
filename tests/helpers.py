"""Objectives and methods that many tests share."""

import jax.numpy as jnp

import qnvar_jax as qnvar

METHODS = [qnvar.Sweep()]


def rosenbrock(x):
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)
