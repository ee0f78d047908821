"""Why a run ended."""

import enum


class Status(enum.IntEnum):
    """Why a run ended. `Result.status` compares equal to one of these."""

    CONVERGED = 0
    MAX_EVALS = 1
    STALLED = 2
    NONFINITE_START = 3
    UNBOUNDED = 4
    INVALID_BOUNDS = 5
    STOPPED = 6
    RUNNING = 7
    INFEASIBLE = 8
    DIVERGED = 9

    @property
    def message(self) -> str:
        """The cause and a remedy, in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.CONVERGED: "Values measured around x confirm a local minimum, to the tolerance or to the error in f.",
    Status.MAX_EVALS: "The budget ran out. Raise max_evals (or max_steps, or max_time), or start again from x.",
    Status.STALLED: (
        "Progress ended, but probes could not confirm a minimum: noise, a plateau or rounding is in the way. "
        "x is the best point found; try other starts, looser tolerances or float64. The trace option shows more."
    ),
    Status.NONFINITE_START: "No finite value was found at or around the start. Check the objective and x0.",
    Status.UNBOUNDED: "The objective falls without limit. Check its sign, or add bounds.",
    Status.INVALID_BOUNDS: "A lower bound is above its upper bound, or a bound is NaN. Correct the bounds.",
    Status.STOPPED: "A callback or an interruption ended the run. x is the best point so far.",
    Status.RUNNING: "The run has not ended. x is the best point so far.",
    Status.INFEASIBLE: (
        "No point that meets the constraints was found: the search met a local minimum of their total violation. "
        "Check that they can all hold, or try other starts."
    ),
    Status.DIVERGED: (
        "f levels off while some variables grow without bound, so there is no minimum that way. "
        "Try another start, add bounds, or see whether the model has more parameters than the data determine."
    ),
}
