"""The gap in f that counts as none, by the options and by the measured error."""

import dataclasses

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.library import xp
from qnvar_jax._methods.shared.evidence import Tolerance, coarsest_gap
from qnvar_jax._methods.shared.scales import Scales


@dataclasses.dataclass(frozen=True)
class Resolution:
    """What the error in f excuses, and when f counts as 0. Powers are of ``eps``; values are in spans, or in 1 if less.

    Attributes:
        pinned: x is known to nearly all its digits within this many times ``sqrt(eps)`` of its size.
        zero_errors: f is 0 within this many errors...
        negligible_power: ...if they are below this power.
        stall_power: At a kink a descent may stall above 0 by the error over this power.
        degenerate_power: At a degenerate minimum, f below this power is 0 long before it is down to its rounding...
        degenerate_share: ...if that holds each variable to this share of itself.
        tail_power: On a tail like ``exp(-x)`` it never does, and f must fall below this power.
    """

    pinned: float = 3
    zero_errors: float = 10
    negligible_power: float = 0.7
    stall_power: float = 0.4
    degenerate_power: float = 1.25
    degenerate_share: float = 1e-5
    tail_power: float = 5

    def tolerance(self, point: Point, error: Array, extent: Array, scales: Scales, settings: Settings) -> Tolerance:
        """Return the tolerance at a point. By the model, a rise of 1/2 moves each variable by up to its ``extent``."""
        eps, size, unit = xp.finfo(error.dtype).eps, xp.abs(point.value), xp.minimum(scales.span, 1)
        # A rise r moves a variable by up to sqrt(2 r) extent. Setting that to xtol of its size gives r.
        by_x = xp.where(settings.xtol > 0, (settings.xtol / xp.max(extent / scales.narrow(point.x))) ** 2 / 2, 0)
        floor, negligible = eps**self.degenerate_power * unit, eps**self.negligible_power * unit
        is_held = xp.all(xp.sqrt(size) * extent <= self.degenerate_share * xp.abs(point.x))
        has_vanished = ((size <= floor) & is_held) | (size <= eps**self.tail_power * unit)
        absolute = xp.maximum(settings.fatol, xp.fmax(xp.where(has_vanished, floor, 0), by_x))

        is_zero = has_vanished | ((size <= self.zero_errors * error) & (error <= negligible))
        is_nearly_zero = is_zero | (size <= xp.minimum(negligible, eps**-self.stall_power * error))
        # A start can be at 0 by chance, but a descent does not stop there by chance.
        has_fallen = scales.height > 1e3 * xp.maximum(xp.maximum(size, error), floor)
        coarsest = xp.where(is_zero, xp.inf, coarsest_gap(size))
        asked = xp.maximum(settings.ftol * size, absolute)
        return Tolerance(
            asked=asked,
            error=error,
            coarsest=coarsest,
            is_zero=is_zero & has_fallen,
            is_nearly_zero=is_nearly_zero & has_fallen,
        )

    def is_pinned(self, uncertainty: Array, size: Array) -> Array:
        """Return whether each variable's uncertainty is near the rounding of its size."""
        return xp.all(xp.abs(uncertainty) <= self.pinned * xp.finfo(size.dtype).eps ** 0.5 * size)
