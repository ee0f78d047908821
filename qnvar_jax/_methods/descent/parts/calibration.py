"""The first probes along the axes, which find the scale of each variable."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnvar_jax._methods.descent.parts.sizing import Window


@dataclasses.dataclass(frozen=True)
class Calibrator:
    """The sizing along the axes with which a descent begins.

    Attributes:
        radius: A probe moves a variable by this share of its size...
        widest_radius: ...or, to rise above noise, by up to this share.
        most_bend: A probe that bends f by more than this share of itself is too long, unless f is a parabola there.
        longest: No probe is longer than this many sizes or units. A variable that shows nothing by then is ignored.
        leap: A probe that removes this share of f is followed further first, as f may be exponential along it.
    """

    radius: float = 0.03
    widest_radius: float = 0.3
    most_bend: float = 0.05
    longest: float = 1e9
    leap: float = 0.5

    def first_radius(self, value: Array, noise: Array) -> Array:
        """Return a radius at which a curvature like ``|f|`` would show above the noise."""
        return jnp.fmax(jnp.minimum(3 * jnp.sqrt(noise / jnp.abs(value)), self.widest_radius), self.radius)

    def window(self, value: Array, error: Array, most_bend: Array) -> Window:
        """Return the window for probes that need only show, with a few digits, and bend f by up to ``most_bend``."""
        visible = jnp.maximum(jnp.finfo(value.dtype).eps ** 0.65 * jnp.abs(value), 10 * error)
        high = jnp.where(most_bend > 0, jnp.maximum(most_bend, 30 * visible), jnp.inf)
        return Window(visible, jnp.zeros_like(value), high)
