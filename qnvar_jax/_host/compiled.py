"""The compiled pieces of a run whose loop is on the host. Only the evaluation depends on the objective."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import rounds
from qnvar_jax._core.evaluation import evaluate
from qnvar_jax._core.halves import last_row, request_for, status_of
from qnvar_jax._core.method import Primer, Request
from qnvar_jax._core.packing import packed, packed_like, unpacked
from qnvar_jax._core.points import as_points, best_of, better
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, searched_result
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event, Trace, append_row
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._methods.descent.method import Descent

MOST_PACKED = 100  # Variables. With more, copying the state costs more than passing its leaves.


@jax.jit
def begin(solver: Solver, x0: Array) -> tuple[State, Request]:
    """Return the first state, and what it asks for: the start."""
    state = solver.init_flat(x0)
    is_light = solver.layout.size <= MOST_PACKED
    return packed(state) if is_light else state, rounds.padded(solver, state.best.x, state.is_running)


@jax.jit
def exchange(solver: Solver, state: State, request: Request, values: Array) -> tuple[State, Request]:
    """Tell the values, and ask again."""

    def tell_and_ask(solver: Solver, state: State, request: Request, values: Array) -> tuple[State, Request]:
        state = rounds.tell(solver, state, request, values)
        return state, rounds.ask(solver, state)

    return rounds.by_platform(solver, tell_and_ask, lambda _, *told: told[:2])(solver, state, request, values)


@jax.jit
def values_of(solver: Solver, objective: Objective, request: Request, key: Array | None, num_evals: Array) -> Array:
    """Evaluate a request."""
    chunk_size = solver.chunk_size

    def values(objective: Objective, request: Request, key: Array | None, num_evals: Array) -> Array:
        return evaluate(objective, request, key, num_evals, chunk_size, may_be_single=True)

    def like(objective: Objective, request: Request, *_: Any) -> Array:
        return jnp.zeros((len(request.points), *objective.program.shapes.flat), request.points.dtype)

    call = rounds.by_platform(solver, values, like, objective)
    return call(objective, request, key, num_evals)


@jax.jit
def with_some(solver: Solver, state: State, request: Request, values: Array) -> State:
    """Count some of a round's values and keep the best, without telling the method."""
    rows = as_points(*request, values, unpacked(state).search, solver.settings)
    num_evals = state.num_evals + jnp.sum(request.wanted, dtype=jnp.int32)
    return state._replace(best=better(best_of(rows), state.best), num_evals=num_evals)


@jax.jit
def primed(solver: Solver, before: State, best: Any, num_evals: Array, primer: Primer) -> tuple[State, Request]:
    """Return the state in which the descent would take over from a stage, and what it would ask for."""
    assert isinstance(solver.method, Descent)
    state = before._replace(search=solver.method.primed(primer, solver.settings), best=best, num_evals=num_evals)
    state = rounds.with_history(solver, before, state._replace(status=status_of(solver, state)))
    if state.trace is not None:
        event = jnp.where(primer.num_steps > before.num_steps, int(Event.OPENING), jnp.zeros_like(num_evals))
        state = state._replace(
            trace=append_row(state.trace, Trace(event, num_evals, best.value, *[0 * primer.span] * 2))
        )
    return packed_like(state, before), rounds.padded(
        solver, request_for(False, solver, state).points[0], state.is_running
    )


@jax.jit
def spent(state: State) -> State:
    """End a run whose budget has run out."""
    ended = state._replace(status=jnp.where(state.is_running, int(Status.MAX_EVALS), state.status))
    return ended if ended.trace is None else ended._replace(trace=append_row(ended.trace, last_row(unpacked(ended))))


@jax.jit
def outlook(state: State) -> tuple[Array, Array]:
    """Return the value at the base of a descent, and the fall that its slope promises at the next point."""
    return unpacked(state).search.outlook


@jax.jit
def is_calibrated(state: State) -> Array:
    """Return whether a descent has measured its scales."""
    return unpacked(state).search.is_calibrated


@jax.jit
def estimate(state: State) -> Array:
    """Return the method's best guess at the minimiser."""
    return unpacked(state).search.estimate.x


@jax.jit
def result_of(solver: Solver, state: State) -> Result:
    """Return the outcome so far, in the searched variables."""
    return searched_result(solver, solver.summarize(state))
