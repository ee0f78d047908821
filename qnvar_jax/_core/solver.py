"""The state machine: rounds of "which points next" and "here are their values"."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import rounds
from qnvar_jax._core.method import Point, Request
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.state import State, Summary
from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import empty_trace
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.arrays import is_finite, scalar_like, select, when, when_any_lane
from qnvar_jax._math.box import active_bounds, project


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver(rounds.Setup):
    """A method and its options, as pure functions of a `State`. Build one with `make_solver`.

    A solver is a pytree, so it can be an argument of a jitted function. Drive it with `step` if JAX can trace
    the objective, and with `ask` and `tell` if it cannot. A finished state passes through all three unchanged.
    """

    def init(self, x0: Any) -> State:
        """Return the state before any evaluation. A start outside the box is moved inside."""
        return self.init_flat(self.layout.flatten(x0))

    def init_flat(self, x0: Array) -> State:
        """Like `init`, from the flattened start."""
        x, status = self._admit(jnp.asarray(x0))
        best = Point(x, scalar_like(x, jnp.nan))
        count = scalar_like(x, 0, jnp.int32)
        first_row = History(*best, count) if self.history else None
        history = jax.tree.map(lambda leaf: jnp.repeat(leaf[None], self.history, axis=0), first_row)
        trace = empty_trace(x, self.trace) if self.trace else None
        return State(self.method.init(x, self.settings), best, count, status, history, trace)

    def restart(self, state: State, x: Any) -> State:
        """Go on from ``x`` after the objective or the point has changed: keep the curvature, forget every value."""
        x, status = self._admit(jnp.asarray(self.layout.flatten(x)))
        search = self.method.restart(state.search, x, self.settings)
        restarted = state._replace(search=search, best=Point(x, scalar_like(x, jnp.nan)), status=status)
        return restarted._replace(status=rounds.status_of(self, restarted))

    def step(self, state: State, fun: Callable[..., Any], args: Any = (), key: Array | None = None) -> State:
        """Run one round: a trial point if the method wants one, then its probes in one ``vmap`` if it wants them."""
        return self.run_round(state, Objective.of(fun, args), key)

    def run_round(self, state: State, objective: Objective, key: Array | None = None) -> State:
        """Like `step`, with the objective already bound to its arguments."""
        source = rounds.evaluating(self, objective, key)
        return self._serve_halves(state, source, may_serve_both=True, in_kernels=rounds.is_small(self))

    def ask(self, state: State) -> Request:
        """Return the flat points to evaluate next. While the run lasts, at least one of them is wanted."""
        trial, probes = rounds.request_for(False, self, state), rounds.request_for(True, self, state)
        is_first = jnp.arange(probes.wanted.size) == 0
        padded = Request(jnp.broadcast_to(trial.points, probes.points.shape), is_first & trial.wanted)
        return select(state.search.is_probing, probes, padded)

    def tell(self, state: State, values: Array) -> State:
        """Take one value for each row of `ask`, and return the next state."""
        values = jnp.asarray(values).astype(self.layout.dtype)
        return self._serve_halves(
            state, lambda request, _: values[: request.wanted.size], may_serve_both=False, in_kernels=False
        )

    def stop(self, state: State, condition: Array | bool = True) -> State:
        """End a running state with status ``STOPPED`` if ``condition`` holds."""
        return state._replace(status=jnp.where(state.is_running & condition, int(Status.STOPPED), state.status))

    def answer(self, state: State) -> Point:
        """Return the flat point and the value that `result` reports."""
        estimate = state.search.estimate
        wins_tie = (estimate.value == state.best.value) & is_finite(estimate.value)  # The evidence was gathered there.
        return select(state.search.is_random | wins_tie, estimate, state.best)

    def result(self, state: State) -> Result:
        """Return the outcome so far, in the user's structure."""
        return self.report(self.summarize(state))

    def summarize(self, state: State) -> Summary:
        """Return the part of a state that `report` needs."""
        answer, history = self.answer(state), state.history
        if history is not None:
            is_past = jnp.arange(self.history, dtype=jnp.int32) < jnp.minimum(state.num_steps + 1, self.history - 1)
            history = History(
                x=self.layout.unflatten(jnp.where(is_past[:, None], history.x, answer.x[None, :])),
                fun=jnp.where(is_past, history.fun, answer.value),
                num_evals=jnp.where(is_past, history.num_evals, state.num_evals),
            )
        model, origin = state.search.estimated_model
        return Summary(answer, model, origin, state.status, state.num_evals, state.num_steps, history, state.trace)

    def report(self, summary: Summary) -> Result:
        """Restate a summary in the user's structure and coordinates."""
        gradient, inverse_hessian = self.method.derivatives(summary.model, summary.answer.x - summary.origin)
        return Result(
            x=self.layout.unflatten(summary.answer.x),
            fun=summary.answer.value,
            status=summary.status,
            num_evals=summary.num_evals,
            num_steps=summary.num_steps,
            grad=self.layout.unflatten(gradient),
            hess_inv=inverse_hessian,
            active_bounds=self.layout.unflatten(active_bounds(summary.answer.x, self.settings.box)),
            history=summary.history,
            trace=summary.trace,
        )

    def _admit(self, x0: Array) -> tuple[Array, Array]:
        """Move a start into the box, and give the status with which its run begins."""
        box = self.settings.box
        has_room = True if box is None else jnp.all(box.is_valid)
        x = jnp.where(has_room, project(x0, box), x0)
        status = scalar_like(x, int(Status.RUNNING), jnp.int32)
        status = jnp.where(jnp.all(jnp.isfinite(x)), status, int(Status.NONFINITE_START))
        return x, jnp.where(has_room, status, int(Status.INVALID_BOUNDS))

    def _serve_halves(self, state: State, source: rounds.Source, *, may_serve_both: bool, in_kernels: bool) -> State:
        """Serve the trial point or the probes. With ``may_serve_both``, also the probes that the trial calls for."""
        branch, serve = (when_any_lane, rounds.serve_in_kernels) if in_kernels else (when, rounds.serve)
        told = state._replace(history=None)
        for is_probing in (False, True):
            is_due = (told if may_serve_both else state).wants(is_probing)
            told = branch(is_due, functools.partial(serve, is_probing, self, source), told)
        return self._with_history(state, told)

    def _with_history(self, before: State, told: State) -> State:
        """Give the new state the old one's history, with a new row after the first value and after each step."""
        if before.history is None:
            return told
        is_new_row = (told.num_steps > before.num_steps) | (before.num_evals == 0)
        row = jnp.where(is_new_row, told.num_steps, self.history)
        entry = History(*self.answer(told), told.num_evals)
        history = jax.tree.map(lambda rows, new: rows.at[row].set(new, mode="drop"), before.history, entry)
        return told._replace(history=history)
