"""One run with a JAX objective: at once with the solver on NumPy, or as one compiled loop."""

import contextlib
import dataclasses
import functools
import itertools
import logging
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.method import Method
from qnvar_jax._core.platform import as_compiled
from qnvar_jax._core.present import present
from qnvar_jax._core.result import Result
from qnvar_jax._core.solver import Solver, bind, with_shapes
from qnvar_jax._core.state import Outcome
from qnvar_jax._derivatives.implicit import with_derivatives
from qnvar_jax._frontends.host_loop import HostLoop
from qnvar_jax._frontends.monitor import Monitor
from qnvar_jax._frontends.options import flat_start, solver_for
from qnvar_jax._frontends.outer import Global, run_for
from qnvar_jax._host.objective import CompiledObjective
from qnvar_jax._host.prelude import Spending
from qnvar_jax._host.readings import Reading
from qnvar_jax._host.session import Session
from qnvar_jax._inputs.grid import NOT_COMPILED
from qnvar_jax._inputs.objective import Objective, aux_at, trace_at
from qnvar_jax._loops.single import solve
from qnvar_jax._math.arrays import is_eager
from qnvar_jax._methods.surface.method import for_random_values
from qnvar_jax._methods.sweep import Sweep
from qnvar_jax._searches.portfolio.compiled import search_box

LONG_LOOP = 50  # About so many plain calls take as long as compiling the solver would.

_DEFAULT_METHOD = Sweep()
_plain_calls = itertools.count(1)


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
    compiled: bool | None = None,
    search: Literal["local", "global"] = "local",
    seed: int | None = None,
    **options: Any,
) -> Result:
    """Find a local minimum of ``fun(x, *args)`` from its values alone.

    A plain call starts at once: the solver runs on NumPy, and only the objective is compiled. Under ``jit``, ``vmap``
    or any other transformation the whole run is one compiled loop. Either way ``fun`` is traced at each call, so it
    reads its data afresh, and a call that computes the same thing from new arrays does not compile again.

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
        compiled: True compiles the solver in a plain call too, which takes seconds once and makes each later call far
            quicker. False is refused under a transformation.
        search: ``"global"`` searches the whole box as `minimize_global` does, beginning at ``x0``.
        seed: That of a global search.
        **options: ``loss``, ``constraints``, ``fixed``, the tolerances, ``history`` and more; see `make_solver`.

    Returns:
        The best point found, with the structure of ``x0``, its value and why the run ended.
    """
    solver = solver_for(x0, method=method, bounds=bounds, max_evals=max_evals, **options)
    monitor, plan = Monitor(callback, progress), Global.of(solver, search, seed, max_evals)
    objective, x = trace_at(bind(solver, fun, args), solver.layout, flat_start(solver, x0), key, solver)
    solver = with_shapes(solver, objective.program.shapes)
    is_on_host = runs_on_host(compiled, solver, (objective, x, key, plan))
    if is_on_host and compiled is None and next(_plain_calls) == LONG_LOOP:
        logging.getLogger("qnvar_jax").warning(
            f"That is {LONG_LOOP} plain calls of minimize or curve_fit, which run the solver on NumPy. Many problems "
            "of one shape are solved far quicker under jax.jit, with compiled=True, or together by minimize_batch."
        )
    result = run_to_end(solver, objective, x, key, monitor, plan, is_on_host=is_on_host)
    return dataclasses.replace(result, aux=aux_at(fun, result.x, args, key)) if solver.chart.has_aux else result


def runs_on_host(compiled: bool | None, solver: Solver, inputs: Any) -> bool:
    if not (compiled is None or isinstance(compiled, bool | np.bool_)):
        raise TypeError(f"compiled must be True, False or None, but got {compiled!r}.")
    leaves = jax.tree.leaves((solver, inputs))
    is_plain = is_eager(leaves) and all(getattr(leaf, "is_fully_addressable", True) for leaf in leaves)
    if solver.chart.grid is not None and (compiled or not is_plain or solver.branchless):
        raise TypeError(NOT_COMPILED)
    if compiled is None:
        return is_plain and not solver.branchless
    if not compiled and not is_plain:
        raise ValueError(
            "compiled=False runs the solver on NumPy, which cannot be done under jit, vmap, grad or another of JAX's "
            "transformations, nor on arrays that span processes. Leave compiled at its default."
        )
    if not compiled and solver.branchless:
        raise ValueError("branchless chooses the form of the compiled solver, so it cannot go with compiled=False.")
    return not compiled


def run_to_end(
    solver: Solver,
    objective: Objective,
    x0: Array,
    key: Array | None,
    monitor: Monitor,
    plan: Global | None = None,
    *,
    is_on_host: bool,
) -> Result:
    """Make one run from a flat start, on NumPy or compiled."""
    return (_on_host if is_on_host else _compiled)(solver, objective, x0, key, monitor, plan)


def _on_host(
    solver: Solver, objective: Objective, x0: Array, key: Array | None, monitor: Monitor, plan: Global | None
) -> Result:
    """A local run has no opening, so that its steps are those of the compiled loop."""
    spending = Spending(None, may_open=plan is not None, may_retry=key is not None, may_repeat=key is None)
    evaluate = CompiledObjective(solver, objective, key)
    session = Session(solver, x0, spending, [], None, make_run=run_for(solver, plan))
    loop = _LoopWithJaxResults(session, monitor)

    def serve_round() -> None:
        loop.tell(dict(enumerate(map(Reading, evaluate(session.run.points, session.run.paid)))))

    with contextlib.suppress(*[KeyboardInterrupt] * monitor.is_active):
        loop.drive(serve_round)
    return loop.result


class _LoopWithJaxResults(HostLoop):
    """Its results hold JAX's arrays, and those that it shows hold NumPy's, as with the compiled loop."""

    @property
    def result(self) -> Result:
        return self._with_arrays(jax.device_put)

    @property
    def shown(self) -> Result:
        return self._with_arrays(np.asarray)

    def _with_arrays(self, convert: Callable[[Any], Any]) -> Result:
        result = jax.tree.map(
            lambda leaf: convert(leaf) if isinstance(leaf, np.ndarray | np.generic) else leaf, self.session.result
        )
        return dataclasses.replace(result, x=self.session.run.solver.chart.restore(result.x))


def _compiled(
    solver: Solver, objective: Objective, x0: Array, key: Array | None, monitor: Monitor, plan: Global | None
) -> Result:
    solver = solver if key is None else for_random_values(solver)
    run = functools.partial(_solve, solver, objective, x0, key, monitor)
    if plan is not None:
        if monitor.is_active or solver.history:
            raise ValueError("A compiled global search takes no callback, progress or history. Make a plain call.")
        run = functools.partial(_search_box, solver, objective, x0, key, *plan)
    with as_compiled():
        outcome = monitor.wait_for(run) if monitor.is_active and is_eager((solver, objective, x0, key)) else run()
        return present(solver.chart, with_derivatives(outcome, solver, objective, x0, key))


_search_box = jax.jit(search_box, static_argnames="has_budget")


@functools.partial(jax.jit, static_argnames="monitor")
def _solve(solver: Solver, objective: Objective, x0: Array, key: Array | None, monitor: Monitor) -> Outcome:
    return solve(solver, objective, x0, key, monitor.closed().watch(listens=True))
