"""A custom method for ``scipy.optimize.minimize``."""

import difflib
import inspect
import os
import warnings
from collections.abc import Callable
from concurrent.futures import Executor
from typing import TYPE_CHECKING, Any

import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.ask_tell import AskTell
from qnvar_jax._frontends.blackbox import Map, drive
from qnvar_jax._frontends.options import make_solver
from qnvar_jax._host.workers import exception_types
from qnvar_jax._inputs.bounds import Bounds
from qnvar_jax._inputs.naming import is_numbering, is_pandas, warn_of_position

if TYPE_CHECKING:  # SciPy's optimisers are slow to import, so they load on first use.
    from scipy.optimize import OptimizeResult

_STOPPED_BY_CALLBACK = 99
_SHARED_OPTIONS = {*inspect.signature(make_solver).parameters, *inspect.signature(AskTell).parameters}
_SHARED_OPTIONS -= {"x0", "unknown", "options", "callback"}


def scipy_method(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    bounds: Any = None,
    constraints: Any = (),
    callback: Callable[..., Any] | None = None,
    tol: float | None = None,
    maxfev: int | None = None,
    maxiter: int | None = None,
    f_target: float | None = None,
    disp: bool = False,
    workers: int | Executor | Map | None = None,
    catch: Any = None,
    **options: Any,
) -> "OptimizeResult":
    """Pass this as ``method`` to ``scipy.optimize.minimize``; the arguments after ``tol`` go in its ``options``.

    Every exception propagates, Ctrl-C too, with the best `Result` so far as its attribute ``partial_result``.

    Args:
        fun: Any Python function, called as in `minimize_blackbox`.
        x0: The start, a vector.
        args: Further arguments of ``fun``.
        bounds: ``scipy.optimize.Bounds``, `Bounds`, or one ``(low, high)`` pair a variable with ``None`` for no bound.
        constraints: Dicts, ``LinearConstraint`` or ``NonlinearConstraint``, or our own; one or several.
        callback: Called after each step, with an ``OptimizeResult`` if its one parameter is named
            ``intermediate_result`` and else with a copy of ``x``. It may raise ``StopIteration`` to end the run.
        tol: The default for ``ftol`` and ``xtol``.
        maxfev: A hard limit on the calls of ``fun``. So are ``maxfun`` and ``max_nfev``.
        maxiter: A limit on the steps.
        f_target: End with success, and the status ``STOPPED``, after a step to a feasible value as good as this.
        disp: Whether to print the outcome.
        workers: As in `minimize_blackbox`; or -1 for a thread on each core, or a function like ``map``.
        catch: As in `minimize_blackbox`.
        **options: Those of `AskTell`. COBYLA's ``catol`` and COBYQA's ``feasibility_tol`` set
            ``ctol``, and ``integrality`` sets ``integer``. Others, such as ``jac``, are ignored, with a warning if
            they look like a misspelling.

    Returns:
        An ``OptimizeResult`` with ``x``, ``fun``, ``success``, ``message``, ``nfev``, ``nit``, the model's ``jac`` and
        ``hess_inv``, any ``history``, ``trace`` and fields of a fit, with constraints ``maxcv`` and
        ``multipliers``, and a ``status`` that is a value of `Status`, or 99 after ``StopIteration``.
    """
    budgets = [each for each in (maxfev, options.get("maxfun"), options.get("max_nfev")) if each is not None]
    translated: dict[str, Any] = {
        "max_evals": min(budgets, default=None),
        "max_steps": maxiter,
        "ftol": tol,
        "xtol": tol,
    }
    translated |= {"constraints": constraints, "ctol": options.get("catol", options.get("feasibility_tol"))}
    translated |= {"integer": options.get("integrality")}
    relay = None if callback is None and f_target is None else _Relay(callback, f_target)
    catch = exception_types(catch)
    run = AskTell(x0, bounds=_read_bounds(bounds, np.size(x0)), callback=relay, **translated | _known(options))
    drive(run, fun, args, os.cpu_count() if workers == -1 else workers, catch)
    outcome = _to_scipy(run.result)
    if relay is not None and relay.has_stopped:
        outcome.update(status=_STOPPED_BY_CALLBACK, success=False, message="`callback` raised `StopIteration`.")
    elif relay is not None and relay.meets_target(run.result) and not outcome.success:
        outcome.update(success=True, message="A feasible point has reached f_target.")
    if disp:
        print(f"{outcome.message}\nfun={outcome.fun:.6g} after {outcome.nit} steps and {outcome.nfev} evaluations.")
    return outcome


