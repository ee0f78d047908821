"""A line search by values alone, with Goldstein's test (1965) in the place of Wolfe's, one trial a round.

It looks for a length at which f has fallen, but no longer almost linearly. On a convex function the slope has then
changed, at a kink too, so the BFGS update always has curvature to learn from. Unlike Goldstein's it takes any fall, and
may step uphill to get over a ridge.
"""

import dataclasses
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import on_grid, scalar_like, select
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import add_rounded


class Line(NamedTuple):
    """A search along ``step`` (in z), which ends at ``end`` (in x) at length 1.

    Attributes:
        predicted_reduction: The fall in f over the whole step, by the model's slope alone.
        length: That of the next trial.
        lowest: The best trial so far, or the base.
        low: Its length.
        high: The shortest length that was too long, or infinity.
        rise: The rise in f there.
    """

    step: Array
    end: Array
    predicted_reduction: Array
    length: Array
    lowest: Any
    low: Array
    high: Array
    rise: Array
    tries: Array

    @classmethod
    def along(cls, base: Any, step: Array, end: Array, predicted_reduction: Array, length: Array) -> "Line":
        zero = xp.zeros_like(length)
        return cls(
            step=step,
            end=end,
            predicted_reduction=predicted_reduction,
            length=length,
            lowest=base,
            low=zero,
            high=zero + xp.inf,
            rise=zero,
            tries=scalar_like(end, 0, xp.int32),
        )

    def trial(self, base: Any) -> Array:
        """Return the point at the present length."""
        return xp.where(self.length == 1, self.end, add_rounded(base.x, self.length * (self.end - base.x)))

    def bump(self, rise: Array) -> Array:
        """Return how far a rise at the present length is above the chord to ``high``. Convexity allows none."""
        return xp.where(self.high < xp.inf, rise - self.rise * (self.length / self.high), 0)


class Ground(NamedTuple):
    """What a search is told of its surroundings.

    Attributes:
        error: The error in a value.
        allowance: How far above the base noise lets a trial be and still count as lower; 0 without noise.
        record: The lowest value of this descent.
        pace: By how much that has lately fallen in an iteration.
    """

    base: Any
    error: Array
    allowance: Array
    record: Array
    pace: Array


