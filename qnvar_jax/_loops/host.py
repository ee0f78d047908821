"""The compiled pieces of a run whose loop is on the host. Only the evaluation depends on the objective."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import rounds
from qnvar_jax._core.evaluation import evaluate
from qnvar_jax._core.method import Request
from qnvar_jax._core.packing import packed, unpacked
from qnvar_jax._core.points import as_points, best_of, better
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._inputs.objective import Objective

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


result_of = jax.jit(Solver.result)
