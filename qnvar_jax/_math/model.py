"""The quadratic model in factored form: its least-change updates, its BFGS update and its Newton step.

The model keeps ``L`` with ``inv(G) = L L'``. In the coordinates ``z`` of ``x + L z`` it reads

    Q(z) = f + g.z + z.z / 2,

so the columns of ``L`` are conjugate under ``G``, ``G`` stays positive definite, and nothing costs more
than O(n^2). This is BFGS in product form (Brodlie, Gourlay and Greenstadt, 1973).

Slopes, curvatures, directions and steps in this module are all in ``z``.
"""

from typing import NamedTuple

import jax
from jax import Array

from qnvar_jax._math.arrays import is_finite
from qnvar_jax._math.factor import stretch_columns, times
from qnvar_jax._math.library import Jitted, xp
from qnvar_jax._math.products import dot, matmul, norm, outer


class Model(NamedTuple):
    """A convex quadratic model around a point.

    Attributes:
        gradient: The slopes along the columns of ``factor``, ``L' g``, of shape ``(m,)``.
        factor: ``L``, of shape ``(n, m)``. With ``m < n`` the model spans a subspace.
    """

    gradient: Array
    factor: Array


@Jitted
def update_gradient(model: Model, slope: Array, direction: Array | None = None) -> Model:
    """Change the gradient as little as possible so that it has the measured slope.

    With weight ``G``, the least change along ``sigma`` is ``dg = eps G sigma / (sigma' G sigma)``, where ``eps``
    is the measured slope less the model's. A slope that is not finite changes nothing.

    Args:
        model: The model to correct.
        slope: The slope along ``direction``, or one slope for each column of the factor.
        direction: ``sigma`` in ``z``. By default the update is made along every column at once; being
            conjugate, these rank-one updates do not disturb each other.
    """
    if direction is None:
        gradient = slope
    else:
        gradient = model.gradient + (slope - dot(direction, model.gradient)) / dot(direction, direction) * direction
    return model._replace(gradient=xp.where(is_finite(gradient), gradient, model.gradient))


@Jitted
def update_hessian(model: Model, curvature: Array, direction: Array | None = None) -> Model:
    """Change the Hessian as little as possible so that it has the measured curvature.

    With weight ``G``, the least change along ``sigma`` is ``dG = rho (G sigma)(G sigma)' / (sigma' G sigma)^2``,
    where ``rho`` is the measured curvature less the model's. It stretches ``L`` along ``sigma`` alone, and leaves
    the gradient in ``x`` as it is. A curvature that is not positive and finite changes nothing.

    Args:
        model: The model to correct.
        curvature: The second derivative along ``direction``, or one for each column of the factor.
        direction: ``sigma`` in ``z``; by default every column at once.
    """
    ratio = curvature if direction is None else curvature / dot(direction, direction)
    is_convex = (ratio > 0) & is_finite(ratio)
    stretch = xp.rsqrt(xp.where(is_convex, ratio, 1))
    if direction is None:
        return Model(model.gradient * stretch, stretch_columns(model.factor, stretch))
    change = xp.where(is_convex, (stretch - 1) / dot(direction, direction) * direction, 0)
    return _change_basis(model, direction, change)


@Jitted
def update_factor(model: Model, step: Array, gradient_change: Array) -> Model:
    """Make the Hessian map a step to the change in gradient that it caused, by a rank-one change of ``L``.

    With ``u = s / sqrt(s.y s.s) - y / s.y``, the factor ``L + (L s) u'`` gives the BFGS update of ``inv(G)``.
    A pair without positive curvature changes nothing.

    Args:
        model: The model, with its gradient already at the end of the step.
        step: ``s``.
        gradient_change: ``y``.
    """
    curvature = dot(step, gradient_change)
    change = step * (xp.rsqrt(curvature) * xp.rsqrt(dot(step, step))) - gradient_change / curvature
    is_usable = (curvature > 0) & is_finite(dot(change, change))
    return _change_basis(model, step, xp.where(is_usable, change, 0))


@Jitted
def newton_step(model: Model) -> Array:
    """Return the move in ``x`` to the model's minimiser, ``-inv(G) g``."""
    return -times(model.factor, model.gradient)


def decouple(model: Model, pivot: Array, shares: Array) -> Model:
    """Take a share of the column ``pivot`` (a unit vector) from each other column. That leaves ``g`` as it is.

    With shares ``G_ij / G_jj`` from measured couplings, the other columns become conjugate to the pivot.
    """
    return _change_basis(model, pivot, -shares)


def turn(model: Model, step: Array, direction: Array, column: Array) -> tuple[Model, Array]:
    """Reflect the columns so that one of them lies along ``direction``. That leaves ``g`` and ``G`` as they are.

    Other columns in which ``direction`` is zero do not change. Returns the model, and ``step`` in the new columns.
    """
    direction = direction / xp.max(xp.abs(direction))
    is_chosen = xp.arange(direction.size) == column
    normal = xp.where(is_chosen, direction + xp.copysign(norm(direction), direction), direction)
    normal = xp.nan_to_num(normal * xp.sqrt(2 / dot(normal, normal)))
    return _change_basis(model, normal, -normal), step - dot(step, normal) * normal


def mix(model: Model, step: Array, is_mixable: Array, round_number: Array) -> tuple[Model, Array]:
    """Turn pairs of columns by 45 degrees, which leaves ``g`` and ``G`` as they are. Any two meet within n rounds.

    The curvatures along the new columns then reveal the coupling within each pair. Returns the model, and ``step``
    in the new columns.
    """
    index = xp.arange(step.size, dtype=xp.int32)
    count = xp.max(xp.where(is_mixable, index, 0)) + 1
    total = round_number % count  # Of the two indices of a pair, modulo the count.
    partner = xp.where(index <= total, total, total + count) - index

    def of_partner(rows: Array) -> Array:
        return xp.take(rows, partner, axis=-1, mode="clip")

    is_paired = is_mixable & of_partner(is_mixable) & (partner != index)
    cosine = xp.where(is_paired, 0.5**0.5, xp.ones_like(step))
    sine = xp.where(is_paired, xp.where(index < partner, cosine, -cosine), 0)

    def rotate(rows: Array) -> Array:
        return rows * xp.broadcast_to(cosine, rows.shape) + of_partner(rows) * xp.broadcast_to(sine, rows.shape)

    return jax.tree.map(rotate, (model, step))


def _change_basis(model: Model, left: Array, right: Array) -> Model:
    """Multiply ``L`` by ``I + left right'`` and restate the gradient in the new columns."""
    return Model(
        gradient=model.gradient + right * dot(left, model.gradient),
        factor=model.factor + outer(matmul(model.factor, left), right),
    )
