"""A minimum under constraints, where the active ones stay on their limits and the Lagrangian stays stationary.

This is the sensitivity of the KKT conditions (Fiacco, 1976), by the null-space method. With the active rows A, the
projector P onto their null space and the Lagrangian's Hessian H, ``x_dot = across + tangent``, where

    A across = limit_dot - drift   and   P H P tangent = -P (gradient_dot + H across).

Strict complementarity is not tested. Where a multiplier is 0, this is the derivative on the side where the row holds.
"""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._core.method import Precision
from qnvar_jax._core.result import Result
from qnvar_jax._derivatives.expansion import Data, Expansion
from qnvar_jax._derivatives.motion import Motion, solve_definite
from qnvar_jax._derivatives.regularity import is_definite
from qnvar_jax._inputs.constraints import Constraints
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.box import Box, active_bounds
from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.losses import Loss
from qnvar_jax._math.products import dot, matmul
from qnvar_jax._math.region import with_bounds


class Lagrangian(NamedTuple):
    """The objective, plus a multiple of each output."""

    loss: Loss | None
    multipliers: Array

    def __call__(self, outputs: Array) -> Array:
        value = outputs[0] if self.loss is None else self.loss(outputs[: self.loss.layout.size])
        return value + dot(self.multipliers, outputs)


def at_active_rows(
    expansion: Expansion,
    x: Array,
    result: Result,
    precision: Precision,
    settings: Settings,
    data_dot: Data,
    limits_dot: Constraints,
    box_dot: Box,
) -> Motion:
    """Split the move into one that follows the active rows' limits, and one along them. The units are the sizes."""
    constraints, size, eps = settings.constraints, precision.size, jnp.finfo(x.dtype).eps
    assert constraints is not None
    region, region_dot = with_bounds(constraints.linear, settings.box, x), with_bounds(limits_dot.linear, box_dot, x)
    slopes, drift = expansion.of_outputs(x, data_dot)
    count, normals = len(slopes), jnp.concatenate([slopes, region.matrix]) * size[None, :]
    matrix_dot = jnp.pad(region_dot.matrix[x.size :], [(count + x.size, 0), (0, 0)])

    is_equality = jnp.append(constraints.limits.lower == constraints.limits.upper, region.lower == region.upper)
    told = jnp.zeros_like(normals[:, 0]).at[np.concatenate(constraints.places(x.size))].set(result.multipliers)
    told = jax.lax.stop_gradient(told.at[count : count + x.size].set(-active_bounds(x, settings.box).astype(x.dtype)))
    chosen = _independent(jax.lax.stop_gradient(normals), (told != 0) | is_equality)
    rows = matmul(chosen, jnp.where(jnp.any(chosen != 0, axis=0)[:, None], normals, 0))
    gram = matmul(rows, rows.T) + jnp.diag(jnp.all(chosen == 0, axis=1).astype(x.dtype))
    duals = jax.vmap(solve_definite, (None, 1), 1)(gram, rows)
    along = jnp.diag(jnp.ones_like(x)) - matmul(rows.T, duals)

    gradient = size * expansion.gradient(x)
    multipliers = -matmul(matmul(duals, gradient), chosen)
    combined = dataclasses.replace(expansion, loss=expansion.loss._replace(multipliers=multipliers[:count]))
    _, hessian, value_dot, gradient_dot = combined.at(x, eps ** (1 / 3) * size, settings.box, data_dot)
    hessian = hessian * size[:, None] * size[None, :]
    gradient_dot = size * (gradient_dot + matmul(multipliers, matrix_dot))

    lower_dot, upper_dot = (jnp.append(*sides) for sides in zip(limits_dot.limits, region_dot[1:], strict=True))
    limit_dot = jnp.where((told < 0) & ~is_equality, upper_dot, lower_dot) - matmul(matrix_dot, x)
    across = matmul(matmul(chosen, limit_dot - jnp.pad(drift, (0, len(normals) - count))), duals)

    reduced, stiffest = matmul(along, matmul(hessian, along)), jax.lax.stop_gradient(jnp.max(jnp.abs(hessian)))
    scale = jax.lax.stop_gradient(stiffest + jnp.max(jnp.abs(gradient)))
    reduced = reduced + jnp.where(scale > 0, scale, 1) * matmul(rows.T, duals)
    is_stationary = jnp.max(jnp.abs(matmul(along, gradient))) <= eps**0.25 * scale
    is_isolated = is_stationary & is_definite(jax.lax.stop_gradient(reduced))
    system = jnp.where(is_isolated, reduced, jnp.diag(jnp.ones_like(x)))
    tangent = solve_definite(system, -matmul(along, gradient_dot + matmul(jnp.where(is_isolated, hessian, 0), across)))
    return Motion(
        x_dot=size * (across + tangent),
        value_dot=value_dot - dot(multipliers, limit_dot),
        has_x_dot=is_isolated,
        has_value_dot=is_stationary,
    )


def _independent(normals: Array, is_active: Array) -> Array:
    """Return n rows that each pick an independent active normal and bring it to unit length, or pick none."""
    size, lengths = normals.shape[1], jnp.linalg.norm(normals, axis=1)
    gains, least = jnp.where(is_active & (lengths > 0), 1 / lengths, 0), jnp.finfo(normals.dtype).eps ** 0.4
    shares = modified_gram_schmidt(
        jnp.where(gains[:, None] > 0, normals * gains[:, None], 0), len(normals), size, least
    )[1]
    is_kept = jnp.diagonal(shares) > least
    is_picked = is_kept[None, :] & (
        jnp.cumsum(is_kept, dtype=jnp.int32)[None, :] - 1 == jnp.arange(size, dtype=jnp.int32)[:, None]
    )
    return jnp.where(is_picked, gains[None, :], 0)
