"""The minimum of a kinked loss at a vertex, where as many residuals lie on a kink as there are free variables."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._derivatives.expansion import Data, Expansion
from qnvar_jax._math.products import dot, matmul


class Vertex(NamedTuple):
    """The conditions ``slopes x_dot + drift = 0`` that keep each residual on its kink, and how the loss then changes.

    Attributes:
        slopes: A row for each residual, which is zero unless it lies on a kink.
        drift: What the data alone do to those.
        gradient: The slope of the loss in x along the kinks...
        value_dot: ...and its change with the data alone.
        num_conditions: How many conditions there are.
    """

    slopes: Array
    drift: Array
    gradient: Array
    value_dot: Array
    num_conditions: Array


def vertex_at(expansion: Expansion, x: Array, data_dot: Data) -> Vertex:
    """Find the residuals that are 0, or for the largest residual those that tie."""
    loss, data = expansion.loss, expansion.data_at(data_dot)
    assert loss is not None
    residuals, drift = jax.jvp(lambda data: expansion.outputs(x, data), (data,), (data_dot,))
    slopes, sizes = jax.jacfwd(expansion.outputs)(x, {}), jnp.abs(jax.lax.stop_gradient(residuals))
    margin = jnp.finfo(x.dtype).eps ** 0.45 * jnp.mean(sizes)
    if loss.name == "max":
        signs = jnp.where(sizes >= jnp.max(sizes) - margin, jnp.sign(jax.lax.stop_gradient(residuals)), 0)
        ties = jnp.abs(signs)
        gradient, value_dot = matmul(signs, slopes) / jnp.sum(ties), dot(signs, drift) / jnp.sum(ties)
        apart = signs[:, None] * slopes - ties[:, None] * gradient[None, :]
        return Vertex(
            slopes=apart,
            drift=signs * drift - ties * value_dot,
            gradient=gradient,
            value_dot=value_dot,
            num_conditions=jnp.sum(ties) - 1,
        )
    on_kink = (sizes <= margin).astype(x.dtype)

    def of_the_rest(x: Array, data: Data) -> Array:
        return expansion.loss_of((1 - on_kink) * expansion.outputs(x, data), data)

    value_dot = jax.jvp(lambda data: of_the_rest(x, data), (data,), (data_dot,))[1]
    return Vertex(
        slopes=on_kink[:, None] * slopes,
        drift=on_kink * drift,
        gradient=jax.grad(of_the_rest)(x, {}),
        value_dot=value_dot,
        num_conditions=jnp.sum(on_kink),
    )
