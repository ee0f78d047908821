"""Derivatives of a solve, by the implicit function theorem."""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.evaluation import keys_for
from qnvar_jax._core.method import Point, Precision
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import Outcome
from qnvar_jax._derivatives.active_rows import Lagrangian, at_active_rows
from qnvar_jax._derivatives.expansion import Data, Expansion, expansion_of
from qnvar_jax._derivatives.motion import Motion, solve_definite
from qnvar_jax._derivatives.regularity import free_block, is_definite, is_isolated, smoothness_at
from qnvar_jax._derivatives.vertex import vertex_at
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._inputs.unstable import SymbolicZero, zero_from_primal
from qnvar_jax._math.arrays import is_traced
from qnvar_jax._math.box import Box, active_bounds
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
    # Equal programs can differ in their rules for derivatives, so this is cached on those too.
    return _attach(outcome, solver, objective, x0, key, axes, objective.program.derivative_rules)


@functools.partial(jax.jit, static_argnums=(5, 6))
def _attach(outcome: Outcome, solver: Solver, objective: Objective, x0: Array, key: Any, axes: Any, _: Any) -> Result:
    if axes is None:
        return _implicit(outcome, solver, objective, x0, key)
    keys = keys_for(key, jnp.arange(len(x0), dtype=jnp.int32))
    in_axes = (0, None, Objective(list(axes), objective.program), 0, 0)
    return jax.vmap(_implicit, in_axes)(outcome, solver, objective, x0, keys)


@jax.custom_jvp
def _implicit(outcome: Outcome, solver: Solver, objective: Objective, x0: Array, key: Array | None) -> Result:
    return outcome.result


@functools.partial(_implicit.defjvp, symbolic_zeros=True)
def _implicit_jvp(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Result, Result]:
    (outcome, solver, objective, _, key), (_, solver_dot, objective_dot, x0_dot, _) = primals, tangents
    result, layout, loss = _implicit(*primals), solver.layout, solver.settings.loss
    x = layout.flatten(result.x)
    data_dot = [*objective_dot.leaves, *jax.tree.leaves(solver_dot.settings.loss)]
    moving = {index: tangent for index, tangent in enumerate(data_dot) if _is_moving(tangent)}
    constraints = solver.settings.constraints
    combined = loss if constraints is None else Lagrangian(loss, jnp.zeros_like(constraints.limits.lower))
    expansion = expansion_of(objective, combined, key, x, list(moving))
    sides_dot: Any = solver_dot.settings.box or (None, None)
    box_dot = Box(*(side if _is_moving(side) else jnp.zeros_like(x) for side in sides_dot))
    if constraints is not None:
        limits_dot = jax.tree.map(
            lambda leaf, dot: dot if _is_moving(dot) else jnp.zeros_like(leaf),
            constraints,
            solver_dot.settings.constraints,
        )
        motion = at_active_rows(expansion, x, result, outcome.precision, solver.settings, moving, limits_dot, box_dot)
    elif loss is None or loss.is_smooth or expansion.mode != "any":
        motion = _at_zero_gradient(expansion, Point(x, result.fun), outcome.precision, solver.settings, moving, box_dot)
    else:
        motion = _at_vertex(expansion, x, solver.settings.box, moving, box_dot)

    inputs_dot = [tangent for tangent in jax.tree.leaves((solver_dot, objective_dot, x0_dot)) if _is_moving(tangent)]
    unknown = sum((jnp.sum(_undefined(tangent)).real.astype(x.dtype) for tangent in inputs_dot), jnp.zeros_like(x[0]))

    def no_derivative(output: Array) -> Any:
        if not jnp.issubdtype(output.dtype, jnp.floating):
            return zero_from_primal(output, symbolic_zeros=True)
        return _undefined(jnp.broadcast_to(unknown.astype(output.dtype), output.shape))

    return result, dataclasses.replace(
        jax.tree.map(no_derivative, result),
        x=layout.unflatten(jnp.where(result.success & motion.has_x_dot, motion.x_dot, no_derivative(x))),
        fun=jnp.where(result.success & motion.has_value_dot, motion.value_dot, no_derivative(result.fun)),
    )


def _at_zero_gradient(
    expansion: Expansion, point: Point, precision: Precision, settings: Settings, data_dot: Data, box_dot: Box
) -> Motion:
    """Held variables follow their bounds, and the others move so that their gradient stays zero."""
    fixed, minimum, settings = jax.lax.stop_gradient((expansion, point, settings))
    smoothness = smoothness_at(fixed, minimum, precision, settings)
    differences, is_held = fixed.widths(minimum.x, smoothness, settings.box), smoothness.is_held
    gradient, hessian, value_dot, gradient_dot = expansion.at(point.x, differences[0], settings.box, data_dot)
    slope, curvature = jax.lax.stop_gradient((gradient, hessian))
    has_x_dot = smoothness.is_smooth & is_isolated(
        fixed, minimum.x, slope, curvature, smoothness, differences, settings.box
    )

    held_dot = jnp.where(is_held, jnp.where(gradient >= 0, *box_dot), 0)
    value_dot = value_dot + dot(jnp.where(is_held, gradient, 0), held_dot)
    gradient_dot = gradient_dot + matmul(jnp.where(has_x_dot & is_held[None, :], hessian, 0), held_dot)
    x_dot = solve_definite(free_block(hessian, is_held | ~has_x_dot), jnp.where(is_held, held_dot, -gradient_dot))
    return Motion(x_dot=x_dot, value_dot=value_dot, has_x_dot=has_x_dot, has_value_dot=smoothness.is_smooth)


def _at_vertex(expansion: Expansion, x: Array, box: Box | None, data_dot: Data, box_dot: Box) -> Motion:
    """Held variables follow their bounds, and the others move so that the same residuals stay on their kinks."""
    slopes, drift, gradient, value_dot, num_conditions = vertex_at(expansion, x, data_dot)
    sides = active_bounds(x, box)
    is_held, held_dot = sides != 0, jnp.where(sides != 0, jnp.where(sides < 0, *box_dot), 0)
    system = free_block(matmul(slopes.T, slopes), is_held)
    is_vertex = (num_conditions == jnp.sum(~is_held, dtype=x.dtype)) & is_definite(jax.lax.stop_gradient(system))
    target = -matmul(drift + matmul(slopes, held_dot), slopes)
    x_dot = solve_definite(free_block(system, is_held | ~is_vertex), jnp.where(is_held, held_dot, target))
    return Motion(x_dot=x_dot, value_dot=value_dot + dot(gradient, x_dot), has_x_dot=is_vertex, has_value_dot=is_vertex)


def _is_moving(tangent: Any) -> bool:
    return not isinstance(tangent, SymbolicZero | None) and tangent.dtype != jax.dtypes.float0


def _undefined(tangent: Array) -> Array:
    """Multiply by NaN but keep zeros, forward and in reverse, so that an output nobody uses spoils nothing."""
    return jax.lax.custom_linear_solve(
        lambda vector: vector, tangent, lambda _, vector: jnp.where(vector == 0, vector, jnp.nan), symmetric=True
    )
