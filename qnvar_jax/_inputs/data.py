"""The readings of a curve fit and their errors, checked."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnvar_jax._math.arrays import is_traced, namespace


class Data(NamedTuple):
    """One data set, or several.

    Attributes:
        x: The model's first argument.
        y: The readings.
        sigma: Their standard deviations, if given.
        whitening: The inverse Cholesky factor of their covariance, if that was given.
        is_kept: Which readings count, if some may not.
    """

    x: Any
    y: Any
    sigma: Any
    whitening: Any
    is_kept: Any

    def residuals(self, prediction: Any) -> Array:
        """Return the weighted residuals of one data set."""
        xp = namespace((self, prediction))
        prediction = xp.asarray(prediction)
        if prediction.dtype.kind == "c":
            raise TypeError("The model must be real, but is complex. Fit its real and imaginary parts as two columns.")
        dtype = max(self.y.dtype, prediction.dtype, key=lambda dtype: (dtype.kind == "f", dtype.itemsize))
        errors = self.y.astype(dtype) - xp.broadcast_to(prediction.astype(dtype), self.y.shape)
        errors = errors if self.sigma is None else errors / self.sigma.astype(dtype)
        errors = errors if self.is_kept is None else xp.where(self.is_kept, errors, 0)
        return (
            errors if self.whitening is None else xp.sum(self.whitening.astype(dtype) * errors.reshape(1, -1), axis=1)
        )


def read_data(
    x: Any, y: Any, sigma: Any, shape: tuple[int, ...], nan_policy: str | None, x_axis: int | None
) -> tuple[Data, Data, int | None]:
    """Return the data for a model with this output shape, the axis of each part over the sets, and their number."""
    if nan_policy not in (None, "raise", "omit"):
        raise ValueError(f"nan_policy must be None, 'raise' or 'omit', but got {nan_policy!r}.")
    xp = namespace((x, y, sigma))
    y = xp.asarray(y)
    if y.dtype.kind not in "biuf" or y.size == 0:
        raise ValueError(f"ydata must hold real numbers, but has dtype {y.dtype} and shape {y.shape}.")
    y = y if y.dtype.kind == "f" else y.astype(float)
    is_batch = x_axis is not None or (shape != () and y.shape[1:] == shape)
    if shape not in ((), y.shape[is_batch:]):
        raise ValueError(f"The model returns shape {shape}, but ydata has shape {y.shape}.")

    is_kept = None
    if nan_policy == "omit":
        is_kept = ~xp.isnan(y) & ~_in_rows(xp.isnan, x, y, x_axis)
    if not is_traced((x, y)):
        is_bad = ~np.isfinite(y) | _in_rows(lambda leaf: ~np.isfinite(leaf), x, y, x_axis)
        _refuse(is_bad if is_kept is None else is_bad & is_kept, "xdata or ydata is not finite", is_kept is None)
    sigma, whitening = _read_sigma(sigma, y, is_batch, is_kept)
    axes = (0 if is_batch and part is not None and part.ndim == y.ndim else None for part in (y, sigma, None, is_kept))
    return Data(x, y, sigma, whitening, is_kept), Data(x_axis, *axes), len(y) if is_batch else None


def _in_rows(test: Any, x: Any, y: Any, x_axis: int | None) -> Any:
    """Return the readings at which some part of x passes the test, for the parts that have an entry for each."""
    xp = namespace((x, y))
    found = xp.zeros(y.shape, bool)
    for leaf in jax.tree.leaves(x):
        if np.ndim(leaf) == 0 or leaf.dtype.kind != "f":
            continue
        marks = test(leaf if x_axis is None else xp.moveaxis(leaf, x_axis, 0))
        while marks.ndim > y.ndim or (marks.ndim > 1 and marks.shape != y.shape[y.ndim - marks.ndim :]):
            marks = xp.any(marks, axis=int(x_axis is not None) if marks.shape[-1] == y.shape[-1] else -1)
        if marks.shape == y.shape[y.ndim - marks.ndim :]:
            found = found | xp.broadcast_to(marks, y.shape)
    return found


def _refuse(is_bad: np.ndarray, fault: str, may_omit: bool = False) -> None:
    if np.any(is_bad):
        places = np.argwhere(is_bad)
        rows = ", ".join(str(place[0] if len(place) == 1 else tuple(place)) for place in places[:10].tolist())
        remedy = " Pass nan_policy='omit' to leave out those with NaN." if may_omit else ""
        raise ValueError(f"{fault} in rows {rows}{' and more' if len(places) > 10 else ''}.{remedy}")


def _read_sigma(sigma: Any, y: Any, is_batch: bool, is_kept: Any) -> tuple[Any, Any]:
    """Return the standard deviations, or else the matrix that whitens the readings that are kept."""
    if sigma is None:
        return None, None
    xp, shape = namespace((sigma, y)), y.shape[is_batch:]
    sigma, count = xp.asarray(sigma).astype(y.dtype), math.prod(shape)
    if sigma.shape in ((), shape, y.shape):
        if not is_traced((sigma, is_kept)):
            is_bad = np.broadcast_to(~(sigma > 0), y.shape)
            _refuse(is_bad if is_kept is None else is_bad & is_kept, "sigma is not positive")
        return sigma, None
    if sigma.shape != (count, count):
        raise ValueError(
            f"sigma must be a scalar, shaped like ydata, or {count} x {count}, but has shape {sigma.shape}."
        )
    if is_kept is not None:
        if is_batch:
            raise ValueError("With a covariance matrix, nan_policy='omit' takes one data set at a time.")
        kept = is_kept.reshape(-1)
        sigma = xp.where(kept[:, None] & kept[None, :], sigma, xp.eye(count, dtype=y.dtype))
    try:
        return None, xp.linalg.inv(xp.linalg.cholesky(sigma))
    except np.linalg.LinAlgError as error:
        raise ValueError("sigma, as a covariance matrix, must be positive definite.") from error
