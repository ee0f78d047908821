"""Least-change updates of a quadratic model that keeps its gradient ``g`` and Hessian ``G`` explicitly.

"The paper" is that of Li, Xie and Zhang (arXiv 2504.02832), after Greenstadt (1972). It takes each slope as 0, and
weighs ``dG`` on one side only. Here the slopes are measured, and both sides are weighed, so that ``dG`` is symmetric.

Along each direction ``sigma_i``, a slope ``s_i`` and a curvature ``c_i`` were measured at the point ``x - d_i``.
An update finds

    the least   dg' inv(Lambda) dg / 2 + nu / 2 |M^(-1/2) dG M^(-1/2)|_F^2
    such that   sigma_i' dG sigma_i = rho_i   and   sigma_i' (dg - dG d_i) = eps_i,

where ``rho_i`` and ``eps_i`` are the measured curvature and slope less the model's.
"""

from functools import partial
from typing import Literal, NamedTuple

from jax import Array

from qnvar_jax._math.library import Jitted, xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import dot, matmul, outer

LinearSolver = Literal["direct", "gmres"]

_REFINEMENTS = 4


class Quadratic(NamedTuple):
    """A quadratic model around a point ``x``: its gradient there, and its symmetric Hessian."""

    gradient: Array
    hessian: Array


class Weights(NamedTuple):
    """The symmetric positive definite weights ``Lambda`` and ``M``; ``None`` is the identity, as in the paper."""

    gradient: Array | None = None
    hessian: Array | None = None


class Measurements(NamedTuple):
    """Measurements along ``m`` directions.

    Attributes:
        directions: ``sigma_i`` as rows, of shape ``(m, n)``.
        offsets: ``d_i`` as rows: the model's point less the point of measurement.
        slopes: ``s_i``, the derivative of ``f(x - d_i + t sigma_i)`` at ``t = 0``.
        curvatures: ``c_i``, its second derivative.
    """

    directions: Array
    offsets: Array
    slopes: Array
    curvatures: Array


class Update(NamedTuple):
    """A corrected model, with the squared weighted norms of ``dg`` and ``dG`` that `next_nu` compares."""

    model: Quadratic
    gradient_cost: Array
    hessian_cost: Array


_UNWEIGHTED = Weights()


@Jitted
def move(model: Quadratic, step: Array) -> Quadratic:
    """Return the same quadratic around ``x + step``."""
    return model._replace(gradient=model.gradient + matmul(model.hessian, step))


@Jitted
def constraint_residuals(model: Quadratic, measured: Measurements) -> tuple[Array, Array]:
    """Return the model's curvatures and slopes less the measured ones.

    Before an update these are ``-rho`` and ``-eps``; after one they are the paper's ``E1`` and ``E2``.
    """
    mapped = matmul(measured.directions, model.hessian)
    curvatures = xp.sum(mapped * measured.directions, axis=1)
    slopes = matmul(measured.directions, model.gradient) - xp.sum(mapped * measured.offsets, axis=1)
    return curvatures - measured.curvatures, slopes - measured.slopes


@Jitted
def simplified_update(
    model: Quadratic, direction: Array, slope: Array, curvature: Array, weights: Weights = _UNWEIGHTED
) -> Update:
    """Meet the slope and curvature along one direction, measured at the model's point.

        dg = eps Lambda sigma / (sigma' Lambda sigma),    dG = rho (M sigma)(M sigma)' / (sigma' M sigma)^2

    Here ``nu`` cancels. Either change is left out if it is not finite, as for a zero direction.
    """
    slope_gap = slope - dot(direction, model.gradient)
    curvature_gap = curvature - dot(direction, matmul(direction, model.hessian))
    for_gradient, for_hessian = _weigh(direction, weights.gradient), _weigh(direction, weights.hessian)
    theta = slope_gap / dot(direction, for_gradient)
    squared_length = dot(direction, for_hessian)
    unit, stretch = for_hessian / xp.sqrt(squared_length), curvature_gap / squared_length
    gradient, gradient_cost = _add_if_finite(model.gradient, theta * for_gradient, theta * slope_gap)
    hessian, hessian_cost = _add_if_finite(model.hessian, stretch * outer(unit, unit), stretch**2)
    return Update(Quadratic(gradient, hessian), gradient_cost, hessian_cost)


@partial(Jitted, static_argnames="solver")
def full_update(
    model: Quadratic,
    measured: Measurements,
    nu: Array | float,
    weights: Weights = _UNWEIGHTED,
    solver: LinearSolver = "direct",
) -> Update:
    """Meet all the slopes and curvatures of a window, through the multipliers of its ``2 m`` constraints.

    Zero directions and measurements that are not finite are ignored, and constraints that contradict each other are
    met in the least-squares sense. A finite model stays finite, but its Hessian need not stay positive definite.

    Args:
        model: The model, already moved to the point that the measurements's offsets refer to.
        measured: The measurements.
        nu: The positive cost of changing the Hessian, relative to that of changing the gradient.
        weights: ``Lambda`` and ``M``.
        solver: ``"direct"`` for a Cholesky factorisation, or ``"gmres"`` as in the paper. Under ``shard_map``,
            JAX's GMRES needs ``check_vma=False``.
    """
    measured = _normalize(measured, weights.hessian)
    sigma, d = measured.directions, measured.offsets
    lambda_sigma = _weigh(sigma, weights.gradient)
    m_sigma, m_d = _weigh(sigma, weights.hessian), _weigh(d, weights.hessian)
    s, c, t = matmul(m_sigma, sigma.T), matmul(m_sigma, d.T), matmul(lambda_sigma, sigma.T)
    system = xp.block([[s * s, -s * c], [-(s * c).T, nu * t + (s * matmul(m_d, d.T) + c * c.T) / 2]])
    gaps = -xp.concatenate(constraint_residuals(model, measured))
    eta, theta = xp.split(_solve_semidefinite(system, gaps, solver), 2)  # Both are divided by nu.

    dg = nu * matmul(theta, lambda_sigma)
    one_sided = matmul(m_sigma.T, eta[:, None] * m_sigma - theta[:, None] * m_d)
    dh = (one_sided + one_sided.T) / 2
    dh_size = xp.sum(matmul(sigma, dh) * (eta[:, None] * sigma - theta[:, None] * d))
    gradient, gradient_cost = _add_if_finite(model.gradient, dg, nu * dot(theta, matmul(sigma, dg)))
    hessian, hessian_cost = _add_if_finite(model.hessian, dh, dh_size)
    return Update(Quadratic(gradient, hessian), gradient_cost, hessian_cost)


