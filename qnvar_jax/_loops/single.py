"""One run, from its start to its end."""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import kernel, rounds
from qnvar_jax._core.evaluation import evaluate_alone
from qnvar_jax._core.halves import next_request, record
from qnvar_jax._core.report import blank_outcome, conclude, report, summarize
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import Outcome, State, Summary
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._math.branching import between_tests

Watch = Callable[[Solver, State, State], State]  # Sees the state before and after a round, and may stop the run.


def solve(solver: Solver, objective: Objective, x0: Array, key: Array | None, watch: Watch | None = None) -> Outcome:
    """Run from a flat start, in the form that suits the platform."""

    def run(solver: Solver, objective: Objective, x0: Array, key: Array | None) -> Outcome:
        if watch is None and fits_one_kernel(solver, objective, key):
            return report(solver, run_in_one_kernel(solver, objective, x0))
        return conclude(solver, run_rounds(solver, objective, solver.init_flat(x0), key, watch))

    run.__name__ = "solve" if watch is None else "solve_with_callback"  # As a jaxpr shows it.
    call = rounds.by_platform(solver, run, lambda solver, _, x0, __: blank_outcome(solver, x0), objective)
    return call(solver, objective, x0, key)


def run_rounds(
    solver: Solver,
    objective: Objective,
    state: State,
    key: Array | None,
    watch: Watch | None,
    goes_on: Callable[[State], Array] | None = None,
) -> State:
    """Run until the run ends, or until it no longer ``goes_on``."""

    def advance(state: State) -> State:
        advanced = rounds.advance(solver, state, objective, key)
        return advanced if watch is None else watch(solver, state, advanced)

    if goes_on is None:
        return jax.lax.while_loop(_is_running, lambda state: between_tests(advance, state)[0], state)
    return jax.lax.while_loop(lambda state: state.is_running & goes_on(state), advance, state)


def fits_one_kernel(solver: Solver, objective: Objective, key: Array | None) -> bool:
    """Return whether a whole run does, objective and all. A history does not."""
    return key is None and solver.history == 0 and rounds.is_small(solver) and kernel.is_plain(objective.program.jaxpr)


def run_in_one_kernel(solver: Solver, objective: Objective, x0: Array) -> Summary:
    """Make a run that fits. Probes go together only where that pays: if the objective has a loop, and they fit."""
    has_loop = not objective.program.primitives.isdisjoint({"scan", "while"})
    go_together = has_loop and kernel.is_plain(jax.make_jaxpr(jax.vmap(objective.value))(jnp.diag(x0)).jaxpr)
    chunk_size = None if go_together else 1
    return kernel.as_one_kernel(run_alone)(dataclasses.replace(solver, chunk_size=chunk_size), objective, x0)


def run_alone(solver: Solver, objective: Objective, x0: Array) -> Summary:
    """The program of that kernel. A ``chunk_size`` of 1 has the probes go singly."""

    serve_half = functools.partial(serve_alone, solver, objective)
    return summarize(solver, jax.lax.while_loop(_is_running, serve_half, solver.init_flat(x0)))


def serve_alone(solver: Solver, objective: Objective, state: State) -> State:
    """Serve whichever half of a round is due, inside a kernel."""
    request = next_request(solver, state)
    return record(None, solver, state, request, evaluate_alone(objective, request, solver.chunk_size == 1))


def _is_running(state: State) -> Array:
    """A test of one scalar would make XLA look for a count of trips, by copying the loop's body again and again."""
    return state.is_running & (state.num_evals >= 0)
