"""Derivatives of a solve, by the implicit function theorem."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

from qnvar_jax._core.method import Point
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._frontends.regularity import examine, free_block
from qnvar_jax._inputs.closure import open_closure
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.products import dot

Solve = Callable[[Solver, Objective, Array, Array | None], Result]


def solve_differentiably(solve: Solve, solver: Solver, objective: Objective, x0: Array, key: Array | None) -> Result:
    """Call ``solve``, such that JAX differentiates the minimum that it finds and not the way there."""
    objective, _ = open_closure(objective, solver.layout, x0, key)
    return _implicit(solve, solver, objective, x0, key)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _implicit(solve: Solve, solver: Solver, objective: Objective, x0: Array, key: Array | None) -> Result:
    return solve(solver, objective, x0, key)


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(solve: Solve, primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Result, Result]:
    """Held variables follow their bounds, and the others move so that their gradient stays zero."""
    (solver, objective, x0, key), (solver_dot, objective_dot, _, _) = primals, tangents
    result, layout = _implicit(solve, *primals), solver.layout
    x = layout.flatten(result.x)

    def value_and_gradient(objective: Objective, x: Array) -> tuple[Array, Array]:
        return jax.value_and_grad(lambda x: objective.value(layout, x, key))(x)

    fixed, minimum, start, settings = jax.lax.stop_gradient((objective, Point(x, result.fun), x0, solver.settings))
    regularity = examine(lambda x: value_and_gradient(fixed, x)[1], minimum, start, settings)
    has_value_dot, has_x_dot = result.success & regularity.is_smooth, result.success & regularity.is_isolated

    (_, gradient), along = jax.linearize(functools.partial(value_and_gradient, objective), x)
    hessian = jax.vmap(along)(jnp.diag(jnp.ones_like(x)))[1]
    value_dot, gradient_dot = _partial_jvp(lambda moved: value_and_gradient(moved, x), objective, objective_dot)
    held_dot = jnp.zeros_like(x)
    if solver.settings.box is not None:
        lower_dot, upper_dot = (side if _is_moving(side) else held_dot for side in solver_dot.settings.box)
        held_dot = jnp.where(regularity.is_held, jnp.where(gradient >= 0, lower_dot, upper_dot), 0)
        value_dot = value_dot + dot(jnp.where(regularity.is_held, gradient, 0), held_dot)
        gradient_dot = gradient_dot + along(held_dot)[1]
    system = free_block(hessian, regularity.is_held | ~has_x_dot)
    x_dot = jnp.linalg.solve(system, jnp.where(regularity.is_held, held_dot, -gradient_dot))

    moving = [tangent for tangent in jax.tree.leaves(tangents) if _is_moving(tangent)]
    unknown = sum((jnp.sum(_undefined(tangent)).real.astype(x.dtype) for tangent in moving), jnp.zeros_like(x[0]))

    def no_derivative(output: Array) -> Any:
        if not jnp.issubdtype(output.dtype, jnp.floating):
            return np.zeros(output.shape, jax.dtypes.float0)
        return _undefined(jnp.broadcast_to(unknown.astype(output.dtype), output.shape))

    return result, dataclasses.replace(
        jax.tree.map(no_derivative, result),
        x=layout.unflatten(jnp.where(has_x_dot, x_dot, no_derivative(x))),
        fun=jnp.where(has_value_dot, value_dot, no_derivative(result.fun)),
    )


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _partial_jvp(function: Callable[[Any], Any], tree: Any, tree_dot: Any) -> Any:
    """Return the tangent of ``function`` at ``tree``, without differentiating by the leaves that stay still."""
    leaves, structure = jax.tree.flatten(tree)
    moving = {index: tangent for index, tangent in enumerate(jax.tree.leaves(tree_dot)) if _is_moving(tangent)}

    def of_moving(moved: dict[int, Array]) -> Any:
        return function(jax.tree.unflatten(structure, [moved.get(index, leaf) for index, leaf in enumerate(leaves)]))

    return jax.jvp(of_moving, ({index: leaves[index] for index in moving},), (moving,))[1]


def _undefined(tangent: Array) -> Array:
    """Multiply by NaN but keep zeros, forward and in reverse, so that an output nobody uses spoils nothing."""
    return jax.lax.custom_linear_solve(
        lambda vector: vector, tangent, lambda _, vector: jnp.where(vector == 0, vector, jnp.nan), symmetric=True
    )
