"""The geometry of a box."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnvar_jax._math.products import add_rounded


class Box(NamedTuple):
    """Flat lower and upper bounds, infinite where there is none."""

    lower: Array
    upper: Array

    @property
    def is_valid(self) -> Array:
        """Whether each variable has a finite value to take. False for NaN."""
        return (self.lower <= self.upper) & (self.lower < jnp.inf) & (self.upper > -jnp.inf)


def project(points: Array, box: Box | None) -> Array:
    """Return the nearest point of the box to a point, or to each row."""
    if box is None:
        return points
    return jnp.clip(points, jnp.broadcast_to(box.lower, points.shape), jnp.broadcast_to(box.upper, points.shape))


def displace(x: Array, move: Array, box: Box | None) -> Array:
    """Return ``x + move``, with the move reversed in each variable that it would take out of the box."""
    ahead = add_rounded(x, move)
    if box is None:
        return ahead
    return project(jnp.where(project(ahead, box) == ahead, ahead, add_rounded(x, -move)), box)


def active_bounds(x: Array, box: Box | None) -> Array:
    """Return -1 where ``x`` is on its lower bound, +1 where it is on its upper bound alone, and 0 elsewhere."""
    if box is None:
        return jnp.zeros_like(x, dtype=jnp.int32)
    return jnp.where(x <= box.lower, -1, (x >= box.upper).astype(jnp.int32))
