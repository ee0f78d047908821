"""Many runs in one call."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.monitor import BatchBar
from qnvar_jax._frontends.options import make_solver
from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._inputs.objective import Objective, as_arguments
from qnvar_jax._inputs.settings import static_count
from qnvar_jax._loops.dispatch import solve_all
from qnvar_jax._loops.queue import Jobs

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

    Args:
        fun: The objective, ``fun(x, *args)``.
        x0s: The starts, along the first axis of each leaf.
        args: Further arguments of ``fun``.
        args_axes: The axis of each argument that runs over the starts, or ``None``, like ``in_axes`` of ``vmap``.
        mesh: Spread the starts over these devices.
        key: If given, ``fun`` gets a fresh ``key=`` at each evaluation; run ``i`` uses ``fold_in(key, i)``.
        block_size: How many starts run at once on a device. The default suits the device and the problem.
        progress: Whether to show a bar of the finished runs.
        **options: Those of `make_solver`, shared by all starts.
    """
    if options.pop("callback", None) is not None:
        raise TypeError("A batch takes no callback. Use progress=True or history, or jax.vmap over minimize.")
    x0s = lists_to_arrays(x0s, "x0s")
    counts = {np.shape(leaf)[:1] for leaf in jax.tree.leaves(x0s)}
    if len(counts) != 1 or counts & {(), (0,)}:
        raise ValueError(f"x0s must have one row a start in every leaf, but has shapes {jax.tree.map(np.shape, x0s)}.")
    layout = Layout.of(x0s, "x0s", batch_dims=1)
    solver = make_solver(layout.unflatten(np.zeros(layout.size, layout.dtype)), **options)
    starts, objective = layout.flatten(x0s, batch_dims=1), Objective.of(fun, args)
    axes = _leaf_axes(fun, as_arguments(args), args_axes, len(starts))
    block_size = None if block_size is None else static_count(block_size, "block_size")
    jobs = Jobs(solver, objective, starts, key, axes, block_size, _bar_for(len(starts)).advance if progress else None)
    return solve_all(jobs, mesh)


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
