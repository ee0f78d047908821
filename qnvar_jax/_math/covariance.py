"""The covariance of fitted parameters, from the changes in the residuals over n moves."""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._math.gram_schmidt import conjugate
from qnvar_jax._math.products import matmul

CLEAR = 10  # A change shows if it is this many errors.
UNDETERMINED = 30  # A parameter is, if moves that show nothing would multiply its error by this much.


def unit_covariance(moves: Array, changes: Array, error: Array, is_held: Array) -> tuple[Array, Array]:
    """Return ``inv(J' J)`` and the rank of ``J``, where ``J`` maps each row of ``moves`` to that of ``changes``.

    The rows and columns of a parameter that is not determined beyond the ``error`` of a change are infinite, and those
    of one that a bound holds are NaN.
    """
    size, count = changes.shape
    is_used = ~jnp.any((moves != 0) & is_held[None, :], axis=1) & jnp.all(jnp.isfinite(changes), axis=1)
    limits, largest = jnp.finfo(moves.dtype), jnp.max(jnp.where(is_used, jnp.linalg.norm(changes, axis=1), 0))
    blur = jnp.maximum(jnp.maximum(CLEAR * error, limits.eps**0.4 * largest), limits.tiny**0.5)
    stacked = jnp.where(is_used[:, None], jnp.concatenate([changes / blur, moves], axis=1), 0)
    rows, shares = conjugate(stacked, size, count, least=1)
    is_seen, columns = jnp.diagonal(shares) > 1, rows[:, count:] / blur
    seen, unseen = jnp.where(is_seen[:, None], columns, 0), jnp.where(is_seen[:, None], 0, columns)
    is_known = jnp.max(jnp.abs(unseen), axis=0) < UNDETERMINED * jnp.max(jnp.abs(seen), axis=0)
    covariance = jnp.where(is_known[:, None] & is_known[None, :], matmul(seen.T, seen), jnp.inf)
    return jnp.where(is_held[:, None] | is_held[None, :], jnp.nan, covariance), jnp.sum(is_seen, dtype=changes.dtype)
