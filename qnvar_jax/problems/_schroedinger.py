"""The radial logarithmic Schroedinger equation as a least-squares problem.

    u'' + (s - 1) / r u' + u ln|u| = 0 on (0, b),    u'(0) = 0,    u(b) = 0

The paper says only "Legendre-Galerkin"; this discretisation is ours. The map
``z = (1 - r^2 / b^2) / (1 + r^2 / L^2)`` takes the interval to (0, 1), and ``u`` is a combination of the functions
``z^6 P_k(2 z - 1)``, orthonormalised. Each of them meets both boundary conditions.
"""

import dataclasses
import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.special
from jax import Array
from jax.typing import ArrayLike
from numpy.polynomial import Legendre

from qnvar_jax._math.products import dot, matmul
from qnvar_jax.problems._problem import Problem, check_size

_MAP_LENGTH = 7.0
_TAIL_POWER = 6


@dataclasses.dataclass(frozen=True, eq=False, kw_only=True)
class SchroedingerProblem(Problem):
    """A `Problem` whose variables describe a function ``u(r)``. Its two minimisers give ``+u`` and ``-u``.

    Excited states are zeros of the objective too, so judge a result by `error`.

    Attributes:
        radius: ``b``.
        dimension: ``s``.
        transform: The matrix from the variables to the coefficients of ``z^6 P_k(2 z - 1)``.
    """

    radius: float
    dimension: int
    transform: np.ndarray = dataclasses.field(repr=False)

    def profile(self, x: ArrayLike, r: ArrayLike) -> np.ndarray:
        """Return the function ``u`` that the variables ``x`` describe, at the radii ``r``."""
        squares = np.asarray(r, dtype=float) ** 2
        z = (1 - squares / self.radius**2) / (1 + squares / _MAP_LENGTH**2)
        return z**_TAIL_POWER * Legendre(self.transform @ self._as_point(x), domain=[0, 1])(z)

    def exact(self, r: ArrayLike) -> np.ndarray:
        """Return the ground state on an unbounded domain, ``exp(s / 2 - r^2 / 4)``."""
        return _ground_state(np.asarray(r, dtype=float) ** 2, self.dimension)

    def error(self, x: ArrayLike) -> float:
        """Return the largest gap between `profile` and the nearer of ``+exact`` and ``-exact``, in steps of 0.01."""
        r = np.linspace(0, self.radius, round(100 * self.radius) + 1)
        profile, exact = self.profile(x, r), self.exact(r)
        return float(min(np.abs(profile - exact).max(), np.abs(profile + exact).max()))


def schroedinger(radius: float = 100, dimension: int = 2, size: int = 14) -> SchroedingerProblem:
    """Return the logarithmic Schroedinger problem. The paper has ``radius`` 100 or 200 and ``dimension`` 2 or 4.

    The objective is even, and infinite at 0. The three starts lead to ``+u`` and their negatives to ``-u``.
    An error of 1e-6 in ``u`` takes a value near 1e-16, and so float64.

    Args:
        radius: The end ``b`` of the interval.
        dimension: The dimension ``s`` of space.
        size: The number of basis functions; 14 resolve the paper's four cases to 1e-6.

    Raises:
        ValueError: If an argument is out of range, or the discrete problem has no solution near the ground state.
    """
    check_size(size)
    if not (0 < radius < np.inf and 1 <= dimension < np.inf):
        raise ValueError(f"radius must be positive and dimension at least 1, got {radius!r} and {dimension!r}.")
    return _discretize(float(radius), dimension, size)


@functools.cache
def _discretize(radius: float, dimension: int, size: int) -> SchroedingerProblem:
    z, weights = scipy.special.roots_sh_legendre(2 * size)
    squares = _MAP_LENGTH**2 * (1 - z) / (z + (_MAP_LENGTH / radius) ** 2)
    z_slope = -(_MAP_LENGTH**2) * (1 + (_MAP_LENGTH / radius) ** 2) / (squares + _MAP_LENGTH**2) ** 2
    z_curvature = -2 * z_slope / (squares + _MAP_LENGTH**2)
    weights = weights / np.abs(z_slope)  # Inner products are integrals over r^2.

    basis, first, second = _basis_with_derivatives(z, size)
    laplacian = (4 * squares * z_slope**2)[:, None] * second
    laplacian += (4 * squares * z_curvature + 2 * dimension * z_slope)[:, None] * first
    triangle = np.linalg.qr(np.sqrt(weights)[:, None] * basis, mode="r")
    orthonormalize = np.linalg.inv(np.sign(np.diag(triangle))[:, None] * triangle)
    basis, laplacian = basis @ orthonormalize, laplacian @ orthonormalize
    project = basis.T * weights
    precondition = np.linalg.solve(project @ (4 * basis - laplacian), project)

    def residual(coefficients: np.ndarray) -> np.ndarray:
        u = basis @ coefficients
        return precondition @ (laplacian @ coefficients + scipy.special.xlogy(u, np.abs(u)))

    root = scipy.optimize.root(residual, project @ _ground_state(squares, dimension), tol=1e-14)
    is_solved = np.linalg.norm(root.fun) < 1e-10 * np.linalg.norm(root.x)
    if not is_solved:
        raise ValueError(f"No ground state was found with {radius=}, {dimension=} and {size=}; try another size.")
    order = np.arange(1.0, size + 1)  # Damping the higher terms keeps the starts away from excited states.
    return SchroedingerProblem(
        name=f"Schroedinger, b = {radius:g}, s = {dimension}",
        **_objective(basis, laplacian, precondition, order),
        loss="squares",
        minimum=0.0,
        minimizers=np.outer([1, -1], order * root.x),
        radius=radius,
        dimension=dimension,
        transform=orthonormalize / order,
    )


def _objective(*tables: np.ndarray) -> dict[str, Any]:
    """Return ``residuals``, relative to the size of ``u``, which rules out ``u = 0``; and ``fun``, their squares."""

    def residual_and_mass(x: Array) -> tuple[Array, Array]:
        x = jnp.asarray(x)
        basis, laplacian, precondition, order = (jnp.asarray(table, x.dtype) for table in tables)
        coefficients = x / order
        u = matmul(basis, coefficients)
        residual = matmul(precondition, matmul(laplacian, coefficients) + u * jnp.log(jnp.where(u == 0, 1, jnp.abs(u))))
        return residual, dot(coefficients, coefficients)

    def fun(x: Array) -> Array:
        residual, mass = residual_and_mass(x)
        return jnp.where(mass == 0, jnp.inf, dot(residual, residual) / mass)

    def residuals(x: Array) -> Array:
        residual, mass = residual_and_mass(x)
        return jnp.where(mass == 0, jnp.inf, residual / jnp.sqrt(mass))

    return {"fun": fun, "residuals": residuals}


def _basis_with_derivatives(z: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return ``z^6 P_k(2 z - 1)`` and two derivatives in ``z``, with one row a node and one column a degree."""
    polynomials = [Legendre.basis(degree, domain=[0, 1]) for degree in range(size)]
    value, first, second = (np.array([p.deriv(count)(z) for p in polynomials]) for count in range(3))
    tail, rate = z**_TAIL_POWER, _TAIL_POWER / z
    second = second + 2 * rate * first + rate * (rate - 1 / z) * value
    return (tail * value).T, (tail * (first + rate * value)).T, (tail * second).T


def _ground_state(squared_radii: np.ndarray, dimension: int) -> np.ndarray:
    return np.exp(dimension / 2 - squared_radii / 4)
