"""One run in one compiled loop."""

import functools
from collections.abc import Callable, Hashable
from typing import Any

import jax
from jax import Array

from qnvar_jax._core.method import Method
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver
from qnvar_jax._frontends.implicit import solve_differentiably
from qnvar_jax._frontends.monitor import Monitor, watch
from qnvar_jax._frontends.options import flat_start, make_solver
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._loops.single import fits_one_kernel, run_in_one_kernel, run_to_end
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

    The run is one compiled loop, which works under ``jit``, ``vmap`` and ``scan``. A later call with the same
    ``fun``, ``callback`` and shapes does not compile again, so pass data that changes through ``args``.

    ``result.x`` and ``result.fun`` can be differentiated, forward and in reverse, with respect to ``args``, values
    that ``fun`` closes over and ``bounds``. Only then is ``fun`` itself differentiated. Both derivatives are NaN at a
    kink or if the run did not converge, and that of ``x`` is NaN if the Hessian is singular.

    Args:
        fun: A function that JAX can trace and that returns a real scalar. For any other, see `minimize_blackbox`.
        x0: The start: a scalar, a list of numbers, an array or a pytree of arrays.
        args: Further arguments of ``fun``. Anything but a tuple is one argument.
        method: The method, such as `Sweep`.
        bounds: ``(lower, upper)`` or `Bounds`, each a scalar or shaped like ``x0``; ``None`` means no bound.
        max_evals: A hard limit on the points used; by default ``2000 (n + 10)``.
        key: A random key for a noisy objective, which is then called with a fresh ``key=`` at each point.
        callback: Called on the host after each step with the `Result` so far, as NumPy arrays. A true return value
            or ``StopIteration`` ends the run with status ``STOPPED``.
        progress: Whether to show a progress bar.
        **options: The tolerances, ``max_steps``, ``scale``, ``noise``, ``history``, ``trace`` and ``chunk_size``;
            see `make_solver`.

    Returns:
        The best point found, with the structure of ``x0``, its value and why the run ended.
    """
    solver = make_solver(x0, method=method, bounds=bounds, max_evals=max_evals, **options)
    if not isinstance(callback, Hashable):  # The compiled loop is cached on the callback.
        callback = functools.partial(callback)
    return _solve(solver, Objective.of(fun, args), flat_start(solver, x0), key, callback, bool(progress))


@functools.partial(jax.jit, static_argnames=("callback", "progress"))
def _solve(
    solver: Solver,
    objective: Objective,
    x0: Array,
    key: Array | None,
    callback: Callable[[Result], Any] | None = None,
    progress: bool = False,
) -> Result:
    return solve_differentiably(functools.partial(_run, Monitor(callback, progress)), solver, objective, x0, key)


def _run(monitor: Monitor, solver: Solver, objective: Objective, x0: Array, key: Array | None) -> Result:
    if not monitor.is_active and fits_one_kernel(solver, objective, key):
        return solver.report(run_in_one_kernel(solver, objective, x0))
    return solver.result(run_to_end(solver, objective, x0, key, functools.partial(watch, monitor, solver)))
