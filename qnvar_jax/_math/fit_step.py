"""The Levenberg-Marquardt step: minimise ``loss(r + J' d) + (|d / unit|^2 + (secant_term . d)^2) / 2`` in the box.

Squares take one QR factorisation, a robust loss takes iteratively reweighted least squares, and a kinked loss takes a
quadratic program, which `composite` solves by an interior point method.
"""

from typing import NamedTuple

import jax
from jax import Array

from qnvar_jax._math.active_set import projected_newton_step
from qnvar_jax._math.box import Box, project
from qnvar_jax._math.composite import Hinges, largest, minimise_hinges
from qnvar_jax._math.gram_schmidt import squares_model
from qnvar_jax._math.library import xp
from qnvar_jax._math.losses import Loss
from qnvar_jax._math.model import Model, newton_step
from qnvar_jax._math.products import add_rounded, matmul

REWEIGHTINGS = 6


class Linearisation(NamedTuple):
    """The residuals at x, their Jacobian with a row for each variable, and the quadratic term."""

    x: Array
    residuals: Array
    jacobian: Array
    unit: Array
    secant_term: Array


def fit_step(loss: Loss, at: Linearisation, box: Box | None) -> tuple[Array, Array, Model]:
    """Return the end of the step, the slope of the loss in each residual there, and a quadratic model at x."""
    return _smooth_step(loss, at, box) if loss.is_smooth else _kinked_step(loss, at, box)


def _smooth_step(loss: Loss, at: Linearisation, box: Box | None) -> tuple[Array, Array, Model]:
    """Take the Newton step of a weighted sum of squares. A robust loss finds its weights by repeating that."""
    x, residuals, jacobian, unit, secant_term = at
    rows = unit[:, None] * xp.concatenate([jacobian, secant_term[:, None]], axis=1)
    if box is not None:
        gradient = matmul(jacobian, loss.weights(residuals)[0] * residuals)
        rows = xp.where(xp.where(gradient > 0, x <= box.lower, x >= box.upper)[:, None], 0, rows)

    def step(foreseen: Array, _: None = None) -> tuple[Array, tuple[Array, Model]]:
        root = xp.sqrt(2 * loss.weights(foreseen)[0])
        model = squares_model(rows * xp.pad(root, (0, 1), constant_values=1)[None, :], xp.pad(root * residuals, (0, 1)))
        model = model._replace(factor=unit[:, None] * model.factor)
        end = add_rounded(x, newton_step(model)) if box is None else projected_newton_step(model, x, box)[1]
        return residuals + matmul(end - x, jacobian), (end, model)

    if loss.name == "squares":
        foreseen, (end, model) = step(residuals)
    else:
        foreseen, steps = xp.scan(step, residuals, length=REWEIGHTINGS)
        end, model = jax.tree.map(lambda each: each[-1], steps)
    return end, 2 * loss.weights(foreseen)[0] * foreseen, model


def _kinked_step(loss: Loss, at: Linearisation, box: Box | None) -> tuple[Array, Array, Model]:
    """Solve the quadratic program, in units in which the loss at x is 1."""
    x, residuals, jacobian, unit, secant_term = at
    value, count = xp.maximum(loss(residuals), xp.finfo(x.dtype).tiny ** 0.7), residuals.size
    reach = unit * xp.sqrt(value)
    values, rows, secant_term = residuals / value, reach[:, None] * jacobian / value, unit * secant_term
    if loss.name == "max":
        hinges, linear = largest(values, rows)
    else:
        hinges, linear = Hinges.of(values, rows, *loss.slopes), xp.zeros_like(x)
    if box is not None:
        lower, upper = ((side - x) / xp.where(reach > 0, reach, 1) for side in box)
        hinges = hinges.within(lower, upper, secant_term)
    z, multipliers = minimise_hinges(hinges, linear, xp.pad(secant_term, (0, linear.size - x.size)))
    end = add_rounded(x, reach * z[: x.size])
    if box is not None:  # An interior point stops just short of a bound.
        slack = xp.finfo(x.dtype).eps ** 0.6 * value / xp.sum(xp.abs(jacobian), axis=1)
        slack = xp.minimum(slack, 1e-3 * reach)
        end = project(
            xp.where(end - box.lower < slack, box.lower, xp.where(box.upper - end < slack, box.upper, end)), box
        )
    multipliers = multipliers[:count] - (multipliers[count : 2 * count] if loss.name == "max" else 0)
    return end, multipliers, Model(unit * matmul(jacobian, multipliers), xp.diag(unit))
