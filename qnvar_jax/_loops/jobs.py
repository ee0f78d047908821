"""The starts of a batch, and the objective of each."""

import dataclasses
from collections.abc import Callable
from typing import Protocol

import jax
import jax.numpy as jnp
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
    """Flat starts, and an objective whose leaves have one entry a start along ``axes``, where those are not None."""

    solver: Solver
    objective: Objective
    starts: Array
    key: Array | None
    axes: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})
    block_size: int | None = dataclasses.field(metadata={"static": True})
    bar: Bar | None = dataclasses.field(default=None, metadata={"static": True})

    def start_of(self, index: Array) -> Array:
        """Return one start. An index past the last is padding, and gets the last."""
        return jnp.take(self.starts, index, 0, mode="clip")

    def key_of(self, index: Array) -> Array | None:
        """Return the key of one run."""
        return None if self.key is None else jax.random.fold_in(self.key, index)

    def objective_of(self, index: Array) -> Objective:
        """Return the objective with the arguments of one start."""
        leaves = zip(self.objective.leaves, self.axes, strict=True)
        own = [leaf if axis is None else jnp.take(leaf, index, axis, mode="clip") for leaf, axis in leaves]
        return Objective(own, self.objective.program)

    def blank_outcomes(self, count: int) -> Outcome:
        """Return this many outcomes of runs that have not begun: zeros, but for the status."""
        row = jax.eval_shape(blank_outcome, self.solver, self.starts[0])
        result, precision = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)
        result = dataclasses.replace(result, status=result.status + int(Status.RUNNING))
        return varying_like(Outcome(result, precision), self.starts)
