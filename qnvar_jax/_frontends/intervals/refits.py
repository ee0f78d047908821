"""Fitting again with some variables held: one fit on the host, or many in one compiled program."""

import dataclasses
import functools
from collections.abc import Callable, Generator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, bind, box_of, holding, with_shapes
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.batch import make_jobs
from qnvar_jax._frontends.options import HOST_OPTIONS, flat_start, solver_for
from qnvar_jax._host import readings, workers
from qnvar_jax._host.lockstep import in_lockstep
from qnvar_jax._host.objective import CompiledObjective
from qnvar_jax._host.prelude import Spending
from qnvar_jax._host.run import Run, finished
from qnvar_jax._host.session import as_numpy
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.objective import trace_at
from qnvar_jax._inputs.outputs import as_arguments
from qnvar_jax._loops.jobs import Jobs
from qnvar_jax._loops.single import solve
from qnvar_jax._math.arrays import is_traced, namespace
from qnvar_jax._math.box import Box

BLOCK = 256  # Refits in one compiled call.
_OF_THE_FIRST_FIT = {*HOST_OPTIONS, "callback", "progress", "history", "trace", "confirm", "compiled", "search"}
_OF_THE_FIRST_FIT |= {"mesh", "block_size", "max_steps", "seed", "integer", "step"}


class Refit(NamedTuple):
    """A run on the data of one fit, in the searched variables. Those that ``is_held`` names keep their start."""

    fit: int
    start: np.ndarray
    is_held: np.ndarray
    scale: np.ndarray
    fatol: float


class Refitted(NamedTuple):
    """Its end and value. The value is NaN if the run failed, and +inf if it found no feasible point."""

    point: np.ndarray
    value: float
    num_evals: int


Task = Generator[Refit, Refitted, Any]  # Asks for refits one after another, and returns what it has found.


class Refitter(NamedTuple):
    """The fits in the searched variables, a row each, and a function that makes any refits of them."""

    solver: Solver
    chart: Chart
    points: np.ndarray
    refit: Callable[[Sequence[Refit]], list[Refitted]]

    @property
    def box(self) -> Box:
        return box_of(self.solver)

    def finish(self, tasks: Sequence[Task]) -> tuple[list[Any], np.ndarray]:
        """Run tasks side by side. Return what each has found, and the evaluations that each fit has cost."""
        together, answers, costs = in_lockstep(tasks), None, np.zeros(len(self.points), int)
        while True:
            try:
                asked = together.send(answers)  # type: ignore[arg-type]
            except StopIteration as end:
                return end.value, costs
            answers = self.refit(asked)
            np.add.at(costs, [each.fit for each in asked], [each.num_evals for each in answers])


def refit_options(result: Result, options: dict[str, Any]) -> dict[str, Any]:
    """Keep those options of a fit that say what its problem is."""
    if not isinstance(result, Result):
        raise TypeError(f"The second argument must be the Result of the fit, but is {type(result).__name__}.")
    if is_traced(result):
        raise TypeError("Intervals cannot be traced. Ask for them outside jit; several data sets run as one batch.")
    if "key" in options or np.any(result.is_random):
        raise ValueError("Intervals need values that repeat. Use the same random numbers in every evaluation.")
    if result.residuals is not None and options.get("loss") is None:
        raise ValueError("This is a fit of residuals. Pass its options again, such as loss='squares'.")
    kept = {name: value for name, value in options.items() if name not in _OF_THE_FIRST_FIT} | {"confirm": False}
    if result.is_on_grid:  # Intervals take the whole variables as fixed. Those are the ones that have no slope.
        is_held = np.isnan(result._flat(result.grad)).reshape(-1, len(result._names()))[0]
        kept["fixed"] = Layout.of(result.grad, batch_dims=np.ndim(result.status)).unflatten(is_held)
    return kept


def on_host(
    fun: Callable[..., Any], x: Any, args: Any, options: dict[str, Any], catch: Any, may_trace: bool
) -> Refitter:
    """Prepare refits of a single fit, with the solver on NumPy. The objective is compiled if JAX can trace it."""
    solver = solver_for(x, **options)
    point = np.asarray(flat_start(solver, x))
    solver, evaluate = (may_trace and _traced(solver, fun, args, point)) or _called(solver, fun, args, point, catch)
    solver = as_numpy(jax.device_get(solver))

    def refit(each: Refit) -> Refitted:
        state = finished(
            Run(_holding(solver, *each[1:]), each.start, Spending(None, False, False), [], 0), evaluate
        ).state
        return Refitted(state.best.x, float(_value(state.best, state.status, np)), int(state.num_evals))

    return Refitter(
        solver=solver, chart=solver.chart, points=point[None], refit=lambda refits: list(map(refit, refits))
    )


