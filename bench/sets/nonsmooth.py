"""The scalable nonsmooth problems of Haarala, Miettinen and Makela, Optimization Methods and Software 19(6), 2004.

Each function takes the array namespace ``xp``, which is ``numpy`` or ``jax.numpy``.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import product
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from bench.sets.problem import Objective, Problem, is_held_out

Array = Any  # Of the namespace in use.

SIZES = (10, 20)
JITTER = 0.1


def _cb3_pieces(x: Array, xp: ModuleType) -> Array:
    a, b = x[:-1], x[1:]
    return xp.asarray([a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * xp.exp(b - a)])


def _crescent_pieces(x: Array, xp: ModuleType) -> Array:
    a, b = x[:-1], x[1:]
    circle = a**2 + (b - 1) ** 2 - 1
    return xp.asarray([b + circle, b - circle])


def maxq(x: Array, xp: ModuleType = np) -> Array:
    return (x**2).max()


def mxhilb(x: Array, xp: ModuleType = np) -> Array:
    index = xp.arange(x.size, dtype=x.dtype)
    return xp.abs((1 / (index[:, None] + index[None, :] + 1)) @ x).max()


def chained_lq(x: Array, xp: ModuleType = np) -> Array:
    a, b = x[:-1], x[1:]
    return (xp.maximum(a**2 + b**2 - 1, 0) - a - b).sum()


def chained_cb3_1(x: Array, xp: ModuleType = np) -> Array:
    return _cb3_pieces(x, xp).max(axis=0).sum()


def chained_cb3_2(x: Array, xp: ModuleType = np) -> Array:
    return _cb3_pieces(x, xp).sum(axis=1).max()


def active_faces(x: Array, xp: ModuleType = np) -> Array:
    return xp.log1p(xp.maximum(xp.abs(x.sum()), xp.abs(x).max()))


def brown_2(x: Array, xp: ModuleType = np) -> Array:
    a, b = xp.abs(x[:-1]), xp.abs(x[1:])
    return (a ** (b**2 + 1) + b ** (a**2 + 1)).sum()


def chained_mifflin_2(x: Array, xp: ModuleType = np) -> Array:
    a, b = x[:-1], x[1:]
    circle = a**2 + b**2 - 1
    return (2 * circle + 1.75 * xp.abs(circle) - a).sum()


def chained_crescent_1(x: Array, xp: ModuleType = np) -> Array:
    return _crescent_pieces(x, xp).sum(axis=1).max()


def chained_crescent_2(x: Array, xp: ModuleType = np) -> Array:
    return _crescent_pieces(x, xp).max(axis=0).sum()


class Scalable(NamedTuple):
    """A function, with its standard start and its minimum (``None`` if unknown) for a given n."""

    function: Callable[..., Array]
    start: Callable[[int], np.ndarray]
    minimum: Callable[[int], float | None] = lambda n: 0.0


def _repeating(*pattern: float) -> Callable[[int], np.ndarray]:
    return partial(np.resize, np.array(pattern, dtype=float))


SCALABLE = {
    entry.function.__name__: entry
    for entry in (
        Scalable(maxq, lambda n: np.arange(1.0, n + 1) * np.where(np.arange(n) < n // 2, 1, -1)),
        Scalable(mxhilb, _repeating(1)),
        Scalable(chained_lq, _repeating(-0.5), lambda n: -(n - 1) * 2**0.5),
        Scalable(chained_cb3_1, _repeating(2), lambda n: 2.0 * (n - 1)),
        Scalable(chained_cb3_2, _repeating(2), lambda n: 2.0 * (n - 1)),
        Scalable(active_faces, _repeating(1)),
        Scalable(brown_2, _repeating(-1, 1)),
        Scalable(chained_mifflin_2, _repeating(-1), {10: -6.514614211, 50: -34.79518141}.get),
        Scalable(chained_crescent_1, _repeating(-1.5, 2)),
        Scalable(chained_crescent_2, _repeating(-1.5, 2)),
    )
}


def jittered_start(name: str, n: int, seed: int) -> np.ndarray:
    """Disturb each entry of the standard start, whose symmetry would flatter coordinate searches."""
    return SCALABLE[name].start(n) * (1 + JITTER * np.random.default_rng(seed).standard_normal(n))


def problems() -> list[Problem]:
    """Build every function at every size."""
    return [
        Problem(
            name=f"{name}_{n}",
            x0=jittered_start(name, n, seed=index),
            function=entry.function,
            minimum=entry.minimum(n),
            held_out=is_held_out(index),
        )
        for index, (n, (name, entry)) in enumerate(product(SIZES, SCALABLE.items()))
    ]


def _in_frame(function: Objective, rotation: np.ndarray, shift: np.ndarray, x: np.ndarray) -> float:
    return function(rotation @ (x - shift))


def _rotate(problem: Problem, rng: np.random.Generator) -> Problem:
    n = problem.x0.size
    orthogonal, triangular = np.linalg.qr(rng.standard_normal((n, n)))
    rotation, shift = orthogonal * np.sign(np.diag(triangular)), rng.standard_normal(n)
    function = partial(_in_frame, problem.function, rotation, shift)
    return replace(problem, x0=shift + rotation.T @ problem.x0, function=function)


def rotated_problems() -> list[Problem]:
    """The same problems in random frames, so that no kink follows an axis and no minimiser is the origin."""
    rng = np.random.default_rng(2004)
    return [_rotate(problem, rng) for problem in problems()]
