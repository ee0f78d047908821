"""From the state of a run to its result."""

import dataclasses

import numpy as np
from jax import Array

from qnvar_jax._core.halves import Setup, first_state
from qnvar_jax._core.method import FitPoint, Mean
from qnvar_jax._core.names import constraint_names
from qnvar_jax._core.packing import unpacked
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.state import Outcome, State, Summary
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Event
from qnvar_jax._math.arrays import select
from qnvar_jax._math.box import Box, active_bounds
from qnvar_jax._math.covariance import unit_covariance
from qnvar_jax._math.library import Jitted, xp
from qnvar_jax._math.products import matmul
from qnvar_jax._math.region import Region, excess, with_bounds


def summarize(setup: Setup, state: State) -> Summary:
    """Return the part of a state that `report` needs."""
    state = unpacked(state)
    point, history = state.answer, state.history
    if history is not None:
        is_past = xp.arange(setup.history, dtype=xp.int32) < xp.minimum(state.num_steps + 1, setup.history - 1)
        history = History(
            x=setup.layout.unflatten(xp.where(is_past[:, None], history.x, point.x[None, :])),
            fun=xp.where(is_past, history.fun, point.value),
            num_evals=xp.where(is_past, history.num_evals, state.num_evals),
        )
    model, origin = state.search.estimated_model
    is_free, is_random = setup.settings.constraints is None, state.search.is_random
    is_estimate = is_random & xp.all(point.x == state.search.estimate.x)
    return Summary(
        answer=point,
        model=model,
        origin=origin,
        is_smooth=(state.search.event == int(Event.PARABOLA)) | setup.settings.is_smooth_fit,
        came_from=state.origin,
        precision=state.search.precision,
        secants=None if setup.settings.loss is None else state.search.secants,
        status=state.status,
        num_evals=state.num_evals,
        num_steps=state.num_steps,
        history=history,
        trace=state.trace,
        multipliers=None if is_free else state.search.multipliers,
        runaway=state.lookout.runaway,
        is_random=is_random,
        noise=xp.where(is_random, state.search.error, 0),
        mean=select(is_estimate, state.search.mean, Mean(point.value, xp.where(is_random, state.search.error, 0))),
        allowance=None if is_free else state.search.allowance,
    )


def report(setup: Setup, summary: Summary) -> Outcome:
    """Restate a summary in the user's structure and coordinates."""
    answer = summary.answer
    gradient, inverse_hessian = setup.method.derivatives(summary.model, answer.x - summary.origin)
    result = Result(
        x=setup.layout.unflatten(answer.x),
        fun=answer.value,
        status=summary.status,
        num_evals=summary.num_evals,
        num_steps=summary.num_steps,
        grad=setup.layout.unflatten(gradient),
        hess_inv=inverse_hessian,
        active_bounds=setup.layout.unflatten(active_bounds(answer.x, setup.settings.box)),
        history=summary.history,
        trace=summary.trace,
        runaway=setup.layout.unflatten(_runaway(summary)),
        scale=setup.layout.unflatten(_scale(summary)),
        is_random=summary.is_random,
        noise=summary.noise,
        fun_mean=summary.mean.value,
        fun_stderr=summary.mean.stderr,
    )
    result = result if setup.settings.loss is None else _with_fit(setup, summary, result)
    result = result if setup.settings.constraints is None else _with_constraints(setup, summary, result)
    return Outcome(result, summary.precision, summary.came_from)


def _scale(summary: Summary) -> Array:
    """Return how far each variable mattered or moved; in a smooth bowl, at most its width at the start's height."""
    answer, start, precision = summary.answer, summary.came_from, summary.precision
    scale = xp.maximum(precision.size, xp.abs(answer.x - start.x))
    width = precision.extent * xp.sqrt(2 * xp.abs(start.value - answer.value) + 1e6 * precision.error)
    return xp.where(summary.is_smooth & (width < scale), width, scale)


def _runaway(summary: Summary) -> Array:
    """Return the sign in which each variable runs off. Until the run has diverged, the lookout only suspects."""
    return xp.where(summary.status == int(Status.DIVERGED), summary.runaway, 0)


