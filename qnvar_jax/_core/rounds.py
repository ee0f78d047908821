"""Half a round: ask the method for its trial point or its probes, get their values, and record them."""

import dataclasses
import functools
from collections.abc import Callable

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import kernel
from qnvar_jax._core.evaluation import evaluate
from qnvar_jax._core.method import Method, Point, Request
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event, Trace, append_row
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import is_finite, select, when
from qnvar_jax._math.box import project

Source = Callable[[Request, State], Array]  # Gives a value for each row of a request.


@dataclasses.dataclass(frozen=True)
class Setup:
    """What stays fixed during a run: the fields of a `Solver`."""

    settings: Settings
    method: Method = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})
    chunk_size: int | None = dataclasses.field(metadata={"static": True})
    trace: int = dataclasses.field(default=0, metadata={"static": True})


def is_small(setup: Setup) -> bool:
    """Return whether the solver's own work fits a CPU kernel. Asking for chunks of probes or a trace rules that out."""
    has_plain_state = setup.method.is_plain and setup.layout.size**2 <= kernel.MAX_ELEMENTS
    return kernel.is_available() and has_plain_state and setup.chunk_size is None and setup.trace == 0


def whole_state_fits_kernel(setup: Setup) -> bool:
    """Return whether whole rounds fit a CPU kernel. Unlike their halves, they write the history, which does not."""
    return is_small(setup) and setup.history == 0


def evaluating(setup: Setup, objective: Objective, key: Array | None) -> Source:
    """Return the source that calls a JAX objective."""
    return lambda request, state: evaluate(objective, setup.layout, request, key, state.num_evals, setup.chunk_size)


def serve(is_probing: bool, setup: Setup, source: Source, state: State) -> State:
    """Run half a round, on the probes or the trial point, which the state must want. It keeps no history."""
    request = request_for(is_probing, setup, state)
    return _record(is_probing, setup, state, request, source(request, state))


def serve_in_kernels(is_probing: bool, setup: Setup, source: Source, state: State) -> State:
    """Like `serve`, with a CPU kernel on each side of the source. A state that wants nothing stays as it is."""

    def record_if_wanted(setup: Setup, state: State, request: Request, values: Array) -> State:
        return when(state.wants(is_probing), lambda state: _record(is_probing, setup, state, request, values), state)

    request = kernel.as_one_kernel(functools.partial(request_for, is_probing))(setup, state)
    return kernel.as_one_kernel(record_if_wanted)(setup, state, request, source(request, state))


def request_for(is_probing: bool, setup: Setup, state: State) -> Request:
    """Hold the method's wishes to the box and the budget, and pad with the best point."""
    if is_probing:
        points, wanted = setup.method.probes(state.search, setup.settings)
    else:
        points, wanted = setup.method.trial(state.search, setup.settings)[None, :], jnp.ones(1, bool)
    points = project(points, setup.settings.box)
    is_affordable = jnp.cumsum(wanted, dtype=jnp.int32) <= setup.settings.max_evals - state.num_evals
    wanted = wanted & is_affordable & state.wants(is_probing)
    return Request(jnp.where(wanted[:, None] & is_finite(points), points, state.best.x[None, :]), wanted)


def _record(is_probing: bool, setup: Setup, state: State, request: Request, values: Array) -> State:
    """Count the values, keep the lowest, and pass them to the method with NaN read as +inf."""
    values = jnp.where(request.wanted, values, jnp.nan)
    ranked = jnp.where(jnp.isnan(values), jnp.inf, values)
    lowest = jnp.argmin(ranked)
    is_better = (values[lowest] < state.best.value) | (jnp.isnan(state.best.value) & ~jnp.isnan(values[lowest]))
    best = select(is_better, Point(request.points[lowest], values[lowest]), state.best)
    if is_probing:
        search = setup.method.tell_probes(state.search, ranked, best, setup.settings)
    else:
        search = setup.method.tell_trial(state.search, Point(request.points[0], ranked[0]), best, setup.settings)
    num_evals = state.num_evals + jnp.sum(request.wanted, dtype=jnp.int32)
    told = state._replace(search=search, best=best, num_evals=num_evals)
    told = told._replace(status=status_of(setup, told))
    return told if told.trace is None else told._replace(trace=append_row(told.trace, _row(told)))


def _row(state: State) -> Trace:
    """Return the method's last event, or what ended the run in spite of the method."""
    event, *numbers = state.search.row
    for status, cause in ((Status.MAX_EVALS, Event.BUDGET), (Status.UNBOUNDED, Event.ESCAPED)):
        event = jnp.where(state.status == int(status), int(cause), event)
    return Trace(event, state.num_evals, *numbers)


def status_of(setup: Setup, state: State) -> Array:
    """Return the method's status, held to the budget. A run that has ended keeps its own."""
    is_spent = (state.num_evals >= setup.settings.max_evals) | (state.num_steps >= setup.settings.max_steps)
    status = state.search.status
    status = jnp.where(is_spent & (status == int(Status.RUNNING)), int(Status.MAX_EVALS), status)
    status = jnp.where(state.best.value == -jnp.inf, int(Status.UNBOUNDED), status)
    return jnp.where(state.is_running, status, state.status)
