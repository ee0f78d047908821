"""The five smooth problems. The paper only names them, so the formulas and sizes are our reading."""

import jax.numpy as jnp
import numpy as np
import scipy.optimize
from jax import Array

from qnvar_jax.problems._problem import Problem, check_size


def woods(size: int = 100) -> Problem:
    """Return the extended Woods function, for a multiple of 4 variables. The first start is its minimiser."""
    check_size(size, multiple=4)
    return Problem("Woods", _woods, 0.0, np.ones((1, size)))


def rosenbrock(size: int = 100) -> Problem:
    """Return the chained Rosenbrock function. The first start is its minimiser.

    From four variables on, it also has a local minimiser near ``(-1, 1, ..., 1)``.
    """
    check_size(size, least=2)
    if size < 4:
        return Problem("Rosenbrock", _rosenbrock, 0.0, np.ones((1, size)))
    local = scipy.optimize.minimize(
        scipy.optimize.rosen,
        np.r_[-1.0, np.ones(size - 1)],
        method="Newton-CG",
        jac=scipy.optimize.rosen_der,
        hessp=scipy.optimize.rosen_hess_prod,
        tol=1e-14,
    )
    return Problem("Rosenbrock", _rosenbrock, 0.0, np.ones((1, size)), local.x[None], (float(local.fun),))


def powell(size: int = 100) -> Problem:
    """Return the extended Powell function, the paper's "sum of n/4", for a multiple of 4 variables.

    The Hessian is singular at the minimiser, so judge a result by its value.
    """
    check_size(size, multiple=4)
    return Problem("Powell", _powell, 0.0, np.zeros((1, size)))


def sparsqur(size: int = 100) -> Problem:
    """Return SPARSQUR, the paper's "sparse problem". It is quartic at the minimiser, so judge a result by its value."""
    check_size(size)
    return Problem("SPARSQUR", _sparsqur, 0.0, np.zeros((1, size)))


def dixmaana(size: int = 99) -> Problem:
    """Return DIXMAANA, the paper's "Dixon-Maany", for a multiple of 3 variables. Its minimum is 1."""
    check_size(size, multiple=3)
    return Problem("DIXMAANA", _dixmaana, 1.0, np.zeros((1, size)))


def _woods(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    valleys = 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return jnp.sum(valleys + coupling)


def _rosenbrock(x: Array) -> Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def _powell(x: Array) -> Array:
    a, b, c, d = x.reshape(-1, 4).T
    return jnp.sum((a + 10 * b) ** 2 + 5 * (c - d) ** 2 + (b - 2 * c) ** 4 + 10 * (a - d) ** 4)


def _sparsqur(x: Array) -> Array:
    index = np.arange(1, x.size + 1)
    squares = jnp.square(x)
    groups = sum(squares[(stride * index - 1) % x.size] for stride in (1, 2, 3, 5, 7, 11))
    return jnp.sum(jnp.asarray(index, squares.dtype) * groups**2) / 8


def _dixmaana(x: Array) -> Array:
    third = x.size // 3
    coupling = jnp.sum(x[:-third] ** 2 * x[third:] ** 4) + jnp.sum(x[:third] * x[-third:])
    return 1 + jnp.sum(x**2) + coupling / 8
