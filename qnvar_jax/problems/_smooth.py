"""The five smooth problems. The paper only names them, so the formulas and sizes are our reading."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from qnvar_jax.problems._problem import Problem, check_size


def woods(size: int = 100) -> Problem:
    """Return the extended Woods function, for a multiple of 4 variables. The first start is its minimiser."""
    check_size(size, multiple=4)
    return Problem("Woods", _woods, 0.0, np.ones((1, size)), residuals=_woods_residuals, loss="squares")


def rosenbrock(size: int = 100) -> Problem:
    """Return the chained Rosenbrock function. The first start is its minimiser.

    From four variables on, it also has a local minimiser near ``(-1, 1, ..., 1)``.
    """
    check_size(size, least=2)
    problem = Problem(
        "Rosenbrock", _rosenbrock, 0.0, np.ones((1, size)), residuals=_rosenbrock_residuals, loss="squares"
    )
    if size < 4:
        return problem
    local = scipy.optimize.minimize(
        scipy.optimize.rosen,
        np.r_[-1.0, np.ones(size - 1)],
        method="Newton-CG",
        jac=scipy.optimize.rosen_der,
        hessp=scipy.optimize.rosen_hess_prod,
        tol=1e-14,
    )
    return dataclasses.replace(problem, local_minimizers=local.x[None], local_minima=(float(local.fun),))


def powell(size: int = 100) -> Problem:
    """Return the extended Powell function, the paper's "sum of n/4", for a multiple of 4 variables.

    The Hessian is singular at the minimiser, so judge a result by its value.
    """
    check_size(size, multiple=4)
    return Problem("Powell", _powell, 0.0, np.zeros((1, size)), residuals=_powell_residuals, loss="squares")


def sparsqur(size: int = 100) -> Problem:
    """Return SPARSQUR, the paper's "sparse problem". It is quartic at the minimiser, so judge a result by its value."""
    check_size(size)
    return Problem("SPARSQUR", _sparsqur, 0.0, np.zeros((1, size)), residuals=_sparsqur_residuals, loss="squares")


def dixmaana(size: int = 99) -> Problem:
    """Return DIXMAANA, the paper's "Dixon-Maany", for a multiple of 3 variables. Its minimum is 1."""
    check_size(size, multiple=3)
    return Problem("DIXMAANA", _dixmaana, 1.0, np.zeros((1, size)))


def _woods_residuals(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    valleys = [10 * (b - a**2), 1 - a, 90**0.5 * (d - c**2), 1 - c]
    return jnp.concatenate([*valleys, 10**0.5 * (b + d - 2), 0.1**0.5 * (b - d)])


def _rosenbrock_residuals(x: Array) -> Array:
    return jnp.concatenate([10 * (x[1:] - x[:-1] ** 2), 1 - x[:-1]])


def _powell_residuals(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.concatenate([a + 10 * b, 5**0.5 * (c - d), (b - 2 * c) ** 2, 10**0.5 * (a - d) ** 2])


def _sparsqur_residuals(x: Array) -> Array:
    index = np.arange(1, x.size + 1)
    squares = jnp.square(x)
    groups = sum(squares[(stride * index - 1) % x.size] for stride in (1, 2, 3, 5, 7, 11))
    return jnp.asarray(np.sqrt(index / 8), squares.dtype) * groups


def _sum_of_squares(residuals: Callable[[Array], Array], x: Array) -> Array:
    return jnp.sum(residuals(x) ** 2)


_woods, _rosenbrock, _powell, _sparsqur = (
    functools.partial(_sum_of_squares, residuals)
    for residuals in (_woods_residuals, _rosenbrock_residuals, _powell_residuals, _sparsqur_residuals)
)


def _dixmaana(x: Array) -> Array:
    third = x.size // 3
    coupling = jnp.sum(x[:-third] ** 2 * x[third:] ** 4) + jnp.sum(x[:third] * x[-third:])
    return 1 + jnp.sum(x**2) + coupling / 8
