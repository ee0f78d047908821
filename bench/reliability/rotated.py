"""Smooth and nonsmooth shapes, rotated and shifted, whose only minimum has the value 1."""

import functools
import itertools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.optimize
import scipy.stats
from tqdm import tqdm

import qnvar_jax as qnvar
from bench import report
from bench.reliability.case import TOLERANCE
from bench.reliability.solvers import METHODS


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


def objective(x: Any, shape: Any, rotation: Any, shift: Any) -> Any:
    return 1 + jax.lax.switch(shape, [functools.partial(fun, xp=jnp) for fun in SHAPES], rotation @ (x - shift))


def excess(x: Any, shape: int, rotation: np.ndarray, shift: np.ndarray) -> float:
    """How far f(x) is above the minimum, in float64."""
    return float(SHAPES[shape](rotation @ (np.asarray(x, np.float64) - shift), np))


def _ours(method: Any, x0: Any, *args: Any) -> tuple[Any, Any]:
    result = qnvar.minimize(objective, x0, args, method=method)
    return result.x, result.success


@jax.jit
def _optimistix_bfgs(x0: Any, *args: Any) -> tuple[Any, Any]:
    import optimistix

    tolerance = float(jnp.finfo(x0.dtype).eps) ** 0.5
    solver = optimistix.BFGS(rtol=tolerance, atol=tolerance)
    found = optimistix.minimise(lambda x, args: objective(x, *args), solver, x0, args, max_steps=2000, throw=False)
    return found.value, found.result == optimistix.RESULTS.successful


def _scipy(method: str, x0: Any, shape: int, rotation: Any, shift: Any) -> tuple[Any, Any]:
    with warnings.catch_warnings(action="ignore"):
        found = scipy.optimize.minimize(
            lambda x: float(1 + SHAPES[shape](rotation @ (x.astype(x0.dtype) - shift), np)), x0, method=method
        )
    return found.x.astype(x0.dtype), found.success


SOLVERS = {
    **{name: functools.partial(_ours, method()) for name, method in METHODS.items()},
    "Nelder-Mead": functools.partial(_scipy, "Nelder-Mead"),
    "L-BFGS-B": functools.partial(_scipy, "L-BFGS-B"),
    "BFGS": _optimistix_bfgs,
}


def draw(size: int, shape: int, seed: int, dtype: str = "float64") -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return a rotation, a shift and a start."""
    generator = np.random.default_rng([size, shape, seed])
    rotation = scipy.stats.ortho_group.rvs(size, random_state=generator).astype(dtype)
    return rotation, *generator.normal(size=(2, size)).astype(dtype)


def claims(
    solver: Callable[..., tuple[Any, Any]], sizes: Sequence[int], repeats: int, dtypes: Sequence[str] = (*TOLERANCE,)
) -> np.ndarray:
    """Return a row for each run: is it smooth, right, and claimed as a success."""
    rows = []
    runs = list(itertools.product(dtypes, sizes, range(len(SHAPES)), range(repeats)))
    for dtype, size, shape, seed in tqdm(runs, leave=False):
        rotation, shift, x0 = draw(size, shape, seed, dtype)
        with jax.enable_x64(dtype == "float64"):
            x, success = solver(x0, shape, rotation, shift)
        rows.append([shape < len(SMOOTH), excess(x, shape, rotation, shift) <= TOLERANCE[dtype], bool(success)])
    return np.array(rows)


def table(sizes: Sequence[int], repeats: int, dtypes: Sequence[str]) -> str:
    """How often each solver's claim of success is wrong or missing."""
    rows = []
    for name, solver in SOLVERS.items():
        is_smooth, is_right, is_claimed = claims(solver, sizes, repeats, dtypes).T
        tallies = [(is_claimed & ~is_right, is_smooth), (is_claimed & ~is_right, ~is_smooth), (is_claimed, is_right)]
        rows.append([name, *(f"{np.sum(hits & among)} of {np.sum(among)}" for hits, among in tallies)])
    header = ["Solver", "Wrong success, smooth", "Wrong success, nonsmooth", "Success when right"]
    return report.markdown_table(header, rows)
