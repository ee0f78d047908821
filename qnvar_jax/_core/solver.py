"""The state machine: rounds of "which points next" and "here are their values"."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import kernel
from qnvar_jax._core.evaluation import evaluate
from qnvar_jax._core.method import Method, Point, Request
from qnvar_jax._core.result import History, Result
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import is_finite, scalar_like, select, when, when_any_lane
from qnvar_jax._math.box import active_bounds, project
from qnvar_jax._math.model import Model


class State(NamedTuple):
    """Everything that a run carries: a pytree of arrays whose shapes and dtypes never change."""

    search: Any
    best: Point
    num_evals: Array
    status: Array
    history: History | None

    @property
    def is_running(self) -> Array:
        """Whether the run wants more values."""
        return self.status == int(Status.RUNNING)

    @property
    def num_steps(self) -> Array:
        """The number of finished iterations."""
        return self.search.num_steps

    def wants(self, is_probing: bool) -> Array:
        """Return whether the run now wants its probes, or else its trial point."""
        return self.is_running & (self.search.is_probing == is_probing)


class Summary(NamedTuple):
    """What is worth keeping of a finished run."""

    answer: Point
    model: Model
    status: Array
    num_evals: Array
    num_steps: Array
    history: History | None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver:
    """A method and its options, as pure functions of a `State`. Build one with `make_solver`.

    A solver is a pytree, so it can be an argument of a jitted function. Drive it with `step` if JAX can trace
    the objective, and with `ask` and `tell` if it cannot. A finished state passes through all three unchanged.
    """

    settings: Settings
    method: Method = dataclasses.field(metadata={"static": True})
    layout: Layout = dataclasses.field(metadata={"static": True})
    history: int = dataclasses.field(metadata={"static": True})
    chunk_size: int | None = dataclasses.field(metadata={"static": True})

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
        return State(self.method.init(x, self.settings), best, count, status, history)

    def restart(self, state: State, x: Any) -> State:
        """Go on from ``x`` after the objective or the point has changed: keep the curvature, forget every value."""
        x, status = self._admit(jnp.asarray(self.layout.flatten(x)))
        search = self.method.restart(state.search, x, self.settings)
        restarted = state._replace(search=search, best=Point(x, scalar_like(x, jnp.nan)), status=status)
        return restarted._replace(status=_status(self, restarted))

    def step(self, state: State, fun: Callable[..., Any], args: Any = (), key: Array | None = None) -> State:
        """Run one round: a trial point if the method wants one, then its probes in one ``vmap`` if it wants them."""
        return self.run_round(state, Objective.of(fun, args), key)

    def run_round(self, state: State, objective: Objective, key: Array | None = None) -> State:
        """Like `step`, with the objective already bound to its arguments."""
        branch, serve_half = (when_any_lane, _serve_in_kernels) if is_small(self) else (when, serve)
        told = state._replace(history=None)
        for is_probing in (False, True):
            told = branch(told.wants(is_probing), functools.partial(serve_half, is_probing, self, objective, key), told)
        return self._with_history(state, told)

    def ask(self, state: State) -> Request:
        """Return the flat points to evaluate next. While the run lasts, at least one of them is wanted."""
        trial, probes = _request(False, self, state), _request(True, self, state)
        is_first = jnp.arange(probes.wanted.size) == 0
        padded = Request(jnp.broadcast_to(trial.points, probes.points.shape), is_first & trial.wanted)
        return select(state.search.is_probing, probes, padded)

    def tell(self, state: State, values: Array) -> State:
        """Take one value for each row of `ask`, and return the next state."""
        values = jnp.asarray(values).astype(self.layout.dtype)

        def record(is_probing: bool, state: State) -> State:
            request = _request(is_probing, self, state)
            return _record(is_probing, self, state, request, values[: request.wanted.size])

        told = state._replace(history=None)
        for is_probing in (False, True):
            told = when(state.wants(is_probing), functools.partial(record, is_probing), told)
        return self._with_history(state, told)

    def stop(self, state: State, condition: Array | bool = True) -> State:
        """End a running state with status ``STOPPED`` if ``condition`` holds."""
        return state._replace(status=jnp.where(state.is_running & condition, int(Status.STOPPED), state.status))

    def answer(self, state: State) -> Point:
        """Return the flat point and the value that `result` reports."""
        return select(state.search.is_random, state.search.estimate, state.best)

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
        return Summary(answer, state.search.model, state.status, state.num_evals, state.num_steps, history)

    def report(self, summary: Summary) -> Result:
        """Restate a summary in the user's structure and coordinates."""
        gradient, inverse_hessian = self.method.derivatives(summary.model)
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
        )

    def _admit(self, x0: Array) -> tuple[Array, Array]:
        """Move a start into the box, and give the status with which its run begins."""
        box = self.settings.box
        has_room = True if box is None else jnp.all(box.is_valid)
        x = jnp.where(has_room, project(x0, box), x0)
        status = scalar_like(x, int(Status.RUNNING), jnp.int32)
        status = jnp.where(jnp.all(jnp.isfinite(x)), status, int(Status.NONFINITE_START))
        return x, jnp.where(has_room, status, int(Status.INVALID_BOUNDS))

    def _with_history(self, before: State, told: State) -> State:
        """Give the new state the old one's history, with a new row after the first value and after each step."""
        if before.history is None:
            return told
        is_new_row = (told.num_steps > before.num_steps) | (before.num_evals == 0)
        row = jnp.where(is_new_row, told.num_steps, self.history)
        entry = History(*self.answer(told), told.num_evals)
        history = jax.tree.map(lambda rows, new: rows.at[row].set(new, mode="drop"), before.history, entry)
        return told._replace(history=history)


