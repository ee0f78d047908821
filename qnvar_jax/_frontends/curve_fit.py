"""Fitting a model to data, in the form that SciPy's ``curve_fit`` takes."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.batch import minimize_batch
from qnvar_jax._frontends.blackbox import minimize_blackbox
from qnvar_jax._frontends.minimize import minimize
from qnvar_jax._inputs.bounds import Bounds, make_box, read_bounds
from qnvar_jax._inputs.data import Data, read_data
from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._inputs.loss import Quantile
from qnvar_jax._inputs.naming import by_label, keys_to_flags, labels_of
from qnvar_jax._math.arrays import is_eager, is_traced, namespace

_FOR_EACH = {"fixed", "log_scale", "scale"}


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveFit(Result):
    """The `Result` of `curve_fit`. It prints as a table, and unpacks as SciPy's pair: ``x, covariance = fit``.

    Attributes:
        names: Those of the parameters in the model's signature, or ``None`` if ``x`` is a dict.
    """

    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        """Return some fits of a batch. For a single fit, index SciPy's pair."""
        return tuple(self)[index] if np.ndim(self.status) == 0 else super().__getitem__(index)

    def _names(self) -> list[str]:
        return list(self.names or super()._names())


def curve_fit(
    model: Callable[..., Any],
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    loss: str | Quantile = "squares",
    *,
    absolute_sigma: bool = False,
    nan_policy: Literal["raise", "omit"] | None = None,
    bounds: Any = None,
    xdata_axis: int | None = None,
    **options: Any,
) -> CurveFit:
    """Fit ``model(xdata, *params)`` to ``ydata``, or ``model(xdata, params)`` if ``p0`` is a dict.

    The residuals are ``(ydata - model) / sigma``. A model that JAX can trace is run as in `minimize`, and any other as
    in `minimize_blackbox`. Outside ``jit`` the result holds NumPy values, in float64 unless ``p0`` is float32.
    A fit that fails raises nothing: check ``success``.

    Args:
        model: The function to fit.
        xdata: Its first argument: an array or a pytree of arrays. Whole numbers become floats, except in a dict.
        ydata: The readings, shaped like the model's output. With one more leading axis, each row is a data set of its
            own, and every field of the result has a row for each.
        p0: The start: numbers or a dict. Numbers may have a row for each data set. By default each parameter in the
            signature starts at 1, in the middle of its bounds, or 1 inside its only bound.
        sigma: The standard deviations of the readings, or their covariance matrix.
        loss: As in `make_solver`.
        absolute_sigma: Whether ``sigma`` holds the true errors. Otherwise the covariance is scaled to the residuals.
        nan_policy: ``"omit"`` leaves out readings with NaN in ``xdata`` or ``ydata``, and gives them residuals of 0.
            Otherwise data that are not finite raise ``ValueError``.
        bounds: ``(lower, upper)`` as in SciPy, `Bounds`, or a dict of pairs by the parameters' names.
        xdata_axis: The axis of ``xdata`` that runs over the data sets, if each has its own.
        **options: Those of `minimize`, `minimize_batch` or `minimize_blackbox`, whichever the fit needs.
            ``fixed``, ``log_scale`` and ``scale`` may name the parameters too.
    """
    if not callable(model):
        raise TypeError(f"model must be callable, but got {type(model).__name__}. The order is (model, xdata, ydata).")
    if "args" in options:
        raise TypeError("curve_fit takes no args. Put further data in xdata, which may be a tuple or a dict.")
    if type(bounds) in (tuple, list) and len(bounds) == 2:
        bounds = Bounds(*bounds)
    is_plain_call = is_eager((xdata, ydata, p0, sigma, bounds)) and jax.default_backend() != "tpu"
    with jax.enable_x64(is_plain_call or jax.config.jax_enable_x64):  # type: ignore[attr-defined]
        names, starts = _start(model, p0, None if isinstance(bounds, Mapping) else bounds)
        if names is not None:
            labels = labels_of(p0) or names
            bounds = (
                None if bounds is None else Bounds(*(by_label(side, labels, "bounds") for side in read_bounds(bounds)))
            )
            options |= {name: _by_name(options[name], labels, name) for name in options.keys() & _FOR_EACH}
        is_one_start = names is None or np.ndim(starts) == 1
        start = starts if is_one_start else starts[0]
        curve = _Curve(model, names is not None)
        xdata = jax.tree.map(_as_array if isinstance(xdata, dict) else _as_floats, lists_to_arrays(xdata, "xdata"))
        one_xdata = xdata if xdata_axis is None else jax.tree.map(lambda leaf: leaf.take(0, xdata_axis), xdata)
        shape, is_traceable = _output_shape(curve, start, one_xdata)
        data, axes, count = read_data(xdata, ydata, sigma, shape, nan_policy, xdata_axis)
        options |= {"loss": loss, "absolute_sigma": absolute_sigma, "bounds": bounds}
        if not is_traceable and not options.get("compiled"):
            options.pop("compiled", None)

        if count is None and is_one_start:
            result = (minimize if is_traceable else minimize_blackbox)(curve, start, (data,), **options)
        elif count is None or not (is_one_start or len(starts) == count):
            raise ValueError(f"p0 must be one start or have a row for each data set, but has shape {np.shape(starts)}.")
        else:
            if is_one_start:
                starts = jax.tree.map(lambda leaf: jnp.repeat(jnp.asarray(leaf)[None], count, 0), start)
            result = _fit_each(curve, starts, data, axes, is_traceable, options)
        if data.is_kept is not None and not absolute_sigma:
            result = _for_fewer_readings(result, data.is_kept, data.y.ndim - (count is not None))
        fit = CurveFit(**vars(result), names=names)
        return jax.device_get(fit) if is_plain_call and not is_traced(fit) else fit


