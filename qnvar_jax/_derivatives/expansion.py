"""The first and second derivatives of an objective, in whichever mode JAX can take them."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.box import Box, project

NUM_WIDTHS = 6  # Of those tried for differences. Together they span about eps**-0.4.

Data = dict[int, Array]  # Some leaves of an objective, or their tangents, by position.


class Smoothness(NamedTuple):
    """What the gradient along each axis says about a minimum.

    Attributes:
        is_smooth: Whether the gradient is continuous, and vanishes in every variable that is not held.
        is_held: Whether a bound holds the variable.
        reach: A distance that covers the error that the solve may have left in it.
        curvature: The change in its slope over that reach, for each unit of length.
        noise: The rounding in that slope.
    """

    is_smooth: Array
    is_held: Array
    reach: Array
    curvature: Array
    noise: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Expansion:
    """An objective that JAX can differentiate twice in any mode, or once in one.

    In the second case, as with a ``while_loop`` or a ``custom_vjp``, second derivatives are differences of first ones.
    The ``loss`` turns its outputs into one value, unless it is None.
    """

    objective: Objective
    loss: Any
    key: Array | None
    mode: Literal["any", "reverse", "forward"] = dataclasses.field(metadata={"static": True})

    def data_at(self, indices: Iterable[int]) -> Data:
        """Return some leaves of the objective, which the parameter of any loss follows."""
        leaves = jax.tree.leaves((self.objective, self.loss))
        return {index: jnp.asarray(leaves[index]) for index in indices}

    def outputs(self, x: Array, data: Data) -> Array:
        """Return what the objective does, with some of the leaves replaced."""
        return self._with(data)[0].value(x, self.key)

    def loss_of(self, outputs: Array, data: Data) -> Array:
        """Return the value that belongs to those."""
        return outputs if self.loss is None else self._with(data)[1](outputs)

    def value(self, x: Array, data: Data) -> Array:
        """Return the value."""
        return self.loss_of(self.outputs(x, data), data)

    def _with(self, data: Data) -> tuple[Objective, Any]:
        leaves, structure = jax.tree.flatten((self.objective, self.loss))
        return jax.tree.unflatten(structure, [data.get(index, leaf) for index, leaf in enumerate(leaves)])

    def slopes(self, x: Array, data: Data) -> tuple[Array, tuple[Array, Data]]:
        """Return the value, and its derivatives by x and by these leaves."""
        if self.mode != "forward":
            return jax.value_and_grad(self.value, (0, 1))(x, data)
        derivatives, value = jax.jacfwd(lambda *inputs: (self.value(*inputs),) * 2, (0, 1), has_aux=True)(x, data)
        return value, derivatives

    def gradient(self, x: Array) -> Array:
        """Return the derivative by x."""
        return self.slopes(x, {})[1][0]

    def along_axes(self, x: Array, places: Array) -> tuple[Array, Array]:
        """Move each variable alone to its place. Return the values there, and the slopes in that variable."""
        values, (gradients, _) = jax.vmap(lambda point: self.slopes(point, {}))(_on_axes(x, places))
        return values, jnp.diagonal(gradients)

    def secants(self, x: Array, widths: Array, box: Box | None) -> tuple[Array, Array]:
        """Return the places on either side of x in each variable, and the slopes there, as two rows each."""
        places = _either_side(x, widths, box)
        return places, jax.vmap(lambda side: self.along_axes(x, side)[1])(places)

    def widths(self, x: Array, smoothness: Smoothness, box: Box | None) -> tuple[Array, Array]:
        """Return the width for differences in each variable, and a bound on the relative error of a curvature.

        It is the one at which rounding and truncation, which the next wider one shows, add up to least.
        """
        eps = jnp.finfo(x.dtype).eps
        if self.mode == "any":
            return smoothness.reach, jnp.full_like(x[0], 100 * eps)
        gain = float(eps) ** (-0.4 / (NUM_WIDTHS - 1))
        widths = gain ** jnp.arange(NUM_WIDTHS, dtype=x.dtype)[:, None] * smoothness.reach[None, :]
        places, slopes = jax.lax.map(lambda row: self.secants(x, row, box), widths)
        lengths, changes = places[:, 1] - places[:, 0], slopes[:, 1] - slopes[:, 0]
        rounding = smoothness.noise[None, :] / lengths[:-1]
        bending = jnp.maximum(jnp.abs(jnp.diff(changes / lengths, axis=0)) - 3 * rounding, 0) / (gain**2 - 1)
        errors = (jax.lax.cummax(bending) + rounding) / jnp.abs(smoothness.curvature)[None, :]
        errors = jnp.nan_to_num(errors, nan=jnp.inf)
        best = jnp.take_along_axis(widths, jnp.argmin(errors, axis=0)[None, :], axis=0)[0]
        return best, 5 * jnp.max(jnp.where(smoothness.is_held, 0, jnp.min(errors, axis=0))) + 100 * eps

    def hessian(self, x: Array, widths: Array, box: Box | None) -> Array:
        """Return the second derivative by x."""
        if self.mode == "any":
            return jax.jacfwd(self.gradient)(x)
        return _symmetric(_differences(self.gradient, x, widths, box))

    def at(self, x: Array, widths: Array, box: Box | None, data_dot: Data) -> tuple[Array, Array, Array, Array]:
        """Return the gradient and the Hessian, and how the value and the gradient change as the data move."""
        data = self.data_at(data_dot)
        if self.mode == "any":
            moved = functools.partial(jax.value_and_grad(self.value), x)
            (_, gradient), (value_dot, gradient_dot) = jax.jvp(moved, (data,), (data_dot,))
            return gradient, self.hessian(x, widths, box), value_dot, gradient_dot
        along = functools.partial(_along, x, data_dot)
        _, (gradient, by_data) = self.slopes(x, data)
        rows, mixed = _differences(lambda point: self.slopes(point, data)[1], x, widths, box)
        return gradient, _symmetric(rows), along(by_data), jax.vmap(along, axis_size=x.size)(mixed)

    def of_outputs(self, x: Array, data_dot: Data) -> tuple[Array, Array]:
        """Return the slopes of the outputs, a row each, and how they change as the data move."""
        data = self.data_at(data_dot)
        if self.mode == "any":
            return jax.jacfwd(self.outputs)(x, {}), jax.jvp(functools.partial(self.outputs, x), (data,), (data_dot,))[1]
        slopes, by_data = (jax.jacfwd if self.mode == "forward" else jax.jacrev)(self.outputs, (0, 1))(x, data)
        return slopes, jax.vmap(functools.partial(_along, x, data_dot), axis_size=len(slopes))(by_data)


def expansion_of(objective: Objective, loss: Any, key: Array | None, x: Array, moving: list[int]) -> Expansion:
    """Find the first mode in which the derivatives by x and by the ``moving`` leaves can be traced."""

    def attempt(expansion: Expansion, x: Array, data: Data) -> Any:
        if expansion.mode != "any":
            return expansion.slopes(x, data)
        gradient, transpose = jax.vjp(lambda data: jax.grad(expansion.value)(x, data), data)
        return jax.jacfwd(expansion.gradient)(x), transpose(gradient)

    for mode in ("any", "reverse", "forward"):
        expansion = Expansion(objective, loss, key, mode)
        try:
            jax.eval_shape(attempt, expansion, x, expansion.data_at(moving))
        except Exception as error:  # Each library refuses a mode in its own way.
            failure = error
        else:
            return expansion
    raise TypeError(
        "The solution has no derivative, as JAX can differentiate fun neither forward nor in reverse. Give the part "
        "that it cannot a jax.custom_jvp, or put jax.lax.stop_gradient round the inputs of the solve."
    ) from failure


def _along(x: Array, data_dot: Data, by_data: Data) -> Array:
    terms = (jnp.sum(by_data[index] * data_dot[index]).real.astype(x.dtype) for index in data_dot)
    return sum(terms, jnp.zeros_like(x[0]))


def _symmetric(rows: Array) -> Array:
    return (rows + rows.T) / 2


def _either_side(x: Array, widths: Array, box: Box | None) -> Array:
    return project(jnp.stack([x - widths, x + widths]), box)


def _on_axes(x: Array, places: Array) -> Array:
    return jnp.where(jnp.eye(x.size, dtype=bool), places[None, :], x[None, :])


def _differences(function: Callable[[Array], Any], x: Array, widths: Array, box: Box | None) -> Any:
    """Return the derivative of each output by each variable, along a first axis. A fixed variable gets 0."""
    places = _either_side(x, widths, box)
    lengths = jnp.where(places[1] > places[0], places[1] - places[0], 1)
    ends = jax.vmap(lambda side: jax.vmap(function)(_on_axes(x, side)))(places)
    return jax.tree.map(lambda end: jax.vmap(jnp.divide)(end[1] - end[0], lengths.astype(end.dtype)), ends)
