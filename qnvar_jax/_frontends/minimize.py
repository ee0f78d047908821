"""One run in one compiled loop."""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array

from qnvar_jax._core.objective import Objective
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._frontends.options import flat_start, make_solver


def minimize(fun: Callable[..., Any], x0: Any, args: Any = (), *, key: Array | None = None, **options: Any) -> Result:
    """Find a local minimum of ``fun(x, *args)`` from its values alone."""
    solver = make_solver(x0, **options)
    return _solve(solver, Objective.of(fun, args), flat_start(solver, x0), key)


@jax.jit
def _solve(solver: Solver, objective: Objective, x0: Array, key: Array | None) -> Result:
    state = jax.lax.while_loop(
        lambda state: state.is_running, lambda state: solver.run_round(state, objective, key), solver.init_flat(x0)
    )
    return solver.result(state)
