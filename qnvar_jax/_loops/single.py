"""One run, from its start to its end."""

import dataclasses
from collections.abc import Callable

import jax
from jax import Array

from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, State, Summary
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._loops import kernel


def is_small(solver: Solver) -> bool:
    """Return whether the solver's own work fits one kernel. Asking for chunks of probes rules that out."""
    has_plain_state = solver.method.is_plain and solver.history == 0 and solver.layout.size**2 <= kernel.MAX_ELEMENTS
    return kernel.is_available() and has_plain_state and solver.chunk_size is None


def fits_one_kernel(solver: Solver, objective: Objective, x: Array, key: Array | None) -> bool:
    """Return whether a whole run does, objective and all."""
    if key is not None or not is_small(solver):
        return False
    return kernel.is_plain(jax.make_jaxpr(lambda x: objective.value(solver.layout, x))(x).jaxpr)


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


def solve_in_one_kernel(solver: Solver, objective: Objective, x0: Array) -> Result:
    """Make a run that fits. Probes go singly, so that the objective's arrays stay small."""
    return solver.report(kernel.as_one_kernel(_summary)(dataclasses.replace(solver, chunk_size=1), objective, x0))


@jax.jit  # Under vmap the kernel calls this a second time, and should not trace it again.
def _summary(solver: Solver, objective: Objective, x0: Array) -> Summary:
    return solver.summarize(run_to_end(solver, objective, x0))
