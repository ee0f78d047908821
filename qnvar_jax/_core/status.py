"""Why a run ended."""

import enum
import functools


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
    SETTLED = 10

    @property
    def message(self) -> str:
        """The cause and a remedy, in words. `Result.message` fits them to one run."""
        return _MESSAGES[self]


@functools.cache
def explain(code: int, is_maximum: bool, is_float32: bool, is_random: bool, has_evaluated: bool) -> str:
    """Return the message of a status, with what else is true of a run like this."""
    status = Status(code)
    message = _OF_MAXIMA.get(status, status.message) if is_maximum else status.message
    if status == Status.INFEASIBLE and not has_evaluated:
        return "No point was found that meets the bounds and the linear constraints. Check that they can all hold."
    if is_random:
        return f"{_IN_NOISE.get(status, message)} {_ESTIMATE}"
    if status == Status.STALLED:
        return f"{message} x is the best point found." + " The run was in float32, so try float64." * is_float32
    if status in (Status.STOPPED, Status.RUNNING):
        return f"{message} {'x is the best point so far.' if has_evaluated else 'No point has been evaluated.'}"
    return message


_MESSAGES = {
    Status.CONVERGED: "Values measured around x confirm a local minimum, to the tolerance or to the error in f.",
    Status.MAX_EVALS: "The budget ran out. Raise max_evals (or max_steps, or max_time), or start again from x.",
    Status.STALLED: (
        "Progress ended, but probes could not confirm a minimum: noise, a plateau or rounding is in the way. "
        "Try other starts, looser tolerances or centred variables. The trace option shows more."
    ),
    Status.NONFINITE_START: "No finite value was found at or around the start. Check the objective and x0.",
    Status.UNBOUNDED: "The objective falls without limit. Check its sign, or add bounds.",
    Status.INVALID_BOUNDS: "A lower bound is above its upper bound, or a bound is NaN. Correct the bounds.",
    Status.STOPPED: "A callback, a call of stop, an interruption or an exception ended the run.",
    Status.RUNNING: "The run has not ended.",
    Status.INFEASIBLE: (
        "No point that meets the constraints was found: the search met a local minimum of their total violation. "
        "Check that they can all hold, or try other starts."
    ),
    Status.SETTLED: (
        "The descent stopped falling, and confirm=False asked for no evidence of a minimum. "
        "To get that, start a confirmed run from x."
    ),
    Status.DIVERGED: (
        "f levels off while some variables run off to infinity, or to 0 on a log scale, so there is no minimum that "
        "way. Try another start, add bounds, or see whether the model has more parameters than the data determine."
    ),
}
_OF_MAXIMA = {
    status: _MESSAGES[status].replace("minimum", "maximum").replace("falls", "rises").replace("falling", "rising")
    for status in (Status.CONVERGED, Status.STALLED, Status.UNBOUNDED, Status.DIVERGED, Status.SETTLED)
}
_IN_NOISE = {
    Status.CONVERGED: (
        "With confidence, the mean of f at x is within the tolerance of a local optimum. That is fatol, or by default "
        "a tenth of the noise. To get closer, set a smaller fatol."
    ),
    Status.STALLED: (
        "Noise hides any further progress. To get closer, average more draws in each evaluation, or use the same "
        "random numbers in all. To end sooner, set fatol above the noise."
    ),
}
_ESTIMATE = "Values at one point vary, so x is the method's estimate, and fun is one noisy value there. See fun_mean."
