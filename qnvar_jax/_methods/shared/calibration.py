"""The first probes along the axes, which find the scale of each variable."""

import dataclasses

from jax import Array

from qnvar_jax._math.library import xp
from qnvar_jax._methods.shared.sizing import Window


@dataclasses.dataclass(frozen=True)
class Calibrator:
    """The sizing along the axes with which a descent begins.

    Attributes:
        radius: A probe moves a variable by this share of its size...
        widest_radius: ...or, to rise above noise, by up to this share.
        most_second_difference: A probe is too long if its own is above this share of f, unless f is a parabola there.
        longest: No probe is longer than this many sizes or units. A variable that shows nothing by then is ignored.
        leap: A probe that removes this share of f is followed further first, as f may be exponential along it.
    """

    radius: float = 0.03
    widest_radius: float = 0.3
    most_second_difference: float = 0.05
    longest: float = 1e9
    leap: float = 0.5

    def first_radius(self, value: Array, noise: Array) -> Array:
        """Return a radius at which a curvature like ``|f|`` would show above the noise: ``|f| h^2 = 9 noise``."""
        return xp.fmax(xp.minimum(3 * xp.sqrt(noise / xp.abs(value)), self.widest_radius), self.radius)

    def is_steep(self, value: Array, lowest: Array) -> Array:
        """Return whether the lowest probe around a point of this value calls for a leap."""
        return (lowest > 0) & (lowest < value - self.leap * value)

    def window(self, value: Array, error: Array, most_second_difference: Array) -> Window:
        """Return the window for probes that need only show, with a few digits."""
        visible = xp.maximum(xp.finfo(value.dtype).eps ** 0.65 * xp.abs(value), 10 * error)
        high = xp.where(most_second_difference > 0, xp.maximum(most_second_difference, 30 * visible), xp.inf)
        return Window(visible, xp.zeros_like(value), high)
