"""Many runs in one call."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.present import present
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, bind, with_shapes
from qnvar_jax._core.state import Outcome
from qnvar_jax._derivatives.implicit import with_derivatives
from qnvar_jax._frontends.monitor import BatchBar
from qnvar_jax._frontends.options import solver_for
from qnvar_jax._frontends.outer import Global, search_all
from qnvar_jax._inputs.carried import Carried
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._inputs.naming import first_index, in_order_of
from qnvar_jax._inputs.objective import aux_at, trace_at
from qnvar_jax._inputs.outputs import as_arguments, is_numeric
from qnvar_jax._inputs.parameters import searched_start
from qnvar_jax._inputs.settings import static_count
from qnvar_jax._loops.dispatch import solve_all
from qnvar_jax._loops.jobs import Jobs
from qnvar_jax._math.arrays import is_eager, is_in_shard_map, namespace, varying_like
from qnvar_jax._methods.surface.method import for_random_values

_bar_for = functools.lru_cache(BatchBar)  # The compiled loop is cached on its bar.


def minimize_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    key: Array | None = None,
    block_size: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Run `minimize` from each start, and return a `Result` with one row a start.

    Its ``x`` and ``fun`` have the same derivatives. After Ctrl-C a plain call on a CPU, or one with a bar, returns what
    it has: unfinished runs are ``STOPPED``, and those not begun hold their start and the value NaN.

    Args:
        fun: The objective, ``fun(x, *args)``.
        x0s: The starts, along the first axis of each leaf.
        args: Further arguments of ``fun``.
        args_axes: The axis of each argument that runs over the starts, or ``None``, like ``in_axes`` of ``vmap``.
        mesh: Spread the starts over these devices.
        key: If given, ``fun`` gets a fresh ``key=`` at each evaluation; run ``i`` uses ``fold_in(key, i)``.
        block_size: How many starts run at once on a device. The default suits the device and the problem.
        progress: Whether to show a bar of the finished runs.
        **options: Those of `make_solver`, and ``search`` and ``seed`` as in `minimize`, shared by all starts.
    """
    return solve_batch(
        fun, x0s, args, args_axes=args_axes, mesh=mesh, key=key, block_size=block_size, progress=progress, **options
    ).runs


class Batch(NamedTuple):
    """Finished runs, as the user gets them and in the searched variables.

    Attributes:
        chart: Any fixed parameters in it have a row for each run.
        aux_of: Gives the aux at some flat parameters, with the arguments of the run of some index.
    """

    runs: Result
    outcomes: Outcome
    jobs: Jobs
    chart: Chart
    aux_of: Callable[[Array, Array], Any]


def solve_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    key: Array | None = None,
    block_size: int | None = None,
    progress: bool = False,
    **options: Any,
) -> Batch:
    """Do as `minimize_batch` does, and keep what a front end needs to go on from the runs."""
    if options.pop("callback", None) is not None:
        raise TypeError("A batch takes no callback. Use progress=True or history, or jax.vmap over minimize.")
    if options.pop("compiled", None) is False:
        raise ValueError("A batch is always compiled. For compiled=False, solve each problem by a call of its own.")
    # The batch lays itself out on a mesh that it is given, so it sets aside any that ``jax.set_mesh`` put in force.
    with jax.set_mesh(None) if mesh is not None and is_eager(()) else contextlib.nullcontext():
        return _solve(fun, x0s, args, args_axes, mesh, key, block_size, progress, options)


def _solve(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any,
    args_axes: Any,
    mesh: Mesh | None,
    key: Array | None,
    block_size: int | None,
    progress: bool,
    options: dict[str, Any],
) -> Batch:
    search, seed = options.pop("search", "local"), options.pop("seed", None)
    jobs, chart, own_axes = make_jobs(fun, x0s, args, args_axes, key, block_size, options)
    solver, objective, starts = jobs.solver, jobs.objective, jobs.starts
    plan = Global.of(solver, search, seed, options.get("max_evals"))
    bar = _bar_for(len(starts)) if progress else None
    with as_compiled():
        if plan is None and solver.chart.grid is None:
            outcomes = solve_all(jobs, mesh, bar)
        elif mesh is not None:
            raise ValueError("mesh cannot go with a global search or a grid. Spread the calls with jax.shard_map.")
        else:
            outcomes = search_all(jobs, plan, bar)
        runs = with_derivatives(outcomes, solver, objective, jobs.starts, key, jobs.axes)
        runs = present(chart, runs, convert=jax.device_put if isinstance(runs.status, np.ndarray) else None)
    aux_of = functools.partial(_aux_of, fun, chart, args, own_axes, key)
    if chart.has_aux:
        aux = jax.vmap(aux_of)(chart.flatten(runs.x, batch_dims=1), jnp.arange(len(starts)))
        runs = dataclasses.replace(runs, aux=aux)
    return Batch(runs, outcomes, jobs, chart, aux_of)


