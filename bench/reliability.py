"""How far the status can be trusted, on rotated and shifted problems whose only minimum is 0."""

import argparse
import functools
import itertools
import sys
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize
import scipy.stats
from tqdm import tqdm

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
    lambda y, xp: xp.sum(xp.log1p(_ramp(y, 10, xp) ** 2)),
]
NONSMOOTH: list[Callable[[Any, Any], Any]] = [
    lambda y, xp: xp.sum(xp.abs(_ramp(y, 10, xp))),
    lambda y, xp: xp.max(xp.abs(y)),
    lambda y, xp: xp.max(y**2),
    lambda y, xp: y[0] ** 2 + 10 * xp.sqrt(xp.sum(y[1:] ** 2)),
    lambda y, xp: xp.abs(y[0]) + 5 * xp.sum(xp.abs(y[1:] - y[0] ** 2)),
    lambda y, xp: xp.max(xp.abs(_ramp(y, 100, xp))),
]
SHAPES = SMOOTH + NONSMOOTH


def _objective(x: Any, shape: Any, rotation: Any, shift: Any) -> Any:
    return jax.lax.switch(shape, [functools.partial(fun, xp=jnp) for fun in SHAPES], rotation @ (x - shift))


def _ours(method: Any, x0: Any, *args: Any) -> tuple[Any, Any]:
    result = qnvar.minimize(_objective, x0, args, method=method)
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
    **{
        method.__name__: functools.partial(_ours, method())
        for method in (qnvar.Sweep, qnvar.FullModel, qnvar.SimplifiedModel, qnvar.Subspace)
    },
    "Nelder-Mead": functools.partial(_scipy, "Nelder-Mead"),
    "L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
    "BFGS": _optimistix_bfgs,
}


def _draw(size: int, shape: int, seed: int, dtype: str = "float64") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a rotation, a shift and a start."""
    generator = np.random.default_rng([size, shape, seed])
    rotation = scipy.stats.ortho_group.rvs(size, random_state=generator).astype(dtype)
    return rotation, *generator.normal(size=(2, size)).astype(dtype)


def claims(
    solver: Callable[..., tuple[Any, Any]], sizes: list[int], repeats: int, dtypes: tuple[str, ...] = (*WRONG_ABOVE,)
) -> np.ndarray:
    """Return a row for each run: is it smooth, wrong, claimed as a success, and at the minimum."""
    rows = []
    runs = list(itertools.product(dtypes, sizes, range(len(SHAPES)), range(repeats)))
    for dtype, size, shape, seed in tqdm(runs, leave=False):
        rotation, shift, x0 = _draw(size, shape, seed, dtype)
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


def _in_other_units(x: Any, gain: Any, unit: Any, *args: Any) -> Any:
    return gain * _objective(x / unit, *args)


def units_table(size: int, repeats: int) -> str:
    """Solve every problem again with f or the variables rescaled, and compare with the first answers."""
    changes = {"f times 1e-12": (1e-12, 1.0), "f times 1e12": (1e12, 1.0), "x times 1e-8 to 1e8": (1.0, 1e8)}

    def solve_all(gain: float, spread: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        unit, outcomes = np.geomspace(1 / spread, spread, size), []
        for shape, seed in itertools.product(range(len(SHAPES)), range(repeats)):
            rotation, shift, x0 = _draw(size, shape, seed)
            result = qnvar.minimize(_in_other_units, x0 * unit, (gain, unit, shape, rotation, shift))
            gap = float(result.fun) / gain / SHAPES[shape](rotation @ (x0 - shift), np)
            outcomes.append((int(result.status), gap, np.asarray(result.x) / unit))
        return tuple(map(np.array, zip(*outcomes, strict=True)))

    status, _, x = solve_all(1.0, 1.0)
    rows = []
    for name, change in changes.items():
        new_status, gaps, new_x = solve_all(*change)
        same = f"{np.sum(new_status == status)} of {status.size}"
        rows.append([name, same, f"{gaps.max():.0e}", f"{np.abs(new_x - x).max():.0e}"])
    return report.markdown_table(["Change", "Same status", "Largest share of the gap left", "Largest move in x"], rows)


def main(argv: list[str]) -> None:
    """Print how often each solver's claim of success is wrong or missing, then the boxes and the units."""
    parser = argparse.ArgumentParser(prog="python -m bench reliability", description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one size and few runs")
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    flags = parser.parse_args(argv)
    jax.config.update("jax_enable_x64", True)
    sizes, repeats = ([3], 2) if flags.quick else ([2, 7, 20], 8)
    print(report.describe_machine(), end="\n\n")
    rows = []
    for name in flags.solvers:
        is_smooth, is_wrong, is_claimed, is_reached = claims(SOLVERS[name], sizes, repeats).T
        tallies = [(is_wrong & is_claimed, is_smooth), (is_wrong & is_claimed, ~is_smooth), (is_claimed, is_reached)]
        rows.append([name, *(f"{np.sum(hits & among)} of {np.sum(among)}" for hits, among in tallies)])
        tqdm.write(", ".join(rows[-1]), file=sys.stderr)
    header = ["Solver", "Wrong success, smooth", "Wrong success, nonsmooth", "Success when reached"]
    print(report.markdown_table(header, rows), end="\n\n")

    rows = []
    for size in [10] if flags.quick else [10, 40]:
        errors, agreements, costs = zip(*(box_least_squares(size, seed) for seed in range(10)), strict=True)
        rows.append([size, f"{max(errors):.0e}", f"{sum(agreements)} of {len(agreements)}", f"{max(costs):.0f}"])
    header = ["n", "Largest error in x", "Same active set", "Most evaluations / (n + 1)"]
    print(report.markdown_table(header, rows), units_table(sizes[len(sizes) // 2], repeats), sep="\n\n")
