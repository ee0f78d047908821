"""The nonsmooth problems P1 to P4, and the capped-l1 relaxation of P4."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import Array

from qnvar_jax._math.products import matmul
from qnvar_jax.problems._problem import Problem, check_size


def p1(size: int = 50) -> Problem:
    """Return ``max |H x|`` for the Hilbert matrix ``H``. As ``H`` is nearly singular, judge a result by its value."""
    check_size(size)
    return Problem("P1", _p1, 0.0, np.zeros((1, size)), residuals=_hilbert_residuals, loss="max")


def p2(size: int = 50) -> Problem:
    """Return ``sum |H x|``, with ``H`` and the advice of `p1`."""
    check_size(size)
    return Problem("P2", _p2, 0.0, np.zeros((1, size)), residuals=_hilbert_residuals, loss="absolute")


def p3() -> Problem:
    """Return the crescent function, the larger of two quadratics in two variables."""
    return Problem("P3", _p3, 0.0, np.zeros((1, 2)))


def p4() -> Problem:
    """Return ``|x1 + x2 - 1|`` plus the number of nonzero coordinates, which is discontinuous.

    The paper bounds both variables by 0 and 1, which changes no global minimiser. Off the axes, every point with
    ``x1 + x2 = 1`` is a local minimiser of value 2; the one listed lies straight downhill from the starts.
    """
    return _sparse_problem("P4", _p4)


def capped_l1(mu: float = 0.1) -> Problem:
    """Return `p4` with `capped_l1_penalty` in place of the count. For ``0 < mu < 1/2`` the listed minima carry over."""
    if not 0 < mu < 0.5:
        raise ValueError(f"mu must lie strictly between 0 and 0.5, got {mu!r}.")
    return _sparse_problem(f"Capped l1, mu = {mu:g}", _relaxed_p4(float(mu)))


def capped_l1_penalty(x: Array, mu: float) -> Array:
    """Return ``min(1, |x| / mu)`` elementwise, a continuous stand-in for ``x != 0``."""
    return jnp.minimum(1, jnp.abs(x) / mu)


def _sparse_problem(name: str, fun: Callable[[Array], Array]) -> Problem:
    return Problem(name, fun, 1.0, np.array([[0.0, 0.0], [1.0, 0.0], [0.0, 1.0]]), np.array([[0.5, 0.5]]), (2.0,))


def _hilbert_residuals(x: Array) -> Array:
    x = jnp.asarray(x)
    return matmul(jnp.asarray(scipy.linalg.hilbert(x.size), x.dtype), x)


def _p1(x: Array) -> Array:
    return jnp.max(jnp.abs(_hilbert_residuals(x)))


def _p2(x: Array) -> Array:
    return jnp.sum(jnp.abs(_hilbert_residuals(x)))


def _p3(x: Array) -> Array:
    a, b = x
    return b + jnp.abs(a**2 + b * (b - 2))  # max(b + q, b - q), with q free of cancellation near 0.


def _p4(x: Array) -> Array:
    a, b = x
    misfit = jnp.abs(a + b - 1)
    return misfit + jnp.sum(x != 0, dtype=misfit.dtype)


@functools.cache
def _relaxed_p4(mu: float) -> Callable[[Array], Array]:
    def fun(x: Array) -> Array:
        a, b = x
        return jnp.abs(a + b - 1) + jnp.sum(capped_l1_penalty(x, mu))

    return fun
