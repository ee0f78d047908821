"""Half a round: ask the method for its trial point or its probes, get their values, and record them."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from qnvar_jax._core.method import Method, Request, Told, unknown_point
from qnvar_jax._core.points import as_points, best_of, better, ranked, rejudged
from qnvar_jax._core.result import History
from qnvar_jax._core.runaway.lookout import Lookout
from qnvar_jax._core.runaway.watching import advance
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event, Trace, append_row, empty_trace
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.constraints import Constraint
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.outputs import Reader, Shapes
from qnvar_jax._inputs.program import Identity
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import is_finite, scalar_like, select
from qnvar_jax._math.box import project
from qnvar_jax._math.branching import running_count, when
from qnvar_jax._math.library import Jitted, xp

Source = Callable[[Request, State], Array]  # Gives the flat outputs for each row of a request.


@dataclasses.dataclass(frozen=True)
class Setup:
    """What stays fixed during a run: the fields of a `Solver`."""

    settings: Settings
    chart: Chart
    method: Method = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})
    chunk_size: int | None = dataclasses.field(metadata={"static": True})
    trace: int = dataclasses.field(default=0, metadata={"static": True})
    branchless: bool = dataclasses.field(default=False, metadata={"static": True})
    called: Identity | None = dataclasses.field(default=None, metadata={"static": True})
    keeps_lowest_estimate: bool = dataclasses.field(default=False, metadata={"static": True})

    @property
    def functions(self) -> list[Constraint]:
        """The constraints that have functions of their own, until those are traced or the host takes them over."""
        return [] if self.called is None else self.called.value

    @property
    def reader(self) -> Reader:
        """How to read an evaluation."""
        loss, constraints = self.settings.loss, self.settings.constraints
        is_returned = None if constraints is None else constraints.is_returned
        return Reader(
            has_residuals=loss is not None, is_returned=is_returned, sign=self.chart.sign, has_aux=self.chart.has_aux
        )

    @property
    def shapes(self) -> Shapes | None:
        """Those of the outputs, if they are known."""
        loss, constraints = self.settings.loss, self.settings.constraints
        if (loss is not None and loss.layout is None) or (constraints is not None and constraints.layouts is None):
            return None
        return Shapes(None if loss is None else loss.layout, None if constraints is None else constraints.layouts)

    @property
    def num_outputs(self) -> int:
        """How many residuals and constraints the state holds."""
        return sum(self.shapes.flat) if self.shapes else 0


@Jitted
def first_state(setup: Setup, x0: Array) -> State:
    """Return the state before any evaluation."""
    x, status = admit(setup, x0)
    search = setup.method.init(x, setup.settings)
    x, status = admitted(setup, search, x, status)
    best, count = unknown_point(x, xp.nan, setup.settings), scalar_like(x, 0, xp.int32)
    first_row = History(x, best.value, count) if setup.history else None
    history = jax.tree.map(lambda leaf: xp.repeat(leaf[None], setup.history, axis=0), first_row)
    trace = empty_trace(x, setup.trace) if setup.trace else None
    lookout, lowest_estimate = Lookout.begin(x, setup.settings), best if setup.keeps_lowest_estimate else None
    return State(
        search=search,
        best=best,
        num_evals=count,
        status=status,
        history=history,
        trace=trace,
        lookout=lookout,
        lowest_estimate=lowest_estimate,
    )


def admit(setup: Setup, x0: Array) -> tuple[Array, Array]:
    """Move a start into the box, and give the status with which its run begins."""
    box = setup.settings.box
    has_room = True if box is None else xp.all(box.is_valid)
    x = xp.where(has_room, project(x0, box), x0)
    status = scalar_like(x, int(Status.RUNNING), xp.int32)
    status = xp.where(xp.all(xp.isfinite(x)), status, int(Status.NONFINITE_START))
    return x, xp.where(has_room, status, int(Status.INVALID_BOUNDS))


def admitted(setup: Setup, search: Any, x: Array, status: Array) -> tuple[Array, Array]:
    """Under linear constraints the method moves the start further, and may find that there is no room."""
    if setup.settings.constraints is None:
        return x, status
    return select(status == int(Status.RUNNING), (search.estimate.x, search.status), (x, status))


def serve(is_probing: bool, setup: Setup, source: Source, state: State) -> State:
    """Run half a round, on the probes or the trial point, which the state must want. It keeps no history."""
    request = request_for(is_probing, setup, state)
    return record(is_probing, setup, state, request, source(request, state))


def serve_filled(setup: Setup, source: Source, state: State) -> State:
    """Serve the probes. A run that wants another trial puts spare trials in their places, which would be idle."""
    method, search, settings = setup.method, state.search, setup.settings
    if (spare := method.spare_trials(search, settings)) is None:
        return when(state.wants(is_probing=True), functools.partial(serve, True, setup, source), state)
    request = allowed(setup, state, select(search.is_probing, method.probes(search, settings), spare), state.is_running)

    def served(state: State) -> State:
        outputs = source(request, state)
        tried = as_points(request.points, request.wanted & ~search.is_probing, outputs, search, settings)
        told = state._replace(search=method.tell_spare(search, tried, state.best, settings))
        return record(True, setup, told, request, outputs)

    return when(xp.any(request.wanted), served, state)


def request_for(is_probing: bool, setup: Setup, state: State) -> Request:
    """Return the probes or the trial point. None is wanted unless that half is due."""
    wish = setup.method.probes(state.search, setup.settings) if is_probing else _trial(setup, state)
    return allowed(setup, state, wish, state.wants(is_probing))


def next_request(setup: Setup, state: State) -> Request:
    """Return whichever half is due: the probes, or the trial point padded to as many rows."""
    trial = padded(setup, _trial(setup, state).points[0], state.is_running)
    wish = when(state.search.is_probing, lambda _: setup.method.probes(state.search, setup.settings), trial)
    return allowed(setup, state, wish, state.is_running)


def padded(setup: Setup, point: Array, is_wanted: Array) -> Request:
    """Return a request for one point, with as many rows as one for the probes."""
    count = setup.method.num_probes(point.size)
    return Request(xp.repeat(point[None], count, axis=0), (xp.arange(count) == 0) & is_wanted)


def _trial(setup: Setup, state: State) -> Request:
    point, has_ended = setup.method.trial(state.search, setup.settings), state.search.status != int(Status.RUNNING)
    point = when(has_ended, lambda _: state.lookout.trial(state.search, setup.settings), point)
    return Request(point[None, :], xp.ones(1, bool))


def allowed(setup: Setup, state: State, wish: Request, is_due: Array) -> Request:
    """Hold the method's wishes to the box and the budget, and pad with the best point."""
    points = project(wish.points, setup.settings.box)
    is_affordable = running_count(wish.wanted) <= setup.settings.max_evals - state.num_evals
    wanted = wish.wanted & is_affordable & is_due
    return Request(xp.where(wanted[:, None] & is_finite(points), points, state.best.x[None, :]), wanted)


