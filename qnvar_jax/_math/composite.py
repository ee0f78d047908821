"""The step for a kinked loss of linearised outputs: minimise ``loss(r + J' z) + |z|^2 / 2``.

``J`` has a row for each column of the factor, and in these coordinates the damping is the identity. No normal equations
are formed, and memory is linear in the number of outputs.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.branching import repeat_while
from qnvar_jax._math.gram_schmidt import squares_model
from qnvar_jax._math.products import dot, matmul

CENTRING = 0.1  # Each pass of the interior point method aims at this share of its gap.
MOST_PASSES = 60
LEVEL_UNIT = 10  # The level of a largest residual is a variable with almost no damping.


class Hinges(NamedTuple):
    """Terms ``max(below c, above c)`` of outputs ``c = values + slopes' z``. Their multipliers lie between the two."""

    values: Array
    slopes: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, values: Array, slopes: Array, below: Array | float, above: Array | float) -> "Hinges":
        return cls(values, slopes, jnp.zeros_like(values) + below, jnp.zeros_like(values) + above)

    def joined(self, other: "Hinges") -> "Hinges":
        return Hinges(*(jnp.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def within(self, lower: Array, upper: Array, bend: Array) -> "Hinges":
        """Add terms that are steep enough to hold the first variables between bounds, for a loss of about 1."""
        size, reach = lower.size, 4  # No minimiser is further out, as the loss cannot pay for more damping.
        steep = 2 * (
            jnp.sum(jnp.abs(self.slopes[:size]), axis=1) * jnp.max(self.above - self.below) + jnp.abs(bend) + reach
        )
        slopes = jnp.pad(jnp.diag(steep), [(0, len(self.slopes) - size), (0, 0)])
        values = jnp.concatenate([steep * jnp.maximum(lower, -reach), -steep * jnp.minimum(upper, reach)])
        return self.joined(Hinges.of(values, jnp.concatenate([-slopes, slopes], axis=1), 0, 1))


def largest(values: Array, slopes: Array) -> tuple[Hinges, Array]:
    """Write ``max |c|``, where it is 1, as a level in one more variable, plus a steep term for each output above it."""
    both = jnp.concatenate([slopes, -slopes], axis=1)
    both = jnp.concatenate([both, jnp.full_like(both[:1], -LEVEL_UNIT)])
    linear = jnp.concatenate([jnp.zeros_like(slopes[:, 0]), jnp.full_like(values[:1], LEVEL_UNIT)])
    return Hinges.of(jnp.concatenate([values, -values]) - 1, both, 0, 2), linear


class _Interior(NamedTuple):
    """``c = positive - negative``, and each multiplier is ``to_above`` and ``to_below`` away from its two ends."""

    z: Array
    positive: Array
    negative: Array
    to_above: Array
    to_below: Array
    passes: Array

    @property
    def gap(self) -> Array:
        return dot(self.positive, self.to_above) + dot(self.negative, self.to_below)


def minimise_hinges(hinges: Hinges, linear: Array, bend: Array) -> tuple[Array, Array]:
    """Minimise the terms, whose sum is about 1, plus ``linear.z + (|z|^2 + (bend.z)^2) / 2``.

    This is a primal-dual interior point method. It returns z and the multipliers.
    """
    values, slopes, below, above = hinges
    least_gap = jnp.finfo(values.dtype).eps ** 0.85

    def improve(point: _Interior) -> _Interior:
        z, positive, negative, to_above, to_below, passes = point
        aim, multipliers = CENTRING * point.gap / (2 * values.size), above - to_above
        weights = 1 / (positive / to_above + negative / to_below)
        misfit, root = values + matmul(z, slopes) - aim / to_above + aim / to_below, jnp.sqrt(weights)
        rows = jnp.concatenate([slopes * root[None, :], bend[:, None]], axis=1)
        model = squares_model(rows, jnp.append(root * misfit + multipliers / root, dot(bend, z)), z + linear)
        move = -matmul(model.factor, model.gradient)
        rise = weights * (misfit + matmul(move, slopes))
        changes = (
            (aim + positive * rise) / to_above - positive,
            (aim - negative * rise) / to_below - negative,
            -rise,
            rise,
        )
        fastest = jnp.max(jnp.stack([-change / now for change, now in zip(changes, point[1:5], strict=True)]))
        length = 1 / jnp.maximum(fastest / 0.99, 1)
        moved = (now + length * change for now, change in zip(point[:5], (move, *changes), strict=True))
        improved = _Interior(*moved, passes + 1)  # type: ignore[call-arg, arg-type]
        is_sound = jnp.isfinite(improved.gap) & jnp.all(jnp.isfinite(improved.z))
        return select(is_sound, improved, point._replace(passes=passes + MOST_PASSES))

    # Begin on the central path, with the gap at 2.
    aim, passes = 1 / values.size, jnp.zeros_like(values[0], jnp.int32)
    least = aim / (above - below)
    larger = (jnp.abs(values) + jnp.sqrt(values**2 + 4 * least**2)) / 2
    sides = least + larger, least + least**2 / larger
    positive, negative = jnp.where(values > 0, *sides), jnp.where(values > 0, *sides[::-1])
    first = _Interior(jnp.zeros_like(linear), positive, negative, aim / positive, aim / negative, passes)
    last = repeat_while(lambda at: (at.gap > least_gap) & (at.passes < MOST_PASSES), improve, first, MOST_PASSES)
    return last.z, above - last.to_above
