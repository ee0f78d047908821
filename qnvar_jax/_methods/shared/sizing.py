"""Choosing the interval of a finite difference by measurement, after Gill, Murray, Saunders and Wright (1983).

Each column is stretched until its second difference lies within a window. How that changes with the length also tells
a parabola (as the square) from a kink (in proportion) and a wall (not at all).
"""

import dataclasses
import enum
from typing import NamedTuple

from jax import Array

from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.library import xp
from qnvar_jax._methods.shared.probing import Probes


class Purpose(enum.IntEnum):
    """What the sweeps are for."""

    DESCENT = 0
    CALIBRATION = 1
    HESSIAN = 2
    KICK = 3


class Window(NamedTuple):
    """A probe must change f by more than ``visible``, with a second difference from ``low`` to ``high``."""

    visible: Array
    low: Array
    high: Array


class Sizing(NamedTuple):
    """The search for each column's length.

    Attributes:
        sweeps: How many have been made.
        too_short: The longest length known to be too short, as a multiple of the present one; at first 0.
        too_long: Likewise the shortest that is too long; at first infinity.
        stretch: The last stretch.
        expected: The curvature that each column will show if f is a parabola along it; NaN if unknown.
        is_kinked: Whether the second difference along some column has followed the length, and not its square.
        ramp_foot: If a kick's probes met a ramp, the change in f on its gentle side, and otherwise 0.
    """

    purpose: Array
    window: Window
    sweeps: Array
    too_short: Array
    too_long: Array
    stretch: Array
    expected: Array
    is_kinked: Array
    ramp_foot: Array

    @classmethod
    def begin(cls, purpose: Purpose | Array, window: Window, expected: Array) -> "Sizing":
        count, zeros = scalar_like(expected, 0, xp.int32), xp.zeros_like(expected)
        return cls(
            purpose=count + xp.int32(purpose),
            window=window,
            sweeps=count,
            too_short=zeros,
            too_long=zeros + xp.inf,
            stretch=zeros + 1,
            expected=expected,
            is_kinked=count > 0,
            ramp_foot=zeros[0],
        )

    def is_for(self, purpose: Purpose) -> Array:
        return self.purpose == int(purpose)

    def is_faint(self, probes: Probes) -> Array:
        """Return the columns whose probes showed nothing."""
        return ~(probes.reach > self.window.visible)