def compiled(fun: Callable[..., Any], x: Any, args: Any, args_axes: Any, options: dict[str, Any]) -> Refitter:
    """Prepare refits of a batch. What is held is told by the box, so that all refits share one program."""
    jobs, chart, _ = make_jobs(fun, x, args, args_axes, None, None, options)
    on_device = jax.device_put(jobs)

    def refit(refits: Sequence[Refit]) -> list[Refitted]:
        blocks = []
        for first in range(0, len(refits), BLOCK):
            block = refits[first : first + BLOCK]
            idle = block[0]._replace(start=np.nan * block[0].start)  # A run from NaN ends before it begins.
            rows = Refit._make(map(np.array, zip(*block, *[idle] * (BLOCK - len(block)), strict=True)))
            with as_compiled():
                blocks.append(_refit_block(on_device, rows))
        return [Refitted(*row) for block in jax.device_get(blocks) for row in zip(*block, strict=True)][: len(refits)]

    return Refitter(
        solver=as_numpy(jax.device_get(jobs.solver)),
        chart=jax.device_get(chart),
        points=np.asarray(jobs.starts),
        refit=refit,
    )


@jax.jit
def _refit_block(jobs: Jobs, refits: Refit) -> tuple[Any, ...]:
    """Return the fields of `Refitted`, each with a row for each refit."""

    def refit(each: Any) -> Any:
        solver = _holding(jobs.solver, *each[1:])
        result = solve(solver, jobs.objective_of(each.fit), each.start, None).result
        best = _Best(result.fun, 0 if result.feasible is None else ~result.feasible)
        return solver.layout.flatten(result.x), _value(best, result.status, jax.numpy), result.num_evals

    return jax.vmap(refit)(refits)


class _Best(NamedTuple):
    value: Any
    violation: Any


def _value(best: Any, status: Any, xp: Any) -> Any:
    has_ended = functools.reduce(
        xp.logical_or,
        (status == int(each) for each in (Status.SETTLED, Status.CONVERGED, Status.DIVERGED, Status.STALLED)),
    )
    is_outside = xp.asarray(getattr(best, "violation", 0)).astype(bool) & (status != int(Status.NONFINITE_START))
    return xp.where(is_outside, np.inf, xp.where(has_ended & (best.value < np.inf), best.value, np.nan))


def _holding(solver: Solver, start: Any, is_held: Any, scale: Any, fatol: Any) -> Solver:
    solver, dtype = holding(solver, start, is_held), solver.layout.dtype
    settings = solver.settings._replace(scale=scale.astype(dtype), fatol=namespace(fatol).asarray(fatol, dtype)[()])
    return dataclasses.replace(solver, settings=settings)


def _traced(
    solver: Solver, fun: Callable[..., Any], args: Any, point: np.ndarray
) -> tuple[Solver, Callable[..., Any]] | None:
    try:
        objective = trace_at(bind(solver, fun, args), solver.layout, point, None, solver)[0]
    except Exception:  # If the function is at fault, and not the tracing, a call with concrete values shows it.
        return None
    solver = with_shapes(solver, objective.program.shapes)
    return solver, CompiledObjective(solver, objective, None)


def _called(
    solver: Solver, fun: Callable[..., Any], args: Any, point: np.ndarray, catch: Any
) -> tuple[Solver, Callable[..., Any]]:
    chart = jax.device_get(dataclasses.replace(solver, called=None)).chart
    functions = solver.functions
    catch = workers.exception_types(catch)

    def read(point: Any) -> Any:
        x = chart.restore(as_numpy(chart.layout.unflatten(chart.decode(point))))
        return readings.read(solver, workers.evaluate(fun, as_arguments(args), functions, catch, x))

    if (shapes := solver.shapes or read(point)[1]) is None:
        raise ValueError("The objective has no value at the x of the result, so there is nothing to find intervals of.")
    return with_shapes(solver, shapes), lambda points, _: [read(each)[0].outputs for each in points]
