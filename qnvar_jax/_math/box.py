"""The geometry of a box."""

from typing import NamedTuple

from jax import Array

from qnvar_jax._math.library import xp
from qnvar_jax._math.products import add_rounded


class Box(NamedTuple):
    """Flat lower and upper bounds, infinite where there is none."""

    lower: Array
    upper: Array

    @property
    def is_valid(self) -> Array:
        """Whether each variable has a finite value to take. False for NaN."""
        return (self.lower <= self.upper) & (self.lower < xp.inf) & (self.upper > -xp.inf)


def project(points: Array, box: Box | None) -> Array:
    """Return the nearest point of the box to a point, or to each row."""
    if box is None:
        return points
    return xp.clip(points, xp.broadcast_to(box.lower, points.shape), xp.broadcast_to(box.upper, points.shape))


def displace(x: Array, move: Array, box: Box | None) -> Array:
    """Return ``x + move``, with the move reversed in each variable that it would take out of the box."""
    ahead = add_rounded(x, move)
    if box is None:
        return ahead
    return project(xp.where(project(ahead, box) == ahead, ahead, add_rounded(x, -move)), box)


def active_bounds(x: Array, box: Box | None) -> Array:
    """Return -1 where ``x`` is on its lower bound, +1 where it is on its upper bound alone, and 0 elsewhere."""
    if box is None:
        return xp.zeros_like(x, dtype=xp.int32)
    return xp.where(x <= box.lower, -1, (x >= box.upper).astype(xp.int32))
