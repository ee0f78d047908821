"""The result of a curve fit, and the curve that it predicts."""

import dataclasses
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator
from typing import Any, Literal, NamedTuple

import jax
import numpy as np
from jax import Array
from scipy import special

from qnvar_jax._core.result import Result
from qnvar_jax._frontends.intervals.record import Intervals, probability
from qnvar_jax._inputs.data import Data
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.signature import callers_of_fit
from qnvar_jax._inputs.xdata import forms_of, without_mask
from qnvar_jax._math.arrays import is_traced, namespace


class Prediction(NamedTuple):
    """The fitted curve, and the two edges of its band."""

    curve: np.ndarray
    lower: np.ndarray
    upper: np.ndarray


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class CurveFit(Result):
    """The `Result` of `curve_fit`. It prints as a report, and unpacks as SciPy's pair: ``x, covariance = fit``.

    Attributes:
        names: Those of the parameters in the model's signature, or ``None`` if ``x`` is a dict.
        r_squared: The share of the variance of the readings that the curve explains, without their weights.
        intervals: The `Intervals`, if the option of that name asked for them.
        is_weighted: Whether the fit had a ``sigma``.
        absolute_sigma: As it was given.
    """

    names: tuple[str, ...] | None = dataclasses.field(default=None, metadata={"static": True})
    r_squared: Array | None = dataclasses.field(default=None, kw_only=True)
    intervals: Intervals | None = dataclasses.field(default=None, kw_only=True)
    is_weighted: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})
    absolute_sigma: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})

    def predict(
        self,
        model: Callable[..., Any],
        xdata: Any,
        level: float | None = None,
        *,
        band: Literal["confidence", "prediction"] = "confidence",
        sigma: Any = None,
    ) -> Prediction:
        """Return ``(curve, lower, upper)`` at any x, with a row for each fit of a batch.

        The confidence band holds the true curve with the probability ``level``, by default that of one standard
        deviation. The prediction band holds a new reading, whose ``sigma`` a weighted fit must be told. Both carry the
        covariance through the model's slopes, with Student's t unless ``absolute_sigma`` was set.
        """
        if band not in ("confidence", "prediction"):
            raise ValueError(f"band must be 'confidence' or 'prediction', but got {band!r}.")
        if is_traced((self.x, xdata)):
            raise TypeError("predict cannot be traced. Call it outside jit, or call the model at fit.x.")
        if band == "prediction" and self.is_weighted and sigma is None:
            raise ValueError("The fit had a sigma, so a prediction band needs that of the new readings: pass sigma.")
        if np.ndim(self.status) > 0:
            rows = (self[row].predict(model, xdata, level, band=band, sigma=sigma) for row in range(len(self.status)))
            return Prediction(*map(np.stack, zip(*rows, strict=True)))
        curve = curve_of(self, model, forms_of(xdata, False, False))[1]
        fitted, variance = curve(self._flat(self.x)), curve_variance(self, curve)
        if band == "prediction":
            scatter = 1 if self.absolute_sigma else np.asarray(self.reduced_chi2)
            variance = variance + scatter * np.square(1 if sigma is None else sigma)
        upper_share = (1 + probability(level)) / 2
        reach = (
            special.ndtri(upper_share) if self.absolute_sigma else special.stdtrit(np.asarray(self.dof), upper_share)
        )
        return Prediction(fitted, fitted - reach * np.sqrt(variance), fitted + reach * np.sqrt(variance))

    def __iter__(self) -> Iterator[Any]:
        return iter((self.x, self.covariance))

    def __getitem__(self, index: Any) -> Any:
        """Return some fits of a batch. For a single fit, index SciPy's pair."""
        return tuple(self)[index] if np.ndim(self.status) == 0 else super().__getitem__(index)

    def _names(self) -> list[str]:
        return list(self.names or super()._names())


def curve_of(
    result: Result, model: Callable[..., Any], forms: Iterable[Any]
) -> tuple[int, Callable[[Any], np.ndarray]]:
    """Return the index of the first form of x that the model takes, and the model there at any flat parameters."""

    def curve(caller: Any, form: Any, point: np.ndarray) -> np.ndarray:
        with jax.enable_x64(True):
            values = np.asarray(without_mask(caller(Layout.of(result.x).unflatten(point), form)))
        return np.broadcast_to(values, np.shape(form)) if values.ndim == 0 and np.ndim(form) == 1 else values

    callers, errors = callers_of_fit(model, result.x, getattr(result, "names", None)), []
    for caller, (index, form) in itertools.product(callers, list(enumerate(forms))):
        try:
            curve(caller, form, result._flat(result.x))
        except Exception as error:
            errors.append(error)
        else:
            return index, functools.partial(curve, caller, form)
    raise errors[0]


def curve_variance(result: Result, curve: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Return ``diag(J C J')`` for a curve's Jacobian ``J``, by central differences. Active bounds stay fixed."""
    centre, is_held = result._flat(result.x), result._flat(result.active_bounds) != 0
    covariance = np.where(is_held[:, None] | is_held[None, :], 0, np.asarray(result.covariance))
    if np.iscomplexobj(fitted := curve(centre)):
        raise TypeError("A band needs a real curve. Pass a model that returns the part that you want to see.")
    if not np.isfinite(covariance).all():
        return np.full(fitted.shape, np.nan if np.isnan(covariance).any() else np.inf)
    steps = 1e-2 * np.sqrt(np.diag(covariance))
    steps = np.where(
        steps > 1e3 * np.spacing(np.abs(centre)), np.minimum(steps, np.fmax(1e-3 * np.abs(centre), 1e-2 * steps)), 0
    )
    slopes = np.array(
        [(curve(centre + move) - curve(centre - move)) / (2 * (move.sum() or 1)) for move in np.diag(steps)]
    )
    return np.maximum(np.einsum("i...,ij,j...->...", slopes, covariance, slopes), 0)


def r_squared(residuals: Any, data: Data, batch_dims: int) -> Array:
    """Return ``1 - sum((y - curve)^2) / sum((y - mean(y))^2)``, over the readings that are kept."""
    xp = namespace((residuals, data[1:]))
    residuals, y, sigma = xp.asarray(residuals), xp.asarray(data.y), data.sigma
    is_kept = xp.ones(y.shape, bool) if data.is_kept is None else xp.broadcast_to(data.is_kept, y.shape)
    if y.dtype.kind == "c":
        sigmas = (sigma.real, sigma.imag) if np.iscomplexobj(sigma) else (sigma, sigma)
        parts = list(zip((residuals[..., 0], residuals[..., 1]), (y.real, y.imag), sigmas, strict=True))
    else:
        parts = [(residuals, y, sigma)]
    rows, missed, total = (*y.shape[:batch_dims], -1), 0, 0
    is_kept = is_kept.reshape(rows)
    with np.errstate(divide="ignore", invalid="ignore"):
        for errors, readings, own in parts:
            errors = errors if own is None else errors * xp.broadcast_to(xp.asarray(own, errors.dtype), errors.shape)
            errors = errors.reshape(rows)
            if data.whitening is not None:
                errors = xp.linalg.solve(xp.asarray(data.whitening, errors.dtype), errors.T).T
            readings = xp.where(is_kept, readings.reshape(rows).astype(errors.dtype), 0)
            mean = readings.sum(axis=-1, keepdims=True) / is_kept.sum(axis=-1, keepdims=True, dtype=errors.dtype)
            missed += xp.sum(errors**2, axis=-1)
            total += xp.sum(xp.where(is_kept, readings - mean, 0) ** 2, axis=-1)
        return 1 - xp.divide(missed, total)
