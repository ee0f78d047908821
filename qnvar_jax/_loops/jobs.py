"""The starts of a batch, and the objective of each."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._core.report import blank_outcome
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import Outcome
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.arrays import varying_like


class Bar(Protocol):
    """Shows how many runs have finished."""

    def advance(self, count: int) -> None:
        """Count more, from any thread."""

    def watch(self, count: Array) -> Array:
        """Count more from traced code, and return a number that rises with each Ctrl-C."""

    def wait_for(self, run: Callable[[], Outcome]) -> Outcome:
        """Make a compiled call that `watch` reports from, and return its outcome even after Ctrl-C."""

    def close(self) -> None:
        """End the display."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Jobs:
    """Flat starts, and an objective whose leaves have one entry a start along ``axes``, where those are not None.

    Attributes:
        first: The number of the first start in the whole batch, of which this may be a block.
    """

    solver: Solver
    objective: Objective
    starts: Array
    key: Array | None
    axes: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})
    block_size: int | None = dataclasses.field(metadata={"static": True})
    bar: Bar | None = dataclasses.field(default=None, metadata={"static": True})
    first: Array | int = 0

    def start_of(self, index: Array) -> Array:
        """Return one start. An index past the last is padding, and gets the last."""
        return jnp.take(self.starts, index, 0, mode="clip")

    def key_of(self, index: Array) -> Array | None:
        """Return the key of one run."""
        return None if self.key is None else jax.random.fold_in(self.key, self.first + index)

    def objective_of(self, index: Array) -> Objective:
        """Return the objective with the arguments of one start."""
        leaves = zip(self.objective.leaves, self.axes, strict=True)
        own = [leaf if axis is None else jnp.take(leaf, index, axis, mode="clip") for leaf, axis in leaves]
        return Objective(own, self.objective.program)

    def block(self, first: int, length: int) -> "Jobs":
        """Return so many starts from the ``first`` on, for jobs that the host holds. The last pads them."""
        rows = np.minimum(np.arange(first, first + length), len(self.starts) - 1)
        leaves = zip(self.objective.leaves, self.axes, strict=True)
        own = [leaf if axis is None else leaf[(slice(None),) * (axis % leaf.ndim) + (rows,)] for leaf, axis in leaves]
        objective, number = Objective(own, self.objective.program), np.int32(first)
        return dataclasses.replace(self, objective=objective, starts=self.starts[rows], first=number)  # type: ignore[arg-type]

    def blank_outcomes(self, count: int) -> Outcome:
        """Return this many outcomes of runs that have not begun: zeros, but for the status."""
        row = jax.eval_shape(blank_outcome, self.solver, self.starts[0])
        blank = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)
        result = dataclasses.replace(blank.result, status=blank.result.status + int(Status.RUNNING))
        return varying_like(blank._replace(result=result), self.starts)
