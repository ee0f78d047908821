"""From the state of a run to its result."""

import dataclasses

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.halves import Setup, first_state
from qnvar_jax._core.method import FitPoint
from qnvar_jax._core.packing import unpacked
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.state import Outcome, State, Summary
from qnvar_jax._math.box import active_bounds
from qnvar_jax._math.covariance import unit_covariance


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
    return Summary(answer, model, origin, state.search.precision, state.search.secants, *counts, history, state.trace)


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
    return Outcome(result if setup.settings.loss is None else _with_fit(setup, summary, result), summary.precision)


def _with_fit(setup: Setup, summary: Summary, result: Result) -> Result:
    """Add the residuals and the covariance. As in SciPy, a robust loss weighs each residual by its curvature there."""
    loss, answer, secants = setup.settings.loss, summary.answer, summary.secants
    assert loss is not None and isinstance(answer, FitPoint) and secants is not None
    covariance = jnp.full_like(secants.moves, jnp.nan)
    if loss.is_smooth:
        changes = secants.changes * jnp.sqrt(jnp.maximum(loss.weights(answer.residuals)[1], 0))[None, :]
        is_held = active_bounds(answer.x, setup.settings.box) != 0
        covariance, rank = unit_covariance(secants.moves, changes, secants.error, is_held)
        freedom = answer.residuals.size - rank
        scaled = jnp.where(freedom > 0, covariance * (answer.value / freedom), jnp.inf)
        covariance = jnp.where(jnp.isfinite(covariance) & ~loss.absolute_sigma, scaled, covariance)
    stderr = setup.layout.unflatten(jnp.sqrt(jnp.diagonal(covariance)))
    return dataclasses.replace(
        result, residuals=loss.layout.unflatten(answer.residuals), covariance=covariance, stderr=stderr
    )


def conclude(setup: Setup, state: State) -> Outcome:
    """Return the outcome so far."""
    return report(setup, summarize(setup, state))


@jax.jit
def blank_outcome(setup: Setup, x0: Array) -> Outcome:
    """Return the outcome of a run that has not begun."""
    return conclude(setup, first_state(setup, x0))
