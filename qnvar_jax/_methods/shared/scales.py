"""The distance over which each variable matters."""

from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import first_size, scalar_like
from qnvar_jax._math.box import Box
from qnvar_jax._math.library import xp


def by_scale_option(without: Array, with_scale: Any, settings: Settings) -> Array:
    """Return ``with_scale`` for the variables whose scale the user gave, and ``without`` for the others."""
    return without if settings.scale is None else xp.where(xp.isnan(settings.scale), without, with_scale)


FADE = 0.6  # A size follows a shrinking variable down by this factor at a sweep...
LEAST_SIZE = 0.03  # ...to this share of its first guess.


def followed_size(size: Array, first_guess: Array, magnitude: Array, may_fade: Array, box: Box | None) -> Array:
    """Return the sizes after a move: each follows its magnitude up at once, and down by degrees, within the box."""
    size = xp.maximum(xp.maximum(xp.where(may_fade, FADE * size, size), LEAST_SIZE * first_guess), xp.abs(magnitude))
    return size if box is None else xp.minimum(size, box.upper - box.lower)


class Scales(NamedTuple):
    """The sizes of x and f: a guess at first, then what the calibration measured.

    Attributes:
        size: That of each variable, or 0 for a fixed one.
        span: The change in f over those sizes.
        snap_level: When ``|f|`` falls below this, the variables that have shrunk are tried at 0.
        height: The value of f where they were measured.
        is_fixed: Which variables the box leaves no room, or None without a box.
    """

    size: Array
    span: Array
    snap_level: Array
    height: Array
    is_fixed: Array | None

    @classmethod
    def guess(cls, x: Array, settings: Settings) -> "Scales":
        """Take the user's scale, else ``|x|``, else 1; never more than the box is wide."""
        size = by_scale_option(first_size(x), settings.scale, settings)
        zero = scalar_like(x, 0)
        height = zero if settings.origin is None else zero + xp.nan_to_num(settings.origin.value, posinf=0, neginf=0)
        if settings.box is None:
            return cls(size=size, span=zero, snap_level=zero, height=height, is_fixed=None)
        size = xp.minimum(size, settings.box.upper - settings.box.lower)
        return cls(size=size, span=zero, snap_level=zero, height=height, is_fixed=size == 0)

    def with_span(self, span: Array) -> "Scales":
        """Take a measured span, and the snap level that follows from it."""
        return self._replace(span=span, snap_level=xp.finfo(span.dtype).eps ** 0.7 * xp.minimum(span, 1))

    @property
    def is_free(self) -> Array:
        """Which variables can move. Without a box that is a constant, and the tests of it compile to nothing."""
        return xp.ones(self.size.shape, bool) if self.is_fixed is None else ~self.is_fixed

    def wide(self, x: Array) -> Array:
        """Return each variable's size or its present magnitude, whichever is more; 1 for a fixed one."""
        return xp.where(self.is_free, xp.maximum(self.size, xp.abs(x)), 1)

    def share(self, x: Array, end: Array) -> Array:
        """Return the most that the move from x to ``end`` changes a variable, as a share of its `wide` size."""
        return xp.max(xp.abs(end - x) / self.wide(x))

    def narrow(self, x: Array) -> Array:
        """Return each variable's present magnitude. One that tends to zero keeps a share of its size."""
        return xp.where(self.is_free, xp.maximum(xp.abs(x), xp.minimum(1e-3 * self.size, 1)), 1)

    def to_origin(self, x: Array) -> Array:
        """Return the move that sets to 0 the variables that are down to a hundredth of their size."""
        return xp.where(xp.abs(x) < 0.01 * self.size, -x, 0)

    def growth(self, x: Array) -> Array:
        """Return the largest ratio of a variable's magnitude to its size."""
        return xp.max(xp.where(self.is_free, xp.abs(x) / self.size, 0))