def _with_constraints(setup: Setup, summary: Summary, result: Result) -> Result:
    """Add the violation, the slack and the multipliers, in the order in which the constraints were given."""
    constraints, answer = setup.settings.constraints, summary.answer
    assert constraints is not None and summary.multipliers is not None
    region, places = with_bounds(constraints.linear, None, answer.x), constraints.places(answer.x.size)
    order = np.concatenate(places)
    beyond = excess(answer.outputs, *constraints.limits), excess(matmul(region.matrix, answer.x), *region[1:])
    beyond = xp.where(summary.num_evals > 0, beyond[0], 0), beyond[1]
    # A last violation of 0 is the worst only if there are no entries.
    violations = xp.pad(xp.concatenate(beyond)[order], (0, 1))
    entries = [(index, entry) for index, each in enumerate(places) for entry in range(each.size)]
    is_unseen = xp.pad(region.lower == region.upper, (answer.outputs.size, 0))  # No probe leaves a linear equality.
    worst = xp.argmax(violations)
    return dataclasses.replace(
        result,
        violation=violations[worst],
        feasible=answer.violation == 0,
        worst_constraint=xp.asarray(np.array([*entries, (-1, -1)], np.int32))[worst],
        multipliers=xp.where(is_unseen, xp.nan, 0 - summary.multipliers)[order],
        slack=_slack(summary, constraints.limits, region)[order],
        constraint_names=constraint_names(constraints, constraints.layouts or ()),
    )


def _slack(summary: Summary, limits: Box, region: Region) -> Array:
    """Return how far each output and each row of the region lies inside its nearer limit, or 0 if it is active."""
    answer, allowance = summary.answer, summary.allowance
    values = xp.concatenate([answer.outputs, matmul(region.matrix, answer.x)])
    lower, upper = (xp.concatenate(sides) for sides in zip(limits, region[1:], strict=True))
    slack = xp.minimum(
        xp.where(lower == -xp.inf, xp.inf, values - lower), xp.where(upper == xp.inf, xp.inf, upper - values)
    )
    is_within = xp.abs(slack) <= xp.concatenate([allowance, region.rounding(xp.abs(answer.x))])
    has_ended = (summary.status == int(Status.CONVERGED)) | (summary.status == int(Status.SETTLED))
    is_holding = has_ended & (xp.abs(summary.multipliers) > 0)
    return xp.where(is_within | is_holding | ((answer.violation == 0) & (slack < 0)), 0, slack)


def _with_fit(setup: Setup, summary: Summary, result: Result) -> Result:
    """Add the residuals and the covariance. As in SciPy, a robust loss weighs each residual by its curvature there."""
    loss, answer, secants = setup.settings.loss, summary.answer, summary.secants
    assert loss is not None and secants is not None
    residuals = answer.residuals if isinstance(answer, FitPoint) else answer.outputs[: loss.layout.size]
    covariance = xp.full_like(secants.moves, xp.nan)
    if loss.is_smooth:
        changes = secants.changes[:, : residuals.size] * xp.sqrt(xp.maximum(loss.weights(residuals)[1], 0))[None, :]
        is_held = active_bounds(answer.x, setup.settings.box) != 0
        is_held |= False if setup.settings.constraints is None else xp.all(secants.moves == 0, axis=0)
        covariance, rank = unit_covariance(secants.moves, changes, secants.error, is_held)
        result, freedom = dataclasses.replace(result, rank=rank.astype(xp.int32)), residuals.size - rank
        scaled = xp.where(freedom > 0, covariance * (answer.value / freedom), xp.inf)
        covariance = xp.where(xp.isfinite(covariance) & ~loss.absolute_sigma, scaled, covariance)
    runs_off = _runaway(summary) != 0
    covariance = xp.where(runs_off[:, None] | runs_off[None, :], xp.inf, covariance)
    stderr = setup.layout.unflatten(xp.sqrt(xp.diagonal(covariance)))
    result = dataclasses.replace(result, num_residuals=xp.full_like(summary.num_evals, residuals.size))
    return dataclasses.replace(result, residuals=loss.layout.unflatten(residuals), covariance=covariance, stderr=stderr)


def conclude(setup: Setup, state: State) -> Outcome:
    """Return the outcome so far."""
    return report(setup, summarize(setup, state))


@Jitted
def blank_outcome(setup: Setup, x0: Array) -> Outcome:
    """Return the outcome of a run that has not begun."""
    return conclude(setup, first_state(setup, x0))
