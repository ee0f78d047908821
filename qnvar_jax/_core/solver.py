"""The state machine as users drive it: rounds of "which points next" and "here are their values"."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._core import halves, report, rounds
from qnvar_jax._core.method import Point, Request, unknown_point
from qnvar_jax._core.present import present
from qnvar_jax._core.result import Result
from qnvar_jax._core.runaway.lookout import Lookout
from qnvar_jax._core.state import State, Summary
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.grid import NOT_COMPILED
from qnvar_jax._inputs.objective import Call, Objective
from qnvar_jax._inputs.outputs import Shapes
from qnvar_jax._inputs.parameters import searched_start
from qnvar_jax._inputs.settings import Goal, Origin
from qnvar_jax._math.arrays import namespace
from qnvar_jax._math.box import Box


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver(halves.Setup):
    """A method and its options, as pure functions of a `State`. Build one with `make_solver`.

    A solver is a pytree, so it can be an argument of a jitted function. Drive it with `step` if JAX can trace
    the objective, and with `ask` and `tell` if it cannot. A finished state passes through all three unchanged.
    """

    def init(self, x0: Any) -> State:
        """Return the state before any evaluation. A start outside the box is moved inside."""
        return self.init_flat(searched_start(self.chart, self.chart.flatten(x0)))

    def init_flat(self, x0: Array) -> State:
        """Like `init`, from the flat variables that are searched."""
        if self.chart.grid is not None:
            raise TypeError(NOT_COMPILED)
        if self.shapes is None:
            raise ValueError(
                "The state holds any residuals and the values of any constraints, so it needs their shapes. Give an "
                "example of the first as residuals_like, and a list with one of each of the others as constraints_like."
            )
        return halves.first_state(self, jnp.asarray(x0))

    def restart(self, state: State, x: Any) -> State:
        """Go on from ``x`` after the objective or the point has changed: keep the curvature, forget every value."""
        x, status = halves.admit(self, jnp.asarray(searched_start(self.chart, self.chart.flatten(x))))
        search = self.method.restart(state.search, x, self.settings)
        x, status = halves.admitted(self, search, x, status)
        restarted = state._replace(
            search=search,
            best=unknown_point(x, jnp.nan, self.settings),
            status=status,
            lookout=Lookout.begin(x, self.settings),
        )
        return restarted._replace(status=halves.status_of(self, restarted))

    def step(self, state: State, fun: Callable[..., Any], args: Any = (), key: Array | None = None) -> State:
        """Run one round: a trial point if the method wants one, then its probes in one ``vmap`` if it wants them."""
        objective = bind(self, fun, args).trace(self.layout, state.best.x, key)
        return with_shapes(self, objective.program.shapes).run_round(state, objective, key)

    def run_round(self, state: State, objective: Objective, key: Array | None = None) -> State:
        """Like `step`, with the objective already traced."""
        return _run_round(self, state, objective, key)

    def ask(self, state: State) -> Request:
        """Return the flat points to evaluate next. While the run lasts, at least one of them is wanted."""
        request = _ask(self, state)
        return request._replace(points=self.chart.decode(request.points))

    def tell(self, state: State, values: Array) -> State:
        """Take a value for each row of `ask`, and return the next state.

        With a loss or constraints, each is a flat vector: the value or the residuals, then any that are not linear.
        """
        values = jnp.asarray(values).astype(self.layout.dtype)
        if self.chart.sign < 0:
            values = -values if values.ndim == 1 else values.at[:, 0].multiply(-1)
        return _tell(self, state, values)

    def stop(self, state: State, condition: Array | bool = True) -> State:
        """End a running state with status ``STOPPED`` if ``condition`` holds."""
        return state._replace(status=jnp.where(state.is_running & condition, int(Status.STOPPED), state.status))

    def answer(self, state: State) -> Point:
        """Return the flat point and the value that `result` reports."""
        answer = state.answer
        return answer._replace(x=self.chart.decode(answer.x), value=self.chart.sign * answer.value)

    def result(self, state: State) -> Result:
        """Return the outcome so far, in the user's structure."""
        return self.report(self.summarize(state))

    def summarize(self, state: State) -> Summary:
        """Return the part of a state that `report` needs."""
        return report.summarize(self, state)

    def report(self, summary: Summary) -> Result:
        """Restate a summary in the user's structure and coordinates."""
        return present(self.chart, searched_result(self, summary))


def bind(solver: Solver, fun: Callable[..., Any], args: Any) -> Call:
    """Return the call that makes one evaluation."""
    return Call.of(fun, args, solver.reader, solver.functions, solver.chart)


def with_shapes(solver: Solver, shapes: Shapes) -> Solver:
    """Tell a solver the shapes of the outputs, which must agree with any that it has. It needs no functions now."""
    if solver.shapes not in (None, shapes):
        raise ValueError(
            f"The outputs must be like residuals_like and constraints_like, {solver.shapes}, but are {shapes}."
        )
    loss, constraints = solver.settings.loss, solver.settings.constraints
    if solver.shapes is None and constraints is not None:
        constraints = constraints.shaped(shapes.constraints or (), shapes.num_objective, solver.layout.dtype)
    loss = loss and dataclasses.replace(loss, layout=shapes.residuals)
    return dataclasses.replace(
        solver, settings=solver.settings._replace(loss=loss, constraints=constraints), called=None
    )


def box_of(solver: Solver) -> Box:
    """Return the bounds, which are infinite if none were given."""
    endless: Any = np.full(solver.layout.size, np.inf, solver.layout.dtype)
    return solver.settings.box or Box(-endless, endless)


def holding(solver: Solver, x: Any, is_held: Any) -> Solver:
    """Return the solver in which some variables are held at their values in x, by a box that leaves them no room."""
    xp = namespace((x, is_held, solver.settings.box))
    box = Box(*(xp.where(is_held, x, side) for side in box_of(solver)))
    return dataclasses.replace(solver, settings=solver.settings._replace(box=box))


def confirming(solver: Solver, end: Array, size: Array, origin: Origin, max_evals: Any) -> Solver:
    """Return the solver that confirms the ``end`` of an unconfirmed run, which measured these sizes."""
    xp, settings = namespace((solver.settings, end, size)), solver.settings
    scale = xp.where(size > xp.abs(end), size, np.nan if settings.scale is None else settings.scale)
    settings = settings._replace(goal=Goal.CONFIRMED, origin=origin, scale=scale, max_evals=max_evals)
    return dataclasses.replace(solver, settings=settings)


@jax.jit
def _run_round(solver: Solver, state: State, objective: Objective, key: Array | None) -> State:
    call = rounds.by_platform(solver, rounds.run_round, lambda _, state, *__: state, objective)
    return call(solver, state, objective, key)


@jax.jit
def _ask(solver: Solver, state: State) -> Request:
    def like(solver: Solver, state: State) -> Request:
        return halves.padded(solver, state.best.x, state.is_running)

    return rounds.by_platform(solver, rounds.ask, like)(solver, state)


@jax.jit
def _tell(solver: Solver, state: State, values: Array) -> State:
    return rounds.by_platform(solver, rounds.tell, lambda _, state, *__: state)(
        solver, state, _ask(solver, state), values
    )


@jax.jit
def searched_result(solver: Solver, summary: Summary) -> Result:
    """Return the result of a summary, in the searched variables."""
    return rounds.by_platform(solver, report.report, report.report)(solver, summary).result