@dataclasses.dataclass(frozen=True)
class LineSearch:
    """Which trials are taken, and which length is tried next.

    Attributes:
        first_reach: The first trial moves no variable by more than this share of its size, as a young model's step
            can leap onto a plateau.
        damping: Under noise each failure shortens the first trial by about this share, which averages the slopes.
        almost_linear: A fall above this share of the linear one calls for a longer trial.
        bracket: The search ends once it has the best length to within this factor.
        uphill: A step over a ridge may give back this share of the recent pace.
        near_error: Within this many errors of the minimum, probes are nearly as long as steps.
        max_tries: Enough to shorten or lengthen a step by 1e15.
        grid: If not 0, lengths are rounded to so many in an octave, so that they can be foreseen.
        most_rungs: Where spare places are free, so many lengths are tried at once.
    """

    first_reach: float = 0.5
    damping: float = 0.15
    almost_linear: float = 0.75
    bracket: float = 1.5
    uphill: float = 0.3
    near_error: float = 1e5
    max_tries: int = 12
    grid: int = 0
    most_rungs: int = 6

    def first_length(self, share_of_size: Array, noisy_failures: Array) -> Array:
        """Return the first length for a step that moves some variable by this share of its size."""
        damped = 1 / (1 + self.damping * noisy_failures.astype(share_of_size.dtype))
        return xp.minimum(damped, self.first_reach / share_of_size)

    def advance(self, line: Line, point: Point, ground: Ground) -> tuple[Line, Array]:
        """Take a trial's value. Return the next line, and whether the search is over and ends at its ``lowest``.

        At the length t, ``ratio = (f(0) - f(t)) / (t predicted_reduction)``. It is 1 on a straight line and 1/2 at the
        vertex of a parabola. A trial ends the search if it is taken and the ratio is below `almost_linear`.
        """
        rise, predicted_reduction = point.value - ground.base.value, line.length * line.predicted_reduction
        ratio = -rise / predicted_reduction
        is_taken = self._takes(line, point.value, ground, ratio)
        low, high = xp.where(is_taken, line.length, line.low), xp.where(is_taken, line.high, line.length)

        is_lost_in_error = ~(predicted_reduction > 4 * ground.error) & (is_taken | (ground.allowance == 0))
        is_good = is_taken & (ratio < self.almost_linear)
        is_bracketed = (low > 0) & (high < self.bracket * low)
        is_over = is_good | is_bracketed | is_lost_in_error | (line.tries >= self.max_tries)

        lowest, rise = select(is_taken, (point, line.rise), (line.lowest, rise))
        length = _next_length(line, ratio, low, high)
        length = line.length * on_grid(length / line.length, self.grid) if self.grid else length
        advanced = line._replace(length=length, lowest=lowest, low=low, high=high, rise=rise, tries=line.tries + 1)
        return advanced, is_over

    def ladder(self, line: Line, count: int) -> Array:
        """Return the next length and those that may follow it: shorter, longer, or across the bracket."""
        rung = xp.arange(count, dtype=line.length.dtype)
        across = line.low + (line.high - line.low) * (rung + 1) / (min(count, self.most_rungs) + 1)
        return xp.where(
            line.low == 0, line.length / 3**rung, xp.where(line.high == xp.inf, line.length * 2**rung, across)
        )

    def after_ladder(self, line: Line, values: Array, ground: Ground) -> Line:
        """Take the values on the ladder, NaN for none, and choose the next length. The search goes on from a trial.

        That is the first rung at which the search would end, or else the lowest that it would take.
        """
        lengths, is_tried = self.ladder(line, values.size), ~xp.isnan(values)
        ratios = (ground.base.value - values) / (lengths * line.predicted_reduction)
        is_taken = self._takes(line._replace(length=lengths), values, ground, ratios)
        is_good = is_taken & (ratios < self.almost_linear)
        best = xp.where(xp.any(is_good), xp.argmax(is_good), xp.argmin(xp.where(is_taken, values, xp.inf)))
        chosen = xp.where(xp.any(is_taken), lengths[best], 0)
        too_long = xp.where(is_tried & (lengths > chosen) & ~xp.any(is_good), lengths, xp.inf)
        high, is_closer = xp.minimum(xp.min(too_long), line.high), xp.min(too_long) < line.high
        climbed = line._replace(
            length=xp.where(chosen > 0, chosen, line.low + (high - line.low) / 3),
            high=high,
            rise=xp.where(is_closer, values[xp.argmin(too_long)] - ground.base.value, line.rise),
            tries=line.tries + 2,
        )
        return select(xp.any(is_tried), climbed, line)

    def _takes(self, line: Line, value: Array, ground: Ground, ratio: Array) -> Array:
        """A trial is taken if it is lower, or for the sake of getting the next probes off a ridge."""
        has_no_step, is_exact, base = line.low == 0, ground.allowance == 0, ground.base.value
        is_lower = value < line.lowest.value + xp.where(has_no_step, ground.allowance, 0)
        # If rise(t) / t > 0.3 rise(high) / high, f rises in proportion to the length and not to its square. Then the
        # base is on a ridge, and a step over it shows the other side.
        is_proportional = (line.high < xp.inf) & ((value - base) * line.high > 0.3 * line.rise * line.length)
        is_over_ridge = has_no_step & is_proportional & (value - ground.record < self.uphill * ground.pace)
        # Near the errors in f, give up half the fall to get well past a ridge.
        is_fine = (line.length * line.predicted_reduction < self.near_error * ground.error) & ~has_no_step
        is_far_side = is_fine & (ratio < self.almost_linear) & (2 * value < line.lowest.value + base)
        return is_lower | (is_exact & (is_over_ridge | is_far_side))


def _next_length(line: Line, ratio: Array, low: Array, high: Array) -> Array:
    """Go towards the vertex of the parabola, more boldly after two tries. Within a bracket, go a third of the way.

    The parabola with the model's slope at 0 and the value at the length t has its vertex at ``t / (2 (1 - ratio))``.
    """
    vertex, is_early = line.length / (2 * xp.maximum(1 - ratio, 1e-3)), line.tries < 2
    longer = xp.minimum(vertex, xp.where(is_early, 8 * line.length, 64 * line.length))
    shorter = xp.clip(vertex, xp.where(is_early, 0.1 * line.length, 0.02 * line.length), high / 2)
    return xp.where(low == 0, shorter, xp.where(high == xp.inf, longer, low + (high - low) / 3))
