"""Problems on a box, with 2 to 12 variables."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from numpy import inf
from numpy.typing import ArrayLike

from bench.sets import residuals
from bench.sets.more_wild import smooth
from bench.sets.nonsmooth import SCALABLE, jittered_start
from bench.sets.problem import Objective, Problem, is_held_out

_HS25_LEVELS = np.arange(1, 100) / 100
_HS25_NODES = 25 + (-50 * np.log(_HS25_LEVELS)) ** (2 / 3)


def _on_box(
    name: str, function: Objective, start: ArrayLike, lower: ArrayLike, upper: ArrayLike, minimum: float | None = None
) -> Problem:
    x0, low, high = (np.array(part, dtype=float) for part in np.broadcast_arrays(start, lower, upper))
    return Problem(name, np.clip(x0, low, high), function, bounds=(low, high), minimum=minimum)


def _banana(x: np.ndarray) -> float:
    return 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2


def _hs5(x: np.ndarray) -> float:
    a, b = x
    return np.sin(a + b) + (a - b) ** 2 - 1.5 * a + 2.5 * b + 1


def _hs25(x: np.ndarray) -> float:
    return ((np.exp(-((_HS25_NODES - x[1]) ** x[2]) / x[0]) - _HS25_LEVELS) ** 2).sum()


def _hs38(x: np.ndarray) -> float:
    a, b, c, d = x
    coupling = 10.1 * ((b - 1) ** 2 + (d - 1) ** 2) + 19.8 * (b - 1) * (d - 1)
    return 100 * (b - a**2) ** 2 + (1 - a) ** 2 + 90 * (d - c**2) ** 2 + (1 - c) ** 2 + coupling


def _hs110(x: np.ndarray) -> float:
    return (np.log(x - 2) ** 2 + np.log(10 - x) ** 2).sum() - x.prod() ** 0.2


def _hock_schittkowski() -> list[Problem]:
    """From Test Examples for Nonlinear Programming Codes, 1981, with the starts moved into the box."""
    return [
        _on_box("hs1", _banana, [-2, 1], [-inf, -1.5], inf, 0.0),
        _on_box("hs2", _banana, [-2, 1], [-inf, 1.5], inf, 0.0504261879),
        _on_box("hs3", lambda x: x[1] + 1e-5 * (x[1] - x[0]) ** 2, [10, 1], [-inf, 0], inf, 0.0),
        _on_box("hs4", lambda x: (x[0] + 1) ** 3 / 3 + x[1], [1.125, 0.125], [1, 0], inf, 8 / 3),
        _on_box("hs5", _hs5, [0, 0], [-1.5, -3], [4, 3], -(3**0.5) / 2 - np.pi / 3),
        _on_box("hs25", _hs25, [100, 12.5, 3], [0.1, 0, 0], [100, 25.6, 5], 0.0),
        _on_box("hs38", _hs38, [-3, -1, -3, -1], -10, 10, 0.0),
        _on_box("hs45", lambda x: 2 - x.prod() / 120, [2] * 5, 0, [1, 2, 3, 4, 5], 1.0),
        _on_box("hs110", _hs110, [9] * 10, 2.001, 9.999, -45.77846971),
    ]


def _cut_off(
    builder: Callable[[int, int], residuals.Definition], n: int, m: int, lower: ArrayLike, upper: ArrayLike
) -> Problem:
    """A More-Wild sum of squares on a box that leaves out its minimiser."""
    function, start = builder(n, m)
    return _on_box(f"{builder.__name__}_{n}", partial(smooth, function), start, lower, upper)


def _least_squares(n: int, condition: float, num_active: int) -> Problem:
    """A linear fit on the unit cube, built from a solution that presses against ``num_active`` bounds."""
    rng = np.random.default_rng(n)
    left, _, right = np.linalg.svd(rng.standard_normal((2 * n, n)), full_matrices=False)
    matrix = left * np.geomspace(1, condition, n) @ right
    solution, half_gradient = rng.uniform(0.1, 0.9, n), np.zeros(n)
    solution[:num_active] = np.arange(num_active) % 2
    half_gradient[:num_active] = (1 - 2 * solution[:num_active]) * rng.uniform(0.5, 2, num_active)
    target = matrix @ (solution - np.linalg.solve(matrix.T @ matrix, half_gradient))
    function = partial(smooth, lambda x: matrix @ x - target)
    return _on_box(f"least_squares_{n}", function, rng.uniform(0, 1, n), 0, 1, function(solution))


def _with_kinks(name: str, n: int, lower: ArrayLike, upper: ArrayLike, minimum: float | None = None) -> Problem:
    return _on_box(f"{name}_{n}", SCALABLE[name].function, jittered_start(name, n, seed=n), lower, upper, minimum)


def problems() -> list[Problem]:
    """Build the set. It needs no data files."""
    built = [
        *_hock_schittkowski(),
        _cut_off(residuals.rosenbrock, 2, 2, [-2, -1], [0.5, 2]),
        _cut_off(residuals.jennrich_sampson, 2, 10, [0.28, -1], 1),
        _cut_off(residuals.helical_valley, 3, 3, [-100, -1, -1], [0.8, 1, 1]),
        _cut_off(residuals.box_3d, 3, 10, [0, 5, 2], [2, 9.5, 20]),
        _cut_off(residuals.powell_singular, 4, 4, [0.1, -20, -1, 0.2], [100, 20, 1, 50]),
        _cut_off(residuals.brown_dennis, 4, 20, [-10, 0, -100, -20], [100, 15, 0, 0.2]),
        _cut_off(residuals.cube, 5, 5, 0, [0.95, 2, 2, 2, 2]),
        _cut_off(residuals.watson, 6, 31, [0, -1, 0, -1, -1, -1], [1, 1, 1, 1, 1, 0.6]),
        _cut_off(residuals.chebyquad, 8, 8, 0.08, 0.9),
        _cut_off(residuals.mancino, 8, 8, 65, inf),
        _cut_off(residuals.brown_almost_linear, 10, 10, 0, [0.9, inf] * 5),
        _cut_off(residuals.bdqrtic, 12, 16, 0.2, 5),
        _least_squares(3, condition=10, num_active=1),
        _least_squares(5, condition=100, num_active=2),
        _least_squares(7, condition=3, num_active=7),
        _least_squares(9, condition=30, num_active=3),
        _least_squares(12, condition=10, num_active=6),
        _with_kinks("chained_lq", 4, -1, [0.5, 1] * 2),
        _with_kinks("chained_cb3_1", 6, [1.2, 0, 0] * 2, 3),
        _with_kinks("maxq", 8, [0.5] * 4 + [-inf] * 4, inf, 0.25),
        _with_kinks("chained_crescent_1", 10, [-3, 0.3] * 5, 3),
        _with_kinks("chained_mifflin_2", 12, -2, [0.6, 2, 2] * 4),
    ]
    return [replace(problem, held_out=is_held_out(index)) for index, problem in enumerate(built)]
