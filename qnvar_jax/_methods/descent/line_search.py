"""The search along a step, one trial a round.

It looks for a length at which f has fallen, but no longer almost linearly. On a convex function the slope has
then changed, at a kink too, so the secant update always has curvature to learn from.
"""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import select
from qnvar_jax._math.products import add_rounded, dot
from qnvar_jax._methods.descent.state import Line, Search

ALMOST_LINEAR = 0.75
MAX_TRIES = 12
FIRST_REACH = 0.5  # The first trial moves no variable by more than this share of its size.
UPHILL = 0.3  # A step over a ridge may give back this share of the recent pace.
NEAR_ERROR = 1e5
DAMPING = 0.15  # Under noise, each failure shortens the first trial, which averages the slopes.


def begin(search: Search, step: Array, end: Array) -> Line:
    """Start a search along ``step`` (in z), which leads to ``end`` (in x)."""
    zero = jnp.zeros_like(search.radius)
    length = jnp.where(search.is_noisy, 1 / (1 + DAMPING * search.failures.astype(zero.dtype)), 1)
    # A young model's step can leap onto a plateau.
    length = jnp.minimum(length, FIRST_REACH / search.share_of_size(end - search.base.x))
    return Line(step, end, length, zero, zero + jnp.inf, search.base, zero + jnp.inf, jnp.zeros_like(search.failures))


def predicted_fall(search: Search) -> Array:
    """Return the fall in f over the whole step, by the model's slope alone."""
    return -dot(search.model.gradient, search.line.step)


def trial(search: Search) -> Array:
    """Return the point at the present length."""
    x, line = search.base.x, search.line
    return jnp.where(line.length == 1, line.end, add_rounded(x, line.length * (line.end - x)))


def advance(search: Search, point: Point) -> tuple[Line, Array]:
    """Take a trial's value. Return the next line, and whether the search is over and ends at its ``lowest``."""
    line, has_no_step = search.line, search.line.low == 0
    linear_fall = line.length * predicted_fall(search)
    ratio = (search.base.value - point.value) / linear_fall
    is_lower = point.value < line.lowest.value + jnp.where(has_no_step, 3 * search.errors.noise, 0)
    # If f rises in proportion to the length, the base is at a ridge. Stopping short would leave the probes astride
    # it, so step over: that shows the model the other side.
    steepness = (point.value - search.base.value) / line.length
    is_ridge = has_no_step & ~search.is_noisy & (steepness > 0.3 * line.steepness)
    is_taken = is_lower | (is_ridge & (point.value - search.record < UPHILL * search.pace))
    # Near the errors in f, probes are nearly as long as steps. So give up half the fall to get well past a ridge.
    is_fine = (linear_fall < NEAR_ERROR * search.error) & ~search.is_noisy & ~has_no_step
    is_taken |= is_fine & (ratio < ALMOST_LINEAR) & (2 * point.value < line.lowest.value + search.base.value)
    low, high = jnp.where(is_taken, line.length, line.low), jnp.where(is_taken, line.high, line.length)

    vertex = line.length / (2 * jnp.maximum(1 - ratio, 1e-3))
    longer = jnp.minimum(vertex, jnp.where(line.tries < 2, 8 * line.length, 64 * line.length))
    shorter = jnp.clip(vertex, jnp.where(line.tries < 2, 0.1 * line.length, 0.02 * line.length), high / 2)
    length = jnp.where(low == 0, shorter, jnp.where(high == jnp.inf, longer, low + (high - low) / 3))

    is_lost_in_error = ~(linear_fall > 4 * search.error) & (is_taken | ~search.is_noisy)
    is_good = is_taken & (ratio < ALMOST_LINEAR)
    is_bracketed = (low > 0) & (high < 1.5 * low)
    is_over = is_good | is_bracketed | is_lost_in_error | (line.tries >= MAX_TRIES)
    lowest, steepness = select(is_taken, (point, line.steepness), (line.lowest, steepness))
    return Line(line.step, line.end, length, low, high, lowest, steepness, line.tries + 1), is_over