@Jitted
def next_nu(nu: Array | float, gradient_cost: Array, hessian_cost: Array) -> Array:
    """Apply the paper's rule: raise ``nu`` by a tenth if ``dg`` outweighs ``dG``, and lower it in the opposite case."""
    is_gradient_larger = gradient_cost >= 1.1 * hessian_cost
    is_hessian_larger = gradient_cost < 0.9 * hessian_cost
    return xp.where(is_gradient_larger, 1.1 * nu, xp.where(is_hessian_larger, 0.9 * nu, nu))


def refactor(model: Quadratic, factor: Array, is_mixable: Array) -> Model:
    """Fold a quadratic in the coordinates of ``factor`` back into a factored model, which is positive definite.

    The eigenvalues lose their signs and stay within a factor of 100 of the old model's. A column that is not
    mixable keeps its direction, and its coupling to the others is dropped.
    """
    is_diagonal = xp.diag(xp.ones_like(is_mixable))
    is_kept = (is_mixable[:, None] & is_mixable[None, :]) | is_diagonal
    eigenvalues, vectors = xp.eigh(xp.where(is_kept, model.hessian, 0))
    stretch = xp.rsqrt(xp.clip(xp.abs(eigenvalues), 0.01, 100))
    root = xp.where(is_kept, matmul(vectors * stretch[None, :], vectors.T), 0)
    root = xp.where(xp.all(xp.isfinite(root)), root, is_diagonal.astype(root.dtype))
    return Model(matmul(root, model.gradient), matmul(factor, root))


def _weigh(rows: Array, weight: Array | None) -> Array:
    return rows if weight is None else matmul(rows, weight)


def _add_if_finite(old: Array, change: Array, size: Array) -> tuple[Array, Array]:
    """Return the sum and the size of the change, or else ``old`` and 0."""
    is_finite = xp.all(xp.isfinite(old + change))
    return xp.where(is_finite, old + change, old), xp.where(is_finite, size, 0)


def _normalize(measured: Measurements, weight: Array | None) -> Measurements:
    """Restate a window for unit directions, as fourth powers of short ones underflow, and zero the unusable rows."""
    squares = xp.sum(_weigh(measured.directions, weight) * measured.directions, axis=1)
    is_usable = (squares > 0) & xp.isfinite(squares) & xp.all(xp.isfinite(measured.offsets), axis=1)
    lengths = xp.sqrt(squares)
    return Measurements(
        directions=xp.where(is_usable[:, None], measured.directions / lengths[:, None], 0),
        offsets=xp.where(is_usable[:, None], measured.offsets, 0),
        slopes=measured.slopes / lengths,
        curvatures=measured.curvatures / squares,
    )


def _solve_semidefinite(system: Array, target: Array, solver: LinearSolver) -> Array:
    """Solve a positive semidefinite system, leaving out the rows that are zero or have no finite target.

    After scaling to a unit diagonal, a ridge of ``sqrt(eps)`` makes the system definite. Refinement then takes the
    ridge's bias out again, except along eigenvalues too small to trust.
    """
    diagonal = xp.diag(system)
    is_usable = (diagonal > 0) & xp.isfinite(diagonal) & xp.isfinite(target)
    scale = xp.where(is_usable, xp.rsqrt(diagonal), 0)
    system = xp.where(is_usable[:, None] & is_usable[None, :], scale[:, None] * system * scale[None, :], 0)
    target = xp.where(is_usable, scale * target, 0)
    size = xp.max(xp.abs(target), initial=xp.finfo(target.dtype).tiny)
    target = target / size  # GMRES has absolute thresholds.
    ridge = float(xp.finfo(system.dtype).eps) ** 0.5
    definite = system + xp.diag(xp.full_like(target, ridge))

    if solver == "direct":
        solve = partial(xp.cho_solve, xp.cho_factor(definite, lower=True))
    elif solver == "gmres":
        solve = partial(_solve_by_gmres, definite, tolerance=ridge)
    else:
        raise ValueError(f"solver must be 'direct' or 'gmres', got {solver!r}.")

    def refine(solution: Array, _: None) -> tuple[Array, None]:
        return solution + solve(target - matmul(system, solution)), None

    return scale * size * xp.scan(refine, xp.zeros_like(target), length=_REFINEMENTS)[0]


def _solve_by_gmres(system: Array, target: Array, tolerance: float) -> Array:
    """Solve without restarts, down to rounding level for a first target of unit size."""
    return xp.gmres(system, target, tol=tolerance, atol=tolerance**2, restart=target.size, maxiter=1)[0]
