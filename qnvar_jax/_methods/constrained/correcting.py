"""From a sweep to the model: the Jacobian of the outputs, and Powell's damped BFGS update for the Lagrangian."""

from jax import Array

from qnvar_jax._math.arrays import select
from qnvar_jax._math.factor import stretch_columns
from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, update_factor
from qnvar_jax._math.products import compose, dot, matmul, vast_norm
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.state import Search
from qnvar_jax._methods.table import Facts

MOST_MODELLED = 100  # A model whose curvature alone explains this many times a probe's change is far too stiff.


def correct(search: Search, context: Context) -> tuple[Search, Facts]:
    """Solve for the Jacobian. Then update the factor by the curvatures along its columns, and along the last step."""
    old, factor, weights = search.here.jacobian, search.here.factor, search.here.weights
    sweeps, size = search.sweeps, search.size
    moves, changes, curvatures = _secants(search, context)
    # Solve moves J' = changes by the QR factors of the moves. J is 0 across any direction that was not probed.
    least = 4 * xp.finfo(size.dtype).eps
    rows, shares = modified_gram_schmidt(
        xp.concatenate([moves / size[None, :], changes], axis=1), size.size, size.size, least
    )
    rows = xp.where((xp.diagonal(shares) > least)[:, None], rows, 0)
    basis, jacobian = rows[:, : size.size], compose(rows[:, size.size :].T, rows[:, : size.size]) / size[None, :]
    # The change in the Lagrangian's gradient, y = (J - J_old)' multipliers, within the span of the probes.
    gradient_change = matmul(matmul(basis, size * matmul(weights, jacobian - old)), basis) / size

    # A second difference over a step s in z shows the curvature to within 4 error / |s|^2. The model's own is 1.
    squares = xp.sum(sweeps.steps**2, axis=1)
    measured, blur = matmul(curvatures, weights) / squares, 4 * search.error / squares / (sweeps.far_side - 1) ** 2
    is_told = sweeps.is_two_sided & (xp.abs(measured - 1) > 2 * blur) & search.has_units
    is_along = (sweeps.steps**2 > 0.9 * squares[:, None]) & is_told[:, None] & sweeps.is_tangent[None, :]
    believed = xp.clip(xp.maximum(xp.abs(measured), 2 * blur), context.policy.least_curvature, 1e6)
    stretch = xp.rsqrt(xp.prod(xp.where(is_along, believed[:, None], 1), axis=0))
    factor = stretch_columns(factor, stretch)
    factor = _after_step(search, context, factor, search.last_step / stretch, matmul(gradient_change, factor))

    # A span counts towards the peak in full only after a move of a tenth of the sizes.
    trust = xp.where(
        search.peaks > 0, xp.minimum(10 * search.share(matmul(search.here.factor, search.last_step)), 1), 1
    )
    search = search.with_here(jacobian=jacobian)
    search = search._replace(last_step=0 * size, peaks=xp.fmax(search.peaks, trust * search.spans))
    search = select(~search.has_units, _calibrated(search, context), search.with_here(factor=factor))
    return context.at(search._replace(age=search.age + 1), search.base), {}


def _secants(search: Search, context: Context) -> tuple[Array, Array, Array]:
    """Return moves, the linear part of the changes in the outputs over them, and the second differences.

    The two probes lie at 1 and at ``t = far_side`` along a move. A parabola ``a s + b s^2`` through the changes there
    has ``a = (behind - t^2 ahead) / (t - t^2)``, and the second difference ``2 b = 2 (ahead - a)``.
    """
    sweeps, x, far_side = search.sweeps, search.base.x[None, :], search.sweeps.far_side[:, None]
    has_ahead, has_behind = (xp.all(xp.abs(each) < xp.inf, axis=1, keepdims=True) for each in sweeps.changes)
    moves, (ahead, behind) = (sweeps.ahead - x, sweeps.behind - x), sweeps.changes

    def linear_part(ahead: Array, behind: Array) -> Array:
        both = (behind - far_side**2 * ahead) / (far_side - far_side**2)
        return xp.where(has_ahead, xp.where(has_behind, both, ahead), behind / far_side)

    move, change = linear_part(*moves), linear_part(ahead, behind)
    curvatures = xp.where(has_ahead & has_behind, 2 * (ahead - change), xp.nan)
    if context.settings.loss is None:  # The model's curvature stands in for a second side.
        modelled = xp.sum(sweeps.steps**2, axis=1, keepdims=True) / 2
        is_modelled = search.is_own[None, :] & has_ahead & ~has_behind & search.has_units
        change = change - xp.where(is_modelled & (modelled < MOST_MODELLED * xp.abs(ahead)), modelled, 0)
    change = xp.where(has_ahead | has_behind, change, compose(move, search.here.jacobian.T))
    return xp.where(sweeps.is_wanted[:, None], move, 0), xp.where(sweeps.is_wanted[:, None], change, 0), curvatures


def _after_step(search: Search, context: Context, factor: Array, step: Array, change: Array) -> Array:
    """Make the damped BFGS update for a step s and a change y in the gradient, both in z.

    The step shows the curvature ``k = s.y / s.s``. If that is below the least, Powell's damping mixes in the model's
    own change: ``y <- kept y + (1 - kept) s``, which gives just the least. Self-scaling first multiplies all of G by k
    at the first step of a model, and later by ``sqrt(k)``, within 1/2 to 1.
    """
    least_curvature, square = context.policy.least_curvature, dot(step, step)
    curvature = dot(step, change) / square
    blur = search.error / xp.sqrt(square * 2 * context.policy.radius[2] * search.error)
    is_clear = (square > 0) & ~(context.is_noisy(search) & (blur * step.size**0.5 > 0.3 * xp.maximum(curvature, 1)))
    overall = xp.where(search.age == 0, xp.clip(curvature, least_curvature, 1e12), xp.clip(curvature, 0.25, 1) ** 0.5)
    stretch = xp.rsqrt(xp.where(is_clear & ~search.sweeps.is_two_sided & ~xp.isnan(curvature), overall, 1))
    kept = xp.where(curvature < least_curvature, (1 - least_curvature) / (1 - curvature), 1)
    change = xp.where(is_clear, kept * change + (1 - kept) * step, 0)
    return update_factor(Model(step, stretch * factor), step / stretch, stretch * change).factor


def _calibrated(search: Search, context: Context) -> Search:
    """Give the factor the units of the merit. To restore, weigh each violation by its output's span.

    With ``L = diag(size) / sqrt(stiffness)``, a step down the gradient is ``|g size| / stiffness`` sizes long.
    """
    policy, size, value = context.policy, search.size, xp.abs(search.base.value)
    excess, slope = context.excess(search.base.outputs), vast_norm(search.here.jacobian[0] * size)
    weights = xp.where(search.is_own | ~(search.spans + excess > 0), 0, 1 / (search.spans + excess))
    weights = xp.where(search.verification.is_open & (search.estimate.violation > 0), search.penalties, weights)
    own = xp.maximum(slope / policy.first_step, 1e-4 * value)
    own = own if context.settings.loss is None else policy.first_damping * value
    stiffness = xp.where(search.is_restoring, 0.01 / xp.clip(dot(weights, excess), 1e-3, 1), own)
    factor = xp.diag(size) * xp.rsqrt(xp.where(stiffness > 0, stiffness, 1))
    return search.with_here(factor=factor)._replace(penalties=xp.where(search.is_restoring, weights, 0))
