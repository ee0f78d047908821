"""The ways to choose a start, in the unit cube. Those that need values ask for them a `Request` at a time."""

from typing import NamedTuple

from jax import Array

from qnvar_jax._core.method import Request
from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.library import xp
from qnvar_jax._searches.portfolio.draws import mixed, normal, uniform

RESTART_SIZE = 0.25  # Of the variables of a descent from a fresh start, as a share of the box.
POLISH_SIZE = 0.02  # Of those of one from the end of a search.
FIRST_KNOTS = 8  # On each axis, evenly spread...
KNOTS = 70  # ...and in the end.


class Start(NamedTuple):
    """Where a descent is to begin, the size of its variables, and whether it is due at all."""

    point: Array
    size: Array
    is_due: Array


class Restart(NamedTuple):
    """A restart: the best of some uniform points.

    Attributes:
        ratios: For each variable, that of its bounds if it is to be drawn in its logarithm, and else 1.
        left: How many sets of n points are still to be drawn.
    """

    seed: Array
    ratios: Array
    left: Array
    point: Array
    value: Array

    @classmethod
    def begin(cls, seed: Array, ratios: Array, count: Array) -> "Restart":
        first = spread_out(uniform(seed, ratios.shape, ratios.dtype), ratios)
        return cls(seed=seed, ratios=ratios, left=count, point=first, value=scalar_like(ratios, xp.inf))

    @property
    def goes_on(self) -> Array:
        return self.left > 0

    def ask(self) -> Request:
        points = uniform(mixed(self.seed, self.left), (self.point.size,) * 2, self.point.dtype)
        return Request(spread_out(points, self.ratios[None, :]), xp.ones_like(self.point, bool))

    def tell(self, points: Array, values: Array) -> "Restart":
        best = xp.argmin(values)
        point = xp.where(values[best] < self.value, points[best], self.point)
        return self._replace(left=self.left - 1, point=point, value=xp.minimum(values[best], self.value))

    @property
    def start(self) -> Start:
        return Start(self.point, xp.full_like(self.value, RESTART_SIZE), scalar_like(self.point, True, bool))


def spread_out(shares: Array, ratios: Array) -> Array:
    """Make uniform shares of a box uniform in the logarithm, for bounds of these ratios."""
    return xp.where(ratios != 1, (ratios**shares - 1) / (ratios - 1), shares)


def hop(seed: Array, best: Array, others: Array, ratios: Array) -> Start:
    """Move the best point, as basin hopping does, in one of three ways.

    It draws a few variables anew, shakes them all, or adds the difference of two ``others``, as differential evolution
    does.
    """
    size, dtype = best.size, best.dtype
    (kind, scale, share), fresh, picks = uniform(seed, (3,), dtype), *uniform(mixed(seed, 0), (2, size), dtype)
    radius = 10 ** (1.6 * scale - 2.2)
    shaken = best + radius * normal(mixed(seed, 1), (size,), dtype)
    is_drawn = (picks < 0.6 * share * share) | (picks == xp.min(picks))
    difference = xp.where(is_drawn | (scale < 0.5), others[0] - others[1], 0)
    is_shaken, is_moved = kind < 0.3, (kind > 0.75) & (xp.max(xp.abs(difference)) > 0.01)
    point = xp.where(
        is_shaken, shaken, xp.where(is_moved, best + difference, xp.where(is_drawn, spread_out(fresh, ratios), best))
    )
    reflected = xp.clip(1 - xp.abs(1 - xp.abs(point)), 0, 1)
    return Start(reflected, xp.where(is_shaken, 2 * radius, 0.1), scalar_like(best, True, bool))


class Axes(NamedTuple):
    """STEP along all axes at once: each splits the interval whose ends could most easily hide a lower value.

    Where f is a sum of one term for each variable, the best values of all axes together are the global minimiser.

    Attributes:
        base: The point through which the axes go.
        knots: The places on each axis so far, in order and padded with 1.
        values: Those at the knots, padded with infinity.
        num_knots: How many each axis has.
    """

    base: Array
    knots: Array
    values: Array
    num_knots: Array

    @classmethod
    def begin(cls, seed: Array, base: Array) -> "Axes":
        place = xp.arange(KNOTS, dtype=base.dtype)[None, :]
        knots = xp.clip((place - uniform(seed, (base.size, 1), base.dtype)) / (FIRST_KNOTS - 2), 0, 1)
        return cls(base=base, knots=knots, values=xp.full_like(knots, xp.inf), num_knots=scalar_like(base, 0, xp.int32))

    @property
    def goes_on(self) -> Array:
        return self.num_knots < KNOTS

    def ask(self) -> Request:
        is_own = xp.eye(self.base.size, dtype=bool)
        return Request(xp.where(is_own, self._next()[1][:, None], self.base[None, :]), xp.ones_like(self.base, bool))

    def tell(self, points: Array, values: Array) -> "Axes":
        index, place = self._next()[0][:, None], xp.arange(KNOTS, dtype=xp.int32)[None, :]
        is_pushed = (place > index) & (self.num_knots >= FIRST_KNOTS)

        def inserted(rows: Array, new: Array) -> Array:
            return xp.where(place == index, new[:, None], xp.where(is_pushed, xp.roll(rows, 1, axis=1), rows))

        return Axes(
            base=self.base,
            knots=inserted(self.knots, xp.diagonal(points)),
            values=inserted(self.values, values),
            num_knots=self.num_knots + 1,
        )

    @property
    def start(self) -> Start:
        point = _of_each_row(self.knots, xp.argmin(self.values, axis=1))
        return Start(point, scalar_like(point, POLISH_SIZE), scalar_like(point, True, bool))

    def _next(self) -> tuple[Array, Array]:
        """Return for each axis the index and the place of its next knot, which halves the least difficult interval.

        STEP's difficulty is ``((sqrt(rise_a + d) + sqrt(rise_b + d)) / width)^2``. That is the least a for which a
        parabola ``a t^2`` through both ends dips below the lowest value by d, which is 0.003 of a typical rise.
        """
        is_finite, lowest = self.values < xp.inf, xp.min(self.values, axis=1, keepdims=True)
        rises = xp.where(is_finite, self.values - lowest, 0)
        # The geometric mean of the rises, which a few huge ones do not move, stands for a typical one.
        counts = xp.sum(rises > 0, axis=1, keepdims=True, dtype=rises.dtype)
        typical = xp.exp(xp.sum(xp.log(xp.where(rises > 0, rises, 1)), axis=1, keepdims=True) / xp.maximum(counts, 1))
        depths = xp.sqrt(xp.where(is_finite, rises, xp.max(rises, axis=1, keepdims=True)) + 3e-3 * typical)
        widths = self.knots[:, 1:] - self.knots[:, :-1]
        difficulties = xp.where(widths > 0, (depths[:, 1:] + depths[:, :-1]) / widths, xp.inf)
        easiest = xp.argmin(difficulties, axis=1).astype(xp.int32)
        middle, is_first = _of_each_row(self.knots[:, :-1] + widths / 2, easiest), self.num_knots < FIRST_KNOTS
        index = xp.where(is_first, self.num_knots, easiest + 1)
        return index, xp.where(is_first, self.knots[:, self.num_knots], middle)


def _of_each_row(rows: Array, columns: Array) -> Array:
    return xp.take_along_axis(rows, columns[:, None], axis=1)[:, 0]
