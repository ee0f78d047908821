"""Derivatives of a solve, by the implicit function theorem."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from qnvar_jax._core.method import Point
from qnvar_jax._core.platform import ByPlatform
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import Outcome
from qnvar_jax._derivatives.expansion import expansion_of
from qnvar_jax._derivatives.regularity import free_block, is_isolated, smoothness_at
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._inputs.program import Identity
from qnvar_jax._math.arrays import is_traced
from qnvar_jax._math.products import dot, matmul


def with_derivatives(
    outcome: Outcome,
    solver: Solver,
    objective: Objective,
    x0: Array,
    key: Array | None,
    axes: tuple[int | None, ...] | None = None,
) -> Result:
    """Return the result, such that JAX differentiates the minimum and not the way there.

    With ``axes`` it is a batch, whose objective has one entry a start along those.
    """
    if not is_traced((solver, objective, x0)):
        return outcome.result
    # Equal programs can differ in their rules for derivatives, so this is cached on the trace itself.
    return _attach(outcome, solver, objective, x0, key, axes, Identity(objective.program))


@functools.partial(jax.jit, static_argnums=(5, 6))
def _attach(outcome: Outcome, solver: Solver, objective: Objective, x0: Array, key: Any, axes: Any, _: Any) -> Result:
    if axes is None:
        return _implicit(outcome, solver, objective, x0, key)
    keys = None if key is None else jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(len(x0), dtype=jnp.int32))
    in_axes = (0, None, Objective(list(axes), objective.program), 0, 0)
    return jax.vmap(_implicit, in_axes)(outcome, solver, objective, x0, keys)


@jax.custom_jvp
def _implicit(outcome: Outcome, solver: Solver, objective: Objective, x0: Array, key: Array | None) -> Result:
    return outcome.result


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Result, Result]:
    """Held variables follow their bounds, and the others move so that their gradient stays zero."""
    (outcome, solver, objective, _, key), (_, solver_dot, objective_dot, x0_dot, _) = primals, tangents
    result, layout, box = _implicit(*primals), solver.layout, solver.settings.box
    x = layout.flatten(result.x)
    data_dot = [*objective_dot.leaves, *jax.tree.leaves(solver_dot.settings.loss)]
    moving = {index: tangent for index, tangent in enumerate(data_dot) if _is_moving(tangent)}
    expansion = expansion_of(objective, solver.settings.loss, key, x, list(moving))

    fixed, minimum, settings = jax.lax.stop_gradient((expansion, Point(x, result.fun), solver.settings))
    smoothness = smoothness_at(fixed, minimum, outcome.precision, settings)
    widths, accuracy = fixed.widths(minimum.x, smoothness, settings.box)
    gradient, hessian, value_dot, gradient_dot = expansion.at(x, widths, box, moving)
    has_value_dot = result.success & smoothness.is_smooth
    measured = jax.lax.stop_gradient((gradient, hessian))
    has_x_dot = has_value_dot & is_isolated(fixed, minimum.x, *measured, smoothness, (widths, accuracy), settings.box)

    held_dot = jnp.zeros_like(x)
    if box is not None:
        lower_dot, upper_dot = (side if _is_moving(side) else held_dot for side in solver_dot.settings.box)
        held_dot = jnp.where(smoothness.is_held, jnp.where(gradient >= 0, lower_dot, upper_dot), 0)
        value_dot = value_dot + dot(jnp.where(smoothness.is_held, gradient, 0), held_dot)
        gradient_dot = gradient_dot + matmul(jnp.where(has_x_dot & smoothness.is_held[None, :], hessian, 0), held_dot)
    system = free_block(hessian, smoothness.is_held | ~has_x_dot)
    x_dot = _solve(system, jnp.where(smoothness.is_held, held_dot, -gradient_dot))

    inputs_dot = [tangent for tangent in jax.tree.leaves((solver_dot, objective_dot, x0_dot)) if _is_moving(tangent)]
    unknown = sum((jnp.sum(_undefined(tangent)).real.astype(x.dtype) for tangent in inputs_dot), jnp.zeros_like(x[0]))

    def no_derivative(output: Array) -> Any:
        if not jnp.issubdtype(output.dtype, jnp.floating):
            return zero_from_primal(output, symbolic_zeros=True)
        return _undefined(jnp.broadcast_to(unknown.astype(output.dtype), output.shape))

    return result, dataclasses.replace(
        jax.tree.map(no_derivative, result),
        x=layout.unflatten(jnp.where(has_x_dot, x_dot, no_derivative(x))),
        fun=jnp.where(has_value_dot, value_dot, no_derivative(result.fun)),
    )


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero) and tangent.dtype != jax.dtypes.float0


def _solve(system: Array, target: Array) -> Array:
    """Solve with a symmetric positive definite matrix, in any units."""
    unit = jax.lax.rsqrt(jnp.diag(jax.lax.stop_gradient(system)))
    scaled = system * unit[:, None] * unit[None, :]
    inverse = ByPlatform(jnp.linalg.inv, lambda matrix: matrix)(scaled)

    def solve(_: Any, vector: Array) -> Array:
        first = matmul(inverse, vector)
        return first + matmul(inverse, vector - matmul(scaled, first))

    return unit * jax.lax.custom_linear_solve(functools.partial(matmul, scaled), unit * target, solve, symmetric=True)


def _undefined(tangent: Array) -> Array:
    """Multiply by NaN but keep zeros, forward and in reverse, so that an output nobody uses spoils nothing."""
    return jax.lax.custom_linear_solve(
        lambda vector: vector, tangent, lambda _, vector: jnp.where(vector == 0, vector, jnp.nan), symmetric=True
    )
