"""One run, from its start to its end."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import kernel
from qnvar_jax._core.rounds import evaluating, serve, whole_state_fits_kernel
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State, Summary
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.arrays import when


def fits_one_kernel(solver: Solver, objective: Objective, key: Array | None) -> bool:
    """Return whether a whole run does, objective and all."""
    return key is None and whole_state_fits_kernel(solver) and _is_plain_at(solver, objective, ())


def run_to_end(
    solver: Solver,
    objective: Objective,
    x0: Array,
    key: Array | None = None,
    watch: Callable[[State, State], State] = lambda before, after: after,
) -> State:
    """Run rounds from a flat start until the run ends. ``watch`` may change the state after each."""

    def advance(state: State) -> State:
        return watch(state, solver.run_round(state, objective, key))

    return jax.lax.while_loop(lambda state: state.is_running, advance, solver.init_flat(x0))


def run_in_one_kernel(solver: Solver, objective: Objective, x0: Array) -> Summary:
    """Make a run that fits. Probes go singly if together they would not."""
    chunk_size = None if _is_plain_at(solver, objective, x0.shape) else 1
    return kernel.as_one_kernel(_run_alone)(dataclasses.replace(solver, chunk_size=chunk_size), objective, x0)


def _run_alone(solver: Solver, objective: Objective, x0: Array) -> Summary:
    """Like `run_to_end`, but with no other lane to keep waiting, the trials have a loop of their own."""
    source = evaluating(solver, objective, None)
    trial, probes = (functools.partial(serve, is_probing, solver, source) for is_probing in (False, True))

    def iterate(state: State) -> State:
        state = jax.lax.while_loop(lambda state: state.wants(is_probing=False), trial, state)
        return when(state.wants(is_probing=True), probes, state)

    return solver.summarize(jax.lax.while_loop(lambda state: state.is_running, iterate, solver.init_flat(x0)))


def _is_plain_at(solver: Solver, objective: Objective, batch_shape: tuple[int, ...]) -> bool:
    """Return whether the objective is plain at one point, or at a row of points under ``vmap``."""
    value = functools.partial(objective.value, solver.layout)
    points = jax.ShapeDtypeStruct((*batch_shape, solver.layout.size), jnp.dtype(solver.layout.dtype))
    return kernel.is_plain(jax.make_jaxpr(jax.vmap(value) if batch_shape else value)(points).jaxpr)
