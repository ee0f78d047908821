"""When an outer search has had what it wants of a local run."""

from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.runaway.lookout import is_feasible
from qnvar_jax._core.state import State
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.library import xp

WINDOW = 2  # Evaluations between two looks at a run's pace, in units of n + 1.
MEMORY = 0.3  # The share of the last gain that counts towards the next.
HOPELESS = 1e-3  # A run whose step predicts less than this share of its gap to a rival cannot catch up.


class Pace(NamedTuple):
    """The value of a run when it was last looked at, the count of evaluations then, and its recent gain."""

    value: Array
    num_evals: Array
    gain: Array

    @classmethod
    def begin(cls, x: Array) -> "Pace":
        return cls(scalar_like(x, xp.inf), scalar_like(x, 0, xp.int32), scalar_like(x, xp.inf))

    def after(self, state: State) -> "Pace":
        """Look again if a window has passed. An earlier gain fades, so that a calibration does not pass for a halt."""
        value, is_due = state.best.value, state.num_evals >= self.num_evals + WINDOW * (state.best.x.size + 1)
        gain = self.value - value + xp.where(self.gain < xp.inf, MEMORY * self.gain, 0)
        return select(is_due, Pace(value, state.num_evals, gain), self)


def is_over(state: State, rival: Any, limit: Any, least_steps: int = 2) -> Array:
    """Return whether a run has begun to confirm, is hopeless beside a rival's value, or has used up its limit."""
    search, predicted = state.search, state.search.line.predicted_reduction
    is_hopeless = (predicted > 0) & (predicted < HOPELESS * (state.best.value - rival))
    is_hopeless &= search.num_steps >= least_steps
    return (
        ~state.is_running | search.is_confirming | (is_hopeless & is_feasible(state.best)) | (state.num_evals >= limit)
    )


def is_ahead(state: State, rival: Any) -> Array:
    return (state.best.value <= rival) & is_feasible(state.best)