@dataclasses.dataclass(frozen=True)
class Sizer:
    """How columns are stretched.

    Attributes:
        mismatch: Curvatures at two lengths that agree to this share show a parabola, for which any length will do.
        linear_share: Where f is nearly linear, this share of its change stands in for the second difference.
        wall_height: A wall is this many times higher than the other side, the window and the error.
        stride: Without a guide, the k-th shortening is this factor to the power k. Lengthening lags a power behind.
        calibration_sweeps: Enough for a first guess that is wrong by 30 orders.
        most_sweeps: Later, enough to find the edge of a plateau to a hundredth as well.
    """

    mismatch: float = 0.1
    linear_share: float = 0.01
    wall_height: float = 1e3
    stride: float = 20
    calibration_sweeps: int = 8
    most_sweeps: int = 14

    def seen(self, probes: Probes) -> Array:
        """Return the amount that is held to the window."""
        return xp.maximum(probes.second_difference, self.linear_share * probes.reach)

    def is_as_expected(self, sizing: Sizing, probes: Probes) -> Array:
        """Return the columns that showed the curvature expected of them."""
        return probes.has_both & (xp.abs(probes.curvature - sizing.expected) < self.mismatch * abs(sizing.expected))

    def resize(self, sizing: Sizing, probes: Probes, least: Array, most: Array) -> tuple[Sizing, Array, Array]:
        """Return the new state, each column's stretch (1 if it is done), and the height of any wall or infinity."""
        seen, is_faint, (_, low, high) = self.seen(probes), sizing.is_faint(probes), sizing.window
        is_long = xp.where(is_faint, ~probes.has_both, (seen > high) & ~self.is_as_expected(sizing, probes))
        # A first guess need not be precise, so a length just beyond one that showed nothing will do.
        is_just_beyond = (sizing.too_short * self.stride > 0.9) & ~is_faint & (seen < 1e3 * high)
        is_long &= ~(sizing.is_for(Purpose.CALIBRATION) & is_just_beyond)
        is_short = ~is_long & (is_faint | (seen < low))
        too_short, too_long = xp.where(is_short, 1, sizing.too_short), xp.where(is_long, 1, sizing.too_long)
        sweeps = sizing.sweeps + 1

        stretch = xp.clip(self._stretch(sizing, seen, is_faint, is_long, too_short, too_long), least, most)
        is_left = sweeps < xp.where(sizing.is_for(Purpose.CALIBRATION), self.calibration_sweeps, self.most_sweeps)
        is_open = probes.is_wanted & is_left & xp.where(is_long, stretch < 0.995, is_short & (stretch > 1.005))
        stretch = xp.where(is_open, stretch, 1)

        # The measured curvature goes as length^power: 0 on a parabola, -1 at a kink and -2 at a jump.
        is_inside = probes.is_wanted & ~is_long & ~is_short & (probes.second_difference == seen) & (sizing.stretch != 1)
        power = xp.log(probes.curvature / sizing.expected) / xp.log(sizing.stretch)
        is_kinked = xp.any(is_inside & (xp.abs(power + 1) < 0.3))
        # On a wall the rise does not shrink at all, and is on one side only.
        gentler = probes.gentler
        is_one_sided = probes.reach > self.wall_height * xp.maximum(gentler, high)
        is_wall = probes.is_wanted & is_long & (xp.abs(power + 2) < 0.01) & is_one_sided
        # On a ramp, as of an exact penalty, it shrinks with the length, but is far steeper than the other side.
        is_ramp = probes.is_wanted & (xp.abs(power + 1) < 0.01) & (probes.reach > self.wall_height * gentler)
        is_ramp &= (gentler > sizing.window.visible) & sizing.is_for(Purpose.KICK)
        ramp_foot = xp.max(xp.where(is_ramp, gentler / sizing.stretch, 0))
        expected = xp.where(is_faint | ~probes.has_both, xp.nan, probes.curvature * stretch * stretch)
        resized = sizing._replace(
            sweeps=sweeps,
            too_short=too_short / stretch,
            too_long=too_long / stretch,
            stretch=stretch,
            expected=xp.where(is_open, expected, sizing.expected),
            is_kinked=sizing.is_kinked | is_kinked,
            ramp_foot=xp.where(sizing.ramp_foot > 0, sizing.ramp_foot, ramp_foot),
        )
        return resized, stretch, xp.min(xp.where(is_wall, probes.reach, xp.inf))

    def _stretch(
        self, sizing: Sizing, seen: Array, is_faint: Array, is_long: Array, too_short: Array, too_long: Array
    ) -> Array:
        """Aim at the window as if f were a parabola. If that has failed, stride; and keep well within a bracket.

        On a parabola what is seen grows as the square of the stretch, so ``sqrt(high / (6 seen))`` gives ``high / 6``.
        """
        stride = self.stride ** (1 + sizing.sweeps.astype(seen.dtype))
        aimed = xp.sqrt(sizing.window.high / (6 * seen))
        aimed = xp.where(is_long & (sizing.sweeps > 0), xp.minimum(aimed, self.stride / stride), aimed)
        guess = xp.where(is_faint, xp.where(is_long, 1 / stride, xp.maximum(stride / self.stride, self.stride)), aimed)
        guess = xp.clip(guess, 1 / (100 * stride), 100 * stride)
        middle = xp.sqrt(too_short * too_long)
        leeway = xp.where(is_faint | (too_long < 4 * too_short), 1, xp.sqrt(too_long / middle))
        is_bracketed = (too_short > 0) & (too_long < xp.inf)
        return xp.where(is_bracketed, xp.clip(guess, middle / leeway, middle * leeway), guess)
