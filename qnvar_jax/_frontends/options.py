"""The options that every front end shares, and the solver that they describe."""

import contextlib
import dataclasses
import difflib
import functools
import inspect
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.method import Method
from qnvar_jax._core.solver import Solver, bind, with_shapes
from qnvar_jax._inputs.constraints import Constraint, read_constraints
from qnvar_jax._inputs.loss import Quantile, make_loss
from qnvar_jax._inputs.outputs import call_each, shapes_like
from qnvar_jax._inputs.parameters import in_chart, make_chart, searched_start, with_grid
from qnvar_jax._inputs.program import Identity
from qnvar_jax._inputs.settings import Goal, make_settings, static_count
from qnvar_jax._math.arrays import is_traced
from qnvar_jax._methods.constrained.method import Constrained
from qnvar_jax._methods.constrained.policy import policy_from
from qnvar_jax._methods.sweep import Sweep

_LATER: Any = object()
_OTHER_SPELLINGS = {
    "maxfev": "max_evals",
    "maxiter": "max_steps",
    "tol": "ftol",
    "rtol": "ftol",
    "atol": "fatol",
    "f_scale": "loss_scale",
    "catol": "ctol",
    "maxfun": "max_evals",
    "max_nfev": "max_evals",
    "n_jobs": "workers",
    "integrality": "integer",
}
_OF_ASK_TELL = ("log", "points_per_round", "evaluated", "max_time", "opening")
HOST_OPTIONS = (*_OF_ASK_TELL, "workers", "catch")
# The options that only some front ends have, by where they belong.
_OWN_OPTIONS = {
    "minimize_blackbox, AskTell, scipy_method and curve_fit, whose loop is on the host": _OF_ASK_TELL,
    "minimize_blackbox, scipy_method and curve_fit": ("workers", "catch"),
    "minimize_blackbox": ("vectorized",),
    "minimize and curve_fit, with a function that JAX can trace": ("compiled",),
    "minimize and the batches, with a function that JAX can trace": ("key",),
    "minimize, minimize_blackbox and the batches": ("args",),
    "the front ends, and not to a bare Solver": ("callback", "progress"),
    "the front ends that can search globally": ("search", "seed"),
    "minimize_batch and multistart": ("args_axes", "mesh", "block_size"),
    "curve_fit": ("p0", "sigma", "check_finite", "jac", "full_output", "nan_policy", "xdata_axis", "intervals"),
}


