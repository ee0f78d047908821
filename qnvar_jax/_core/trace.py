"""What a run did, and why it ended."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from qnvar_jax._math.arrays import is_traced, scalar_like
from qnvar_jax._math.library import xp


class Event(enum.IntEnum):
    """Something that a run did. `Trace.event` compares equal to one of these."""

    NONE = 0
    CALIBRATED = enum.auto()
    LEAP = enum.auto()
    STEP = enum.auto()
    NOISE = enum.auto()
    SETTLED = enum.auto()
    LOWER_POINT = enum.auto()
    SURVEY = enum.auto()
    REPAIRED = enum.auto()
    NO_PARABOLA = enum.auto()
    KICK = enum.auto()
    WALL = enum.auto()
    NO_RETURN = enum.auto()
    PARABOLA = enum.auto()
    RETURNED = enum.auto()
    ZERO = enum.auto()
    ALL_FIXED = enum.auto()
    UNCONFIRMED = enum.auto()
    NO_VALUE = enum.auto()
    ESCAPED = enum.auto()
    BUDGET = enum.auto()
    HANDED_OVER = enum.auto()
    RESTORING = enum.auto()
    FEASIBLE = enum.auto()
    NO_WAY_IN = enum.auto()
    OPENING = enum.auto()
    RESTARTED = enum.auto()
    LEVELLED_OFF = enum.auto()
    AVERAGING = enum.auto()
    REGRESSED = enum.auto()
    SMALL_GAP = enum.auto()
    NO_FIT = enum.auto()

    @property
    def message(self) -> str:
        """The event in words."""
        return _MESSAGES[self]


_MESSAGES = {
    Event.NONE: "",
    Event.CALIBRATED: "measured the scale of each variable",
    Event.OPENING: "took a step of the opening",
    Event.LEAP: "a short probe removed most of f, so went further that way",
    Event.STEP: "searched along the step",
    Event.NOISE: "found noise in the values",
    Event.SETTLED: "the descent can go no further",
    Event.LOWER_POINT: "went on from a lower point",
    Event.SURVEY: "measuring the Hessian",
    Event.REPAIRED: "the measured model promises more, so went on with it",
    Event.NO_PARABOLA: "f is no parabola here",
    Event.KICK: "kicked away, to see whether a descent comes back",
    Event.WALL: "a wall is in the way, so searching by the order of values",
    Event.NO_RETURN: "the kick neither confirmed nor refuted the point",
    Event.HANDED_OVER: "the slopes of the residuals lead no further, so going on with the loss alone",
    Event.RESTORING: "setting f aside, to lower the violation of the constraints",
    Event.RESTARTED: "variables are running off, so beginning anew: elsewhere, or back at the best point",
    Event.AVERAGING: "random noise swamps the steps, so going on with a regression over all values",
    Event.REGRESSED: "fitted the regression; the promise is the most that may be left of the gap",
    Event.SMALL_GAP: "CONVERGED: with confidence, the gap in the mean of f is within the tolerance",
    Event.NO_FIT: "STALLED: the values at the regression's minimisers keep refuting it",
    Event.FEASIBLE: "found a point that meets the constraints",
    Event.NO_WAY_IN: "INFEASIBLE: no kick led to a lower violation",
    Event.PARABOLA: "CONVERGED: the measured model promises no more than the tolerance",
    Event.RETURNED: "CONVERGED: after each kick, a descent came back to this value",
    Event.ZERO: "CONVERGED: f is 0 as nearly as its error shows, and no probe is lower",
    Event.ALL_FIXED: "CONVERGED: bounds or linear constraints fix every variable",
    Event.UNCONFIRMED: "STALLED: no kick confirmed the point or led lower",
    Event.NO_VALUE: "NONFINITE_START: no finite value at or around the start",
    Event.ESCAPED: "UNBOUNDED: f reached -inf, or kept falling as x grew beyond all scale",
    Event.LEVELLED_OFF: "DIVERGED: f levels off as some variables grow",
    Event.BUDGET: "MAX_EVALS: the budget ran out",
}


class Trace(NamedTuple):
    """One row for each thing that a run did, which ``print`` shows as a table.

    Rows after the last have the event ``NONE``. If the run outlasts the record, the last row is its last event.

    Attributes:
        event: An `Event`. That of the last row says why the run ended, unless it was stopped from outside.
        num_evals: The evaluations used so far.
        fun: The value at the point where the search stands, which a kick raises.
        promise: The fall in f that the model's slope last promised.
        error: The estimated error in a value there.
    """

    event: Array
    num_evals: Array
    fun: Array
    promise: Array
    error: Array

    def __str__(self) -> str:
        if is_traced(self) or np.ndim(self.event) != 1:
            return repr(self)
        lines = [f"{'evals':>7} {'fun':>23} {'promise':>9} {'error':>9}"]
        for event, count, value, promise, error in zip(*map(np.asarray, self), strict=True):
            if event:
                lines.append(f"{count:7} {value:23.15g} {promise:9.2g} {error:9.2g}  {Event(event).message}")
        return "\n".join(lines)


def empty_trace(x: Array, num_rows: int) -> Trace:
    """Return a trace with no events, for a run in the dtype of ``x``."""
    counts, values = (xp.repeat(scalar_like(x, 0, dtype)[None], num_rows) for dtype in (xp.int32, x.dtype))
    return Trace(event=counts, num_evals=counts, fun=values, promise=values, error=values)


def append_row(trace: Trace, row: Trace) -> Trace:
    """Add a row, unless its event is ``NONE``."""
    place = xp.minimum(xp.sum(trace.event != 0, dtype=xp.int32), trace.event.size - 1)
    is_written = (xp.arange(trace.event.size, dtype=xp.int32) == place) & (row.event != 0)
    return Trace(*(xp.where(is_written, new, rows) for rows, new in zip(trace, row, strict=True)))
