"""The losses of a vector of residuals."""

import dataclasses
from typing import Any

import jax
from jax import Array

from qnvar_jax._math.library import xp

SMOOTH = ("squares", "huber", "soft_l1", "cauchy")
KINKED = ("absolute", "max")  # Those that go by a name. A `Quantile` has a kink too.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Loss:
    """A loss by name, with its one parameter: the scale ``C`` of a robust loss, or the level of a quantile.

    A smooth loss is ``C^2 sum(rho((r / C)^2))``. ``layout`` is that of the residuals, once it is known.
    """

    parameter: Array
    absolute_sigma: Array
    name: str = dataclasses.field(metadata={"static": True})
    layout: Any = dataclasses.field(default=None, metadata={"static": True})

    @property
    def is_smooth(self) -> bool:
        return self.name in SMOOTH

    def __call__(self, residuals: Array) -> Array:
        """Return the loss of the last axis."""
        if self.name == "max":
            # Not every reduction keeps a NaN.
            return xp.where(xp.any(xp.isnan(residuals), axis=-1), xp.nan, xp.max(xp.abs(residuals), axis=-1))
        if not self.is_smooth:
            below, above = self.slopes
            return xp.sum(xp.where(residuals < 0, below * residuals, above * residuals), axis=-1)
        square, scale = residuals * residuals, self.parameter
        if self.name == "huber":
            terms = xp.where(xp.abs(residuals) <= scale, square, scale * (2 * xp.abs(residuals) - scale))
        elif self.name == "soft_l1":
            terms = 2 * square / (1 + xp.sqrt(1 + square / scale**2))
        else:
            terms = scale**2 * xp.log1p(square / scale**2) if self.name == "cauchy" else square
        return xp.sum(terms, axis=-1)

    @property
    def slopes(self) -> tuple[Array | float, Array | float]:
        """Those of a term of a piecewise linear sum, below and above 0."""
        return (self.parameter - 1, self.parameter) if self.name == "quantile" else (-1.0, 1.0)

    def weights(self, residuals: Array) -> tuple[Array, Array]:
        """Return half the slope of each smooth term divided by its residual, and half its second derivative."""
        if self.name == "squares":
            return xp.ones_like(residuals), xp.ones_like(residuals)
        z = (residuals / self.parameter) ** 2
        if self.name == "huber":
            return xp.rsqrt(xp.maximum(z, 1)), (z <= 1).astype(z.dtype)
        if self.name == "soft_l1":
            return xp.rsqrt(1 + z), xp.rsqrt(1 + z) / (1 + z)
        return 1 / (1 + z), (1 - z) / (1 + z) ** 2
