"""The options that every front end shares, and the solver that they describe."""

import difflib
import inspect
from typing import Any

import numpy as np

from qnvar_jax._core.method import Method
from qnvar_jax._core.solver import Solver, with_residuals
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.residuals import Quantile, layout_of_residuals, make_loss
from qnvar_jax._inputs.settings import make_settings, static_count
from qnvar_jax._math.arrays import is_traced
from qnvar_jax._methods.sweep import Sweep

_OTHER_SPELLINGS = {
    "maxfev": "max_evals",
    "maxiter": "max_steps",
    "tol": "ftol",
    "rtol": "ftol",
    "atol": "fatol",
    "f_scale": "loss_scale",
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
    **unknown: Any,
) -> Solver:
    """Check the options, and return the state machine for starts shaped like ``x0``.

    Every front end takes these options. Those from ``bounds`` to ``noise`` may be traced.
    A run converges once the gap to the minimum is within any one of the three tolerances. A tolerance finer
    than the error in ``f`` is raised to that error; ``eps`` is the dtype's.

    Args:
        x0: A scalar, a list of numbers, an array or a pytree of arrays. Only its shapes and dtypes are read.
        method: `Sweep` (the default), `Subspace`, `FullModel` or `SimplifiedModel`.
        bounds: ``(lower, upper)`` or `Bounds`. No point outside them is evaluated.
        max_evals: A hard limit on the points used; by default ``2000 (n + 10)``.
        max_steps: A limit on the iterations; by default none.
        ftol: The gap allowed, relative to ``|f|``; by default ``eps**0.8``.
        fatol: The gap allowed, in the units of ``f``; by default 0.
        xtol: The gap allowed, as the least change in ``f`` that moves a variable by this share of its size;
            by default 0.
        scale: A first guess at the distance over which each variable matters, a scalar or shaped like ``x0``.
            By default ``|x0|``.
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
        **unknown: Any other name raises ``TypeError``.
    """
    for name in unknown:
        known = [option for option in inspect.signature(make_solver).parameters if option not in ("x0", "unknown")]
        guesses = [_OTHER_SPELLINGS[name]] if name in _OTHER_SPELLINGS else difflib.get_close_matches(name, known, 1)
        hint = f"Did you mean {guesses[0]!r}?" if guesses else f"The shared options are {', '.join(known)}."
        raise TypeError(f"Unknown option {name!r}. {hint}")
    method = Sweep() if method is None else method
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as Sweep(), but got {method!r}.")
    layout = Layout.of(x0)
    method.check_size(layout.size)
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
    )
    chunk_size = None if chunk_size is None else static_count(chunk_size, "chunk_size")
    history, trace = static_count(history, "history", least=0), static_count(trace, "trace", least=0)
    settings = settings._replace(loss=make_loss(loss, loss_scale, absolute_sigma, layout.dtype))
    if loss is not None and not method.can_fit:
        raise ValueError(
            f"A loss needs the slopes of all residuals, which {type(method).__name__} does not keep. Use Sweep."
        )
    solver = Solver(settings, method, layout, history, chunk_size, trace, bool(branchless))
    return (
        solver if residuals_like is None else with_residuals(solver, layout_of_residuals(residuals_like, layout.dtype))
    )


def flat_start(solver: Solver, x0: Any) -> Any:
    """Flatten a single start. If it is concrete, it must be finite."""
    x = solver.layout.flatten(x0)
    if not is_traced(x):
        for index in np.flatnonzero(~np.isfinite(x))[:1]:
            raise ValueError(f"x0 must be finite, but {solver.layout.describe(index)} is {x[index]}.")
    return x
