"""The prox-linear step for a kinked loss, by an interior point method: minimise ``loss(r + J' z) + |z|^2 / 2``.

``J`` has a row for each column of the factor, and in these coordinates the damping is the identity. No normal equations
are formed, and memory is linear in the number of outputs.
"""

from typing import NamedTuple

from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.branching import repeat_while
from qnvar_jax._math.gram_schmidt import squares_model
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul

CENTRING = 0.1  # Each pass of the interior point method aims at this share of its gap.
MOST_PASSES = 60
LEVEL_UNIT = 10  # The level of a largest residual is a variable with almost no damping.


class Hinges(NamedTuple):
    """Terms ``max(below c, above c)`` of outputs ``c = values + jacobian' z``. Multipliers lie between the two."""

    values: Array
    jacobian: Array
    below: Array
    above: Array

    @classmethod
    def of(cls, values: Array, jacobian: Array, below: Array | float, above: Array | float) -> "Hinges":
        return cls(
            values=values, jacobian=jacobian, below=xp.zeros_like(values) + below, above=xp.zeros_like(values) + above
        )

    def joined(self, other: "Hinges") -> "Hinges":
        return Hinges(*(xp.concatenate(pair, axis=-1) for pair in zip(self, other, strict=True)))

    def within(self, lower: Array, upper: Array, secant_term: Array) -> "Hinges":
        """Add terms that are steep enough to hold the first variables between bounds, for a loss of about 1."""
        size, reach = lower.size, 4  # No minimiser is further out, as the loss cannot pay for more damping.
        steep = 2 * (
            xp.sum(xp.abs(self.jacobian[:size]), axis=1) * xp.max(self.above - self.below) + xp.abs(secant_term) + reach
        )
        jacobian = xp.pad(xp.diag(steep), [(0, len(self.jacobian) - size), (0, 0)])
        values = xp.concatenate([steep * xp.maximum(lower, -reach), -steep * xp.minimum(upper, reach)])
        return self.joined(Hinges.of(values, xp.concatenate([-jacobian, jacobian], axis=1), 0, 1))


def largest(values: Array, jacobian: Array) -> tuple[Hinges, Array]:
    """Write ``max |c|``, where it is 1, as a level in one more variable, plus a steep term for each output above it."""
    both = xp.concatenate([jacobian, -jacobian], axis=1)
    both = xp.concatenate([both, xp.full_like(both[:1], -LEVEL_UNIT)])
    linear = xp.concatenate([xp.zeros_like(jacobian[:, 0]), xp.full_like(values[:1], LEVEL_UNIT)])
    return Hinges.of(xp.concatenate([values, -values]) - 1, both, 0, 2), linear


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


def minimise_hinges(hinges: Hinges, linear: Array, secant_term: Array) -> tuple[Array, Array]:
    """Minimise the terms, whose sum is about 1, plus ``linear.z + (|z|^2 + (secant_term.z)^2) / 2``.

    This is a primal-dual interior point method. It returns z and the multipliers.
    """
    values, jacobian, below, above = hinges
    least_gap = xp.finfo(values.dtype).eps ** 0.85

    def improve(point: _Interior) -> _Interior:
        """Take a Newton step towards ``positive to_above = negative to_below = aim``.

        With the slacks eliminated, that is a least-squares problem. The move d minimises half of
        ``|z + d + linear|^2 + (secant_term.(z + d))^2 + sum(weights (misfit + J' d + multipliers / weights)^2)``.
        """
        z, positive, negative, to_above, to_below, passes = point
        aim, multipliers = CENTRING * point.gap / (2 * values.size), above - to_above
        weights = 1 / (positive / to_above + negative / to_below)
        misfit, root = values + matmul(z, jacobian) - aim / to_above + aim / to_below, xp.sqrt(weights)
        rows = xp.concatenate([jacobian * root[None, :], secant_term[:, None]], axis=1)
        model = squares_model(rows, xp.append(root * misfit + multipliers / root, dot(secant_term, z)), z + linear)
        move = -matmul(model.factor, model.gradient)
        rise = weights * (misfit + matmul(move, jacobian))
        changes = (
            (aim + positive * rise) / to_above - positive,
            (aim - negative * rise) / to_below - negative,
            -rise,
            rise,
        )
        fastest = xp.max(xp.stack([-change / now for change, now in zip(changes, point[1:5], strict=True)]))
        length = 1 / xp.maximum(fastest / 0.99, 1)
        moved = (now + length * change for now, change in zip(point[:5], (move, *changes), strict=True))
        improved = _Interior(*moved, passes + 1)  # type: ignore[call-arg, arg-type]
        is_sound = xp.isfinite(improved.gap) & xp.all(xp.isfinite(improved.z))
        return select(is_sound, improved, point._replace(passes=passes + MOST_PASSES))

    # Begin on the central path, with the gap at 2.
    aim, passes = 1 / values.size, xp.zeros_like(values[0], xp.int32)
    least = aim / (above - below)
    larger = (xp.abs(values) + xp.sqrt(values**2 + 4 * least**2)) / 2
    sides = least + larger, least + least**2 / larger
    positive, negative = xp.where(values > 0, *sides), xp.where(values > 0, *sides[::-1])
    first = _Interior(
        z=xp.zeros_like(linear),
        positive=positive,
        negative=negative,
        to_above=aim / positive,
        to_below=aim / negative,
        passes=passes,
    )
    last = repeat_while(lambda at: (at.gap > least_gap) & (at.passes < MOST_PASSES), improve, first, MOST_PASSES)
    return last.z, above - last.to_above
