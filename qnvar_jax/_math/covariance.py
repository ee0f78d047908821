"""The covariance of fitted parameters, from the changes in the residuals over n moves."""

from jax import Array

from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import matmul

CLEAR = 10  # A change shows if it is this many errors.
UNDETERMINED = 30  # A parameter is, if moves that show nothing would multiply its error by this much.


def unit_covariance(moves: Array, changes: Array, error: Array, is_held: Array) -> tuple[Array, Array]:
    """Return ``inv(J' J)`` and the rank of ``J``, where ``J`` maps each row of ``moves`` to that of ``changes``.

    The rows and columns of a parameter that is not determined beyond the ``error`` of a change are infinite, and those
    of one that a bound holds are NaN.
    """
    size, count = changes.shape
    is_used = ~xp.any((moves != 0) & is_held[None, :], axis=1) & xp.all(xp.isfinite(changes), axis=1)
    limits, largest = xp.finfo(moves.dtype), xp.max(xp.where(is_used, xp.linalg.norm(changes, axis=1), 0))
    blur = xp.maximum(xp.maximum(CLEAR * error, limits.eps**0.4 * largest), limits.tiny**0.5)
    stacked = xp.where(is_used[:, None], xp.concatenate([changes / blur, moves], axis=1), 0)
    rows, shares = modified_gram_schmidt(stacked, size, count, least=1)
    is_seen, columns = xp.diagonal(shares) > 1, rows[:, count:] / blur
    seen, unseen = xp.where(is_seen[:, None], columns, 0), xp.where(is_seen[:, None], 0, columns)
    is_known = xp.max(xp.abs(unseen), axis=0) < UNDETERMINED * xp.max(xp.abs(seen), axis=0)
    covariance = xp.where(is_known[:, None] & is_known[None, :], matmul(seen.T, seen), xp.inf)
    return xp.where(is_held[:, None] | is_held[None, :], xp.nan, covariance), xp.sum(is_seen, dtype=changes.dtype)
