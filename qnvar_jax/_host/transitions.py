"""From one state of a run on the host to the next. Call these `on_numpy`."""

from typing import Any

import numpy as np

from qnvar_jax._core.halves import last_row, record, request_for, status_of, with_history
from qnvar_jax._core.method import Request, WarmStart
from qnvar_jax._core.points import as_points, best_of, better
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event, Trace, append_row
from qnvar_jax._math.library import xp
from qnvar_jax._methods.descent.method import Descent


def ask(solver: Solver, state: State) -> Request:
    """Return the trial point or the probes, whichever the state wants."""
    return request_for(bool(state.search.is_probing), solver, state)


def wanted_points(request: Request) -> np.ndarray:
    """Return the rows of a request that are not padding."""
    return np.asarray(request.points[request.wanted])


def exchange(solver: Solver, state: State, request: Request, outputs: Any) -> tuple[State, Request]:
    """Tell the outputs for each row of the request, and ask again."""
    told = with_history(solver, state, record(bool(state.search.is_probing), solver, state, request, outputs))
    return told, ask(solver, told)


def with_some(solver: Solver, state: State, request: Request, outputs: Any) -> State:
    """Keep the best of some of a round's points, without telling the method."""
    return state._replace(best=better(best_of(as_points(*request, outputs, state.search, solver.settings)), state.best))


def warm_started(solver: Solver, before: State, best: Any, num_evals: Any, warm_start: WarmStart) -> State:
    """Return the state in which the descent would take over from a stage."""
    assert isinstance(solver.method, Descent)
    start = before.lookout.start._replace(value=xp.where(warm_start.num_steps > 0, warm_start.height, xp.nan))
    state = before._replace(
        search=solver.method.warm_started(warm_start, solver.settings),
        best=best,
        num_evals=num_evals,
        lookout=before.lookout._replace(start=start, milestone=start),
    )
    state = with_history(solver, before, state._replace(status=status_of(solver, state)))
    if state.trace is None or warm_start.num_steps <= before.num_steps:
        return state
    zero = 0 * warm_start.span
    row = Trace(event=xp.int32(Event.OPENING), num_evals=num_evals, fun=best.value, promise=zero, error=zero)
    return state._replace(trace=append_row(state.trace, row))


def ended(state: State, status: Status) -> State:
    """End a run from outside. A trace shows it if the budget was the cause."""
    state = state._replace(status=xp.int32(status))
    return noted(state) if status == Status.MAX_EVALS else state


def noted(state: State) -> State:
    """Add the last event to any trace."""
    return state if state.trace is None else state._replace(trace=append_row(state.trace, last_row(state)))
