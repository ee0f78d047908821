"""Products at full precision: by default, accelerators round float32 operands to fewer bits."""

from jax import Array

from qnvar_jax._math.arrays import is_finite
from qnvar_jax._math.branching import is_in_kernel
from qnvar_jax._math.library import xp


def matmul(left: Array, right: Array) -> Array:
    """Return ``left @ right`` at the highest precision."""
    return xp.matmul(left, right, precision="highest")


def compose(left: Array, right: Array) -> Array:
    """Return the product of two matrices. A CPU kernel cannot call a library, so there it goes row by row."""
    return xp.map(lambda row: matmul(row, right), left) if is_in_kernel() else matmul(left, right)


def dot(left: Array, right: Array) -> Array:
    """Return the inner product of two vectors."""
    return xp.sum(left * right)


def norm(vector: Array) -> Array:
    """Return the Euclidean length of a vector."""
    return xp.sqrt(dot(vector, vector))


def vast_norm(vector: Array) -> Array:
    """Return the length of a vector whose squares may overflow, as those in the units of f can."""
    largest = xp.max(xp.abs(vector))
    return xp.where((largest > 0) & (largest < xp.inf), largest * norm(vector / largest), largest)


def outer(left: Array, right: Array) -> Array:
    """Return the rank-one matrix ``left right'``."""
    return left[:, None] * right[None, :]


def add_rounded(x: Array, move: Array) -> Array:
    """Return ``x + move``, with ``move`` rounded first, and 0 where it is not finite.

    A point is worked out twice, to evaluate it and to keep it. A fused multiply-add in just one of the two would
    change its last digit, and the selection in between rules that out.
    """
    return x + xp.where(is_finite(move), move, 0)
