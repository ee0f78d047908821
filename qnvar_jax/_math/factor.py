"""Operations on the factor ``L``, which is a matrix or, for large problems, a vector that holds its diagonal."""

from jax import Array

from qnvar_jax._math.library import xp
from qnvar_jax._math.products import matmul


def times(factor: Array, step: Array) -> Array:
    """Return ``L step``, the move in ``x`` for a step in ``z``."""
    return factor * step if factor.ndim == 1 else matmul(factor, step)


def stretch_columns(factor: Array, stretch: Array) -> Array:
    """Return ``L diag(stretch)``."""
    return factor * (stretch if factor.ndim == 1 else stretch[None, :])


def row_extent(factor: Array) -> Array:
    """Return the most that one column moves each variable."""
    return xp.abs(factor) if factor.ndim == 1 else _largest_magnitude(factor, axis=1)


def column_extent(factor: Array, unit: Array) -> Array:
    """Return the most that each column moves one variable, in multiples of that variable's ``unit``."""
    return xp.abs(factor) / unit if factor.ndim == 1 else _largest_magnitude(factor * (1 / unit)[:, None], axis=0)


def solve(matrix: Array, vector: Array) -> Array:
    """Solve with a factor or its transpose. A fixed variable has a zero row and column, and gets 0.

    Householder's QR is blind to the scale of each column, which in ``L'`` is the unit of a variable.
    """
    system = matrix + xp.diag(xp.all(matrix == 0, axis=0).astype(matrix.dtype))
    triangle = xp.linalg.qr(xp.column_stack([system, vector]), mode="r")
    return xp.solve_triangular(triangle[:, :-1], triangle[:, -1])


def _largest_magnitude(matrix: Array, axis: int) -> Array:
    """Magnitudes order like their bits, and a maximum of integers is much quicker to compile and to run."""
    bits = xp.bitcast(xp.abs(matrix), f"int{8 * matrix.dtype.itemsize}")
    return xp.bitcast(xp.max(bits, axis=axis), matrix.dtype)
