"""Orthogonal rows and least squares without normal equations, in memory linear in the number of outputs."""

from jax import Array

from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import matmul, norm, outer


def conjugate(rows: Array, count: int, length: int, least: Array | float = 1e-30) -> tuple[Array, Array]:
    """Make the first ``count`` rows orthonormal in their first ``length`` entries, by modified Gram-Schmidt.

    Later rows and entries are carried along. A row with no more than ``least`` left is divided by that, and is taken
    from no other. Also returns ``R``, whose row ``i`` holds the length of row ``i`` and its share in each later one.
    """
    index = xp.arange(len(rows), dtype=xp.int32)

    def eliminate(rows: Array, lead: Array) -> tuple[Array, Array]:
        size = norm(rows[lead, :length])
        unit = rows[lead] / xp.maximum(size, least)
        shares = xp.where((index > lead) & (size > least), matmul(rows[:, :length], unit[:length]), 0)
        rows = xp.where((index == lead)[:, None], unit[None, :], rows - outer(shares, unit))
        return rows, xp.where(index == lead, size, shares)

    return xp.scan(eliminate, rows, index[:count])


def squares_model(slopes: Array, residuals: Array, linear: Array | None = None) -> Model:
    """Return the factored model of ``|r + J' z|^2 / 2 + |z + linear|^2 / 2``. Its damping rows become the factor."""
    size, count = slopes.shape
    identity, zeros = xp.diag(xp.ones_like(slopes[:, 0])), xp.zeros_like(slopes[:, 0])
    target = xp.concatenate([residuals, zeros if linear is None else linear])
    stacked = xp.concatenate([xp.concatenate([slopes, identity], axis=1), target[None, :]])
    del slopes, residuals, target  # On NumPy, a large fit needs the most memory here.
    rows, shares = conjugate(stacked, size, count + size)
    return Model(shares[:, size], rows[:size, count:].T)