def make_solver(
    x0: Any,
    *,
    method: Method | None = None,
    bounds: Any = None,
    max_evals: Any = None,
    max_steps: Any = None,
    ftol: Any = None,
    fatol: Any = None,
    xtol: Any = None,
    scale: Any = None,
    noise: Any = None,
    history: int = 0,
    chunk_size: int | None = None,
    trace: int = 0,
    branchless: bool = False,
    loss: str | Quantile | None = None,
    loss_scale: Any = None,
    absolute_sigma: bool = False,
    residuals_like: Any = None,
    constraints: Any = None,
    ctol: Any = None,
    constraints_like: Any = None,
    fixed: Any = None,
    log_scale: Any = None,
    maximize: bool = False,
    has_aux: bool = False,
    confirm: bool = True,
    integer: Any = None,
    step: Any = None,
    **unknown: Any,
) -> Solver:
    """Check the options, and return the state machine for starts shaped like ``x0``.

    Every front end takes these options. Those from ``bounds`` to ``noise`` may be traced.
    A run converges once the gap to the minimum is within any one of the three tolerances. A tolerance finer
    than the error in ``f`` is raised to that error; ``eps`` is the dtype's.

    Args:
        x0: A scalar, a list of numbers, an array or a pytree of arrays. Its shapes and dtypes are read, and the
            values of any that are ``fixed``. Of an Equinox module, the arrays of floats are the parameters.
        method: `Sweep` (the default), `Subspace`, `FullModel` or `SimplifiedModel`.
        bounds: ``(lower, upper)``, `Bounds` or a dict of such pairs. They may name only some keys of ``x0``. No point
            outside them is evaluated.
        max_evals: A hard limit on the points used; by default ``2000 (n + 10)``.
        max_steps: A limit on the iterations; by default none.
        ftol: The gap allowed, relative to ``|f|``; by default ``eps**0.8``.
        fatol: The gap allowed, in the units of ``f``; by default 0.
        xtol: A tolerance in x, as a share of each size. The model turns it into a gap in ``f``. By default 0.
        scale: A first guess at the distance over which each variable matters, a scalar or shaped like ``x0``.
            It may name only some keys. By default ``|x0|``.
        noise: The standard deviation of the error in each value, if known. Otherwise it is detected.
        history: The number of rows of `History` to record.
        chunk_size: Evaluate at most this many probes at once, to save memory on a heavy JAX objective.
        trace: The number of rows of `Trace` to record: what each iteration did, and why the run ended.
        branchless: Have a CPU run the form of the solver that a GPU or TPU gets, which is slower there.
        loss: Minimise this loss of the residuals that the objective then returns, as an array or a pytree of them:
            ``"squares"``, ``"huber"``, ``"soft_l1"``, ``"cauchy"``, ``"absolute"``, ``"max"`` or a `Quantile`.
        loss_scale: The size of a residual from which the three robust losses treat it as an outlier; by default 1.
        absolute_sigma: Whether the residuals are already in standard deviations, so that the covariance is not scaled.
        residuals_like: An example of the residuals. Only a bare `Solver` needs it.
        constraints: A `Constraint` or a `LinearConstraint`, one of SciPy's three forms, or a list of them. Their
            limits, matrices and ``args`` may be traced.
        ctol: The violation allowed, in each constraint's own units, and no finer than its rounding. By default it is
            ``eps**0.75`` of what the variables contribute to the constraint, and at most ``eps**0.5``.
        constraints_like: A list with an example of the values of each constraint that is not linear. Only a bare
            `Solver` needs it, and only if JAX cannot trace a function for each.
        fixed: Which parameters keep their start: booleans shaped like ``x0`` or any part of it, or a list of its keys.
        log_scale: Likewise, which are searched in their logarithm. So is their ``scale``, but not their bounds.
        maximize: Whether to find a maximum. Values and slopes in the result keep the objective's sign.
        has_aux: Whether the objective returns ``(value, aux)``. The result then has the ``aux`` of ``x``.
        confirm: With False, the run ends as ``SETTLED`` where it would begin to seek evidence of a minimum. That
            compiles sooner and takes fewer evaluations. `multistart` also takes ``"best"``.
        integer: Which parameters are whole numbers, spelt as ``fixed`` is. This and the next need a plain call.
        step: The spacing of a grid for some parameters, shaped like ``x0`` or with some of its keys; 0 for none. It
            counts from the lower bound, or else from 0.
        **unknown: Any other name raises ``TypeError``.
    """
    for name in unknown:
        raise TypeError(f"Unknown option {name!r}. {_hint(name)}")
    if not isinstance(confirm, bool | np.bool_):
        raise ValueError(f"confirm must be True or False, or in multistart 'best', but got {confirm!r}.")
    method = Sweep() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as Sweep(), but got {method!r}.")
    chart = make_chart(x0, fixed, log_scale, maximize, has_aux)
    layout = chart.layout
    method.check_size(chart.searched.size)
    if maximize and loss is not None:
        raise ValueError("A loss is minimised, so maximize cannot go with it.")
    if (given := read_constraints(constraints)) and not isinstance(method, Constrained):
        if type(method) is not Sweep:
            raise ValueError(f"{type(method).__name__} takes no constraints. Leave method at its default, Sweep.")
        method = Constrained(policy_from(method.policy))
    settings = make_settings(
        layout,
        bounds=bounds,
        max_evals=max_evals,
        max_steps=max_steps,
        ftol=ftol,
        fatol=fatol,
        xtol=xtol,
        scale=scale,
        noise=noise,
        constraints=given,
        ctol=ctol,
    )
    chart, box = with_grid(chart, settings.box, integer, step)
    settings = settings._replace(box=box)
    chunk_size = None if chunk_size is None else static_count(chunk_size, "chunk_size")
    history, trace = static_count(history, "history", least=0), static_count(trace, "trace", least=0)
    settings = settings._replace(
        loss=make_loss(loss, loss_scale, absolute_sigma, layout.dtype), goal=Goal.CONFIRMED if confirm else Goal.SETTLED
    )
    if loss is not None and not method.can_fit:
        raise ValueError(
            f"A loss needs the slopes of all residuals, which {type(method).__name__} does not keep. Use Sweep."
        )
    functions = [each for each in given if isinstance(each, Constraint) and each.fun is not None]
    called = Identity(functions) if functions else None
    solver = Solver(
        *in_chart(settings, chart), method, chart.searched, history, chunk_size, trace, bool(branchless), called
    )
    return _shaped_like(solver, residuals_like, constraints_like)