def make_jobs(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any,
    args_axes: Any,
    key: Array | None,
    block_size: int | None,
    options: dict[str, Any],
) -> tuple[Jobs, Chart, tuple[int | None, ...]]:
    """Trace the objective. Also return the chart with each start's fixed parameters, and the axes of ``args``."""
    solver, flat = _solver_and_starts(x0s, options)
    starts, call = searched_start(solver.chart, flat), bind(solver, fun, args)
    chart = solver.chart if solver.chart.held is None else dataclasses.replace(solver.chart, held=flat)
    axes = own_axes = array_axes(as_arguments(args), args_axes, len(starts))
    if chart.held is not None:
        call.arrays[-len(axes) - 1], axes = flat, (0, *axes)
    axes, layout = (None,) * (len(call.arrays) - len(axes)) + axes, solver.layout
    block_size = None if block_size is None else static_count(block_size, "block_size")
    first = call._replace(arrays=list(map(_first_entry, call.arrays, axes)))
    objective, x0 = trace_at(first, layout, _first_entry(starts, 0), key, solver)
    solver = with_shapes(solver, objective.program.shapes)
    solver = solver if key is None or chart.grid is not None else for_random_values(solver)
    closed_over = objective.leaves[: len(objective.leaves) - len(axes)]
    objective = dataclasses.replace(objective, leaves=[*closed_over, *varying_like(call.arrays, x0)])
    jobs = Jobs(
        solver=solver,
        objective=objective,
        starts=varying_like(starts, x0),
        key=key,
        axes=(*[None] * len(closed_over), *axes),
        block_size=block_size,
    )
    return jobs, chart, own_axes


def _solver_and_starts(x0s: Any, options: dict[str, Any]) -> tuple[Solver, Array]:
    """Check the starts, and return the solver for the first with all of them as flat parameters."""
    x0s = lists_to_arrays(x0s, "x0s")
    carried = Carried.of(x0s)
    rows = x0s if carried is None else carried.remove(x0s)
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(rows)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"x0s must have one row a start in every leaf, but has shapes {jax.tree.map(np.shape, rows)}.")
    index = first_index(jax.tree.leaves(rows))
    rows = jax.tree.map(lambda leaf: in_order_of(leaf, index, "A leaf of x0s", "the first"), rows)
    layout = Layout.of(rows, "x0s", batch_dims=1)
    flat = layout.flatten(rows, batch_dims=1)
    is_known = isinstance(flat, np.ndarray)
    first = layout.unflatten(flat[0] if is_known else np.zeros(layout.size, layout.dtype))
    first = jax.tree.map(lambda own, leaf: own.iloc[0] if hasattr(own, "columns") else leaf, rows, first)
    solver = solver_for(first if carried is None else carried.restore(first), **options)
    chart, constraints = solver.chart, solver.settings.constraints
    shifts_limits = chart.held is not None and constraints is not None and constraints.linear is not None
    if shifts_limits and not (is_known and np.all(chart.widen(0 * chart.narrow(flat), flat - flat[:1]) == 0)):
        raise ValueError(
            "With a LinearConstraint, the fixed parameters must be known and the same in every start. "
            "Write it as a Constraint, or use jax.vmap over minimize."
        )
    return solver, flat


def _aux_of(
    fun: Callable[..., Any], chart: Chart, args: Any, axes: Any, key: Array | None, x: Array, index: Array
) -> Any:
    own_key = None if key is None else jax.random.fold_in(key, index)
    return aux_at(fun, chart.unflatten(x), own_arguments(args, axes, index), own_key)


def own_arguments(args: Any, axes: tuple[int | None, ...], index: Any) -> tuple[Any, ...]:
    """Return the arguments of one run, given their `array_axes`."""
    leaves, structure = jax.tree.flatten(as_arguments(args))
    for place, axis in zip([place for place, leaf in enumerate(leaves) if is_numeric(leaf)], axes, strict=True):
        if axis is not None:
            xp = namespace((leaves[place], index))
            leaves[place] = xp.take(xp.asarray(leaves[place]), index, axis, mode="clip")
    return jax.tree.unflatten(structure, leaves)


def _first_entry(array: Any, axis: int | None) -> Any:
    """Stand in for the part of an array that belongs to one start."""
    kind = jax.typeof(array)
    if is_in_shard_map():
        return array if axis is None else jnp.take(array, 0, axis)
    shape = kind.shape if axis is None else tuple(np.delete(kind.shape, axis).tolist())
    return jax.ShapeDtypeStruct(shape, kind.dtype, weak_type=kind.weak_type)


def array_axes(args: tuple[Any, ...], args_axes: Any, count: int) -> tuple[int | None, ...]:
    """Return the mapped axis of each array and number in ``args``."""
    try:
        prefix = tuple(args_axes) if isinstance(args_axes, list) else args_axes
        structure: Any = jax.tree.structure(args)
        axes = structure.flatten_up_to(jax.tree.broadcast(prefix, args, is_leaf=lambda a: a is None))
    except (TypeError, ValueError) as error:
        raise ValueError(f"args_axes must be an axis or None, or one for each of {len(args)} args.") from error
    for leaf, axis in zip(jax.tree.leaves(args), axes, strict=True):
        if axis is not None and not (-np.ndim(leaf) <= axis < np.ndim(leaf) and np.shape(leaf)[axis] == count):
            raise ValueError(f"args_axes maps axis {axis} of shape {np.shape(leaf)}, but there are {count} starts.")
    return tuple(axis for leaf, axis in zip(jax.tree.leaves(args), axes, strict=True) if is_numeric(leaf))