@dataclasses.dataclass(frozen=True)
class _Curve:
    """The residuals of a model."""

    model: Callable[..., Any]
    takes_each: bool

    def predict(self, params: Any, xdata: Any) -> Any:
        return self.model(xdata, *params) if self.takes_each else self.model(xdata, params)

    def __call__(self, params: Any, data: Data) -> Array:
        return data.residuals(self.predict(params, data.x))


def _start(model: Callable[..., Any], p0: Any, bounds: Any) -> tuple[tuple[str, ...] | None, Any]:
    """Return the names of the parameters, unless they come as a dict, and the start."""
    if isinstance(p0, dict):
        return None, lists_to_arrays(p0, "p0")
    try:
        parameters = list(inspect.signature(model).parameters.values())[1:]
    except ValueError:
        parameters = []
    names = [each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD)]
    if p0 is None:
        if not names:
            raise ValueError("The model's signature does not show how many parameters it has. Give p0.")
        p0 = np.ones(len(names))
        if (box := make_box(bounds, Layout.of(p0))) is not None:
            has_lower, has_upper = np.isfinite(box)
            lower, upper = np.where(has_lower, box.lower, 0), np.where(has_upper, box.upper, 0)
            p0 = np.select(
                [has_lower & has_upper, has_lower, has_upper], [lower / 2 + upper / 2, lower + 1, upper - 1], 1
            )
    xp = namespace(p0)
    p0 = xp.atleast_1d(xp.asarray(p0))
    return tuple(names[index] if index < len(names) else f"p{index}" for index in range(p0.shape[-1])), _as_floats(p0)


def _by_name(option: Any, names: tuple[Any, ...], name: str) -> Any:
    """Put an option that names some of the model's parameters in their order."""
    return by_label(keys_to_flags(option), names, name)


def _as_array(leaf: Any) -> Any:
    """Turn a table's column into an array."""
    return np.asarray(leaf) if hasattr(leaf, "__array__") and not is_traced(leaf) else leaf


def _as_floats(leaf: Any) -> Any:
    leaf = _as_array(leaf)
    return leaf.astype(float) if hasattr(leaf, "dtype") and leaf.dtype.kind in "iu" else leaf


def _output_shape(curve: _Curve, start: Any, xdata: Any) -> tuple[tuple[int, ...], bool]:
    """Return the shape of the model's output, and whether JAX can trace it."""
    try:
        return jax.eval_shape(lambda *inputs: jnp.asarray(curve.predict(*inputs)), start, xdata).shape, True
    except Exception:  # If the model is at fault, and not the tracing, the call below shows it.
        if is_traced((start, xdata)):
            raise
    return np.shape(curve.predict(start, xdata)), False


def _fit_each(
    curve: _Curve, starts: Any, data: Data, axes: Data, is_traceable: bool, options: dict[str, Any]
) -> Result:
    if is_traceable:
        return minimize_batch(curve, starts, (data,), args_axes=(axes,), **options)

    def fit_one(index: int) -> Result:
        own = jax.tree.map(
            lambda axis, part: part if axis is None else jax.tree.map(lambda leaf: leaf.take(index, axis), part),
            axes,
            data,
            is_leaf=lambda axis: axis is None,
        )
        return minimize_blackbox(curve, jax.tree.map(lambda rows: rows[index], starts), (own,), **options)

    return jax.tree.map(lambda *rows: np.stack(rows), *map(fit_one, range(len(data.y))))


def _for_fewer_readings(result: Result, is_kept: Array, rank: int) -> Result:
    """Rescale the errors, for which the readings that were left out counted as degrees of freedom."""
    assert result.covariance is not None
    axes, xp = tuple(range(-rank, 0)), namespace((result.covariance, is_kept))
    variances = xp.diagonal(xp.asarray(result.covariance), axis1=-2, axis2=-1)
    fitted = xp.sum((variances > 0) & (variances < np.inf), axis=-1, dtype=result.fun.dtype)
    kept, total = (xp.sum(each, axes, dtype=fitted.dtype) for each in (is_kept, xp.ones_like(is_kept)))

    def scaled(leaf: Array, power: float) -> Array:
        with np.errstate(divide="ignore", invalid="ignore"):
            leaf, gain = xp.asarray(leaf), ((total - fitted) / xp.maximum(kept - fitted, 0)) ** power
            gain = gain.reshape(gain.shape + (1,) * (leaf.ndim - gain.ndim))
            return xp.where(xp.isfinite(leaf), xp.where(gain < np.inf, leaf * gain, np.inf), leaf)

    stderr = jax.tree.map(lambda leaf: scaled(leaf, 0.5), result.stderr)
    return dataclasses.replace(result, covariance=scaled(result.covariance, 1), stderr=stderr)
