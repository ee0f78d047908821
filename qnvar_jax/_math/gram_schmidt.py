"""QR by modified Gram-Schmidt, and least squares by it. Memory is linear in the number of outputs."""

from jax import Array

from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import matmul, norm, outer


def modified_gram_schmidt(rows: Array, count: int, length: int, least: Array | float = 1e-30) -> tuple[Array, Array]:
    """Make the first ``count`` rows orthonormal in their first ``length`` entries, by modified Gram-Schmidt.

    Later rows and entries are carried along. A row with no more than ``least`` left is divided by that, and is taken
    from no other. Also returns ``R``, whose row ``i`` holds the length of row ``i`` and its share in each later one.
    """
    index = xp.arange(len(rows), dtype=xp.int32)

    def eliminate(rows: Array, pivot: Array) -> tuple[Array, Array]:
        size = norm(rows[pivot, :length])
        unit = rows[pivot] / xp.maximum(size, least)
        shares = xp.where((index > pivot) & (size > least), matmul(rows[:, :length], unit[:length]), 0)
        rows = xp.where((index == pivot)[:, None], unit[None, :], rows - outer(shares, unit))
        return rows, xp.where(index == pivot, size, shares)

    return xp.scan(eliminate, rows, index[:count])


def squares_model(jacobian: Array, residuals: Array, linear: Array | None = None) -> Model:
    """Return the factored model of ``|r + J' z|^2 / 2 + |z + linear|^2 / 2``. Its damping rows become the factor."""
    size, count = jacobian.shape
    identity, zeros = xp.diag(xp.ones_like(jacobian[:, 0])), xp.zeros_like(jacobian[:, 0])
    target = xp.concatenate([residuals, zeros if linear is None else linear])
    stacked = xp.concatenate([xp.concatenate([jacobian, identity], axis=1), target[None, :]])
    del jacobian, residuals, target  # On NumPy, a large fit needs the most memory here.
    rows, shares = modified_gram_schmidt(stacked, size, count + size)
    return Model(shares[:, size], rows[:size, count:].T)
