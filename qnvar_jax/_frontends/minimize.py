"""One run in one compiled loop."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from qnvar_jax._core.method import Method
from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.present import present
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, bind, with_shapes
from qnvar_jax._core.state import Outcome
from qnvar_jax._derivatives.implicit import with_derivatives
from qnvar_jax._frontends.monitor import Monitor, attach_result
from qnvar_jax._frontends.options import flat_start, solver_for
from qnvar_jax._host import compiled
from qnvar_jax._inputs.objective import Objective, aux_at, trace_at
from qnvar_jax._loops.single import solve
from qnvar_jax._math.arrays import is_eager
from qnvar_jax._methods.sweep import Sweep

_DEFAULT_METHOD = Sweep()


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    method: Method = _DEFAULT_METHOD,
    bounds: Any = None,
    max_evals: Any = None,
    key: Array | None = None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
    **options: Any,
) -> Result:
    """Find a local minimum of ``fun(x, *args)`` from its values alone.

    The run is one compiled loop, which works under ``jit``, ``vmap`` and ``scan``. A later call that
    computes the same thing from new arrays does not compile again. Pass data that changes through ``args``, where it is
    always read afresh. JAX itself can hide a change in a global or a closure, as it does in a function under ``jit``.

    ``result.x`` and ``result.fun`` can be differentiated, forward and in reverse, with respect to ``args``, values
    that ``fun`` closes over and ``bounds``. Only then is ``fun`` itself differentiated. Both derivatives are NaN at a
    kink or if the run did not converge, and that of ``x`` is NaN if the Hessian is singular.

    Args:
        fun: A function that JAX can trace and that returns a real scalar, or with ``loss`` residuals. For any other,
            see `minimize_blackbox`.
        x0: The start: a scalar, a list of numbers, an array or a pytree of arrays.
        args: Further arguments of ``fun``. Anything but a tuple is one argument.
        method: The method, such as `Sweep`.
        bounds: ``(lower, upper)`` or `Bounds`, each a scalar or shaped like ``x0``; ``None`` means no bound.
        max_evals: A hard limit on the points used; by default ``2000 (n + 10)``.
        key: A random key for a noisy objective, which is then called with a fresh ``key=`` at each point.
        callback: Called on the host after each step with the `Result` so far, as NumPy arrays. A true return value
            or ``StopIteration`` ends the run with status ``STOPPED``.
        progress: Whether to show a progress bar. With this or a callback, Ctrl-C ends the run as ``STOPPED``.
        **options: ``loss``, ``constraints``, ``fixed``, the tolerances, ``history`` and more; see `make_solver`.

    Returns:
        The best point found, with the structure of ``x0``, its value and why the run ended.
    """
    solver = solver_for(x0, method=method, bounds=bounds, max_evals=max_evals, **options)
    monitor = Monitor(callback, progress)
    objective, x = trace_at(bind(solver, fun, args), solver.layout, flat_start(solver, x0), key, solver)
    solver = with_shapes(solver, objective.program.shapes)
    if monitor.is_active and is_eager((solver, objective, x, key)):
        result = _solve_on_host(solver, objective, x, key, monitor)
    else:
        # The compiled loop is cached on the callback.
        callback = callback if isinstance(callback, Hashable) else functools.partial(callback)
        with as_compiled():
            outcome = _solve(solver, objective, x, key, callback, bool(progress))
            result = present(solver.chart, with_derivatives(outcome, solver, objective, x, key))
    return dataclasses.replace(result, aux=aux_at(fun, result.x, args, key)) if solver.chart.has_aux else result


@functools.partial(jax.jit, static_argnames=("callback", "progress"))
def _solve(
    solver: Solver,
    objective: Objective,
    x0: Array,
    key: Array | None,
    callback: Callable[[Result], Any] | None,
    progress: bool,
) -> Outcome:
    return solve(solver, objective, x0, key, Monitor(callback, progress).watch(listens=True))


def _solve_on_host(solver: Solver, objective: Objective, x0: Array, key: Array | None, monitor: Monitor) -> Result:
    """Come back to Python after each half round, where a callback runs as any function does and Ctrl-C is heard."""
    with as_compiled():
        state, request = compiled.begin(solver, x0)

    def result(*, is_over: bool) -> Result:
        with as_compiled():
            return present(solver.chart, compiled.result_of(solver, solver.stop(state) if is_over else state))

    try:
        with contextlib.suppress(KeyboardInterrupt):
            should_stop = False
            while not should_stop and jax.device_get(request.wanted).any():
                steps = int(state.num_steps)
                with as_compiled():
                    values = compiled.values_of(solver, objective, request, key, state.num_evals)
                    state, request = compiled.exchange(solver, state, request, values)
                should_stop = int(state.num_steps) > steps and monitor.report(jax.device_get(result(is_over=False)))
    except Exception as error:
        attach_result(error, result(is_over=True))
        raise
    finally:
        monitor.close()
    return result(is_over=True)