def _hint(name: str) -> str:
    """Say which option may have been meant, and where it belongs if it is not shared."""
    shared = [option for option in inspect.signature(make_solver).parameters if option not in ("x0", "unknown")]
    homes = {option: f"It belongs to {home}." for home, options in _OWN_OPTIONS.items() for option in options}
    if name in homes:
        return homes[name]
    for guess in difflib.get_close_matches(_OTHER_SPELLINGS.get(name, name), [*shared, *homes], 1):
        return f"Did you mean {guess!r}? {homes.get(guess, '')}".strip()
    return f"The shared options are {', '.join(shared)}."


# For front ends, which learn the shapes from a call.
solver_for = functools.partial(make_solver, constraints_like=_LATER)


def _shaped_like(solver: Solver, residuals: Any, constraints: Any) -> Solver:
    """Give a solver the shapes of its outputs, if the examples or the constraints' functions show them all."""
    is_returned, layout = solver.reader.is_returned, solver.chart.layout
    if not is_returned:
        constraints = []
    elif constraints is None and not any(is_returned):
        x = jax.ShapeDtypeStruct((layout.size,), layout.dtype)
        with contextlib.suppress(TypeError):  # JAX's errors for a function that it cannot trace.
            found = jax.eval_shape(lambda x: call_each(solver.functions, lambda: solver.chart.unflatten(x)), x)
            constraints = jax.tree.map(lambda leaf: np.zeros(leaf.shape), found)
    if constraints is None or constraints is _LATER or (solver.reader.has_residuals and residuals is None):
        return solver
    if type(constraints) not in (list, tuple) or len(constraints) != len(is_returned or ()):
        raise ValueError("constraints_like must be a list with an entry for each constraint that is not linear.")
    shapes = shapes_like(solver.reader, residuals, constraints, layout.dtype)
    return dataclasses.replace(with_shapes(solver, shapes), called=solver.called)


def is_traceable(fun: Any, x0: Any, args: Any, options: dict[str, Any]) -> bool:
    """Return whether JAX can trace an objective and its constraints. Options of a front end are passed over."""
    solver = solver_for(
        x0, **{name: options[name] for name in options.keys() & inspect.signature(make_solver).parameters}
    )
    start = flat_start(solver, x0)
    try:
        bind(solver, fun, args).trace(solver.layout, start)
    except Exception:  # If the function is at fault, and not the tracing, a call with concrete values shows it.
        return False
    return True


def flat_start(solver: Solver, x0: Any) -> Any:
    """Return the flat variables for a single start. If it is concrete, it must be finite."""
    x = solver.chart.flatten(x0)
    if not is_traced(x):
        for index in np.flatnonzero(~np.isfinite(x))[:1]:
            raise ValueError(f"x0 must be finite, but {solver.chart.layout.describe(index)} is {x[index]}.")
    return searched_start(solver.chart, x)