def is_small(solver: Solver) -> bool:
    """Return whether the solver's own work fits a CPU kernel. Asking for chunks of probes rules that out."""
    has_plain_state = solver.method.is_plain and solver.layout.size**2 <= kernel.MAX_ELEMENTS
    return kernel.is_available() and has_plain_state and solver.chunk_size is None


def serve(is_probing: bool, solver: Solver, objective: Objective, key: Array | None, state: State) -> State:
    """Run half a round: evaluate the probes or the trial point, which the state must want. It keeps no history."""
    request = _request(is_probing, solver, state)
    values = evaluate(objective, solver.layout, request, key, state.num_evals, solver.chunk_size)
    return _record(is_probing, solver, state, request, values)


def _serve_in_kernels(is_probing: bool, solver: Solver, objective: Objective, key: Array | None, state: State) -> State:
    """Like `serve`, with a CPU kernel on each side of the objective. A state that wants nothing stays as it is."""
    request = kernel.as_one_kernel(functools.partial(_request, is_probing))(solver, state)
    values = evaluate(objective, solver.layout, request, key, state.num_evals, solver.chunk_size)
    return kernel.as_one_kernel(functools.partial(_record_if_wanted, is_probing))(solver, state, request, values)


def _request(is_probing: bool, solver: Solver, state: State) -> Request:
    """Hold the method's wishes to the box and the budget, and pad with the best point."""
    if is_probing:
        points, wanted = solver.method.probes(state.search, solver.settings)
    else:
        points, wanted = solver.method.trial(state.search, solver.settings)[None, :], jnp.ones(1, bool)
    points = project(points, solver.settings.box)
    is_affordable = jnp.cumsum(wanted, dtype=jnp.int32) <= solver.settings.max_evals - state.num_evals
    wanted = wanted & is_affordable & state.wants(is_probing)
    return Request(jnp.where(wanted[:, None] & is_finite(points), points, state.best.x[None, :]), wanted)


def _record(is_probing: bool, solver: Solver, state: State, request: Request, values: Array) -> State:
    """Count the values, keep the lowest, and pass them to the method with NaN read as +inf."""
    values = jnp.where(request.wanted, values, jnp.nan)
    ranked = jnp.where(jnp.isnan(values), jnp.inf, values)
    lowest = jnp.argmin(ranked)
    is_better = (values[lowest] < state.best.value) | (jnp.isnan(state.best.value) & ~jnp.isnan(values[lowest]))
    best = select(is_better, Point(request.points[lowest], values[lowest]), state.best)
    if is_probing:
        search = solver.method.tell_probes(state.search, ranked, solver.settings)
    else:
        search = solver.method.tell_trial(state.search, Point(request.points[0], ranked[0]), solver.settings)
    num_evals = state.num_evals + jnp.sum(request.wanted, dtype=jnp.int32)
    told = state._replace(search=search, best=best, num_evals=num_evals)
    return told._replace(status=_status(solver, told))


def _record_if_wanted(is_probing: bool, solver: Solver, state: State, request: Request, values: Array) -> State:
    return when(state.wants(is_probing), lambda state: _record(is_probing, solver, state, request, values), state)


def _status(solver: Solver, state: State) -> Array:
    is_spent = (state.num_evals >= solver.settings.max_evals) | (state.num_steps >= solver.settings.max_steps)
    status = state.search.status
    status = jnp.where(is_spent & (status == int(Status.RUNNING)), int(Status.MAX_EVALS), status)
    status = jnp.where(state.best.value == -jnp.inf, int(Status.UNBOUNDED), status)
    return jnp.where(state.is_running, status, state.status)