class _Relay:
    """Calls a SciPy callback in the form that its signature asks for, and returns whether the run is to end."""

    def __init__(self, callback: Callable[..., Any] | None, target: float | None) -> None:
        self.callback: Callable[..., Any] = (lambda x: None) if callback is None else callback
        self.target = target
        self.has_stopped = False
        try:
            self.takes_result = set(inspect.signature(self.callback).parameters) == {"intermediate_result"}
        except ValueError:  # Some built-in functions have no signature.
            self.takes_result = False

    def __call__(self, result: Result) -> bool:
        try:
            if self.takes_result:
                self.callback(intermediate_result=_to_scipy(result))
            else:
                self.callback(np.array(result.x))
        except StopIteration:
            self.has_stopped = True
        return self.has_stopped or self.meets_target(result)

    def meets_target(self, result: Result) -> bool:
        if self.target is None or not (result.feasible is None or result.feasible):
            return False
        return bool(result.fun >= self.target if result.is_maximum else result.fun <= self.target)


def _read_bounds(bounds: Any, size: int) -> Any:
    """Turn SciPy's pairs into `Bounds`. As in SciPy, a single pair serves every variable, and none means no bounds."""
    if bounds is None or isinstance(bounds, Bounds) or hasattr(bounds, "lb"):
        return bounds
    rows = bounds.to_numpy() if is_pandas(bounds) else bounds
    pairs = [tuple(pair) if np.iterable(pair) else () for pair in rows]
    if not pairs:
        return None
    if len(pairs) not in (1, size) or not all(len(pair) == 2 for pair in pairs):
        raise ValueError(f"bounds must be one (low, high) pair for each of the {size} variables, but got {bounds!r}.")
    sides = zip(*pairs * (size // len(pairs)), strict=True)
    limits = [[np.asarray(limit).item() for limit in side] for side in sides]
    if is_pandas(bounds) and len(bounds) == size and not is_numbering(bounds.index):
        warn_of_position("bounds", "SciPy passes on none of x0")
    return Bounds(*limits)


def _known(options: dict[str, Any]) -> dict[str, Any]:
    """Keep our own options. SciPy may pass new keywords, so only a near miss earns a warning."""
    from scipy.optimize import OptimizeWarning

    spellings = [
        *_SHARED_OPTIONS,
        "maxfev",
        "maxfun",
        "max_nfev",
        "maxiter",
        "f_target",
        "workers",
        "catol",
        "integrality",
    ]
    for name in options.keys() - _SHARED_OPTIONS:
        for guess in set(difflib.get_close_matches(name, spellings, 1, cutoff=0.75)) - {name}:
            warnings.warn(f"Unknown option {name!r} is ignored. Did you mean {guess!r}?", OptimizeWarning, stacklevel=4)
    return {name: value for name, value in options.items() if name in _SHARED_OPTIONS}


def _to_scipy(result: Result) -> "OptimizeResult":
    from scipy.optimize import OptimizeResult

    names: tuple[str, ...] = ("hess_inv", "history", "trace", "residuals", "covariance", "stderr", "multipliers", "aux")
    names += ("noise", "fun_mean", "fun_stderr") * bool(result.is_random)
    optional = {name: getattr(result, name) for name in names} | {"maxcv": result.violation}
    return OptimizeResult(
        x=result.x,
        fun=float(result.fun),
        success=bool(result.success),
        status=int(result.status),
        message=result.message,
        nfev=int(result.num_evals),
        nit=int(result.num_steps),
        jac=result.grad,
        **{name: value for name, value in optional.items() if value is not None},
    )
