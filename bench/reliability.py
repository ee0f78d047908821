"""How far the status can be trusted, on rotated and shifted problems whose only minimum is 0."""

import argparse
import functools
import itertools
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.stats

import qnvar_jax as qnvar
from bench import report

WRONG_ABOVE = {"float64": 1e-5, "float32": 1e-3}
REACHED_BELOW = {"float64": 1e-9, "float32": 1e-5}


def _ramp(y: Any, top: float, xp: Any) -> Any:
    return xp.asarray(np.geomspace(1, top, y.size), dtype=y.dtype) * y


SMOOTH: list[Callable[[Any, Any], Any]] = [
    lambda y, xp: xp.sum(_ramp(y, 10, xp) ** 2),
    lambda y, xp: xp.sum(_ramp(y, 1000, xp) ** 2),
    lambda y, xp: xp.sum(y**4),
    lambda y, xp: xp.sum(xp.sqrt(1 + _ramp(y, 30, xp) ** 2) - 1),
    lambda y, xp: y[0] ** 2 + 100 * xp.sum((y[1:] - y[0] ** 2) ** 2),
]
NONSMOOTH: list[Callable[[Any, Any], Any]] = [
    lambda y, xp: xp.sum(xp.abs(_ramp(y, 10, xp))),
    lambda y, xp: xp.max(xp.abs(y)),
    lambda y, xp: xp.max(y**2),
    lambda y, xp: y[0] ** 2 + 10 * xp.sqrt(xp.sum(y[1:] ** 2)),
    lambda y, xp: xp.abs(y[0]) + 5 * xp.sum(xp.abs(y[1:] - y[0] ** 2)),
]
SHAPES = SMOOTH + NONSMOOTH


def _objective(x: Any, shape: Any, rotation: Any, shift: Any) -> Any:
    return jax.lax.switch(shape, [functools.partial(fun, xp=jnp) for fun in SHAPES], rotation @ (x - shift))


def _sweep(x0: Any, *args: Any) -> tuple[Any, Any]:
    result = qnvar.minimize(_objective, x0, args)
    return result.fun, result.success


@jax.jit
def _optimistix_bfgs(x0: Any, *args: Any) -> tuple[Any, Any]:
    tolerance = float(jnp.finfo(x0.dtype).eps) ** 0.5
    solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)
    found = optimistix.minimise(lambda x, args: _objective(x, *args), solver, x0, args, max_steps=2000, throw=False)
    return _objective(found.value, *args), found.result == optimistix.RESULTS.successful


def _scipy(method: str, x0: Any, shape: int, rotation: Any, shift: Any) -> tuple[Any, Any]:
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            lambda x: float(SHAPES[shape](rotation @ (x.astype(x0.dtype) - shift), np)), x0, method=method
        )
    return found.fun, found.success


SOLVERS = {
    "qnvar_jax": _sweep,
    "SciPy Nelder-Mead": functools.partial(_scipy, "Nelder-Mead"),
    "SciPy L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
    "optimistix BFGS": _optimistix_bfgs,
}


def claims(solver: Callable[..., tuple[Any, Any]], sizes: list[int], repeats: int) -> np.ndarray:
    """Return a row for each run: is it smooth, wrong, claimed as a success, and at the minimum."""
    rows = []
    for dtype, size, shape, seed in itertools.product(WRONG_ABOVE, sizes, range(len(SHAPES)), range(repeats)):
        generator = np.random.default_rng([size, shape, seed])
        rotation = scipy.stats.ortho_group.rvs(size, random_state=generator).astype(dtype)
        shift, x0 = generator.normal(size=(2, size)).astype(dtype)
        with jax.enable_x64(dtype == "float64"):
            value, success = solver(x0, shape, rotation, shift)
        gap = float(value) / float(SHAPES[shape](rotation @ (x0 - shift), np))
        rows.append([shape < len(SMOOTH), not gap <= WRONG_ABOVE[dtype], bool(success), gap <= REACHED_BELOW[dtype]])
    return np.array(rows)


def box_least_squares(size: int, seed: int) -> tuple[float, bool, float]:
    """Return the error against ``lsq_linear``, whether the active sets agree, and evaluations / (n + 1)."""
    generator = np.random.default_rng([size, seed])
    matrix = generator.normal(size=(2 * size, size))
    is_outside = np.arange(size) % 2 == 0
    target = matrix @ (generator.uniform(-0.5, 0.5, size) + 2 * is_outside * generator.choice([-1, 1], size))
    exact = scipy.optimize.lsq_linear(matrix, target, bounds=(-1, 1), method="bvls", tol=1e-14)
    result = qnvar.minimize(_squared_residual, np.zeros(size), (matrix, target), bounds=(-1, 1))
    agrees = np.array_equal(result.active_bounds, exact.active_mask)
    return np.abs(result.x - exact.x).max(), agrees, int(result.num_evals) / (size + 1)


def _squared_residual(x: Any, matrix: Any, target: Any) -> Any:
    return jnp.sum((matrix @ x - target) ** 2)


def main(argv: list[str]) -> None:
    """Print how often each solver's claim of success is wrong or missing, then the box-constrained fits."""
    parser = argparse.ArgumentParser(prog="python -m bench reliability", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one size and few runs")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS), help="the peers are slow")
    flags = parser.parse_args(argv)
    is_quick = flags.quick
    jax.config.update("jax_enable_x64", True)
    rows = []
    for name in flags.solvers:
        solver = SOLVERS[name]
        is_smooth, is_wrong, is_claimed, is_reached = claims(solver, *(([3], 2) if is_quick else ([2, 7, 20], 10))).T
        tallies = [(is_wrong & is_claimed, is_smooth), (is_wrong & is_claimed, ~is_smooth), (is_claimed, is_reached)]
        rows.append([name, *(f"{np.sum(hits & among)} of {np.sum(among)}" for hits, among in tallies)])
    print(
        report.markdown_table(
            ["Solver", "Wrong success, smooth", "Wrong success, nonsmooth", "Success when reached"], rows
        )
    )
    rows = []
    for size in [10] if is_quick else [10, 40]:
        errors, agreements, costs = zip(*(box_least_squares(size, seed) for seed in range(10)), strict=True)
        rows.append([size, f"{max(errors):.0e}", f"{sum(agreements)} of {len(agreements)}", f"{max(costs):.0f}"])
    print(report.markdown_table(["n", "Largest error in x", "Same active set", "Most evaluations / (n + 1)"], rows))
