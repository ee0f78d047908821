"""Fitting a model to data, in the form that SciPy's ``curve_fit`` takes."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal

import jax
import numpy as np

from qnvar_jax._core.method import Method
from qnvar_jax._core.result import Result
from qnvar_jax._frontends.batch import minimize_batch
from qnvar_jax._frontends.blackbox import minimize_blackbox
from qnvar_jax._frontends.curve import Problem, find_problem
from qnvar_jax._frontends.fitted_curve import CurveFit, r_squared
from qnvar_jax._frontends.intervals.of_fits import Wanted, with_intervals
from qnvar_jax._frontends.minimize import minimize
from qnvar_jax._frontends.options import HOST_OPTIONS
from qnvar_jax._frontends.scipy_fit import full_output_of, our_options
from qnvar_jax._inputs.bounds import Bounds, make_box
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.data import Data, Readings
from qnvar_jax._inputs.loss import Quantile
from qnvar_jax._inputs.naming import in_order_of, is_pandas, paired_rows
from qnvar_jax._inputs.order import Order
from qnvar_jax._inputs.parameters import make_chart
from qnvar_jax._inputs.signature import Parameters, read_parameters
from qnvar_jax._inputs.xdata import as_arrays
from qnvar_jax._math.arrays import is_eager, is_traced, namespace


def curve_fit(
    f: Callable[..., Any] | None = None,
    xdata: Any = None,
    ydata: Any = None,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool | str | Quantile = False,
    check_finite: bool | None = None,
    bounds: Any = None,
    method: str | Method | None = None,
    jac: Any = None,
    *,
    full_output: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    loss: str | Quantile | Callable[[Any], Any] = "squares",
    xdata_axis: int | None = None,
    model: Callable[..., Any] | None = None,
    intervals: Literal["profile", "bootstrap"] | None = None,
    level: float | None = None,
    joint: tuple[Any, Any] | None = None,
    num_samples: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Any:
    """Fit ``f(xdata, *params)`` to ``ydata``. It takes the arguments of SciPy's ``curve_fit``.

    The residuals are ``(ydata - f) / sigma``. A model that JAX can trace is run as in `minimize`. Any other is run as
    in `minimize_blackbox`, and so is one with an option of that alone, such as ``log``. Outside ``jit`` the result
    holds NumPy values, in float64 unless ``p0`` is float32. A fit that fails raises nothing: check ``success``.

    Args:
        f: The model.
        xdata: Its first argument. As in SciPy, an array, a list or a tuple becomes an array of floats, and a table or
            any other object stays as it is. If the model raises an error on that, it is offered a pytree of arrays.
        ydata: The readings, real or complex, shaped like the model's output. With one more leading axis, each row is a
            data set of its own, and every field of the result has a row for each. Readings that are masked here, in
            ``xdata`` or in ``sigma`` are left out, and get residuals of 0.
        p0: The start. Numbers may have a row for each data set. A Series is matched to the signature by name. A dict is
            passed by name, or whole to ``f(xdata, params)``. By default each parameter in the signature starts at 1, or
            with ``(lower, upper)`` in the middle of its bounds or 1 inside its only bound.
        sigma: The standard deviations of the readings, or their covariance matrix.
        absolute_sigma: Whether ``sigma`` holds the true errors. Otherwise the covariance is scaled to the residuals.
            A loss in this place is taken as ``loss``.
        check_finite: Unless this is False and ``nan_policy`` is not ``"raise"``, data that are not finite raise
            ``ValueError``.
        bounds: ``(lower, upper)`` as in SciPy, `Bounds`, or a dict of pairs by the parameters' names.
        method: One of ours, such as `Sweep`. SciPy's ``"lm"``, ``"trf"`` and ``"dogbox"`` are ignored.
        jac: Ignored.
        full_output: Whether to return SciPy's ``(popt, pcov, infodict, mesg, ier)``.
        nan_policy: ``"omit"`` leaves out the readings with NaN in ``xdata`` or ``ydata``, as a mask does.
        loss: As in `make_solver` or in SciPy.
        xdata_axis: The axis of ``xdata`` that runs over the data sets, if each has its own.
        model: Another name for ``f``.
        intervals: Find confidence intervals too, as `profile` or `bootstrap` does. The bootstrap also gives a fit with
            a kinked loss its errors.
        level: Their probability; by default that of one standard deviation.
        joint: As in `profile`.
        num_samples: As in `bootstrap`.
        seed: That of the bootstrap, and of a global search.
        **options: Those of `minimize`, `minimize_batch` or `minimize_blackbox`, whichever the fit needs. With
            ``search="global"`` it searches all of the bounds, as `minimize_global` does. ``fixed``, ``integer``,
            ``step``, ``log_scale``, ``scale``, ``evaluated`` and a `LinearConstraint` may name the parameters. Of
            SciPy's, ``maxfev`` and ``max_nfev`` set ``max_evals``, ``f_scale`` sets ``loss_scale``, and those that
            tune its solvers, such as ``gtol`` and ``x_scale``, are ignored.

    Returns:
        A `CurveFit`, which unpacks as ``popt, pcov``.
    """
    if f is not None and model is not None:
        raise TypeError("model is another name for f. Give only one.")
    model = f if model is None else model
    if not callable(model):
        raise TypeError(f"The model must be callable, but got {type(model).__name__}. The order is (f, xdata, ydata).")
    if ydata is None:
        raise TypeError("curve_fit needs ydata. The order is (f, xdata, ydata).")
    if isinstance(absolute_sigma, str | Quantile):
        if loss != "squares":
            raise TypeError("loss is given twice: by name, and in the place of absolute_sigma.")
        loss, absolute_sigma = absolute_sigma, False
    if options.get("search") == "global":
        options, seed = options | {"seed": seed}, seed if intervals == "bootstrap" else None
    request = Wanted.of(intervals, level=level, joint=joint, num_samples=num_samples, seed=seed)
    options, reshape = our_options(options, method, loss)
    if (type(bounds) in (tuple, list) or getattr(bounds, "ndim", 0) > 0) and not is_pandas(bounds) and len(bounds) == 2:
        bounds = Bounds(*bounds)
    if is_pandas(p0) and is_pandas(ydata) and p0.ndim == ydata.ndim == 2:
        p0 = in_order_of(p0, ydata.index, "p0", "ydata")
    is_plain_call = is_eager((xdata, ydata, p0, sigma, bounds)) and jax.default_backend() != "tpu"
    with jax.enable_x64(is_plain_call or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        is_float32 = any(getattr(leaf, "dtype", None) == np.float32 for leaf in jax.tree.leaves(p0))
        readings = Readings.of(xdata, ydata, sigma, nan_policy, check_finite, xdata_axis, is_float32)
        parameters = read_parameters(model, p0, bounds, is_one_set=readings.y.ndim < 2 and xdata_axis is None)
        options = parameters.in_order(options | {"bounds": bounds, "absolute_sigma": bool(absolute_sigma)})
        fit, problem = _fit(parameters, readings, options, reshape, request)
        if parameters.names is None:
            order = Order.of(p0)
            fit = dataclasses.replace(
                fit, order=order, intervals=fit.intervals and dataclasses.replace(fit.intervals, order=order)
            )
        fit = jax.device_get(fit) if is_plain_call and not is_traced(fit) else fit
        if not full_output:
            return fit
        is_free = make_box(options["bounds"], problem.curve.chart.layout) is None and not options.get("constraints")
        return full_output_of(fit, problem, has_factors=is_free and method in (None, "lm"))


def _fit(
    parameters: Parameters,
    readings: Readings,
    options: dict[str, Any],
    reshape: Callable[[Any], Any] | None,
    request: Wanted | None,
) -> tuple[CurveFit, Problem]:
    """Return the result, with a residual for each reading, and the problem that it solves."""
    options = {name: value for name, value in options.items() if value is not None or name not in HOST_OPTIONS}
    on_host = reshape is not None or any(name in options for name in HOST_OPTIONS)
    problem = find_problem(parameters, readings, options, on_host=on_host, reshape=reshape)
    count = None if problem.axes is None else len(problem.data.y)
    if parameters.has_rows and parameters.starts.shape[:-1] != (count,):
        raise ValueError(
            f"p0 must be one start or have a row for each data set, but has shape {parameters.starts.shape}."
        )
    if count is not None and not problem.is_traceable:
        return _each_on_host(parameters, problem, options, request), problem
    is_weighted = problem.data.sigma is not None or problem.data.whitening is not None
    facts = {"names": parameters.names, "is_weighted": is_weighted, "absolute_sigma": options["absolute_sigma"]}
    fit = CurveFit(**vars(_solve(parameters, problem, options)), **facts)
    if problem.data.is_kept is not None:
        chart = make_chart(parameters.first, options.get("fixed"), None, False, False)
        fit = _for_fewer_readings(fit, problem.data, chart)
    fit = fit if request is None else with_intervals(fit, problem, request, options)
    if reshape is not None:
        fit = dataclasses.replace(fit, residuals=dataclasses.replace(problem.curve, reshape=None)(fit.x, problem.data))
    share = r_squared(fit.residuals, problem.data, np.ndim(fit.status))
    return dataclasses.replace(fit, residuals=_for_each_reading(fit.residuals, problem), r_squared=share), problem


def _solve(parameters: Parameters, problem: Problem, options: dict[str, Any]) -> Result:
    """Call the front end that suits the problem."""
    curve, data, starts = problem.curve, problem.data, parameters.starts
    if not problem.is_traceable:
        options = {name: value for name, value in options.items() if name != "compiled" or value}
        if type(options.get("evaluated")) in (tuple, list) and len(options["evaluated"]) == 2:
            points, rows = options["evaluated"]
            points, rows = paired_rows(points, rows, "evaluated")
            options["evaluated"] = points, [_as_returned(row, problem) for row in rows]
        return minimize_blackbox(curve, starts, (data,), **options)
    if problem.axes is None:
        return minimize(curve, starts, (data,), **options)
    if not parameters.has_rows:
        starts = jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf)[None].repeat(len(data.y), 0), starts)
    return minimize_batch(curve, starts, (data,), args_axes=(problem.axes,), **options)


def _each_on_host(
    parameters: Parameters, problem: Problem, options: dict[str, Any], request: Wanted | None
) -> CurveFit:
    """Fit the data sets in turn, each as if it were alone."""
    readings, count = problem.readings, len(problem.data.y)
    for name in ("log", "evaluated"):
        if count > 1 and name in options:
            raise ValueError(
                f"{name} holds the residuals of one data set, but ydata has {count}. "
                f"Fit each by a call of its own, with its own {name}."
            )

    def fit_one(index: int) -> CurveFit:
        xdata, sigma = readings.xdata, readings.sigma
        if readings.x_axis is not None:
            xdata = jax.tree.map(lambda leaf: leaf.take(index, readings.x_axis), as_arrays(xdata))
        sigma = sigma[index] if np.shape(sigma) == readings.y.shape else sigma
        own = dataclasses.replace(
            readings, xdata=xdata, y=readings.y[index], sigma=sigma, x_axis=None, is_in_batch=True
        )
        starts = parameters.starts[index] if parameters.has_rows else parameters.starts
        return _fit(parameters._replace(starts=starts), own, options, problem.curve.reshape, request)[0]

    return jax.tree.map(lambda *rows: np.stack(rows), *map(fit_one, range(count)))


def _for_each_reading(residuals: Any, problem: Problem) -> Any:
    """Join the parts of complex residuals, and put 0 in the place of each reading that was taken out."""
    xp, is_taken = namespace(residuals), problem.is_taken
    residuals = xp.asarray(residuals)
    if problem.data.y.dtype.kind == "c":
        parts = residuals.astype(np.result_type(residuals.dtype, np.complex64))
        residuals = parts[..., 0] + 1j * parts[..., 1]
    if is_taken is None:
        return residuals
    spread = xp.where(is_taken.ravel(), residuals[np.maximum(np.cumsum(is_taken) - 1, 0)], 0)
    return spread.reshape(is_taken.shape) if problem.data.whitening is None else spread


def _as_returned(residuals: Any, problem: Problem) -> Any:
    """Undo `_for_each_reading`, for residuals that the user has kept."""
    if np.ndim(residuals) == 0 or np.size(residuals) != problem.readings.y.size:
        return residuals
    residuals = np.asarray(residuals)
    residuals = residuals if problem.is_taken is None else residuals.ravel()[problem.is_taken.ravel()]
    residuals = np.stack([residuals.real, residuals.imag], -1) if problem.data.y.dtype.kind == "c" else residuals
    return residuals if problem.curve.reshape is None else problem.curve.reshape(residuals)


def _for_fewer_readings(result: CurveFit, data: Data, chart: Chart) -> CurveFit:
    """Count the readings that are kept, and so multiply the covariance by ``(total - rank) / (kept - rank)``."""
    xp, parts = namespace((result.covariance, data.is_kept)), 2 if data.y.dtype.kind == "c" else 1
    covariance, axes = xp.asarray(result.covariance), tuple(range(np.ndim(result.status), data.is_kept.ndim))
    counts = [parts * xp.sum(each, axes, dtype=np.int32) for each in (data.is_kept, xp.ones_like(data.is_kept))]
    result = dataclasses.replace(result, num_residuals=xp.broadcast_to(counts[0], np.shape(result.status)))
    if result.rank is None or result.absolute_sigma:
        return result
    rank, kept, total = (xp.asarray(each).astype(covariance.dtype) for each in (result.rank, *counts))
    with np.errstate(divide="ignore", invalid="ignore"):
        gain = ((total - rank) / xp.maximum(kept - rank, 0))[..., None, None]
        scaled = xp.where(gain < np.inf, covariance * gain, np.inf)
    is_free = chart.widen(np.ones(chart.searched.size, bool), False)  # type: ignore[arg-type]
    is_scaled = xp.isfinite(covariance) & np.broadcast_to(np.outer(is_free, is_free), covariance.shape)
    covariance = xp.where(is_scaled, scaled, covariance)
    stderr = chart.layout.unflatten(xp.sqrt(xp.diagonal(covariance, axis1=-2, axis2=-1)))
    return dataclasses.replace(result, covariance=covariance, stderr=stderr)
