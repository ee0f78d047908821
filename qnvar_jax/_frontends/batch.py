"""Many runs at once: a block of lanes, refilled from a queue of starts."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh, PartitionSpec

from qnvar_jax._core.arrays import scalar_like, select
from qnvar_jax._core.layout import Layout, lists_to_arrays
from qnvar_jax._core.objective import Objective, as_arguments
from qnvar_jax._core.result import Result
from qnvar_jax._core.settings import static_count
from qnvar_jax._core.solver import Solver, State
from qnvar_jax._frontends.options import make_solver


def minimize_batch(
    fun: Callable[..., Any],
    x0s: Any,
    args: Any = (),
    *,
    args_axes: Any = None,
    mesh: Mesh | None = None,
    key: Array | None = None,
    block_size: int | None = None,
    **options: Any,
) -> Result:
    """Run `minimize` from each start, and return a `Result` with one row a start.

    Args:
        fun: The objective, ``fun(x, *args)``.
        x0s: The starts, along the first axis of each leaf.
        args: Further arguments of ``fun``.
        args_axes: The axis of each argument that runs over the starts, or ``None``, like ``in_axes`` of ``vmap``.
        mesh: Spread the starts over these devices.
        key: If given, ``fun`` gets a fresh ``key=`` at each evaluation; run ``i`` uses ``fold_in(key, i)``.
        block_size: How many starts run at once on a device. The default suits the device and the problem's size.
        **options: Those of `make_solver`, shared by all starts.
    """
    x0s = lists_to_arrays(x0s, "x0s")
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(x0s)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"x0s must have one row a start in every leaf, but has shapes {jax.tree.map(np.shape, x0s)}.")
    layout = Layout.of(x0s, "x0s", batch_dims=1)
    solver = make_solver(layout.unflatten(np.zeros(layout.size, layout.dtype)), **options)
    starts, objective = layout.flatten(x0s, batch_dims=1), Objective.of(fun, args)
    axes = _leaf_axes(fun, as_arguments(args), args_axes, len(starts))
    if block_size is None:
        block_size = min(128, 2**17 // layout.size**2) if jax.default_backend() == "cpu" else 2**24 // layout.size**2
        block_size = min(max(block_size, 1), 2**14)
    return _solve(solver, objective, starts, key, axes, static_count(block_size, "block_size"), mesh)


def _leaf_axes(fun: Any, args: tuple[Any, ...], args_axes: Any, count: int) -> tuple[int | None, ...]:
    """Return the mapped axis of each leaf of the `Objective`."""
    try:
        prefix = tuple(args_axes) if isinstance(args_axes, list) else args_axes
        structure: Any = jax.tree.structure(args)
        axes = structure.flatten_up_to(jax.tree.broadcast(prefix, args, is_leaf=lambda a: a is None))
    except (TypeError, ValueError) as error:
        raise ValueError(f"args_axes must be an axis or None, or one for each of {len(args)} args.") from error
    for leaf, axis in zip(jax.tree.leaves(args), axes, strict=True):
        if axis is not None and not (-np.ndim(leaf) <= axis < np.ndim(leaf) and np.shape(leaf)[axis] == count):
            raise ValueError(f"args_axes maps axis {axis} of shape {np.shape(leaf)}, but there are {count} starts.")
    return (None,) * len(jax.tree.leaves(fun)) + tuple(axes)


@functools.partial(jax.jit, static_argnums=(4, 5, 6))
def _solve(
    solver: Solver,
    objective: Objective,
    starts: Array,
    key: Array | None,
    axes: tuple[int | None, ...],
    block_size: int,
    mesh: Mesh | None,
) -> Result:
    count = len(starts)
    run = functools.partial(_drain, axes=axes, block_size=block_size)
    if mesh is None:
        return run(solver, objective, starts, key, jnp.arange(count, dtype=jnp.int32))
    # Each device drains its own queue, so the loop needs no collective. The last start pads the queues.
    mesh = Mesh(mesh.devices, mesh.axis_names)
    queue = jnp.minimum(jnp.arange(count + -count % mesh.size, dtype=jnp.int32), count - 1)
    spread = PartitionSpec(mesh.axis_names)
    run = jax.shard_map(run, mesh=mesh, in_specs=(PartitionSpec(),) * 4 + (spread,), out_specs=spread, check_vma=False)
    return jax.tree.map(lambda rows: rows[:count], run(solver, objective, starts, key, queue))


def _drain(
    solver: Solver,
    objective: Objective,
    starts: Array,
    key: Array | None,
    queue: Array,
    axes: tuple[int | None, ...],
    block_size: int,
) -> Result:
    """Solve the starts that ``queue`` lists. Each lane holds a place in the queue; one past its end is idle."""
    count, width = queue.size, min(block_size, queue.size)

    def start_of(place: Array) -> Array:
        return queue[jnp.minimum(place, count - 1)]

    def begin(place: Array) -> State:
        return solver.stop(solver.init_flat(starts[start_of(place)]), place >= count)

    def run_round(state: State, place: Array) -> State:
        index = start_of(place)
        leaves = [
            leaf if axis is None else jnp.take(leaf, index, axis, mode="clip")
            for leaf, axis in zip(objective.leaves, axes, strict=True)
        ]
        own = Objective(leaves, objective.constants, objective.structure)
        return solver.run_round(state, own, None if key is None else jax.random.fold_in(key, index))

    def run_and_refill(carry: tuple[State, Array, Array, Result]) -> tuple[State, Array, Array, Result]:
        states, places, waiting, results = carry
        refill_at = jnp.where(waiting < count, 3 * width // 4, 0).astype(jnp.int32)
        states = jax.lax.while_loop(
            lambda states: jnp.sum(states.is_running, dtype=jnp.int32) > refill_at,
            lambda states: jax.vmap(run_round)(states, places),
            states,
        )
        is_done = ~states.is_running
        rows = jnp.where(is_done, places, count)
        finished = jax.vmap(solver.result)(states)
        results = jax.tree.map(lambda old, new: old.at[rows].set(new, mode="drop"), results, finished)
        taken = jnp.cumsum(is_done, dtype=jnp.int32)
        places = jnp.where(is_done, waiting + taken - 1, places)
        return jax.vmap(select)(is_done, jax.vmap(begin)(places), states), places, waiting + taken[-1], results

    places = jnp.arange(width, dtype=jnp.int32)
    row = jax.eval_shape(lambda: solver.result(begin(places[0])))
    results = jax.tree.map(lambda leaf: jnp.zeros((count, *leaf.shape), leaf.dtype), row)
    carry = (jax.vmap(begin)(places), places, scalar_like(places, width), results)
    return jax.lax.while_loop(lambda carry: jnp.any(carry[1] < count), run_and_refill, carry)[-1]
