"""Running the compiled solver on an objective in NumPy, so that both ways of running meet the same problems."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

import qnvar_jax as qnvar


def minimize_compiled(fun: Callable[..., Any], x0: Any, opening: bool = False, **options: Any) -> qnvar.Result:
    """Drive a bare `Solver`, which compiles once a shape. It has no opening, and needs the shapes of its outputs."""
    solver = jax.device_put(qnvar.make_solver(x0, **options))
    state = solver.init(x0)
    while (request := jax.device_get(solver.ask(state))).wanted.any():
        outputs = np.full((len(request.points), *solver.shapes.flat), np.nan, request.points.dtype)
        for row in np.flatnonzero(request.wanted):
            returned = fun(solver.layout.unflatten(request.points[row].copy()))
            with np.errstate(over="ignore"):
                outputs[row] = np.hstack(jax.tree.leaves(returned)).reshape(outputs.shape[1:])
        state = solver.tell(state, outputs)
    return jax.device_get(_result(solver, state))


_result = jax.jit(qnvar.Solver.result)
