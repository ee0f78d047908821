"""Rounds made of halves, for use inside `by_platform`: through ask and tell, or with a JAX objective."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import kernel
from qnvar_jax._core.evaluation import evaluate
from qnvar_jax._core.halves import (
    Setup,
    Source,
    first_state,
    next_request,
    padded,
    record,
    serve,
    serve_filled,
    with_history,
)
from qnvar_jax._core.method import Request
from qnvar_jax._core.packing import is_packed, packed, unpacked
from qnvar_jax._core.platform import ByPlatform
from qnvar_jax._core.state import State
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.branching import is_in_kernel, is_straight, when


def by_platform(
    setup: Setup, function: Callable[..., Any], like: Callable[..., Any], objective: Objective | None = None
) -> ByPlatform:
    """Have a function that runs this solver traced in the form that suits its platform."""
    effects = frozenset(() if objective is None else objective.program.jaxpr.effects)
    return ByPlatform(function, like, setup.branchless, effects)


def is_small(setup: Setup) -> bool:
    """Return whether the solver's own work fits a CPU kernel. Asking for chunks of probes or a trace rules that out."""
    size, loss = setup.layout.size, setup.settings.loss
    outputs = setup.num_outputs * (2 if loss is not None and loss.name == "max" else 1)
    if (constraints := setup.settings.constraints) is not None:
        outputs += sum(rows or 0 for rows in constraints.rows)
    largest = (size + 2) * (outputs + 3 * size + 2) if outputs else size**2
    has_plain_state = setup.method.is_plain and largest <= kernel.MAX_ELEMENTS
    return kernel.is_available() and has_plain_state and setup.chunk_size is None and setup.trace == 0


def evaluating(setup: Setup, objective: Objective, key: Array | None) -> Source:
    """Return the source that calls a JAX objective."""
    return lambda request, state: evaluate(objective, request, key, state.num_evals, setup.chunk_size)


def first_in_lane(setup: Setup, x0: Array) -> State:
    """Return the first state, packed if it is to pass between kernels."""
    if not is_small(setup) or setup.history:
        return first_state(setup, x0)

    def begin(setup: Setup, x0: Array) -> State:  # It wants no point, so that only one kernel needs to ask.
        return packed(first_state(setup, x0), padded(setup, x0, scalar_like(x0, False, bool)))

    return kernel.as_one_kernel(begin)(setup, x0)


def advance(setup: Setup, state: State, objective: Objective, key: Array | None) -> State:
    """Serve the trial point and then the probes, if they are wanted. Between CPU kernels, only whichever is next."""
    if is_packed(state):
        request = state.search.request._replace(wanted=state.search.request.wanted & state.is_running)
        values = evaluate(objective, request, key, state.num_evals, None)
        return kernel.as_one_kernel(_exchange)(setup, state, request, values)
    if is_small(setup):
        request = ask(setup, state)
        return tell(setup, state, request, evaluate(objective, request, key, state.num_evals, None, may_be_single=True))
    told, source = state._replace(history=None), evaluating(setup, objective, key)
    told = when(told.wants(is_probing=False), functools.partial(serve, False, setup, source), told)
    if is_straight():  # Then every place is evaluated, wanted or not.
        told = serve_filled(setup, source, told)
    else:
        told = when(told.wants(is_probing=True), functools.partial(serve, True, setup, source), told)
    return with_history(setup, state, told)


def run_round(setup: Setup, state: State, objective: Objective, key: Array | None) -> State:
    """Serve the trial point and then the probes, if they are wanted, on any path."""

    def serve_half(state: State, is_probing: Array) -> tuple[State, None]:
        return when(state.wants(is_probing), lambda state: advance(setup, state, objective, key), state), None

    if is_small(setup):
        return jax.lax.scan(serve_half, state, jnp.array([False, True]))[0]
    return advance(setup, state, objective, key)


def ask(setup: Setup, state: State) -> Request:
    """Return the probes, or the trial point padded to as many rows."""
    return _in_kernel(setup, next_request)(setup, state._replace(history=None))


def tell(setup: Setup, state: State, request: Request, values: Array) -> State:
    """Record the values for the rows of `ask`."""
    return with_history(setup, state, _in_kernel(setup, _tell)(setup, state._replace(history=None), request, values))


def _in_kernel(setup: Setup, function: Callable[..., Any]) -> Callable[..., Any]:
    return kernel.as_one_kernel(function) if is_small(setup) else function


def _exchange(setup: Setup, state: State, request: Request, values: Array) -> State:
    told = record(None, setup, unpacked(state), request, values)
    return packed(told, next_request(setup, told))


def _tell(setup: Setup, state: State, request: Request, values: Array) -> State:
    if is_in_kernel():
        return record(None, setup, state, request, values)
    first = jax.tree.map(lambda rows: rows[:1], (request, values))
    told = when(state.wants(is_probing=False), lambda state: record(False, setup, state, *first), state)
    return when(state.wants(is_probing=True), lambda state: record(True, setup, state, request, values), told)