def record(is_probing: bool | None, setup: Setup, state: State, request: Request, outputs: Array) -> State:
    """Count the values, keep the lowest, and pass them to the method with NaN read as +inf.

    With None for ``is_probing`` it takes a `next_request`, so that the program holds each phase only once. If no point
    of that is wanted, nothing changes.
    """
    rows = as_points(*request, outputs, state.search, setup.settings)
    lowest, is_new = best_of(rows), xp.any(request.wanted) if is_probing is None else True
    best = better(lowest, state.best)
    points = Told(None if is_probing else ranked(lowest), None if is_probing is False else ranked(rows), is_new)
    search = setup.method.tell(state.search, points, best, setup.settings)
    best = rejudged(best, search, setup.settings)
    num_evals = state.num_evals + xp.sum(request.wanted, dtype=xp.int32)
    told = state._replace(search=search, best=best, num_evals=num_evals)
    if state.lowest_estimate is not None:
        told = told._replace(
            lowest_estimate=when(search.is_random, functools.partial(better, search.estimate), state.lowest_estimate)
        )
    if not is_probing:
        told = _with_lookout(setup, state.search, points, told)
    told = told._replace(status=status_of(setup, told))
    return told if told.trace is None else told._replace(trace=append_row(told.trace, last_row(told)))


def _with_lookout(setup: Setup, before: Any, points: Told, state: State) -> State:
    """Show a trial point to the lookout for valleys that run to infinity, and restart the method if it says so."""
    was_running = before.status == int(Status.RUNNING)
    is_due = state.lookout.is_due(state.search, state.best, state.num_evals) & points.is_new & ~before.is_probing
    lookout, order = advance(
        state.lookout, is_due, was_running, state.search, points.trial, state.best, state.num_evals, setup.settings
    )

    def restarted(search: Any) -> Any:
        fresh = setup.method.init(order.x, setup.settings._replace(origin=None))
        return fresh._replace(num_steps=search.num_steps, event=fresh.event + int(Event.RESTARTED))

    return state._replace(search=when(order.is_given, restarted, state.search), best=order.best, lookout=lookout)


def with_history(setup: Setup, before: State, told: State) -> State:
    """Give the new state the old one's history, with a new row after the first value and after each step."""
    if before.history is None:
        return told
    is_new_row = (told.num_steps > before.num_steps) | (before.num_evals == 0)
    row = xp.where(is_new_row, told.num_steps, setup.history)
    entry = History(told.answer.x, told.answer.value, told.num_evals)
    return told._replace(history=jax.tree.map(lambda rows, new: xp.with_rows(rows, row, new), before.history, entry))


def last_row(state: State) -> Trace:
    """Return the method's last event, or what ended the run in spite of the method."""
    event, *numbers = state.search.row
    for status, cause in (
        (Status.MAX_EVALS, Event.BUDGET),
        (Status.UNBOUNDED, Event.ESCAPED),
        (Status.DIVERGED, Event.LEVELLED_OFF),
    ):
        event = xp.where(state.status == int(status), int(cause), event)
    return Trace(event, state.num_evals, *numbers)


def status_of(setup: Setup, state: State) -> Array:
    """Return the method's status, held to the budget. A run that has ended keeps its own."""
    is_spent = (state.num_evals >= setup.settings.max_evals) | (state.num_steps >= setup.settings.max_steps)
    status = state.lookout.status(state.search, setup.settings)
    status = xp.where(is_spent & (status == int(Status.RUNNING)), int(Status.MAX_EVALS), status)
    is_endless = state.best.value == -xp.inf
    is_endless &= True if setup.settings.constraints is None else state.best.violation == 0
    status = xp.where(is_endless, int(Status.UNBOUNDED), status)
    return xp.where(state.is_running, status, state.status)
