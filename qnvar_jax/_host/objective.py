"""A JAX objective for a run on the host: it is compiled alone, once for a point and once for a ``vmap`` of probes."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from qnvar_jax._core import lapack
from qnvar_jax._core.evaluation import each_row, keys_for
from qnvar_jax._core.platform import ByPlatform, as_compiled
from qnvar_jax._core.solver import Solver
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._inputs.program import OpaqueProgram, Program
from qnvar_jax._inputs.unstable import lack_of
from qnvar_jax._math.arrays import is_traced


class CompiledObjective:
    """Holds the objective's data on the device, and evaluates the points of a round together."""

    def __init__(self, solver: Solver, objective: Objective, key: Array | None) -> None:
        self._program = program = objective.program
        self._evaluate = (_afresh if isinstance(program, OpaqueProgram) else _compiled)(program, solver.chunk_size)
        self._num_probes = solver.method.num_probes(solver.layout.size)
        self._data = [leaf if isinstance(leaf, Array) else jax.device_put(leaf) for leaf in objective.leaves], key

    def __call__(self, points: np.ndarray, num_evals: int) -> np.ndarray:
        """Return the flat outputs of each row. The first is evaluation number ``num_evals`` of the run."""
        count = len(points)
        if count > (most := self._num_probes):
            return np.concatenate(
                [self(points[first : first + most], num_evals + first) for first in range(0, count, most)]
            )
        if 1 < count < self._num_probes:  # Another number of rows would compile again.
            points = points.take(np.arange(self._num_probes), 0, mode="clip")
        with as_compiled():
            outputs = self._evaluate(*self._data, points, np.int32(num_evals))
        if isinstance(self._program, OpaqueProgram) and is_traced(outputs):  # It closes over a traced value unseen.
            raise lack_of(self._program.missing)
        return np.asarray(outputs)[:count]


def _afresh(program: Program, chunk_size: int | None) -> Callable[..., Array]:
    """Enter no cache. While a trace lives, JAX reuses its copies of NumPy's arrays, which may since have changed."""

    def objective(leaves: list[Any], key: Array | None, points: Array, num_evals: Array) -> Array:
        rows = points, keys_for(key, num_evals + np.arange(len(points), dtype=np.int32))
        size = min(chunk_size or len(points), len(points))
        return jax.lax.map(
            lambda row: Objective(leaves, program).value(*row), rows, batch_size=size if size > 1 else None
        )

    return jax.jit(objective)


@functools.lru_cache(maxsize=128)
def _compiled(program: Program, chunk_size: int | None) -> Callable[..., Array]:
    """Look the program up once a run. As a static argument it would be compared in full at each round."""

    def objective(leaves: list[Any], key: Array | None, points: Array, num_evals: Array) -> Array:
        keys = keys_for(key, num_evals + np.arange(len(points), dtype=np.int32))
        return each_row(Objective(leaves, program), points, keys, chunk_size)

    if not lapack.can_deadlock(program.primitives):
        return jax.jit(objective)
    return jax.jit(ByPlatform(objective, objective, effects=frozenset(program.jaxpr.effects)))
