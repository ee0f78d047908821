"""The search along the Newton step, one trial a round.

It looks for a length at which f has fallen, but no longer almost linearly. On a convex function the slope has
then changed, at a kink too, so the factor update always has curvature to learn from.
"""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.arrays import select
from qnvar_jax._core.method import Point
from qnvar_jax._math.products import dot, norm
from qnvar_jax._methods.descent.state import Line, Search

ALMOST_LINEAR = 0.85
MAX_TRIES = 12


def begin(search: Search, step: Array, end: Array) -> Line:
    """Start a search along ``step`` (in z), which leads to ``end`` (in x)."""
    x, zero = search.base.x, jnp.zeros_like(search.radius)
    # Where the slopes are mostly noise, ever shorter steps average it away.
    length = jnp.where(search.noise > 0, 1 / (1 + search.failures.astype(x.dtype) / 2), 1)
    # A young model's step can leap onto a plateau, so the first trial moves no variable by more than half its size.
    share = jnp.max(jnp.abs(end - x) / jnp.where(search.size > 0, jnp.maximum(search.size, jnp.abs(x)), 1))
    length = jnp.minimum(length, 0.5 / share)
    return Line(step, end, length, zero, zero + jnp.inf, search.base, jnp.zeros_like(search.failures))


def predicted_fall(search: Search) -> Array:
    """Return the fall in f over the whole step, by the model's slope alone."""
    return -dot(search.model.gradient, search.line.step)


def trial(search: Search) -> Array:
    """Return the point at the present length."""
    x, line = search.base.x, search.line
    return jnp.where(line.length == 1, line.end, x + line.length * (line.end - x))


def advance(search: Search, point: Point) -> tuple[Line, Array]:
    """Take a trial's value. Return the next line, and whether the search is over and ends at its ``lowest``."""
    line = search.line
    linear_fall = line.length * predicted_fall(search)
    ratio = (search.base.value - point.value) / linear_fall
    is_lower = point.value < line.lowest.value + jnp.where(line.low == 0, 3 * search.noise, 0)
    # A search that fails twice is at a ridge. A short step over it, though uphill, shows the model the other side.
    is_near = point.value - search.record < 10 * search.radius * norm(search.model.gradient)
    crosses_ridge = (search.failures > 0) & (line.low == 0) & (line.tries >= 2) & (search.noise == 0) & is_near
    is_lower = is_lower | crosses_ridge
    low, high = jnp.where(is_lower, line.length, line.low), jnp.where(is_lower, line.high, line.length)

    vertex = line.length / (2 * jnp.maximum(1 - ratio, 1e-3))
    longer = jnp.minimum(vertex, line.length * jnp.where(line.tries < 2, 8, 64).astype(vertex.dtype))
    shorter = jnp.clip(vertex, line.length * jnp.where(line.tries < 2, 0.1, 0.02).astype(vertex.dtype), high / 2)
    length = jnp.where(low == 0, shorter, jnp.where(high == jnp.inf, longer, low + (high - low) / 3))

    is_lost_in_error = ~(linear_fall > 10 * search.error)
    is_good = is_lower & (ratio < ALMOST_LINEAR)
    is_bracketed = (low > 0) & (high < 1.5 * low)
    is_over = is_good | is_bracketed | (line.tries >= MAX_TRIES) | (is_lost_in_error & (is_lower | (search.noise == 0)))
    return Line(line.step, line.end, length, low, high, select(is_lower, point, line.lowest), line.tries + 1), is_over
