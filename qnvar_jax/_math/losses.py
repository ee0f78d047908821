"""The losses of a vector of residuals."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

SMOOTH = ("squares", "huber", "soft_l1", "cauchy")
KINKED = ("absolute", "max")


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
            return jnp.where(jnp.any(jnp.isnan(residuals), axis=-1), jnp.nan, jnp.max(jnp.abs(residuals), axis=-1))
        if not self.is_smooth:
            below, above = self.slopes
            return jnp.sum(jnp.where(residuals < 0, below * residuals, above * residuals), axis=-1)
        square, scale = residuals * residuals, self.parameter
        if self.name == "huber":
            terms = jnp.where(jnp.abs(residuals) <= scale, square, scale * (2 * jnp.abs(residuals) - scale))
        elif self.name == "soft_l1":
            terms = 2 * square / (1 + jnp.sqrt(1 + square / scale**2))
        else:
            terms = scale**2 * jnp.log1p(square / scale**2) if self.name == "cauchy" else square
        return jnp.sum(terms, axis=-1)

    @property
    def slopes(self) -> tuple[Array | float, Array | float]:
        """Those of a term of a piecewise linear sum, below and above 0."""
        return (self.parameter - 1, self.parameter) if self.name == "quantile" else (-1.0, 1.0)

    def weights(self, residuals: Array) -> tuple[Array, Array]:
        """Return half the slope of each smooth term divided by its residual, and half its second derivative."""
        if self.name == "squares":
            return jnp.ones_like(residuals), jnp.ones_like(residuals)
        z = (residuals / self.parameter) ** 2
        if self.name == "huber":
            return jax.lax.rsqrt(jnp.maximum(z, 1)), (z <= 1).astype(z.dtype)
        if self.name == "soft_l1":
            return jax.lax.rsqrt(1 + z), jax.lax.rsqrt(1 + z) / (1 + z)
        return 1 / (1 + z), (1 - z) / (1 + z) ** 2
