"""From the state of a run to its result."""

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.halves import Setup, first_state
from qnvar_jax._core.packing import unpacked
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.state import Outcome, State, Summary
from qnvar_jax._math.box import active_bounds


def summarize(setup: Setup, state: State) -> Summary:
    """Return the part of a state that `report` needs."""
    state = unpacked(state)
    answer, history = state.answer, state.history
    if history is not None:
        is_past = jnp.arange(setup.history, dtype=jnp.int32) < jnp.minimum(state.num_steps + 1, setup.history - 1)
        history = History(
            x=setup.layout.unflatten(jnp.where(is_past[:, None], history.x, answer.x[None, :])),
            fun=jnp.where(is_past, history.fun, answer.value),
            num_evals=jnp.where(is_past, history.num_evals, state.num_evals),
        )
    model, origin = state.search.estimated_model
    counts = state.status, state.num_evals, state.num_steps
    return Summary(answer, model, origin, state.search.precision, *counts, history, state.trace)


def report(setup: Setup, summary: Summary) -> Outcome:
    """Restate a summary in the user's structure and coordinates."""
    gradient, inverse_hessian = setup.method.derivatives(summary.model, summary.answer.x - summary.origin)
    result = Result(
        x=setup.layout.unflatten(summary.answer.x),
        fun=summary.answer.value,
        status=summary.status,
        num_evals=summary.num_evals,
        num_steps=summary.num_steps,
        grad=setup.layout.unflatten(gradient),
        hess_inv=inverse_hessian,
        active_bounds=setup.layout.unflatten(active_bounds(summary.answer.x, setup.settings.box)),
        history=summary.history,
        trace=summary.trace,
    )
    return Outcome(result, summary.precision)


def conclude(setup: Setup, state: State) -> Outcome:
    """Return the outcome so far."""
    return report(setup, summarize(setup, state))


@jax.jit
def blank_outcome(setup: Setup, x0: Array) -> Outcome:
    """Return the outcome of a run that has not begun."""
    return conclude(setup, first_state(setup, x0))
