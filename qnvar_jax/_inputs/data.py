"""The readings of a curve fit and their errors: checked, and without those that are missing."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnvar_jax._inputs.naming import first_index, in_order_of, is_pandas
from qnvar_jax._inputs.xdata import as_numbers, is_array_like, is_table, numeric_parts, without_mask
from qnvar_jax._math.arrays import is_traced, namespace


class Data(NamedTuple):
    """One data set or several, as the objective takes them.

    Attributes:
        x: The model's first argument.
        y: The readings.
        sigma: Their standard deviations, if given.
        whitening: The inverse Cholesky factor of their covariance, if that was given.
        is_kept: Which readings count, if ``y`` holds some that may not. The others get residuals of 0.
        rows: Where the readings stand in the model's flat output, if that has more entries than ``y``.
    """

    x: Any
    y: Any
    sigma: Any
    whitening: Any
    is_kept: Any
    rows: Any = None

    def residuals(self, prediction: Any) -> Array:
        """Return the weighted residuals of one data set. Complex ones get a last axis for their two parts."""
        xp = namespace((self[1:], prediction))
        prediction = xp.asarray(without_mask(prediction))
        if self.rows is not None:
            prediction = prediction.reshape(-1)[self.rows] if prediction.size > 1 else prediction.reshape(())
        if self.y.dtype.kind != "c":
            if prediction.dtype.kind == "c":
                raise TypeError("The model is complex, but ydata is real. Return the part that was measured.")
            return self._weighted(self.y, prediction, self.sigma)
        sigmas = (self.sigma.real, self.sigma.imag) if np.iscomplexobj(self.sigma) else (self.sigma, self.sigma)
        parts = map(self._weighted, (self.y.real, self.y.imag), (prediction.real, prediction.imag), sigmas)
        return xp.stack(list(parts), axis=-1)

    def _weighted(self, y: Any, prediction: Any, sigma: Any) -> Array:
        xp = namespace((self[1:], prediction))
        dtype = max(y.dtype, prediction.dtype, key=lambda dtype: (dtype.kind == "f", dtype.itemsize))
        prediction = prediction.reshape(()) if prediction.size == 1 else prediction
        errors = y.astype(dtype) - xp.broadcast_to(prediction.astype(dtype), y.shape)
        errors = errors if self.is_kept is None else xp.where(self.is_kept, errors, 0)
        errors = errors if sigma is None else errors / sigma.astype(dtype)
        return (
            errors if self.whitening is None else xp.sum(self.whitening.astype(dtype) * errors.reshape(1, -1), axis=1)
        )


@dataclasses.dataclass(frozen=True)
class Readings:
    """The data as they were given, and what to do about gaps.

    Attributes:
        xdata: In any form.
        y: Numbers, perhaps masked.
        sigma: Likewise, or None.
        omits_nan: Whether NaN marks a missing reading, as a mask always does.
        check_finite: As in `curve_fit`.
        x_axis: The axis of ``xdata`` that runs over the data sets, if any does.
        labels: Those of each axis of the readings, if they came from pandas.
        is_in_batch: Whether this is one data set of several, which may then have no reading left.
    """

    xdata: Any
    y: Any
    sigma: Any
    omits_nan: bool
    check_finite: bool | None
    x_axis: int | None
    labels: list[Any]
    is_in_batch: bool = False

    @classmethod
    def of(
        cls,
        xdata: Any,
        ydata: Any,
        sigma: Any,
        nan_policy: str | None,
        check_finite: bool | None,
        x_axis: int | None,
        keeps_float32: bool,
    ) -> "Readings":
        """Pair the data by any labels, in the order of ``xdata``, and make numbers of all but that."""
        if nan_policy not in (None, "raise", "omit"):
            raise ValueError(f"nan_policy must be None, 'raise' or 'omit', but got {nan_policy!r}.")
        if type(xdata) is dict and list(map(str, xdata)) != sorted(map(str, xdata)):
            xdata = collections.OrderedDict(xdata)  # JAX would sort its keys.
        xdata, ydata, sigma = _paired(xdata, ydata, sigma)
        check_finite = True if nan_policy == "raise" else check_finite
        y = _numbers(ydata, "ydata", keeps_float32)
        if y.size == 0:
            raise ValueError("ydata must hold at least one reading, but it is empty.")
        sigma = None if sigma is None else _numbers(sigma, "sigma", keeps_float32)
        if np.iscomplexobj(sigma) and not np.iscomplexobj(y):
            raise TypeError("sigma is complex, but ydata is real.")
        sigma = sigma.reshape(()) if sigma is not None and sigma.size == 1 else sigma
        return cls(
            xdata=xdata,
            y=y,
            sigma=sigma,
            omits_nan=nan_policy == "omit",
            check_finite=check_finite,
            x_axis=x_axis,
            labels=ydata.axes if is_pandas(ydata) else [],
        )

    def shaped_for(self, shape: tuple[int, ...]) -> tuple["Readings", bool]:
        """Return the readings for a model with this output shape, and whether they are several data sets."""
        y, is_scalar = self.y, math.prod(shape) == 1
        if y.size == 1 and not is_scalar and self.x_axis is None:
            y = y.reshape(1).repeat(math.prod(shape)).reshape(shape)
        is_batch = self.x_axis is not None or (shape != () and y.shape[1:] == shape)
        if not is_scalar and shape != y.shape[is_batch:]:
            raise ValueError(f"The model returns shape {shape}, but ydata has shape {y.shape}.")
        return dataclasses.replace(self, y=y), is_batch

    @property
    def has_doubtful_x(self) -> bool:
        """Whether ``xdata`` has values that are not finite, and only the model's output shows if they do harm."""
        parts = [] if self._is_strict or self.x_axis is not None else list(map(without_mask, self._parts))
        return not is_traced(parts) and not all(np.isfinite(part).all() for part in parts)

    @functools.cached_property
    def _parts(self) -> list[Any]:
        return numeric_parts(self.xdata)

    @property
    def _is_strict(self) -> bool:
        """Whether all of ``xdata`` must be finite, as SciPy asks of an array unless it is to omit NaN."""
        return is_array_like(self.xdata) and bool(self.check_finite or not self.omits_nan)

    def missing(self, is_batch: bool, is_spoilt: Any) -> Any:
        """Return which readings to leave out. NaN in a table counts only where it has spoilt the model's output."""
        y, sigma = without_mask(self.y), self.sigma
        found = _mask_of(self.y) | self._in_x(_mask_of, is_batch)
        if np.ma.is_masked(sigma) and sigma.shape in ((), y.shape[is_batch:], y.shape):
            found = found | np.broadcast_to(sigma.mask, y.shape)
        elif np.ma.is_masked(sigma) and sigma.shape == (math.prod(y.shape[is_batch:]),) * 2:
            found = found | np.broadcast_to(np.diagonal(sigma.mask).reshape(y.shape[is_batch:]), y.shape)
        if self.omits_nan:
            in_x = self._in_x(lambda part: namespace(part).isnan(without_mask(part)), is_batch)
            found = found | namespace(y).isnan(y) | (in_x & is_spoilt if is_table(self.xdata) else in_x)
        return found

    def check(self, is_batch: bool, is_missing: Any, is_spoilt: Any) -> None:
        """Raise an error for data that are known, and are not finite or all missing."""
        if not (self.is_in_batch or is_traced(is_missing)) and np.all(is_missing):
            raise ValueError("Every reading is masked or NaN, so there is nothing to fit.")
        if (self.check_finite is not None and not self.check_finite) or is_traced((self.xdata, self.y)):
            return
        in_x = self._in_x(lambda part: ~np.isfinite(without_mask(part)), is_batch)
        is_bad = ~np.isfinite(without_mask(self.y)) | (in_x if self._is_strict else in_x & is_spoilt)
        remedy = "" if self.omits_nan else " Pass nan_policy='omit' to leave out those with NaN."
        _refuse(is_bad & ~is_missing, "xdata or ydata is not finite", remedy)

    def data(self, x: Any, is_batch: bool, is_kept: Any) -> tuple[Data, Data]:
        """Return the data with every reading in its place, and the axis of each part that runs over the sets."""
        y = without_mask(self.y)
        is_kept = is_kept if is_traced(is_kept) or not np.all(is_kept) else None
        sigma, whitening = _read_sigma(without_mask(self.sigma), y, is_batch, is_kept)
        parts = (y, sigma, None, is_kept)
        axes = (0 if is_batch and part is not None and part.ndim == y.ndim else None for part in parts)
        return Data(x, y, sigma, whitening, is_kept), Data(self.x_axis, *axes)

    def _in_x(self, test: Callable[[Any], Any], is_batch: bool) -> Any:
        """Return the readings at which some part of x passes the test, for the parts that have an entry for each."""
        has_sets = self.x_axis is not None
        found, shape = np.zeros(self.y.shape, bool), self.y.shape[is_batch and not has_sets :]
        for part in self._parts:
            marks = test(part)
            xp = namespace(marks)
            marks = xp.moveaxis(marks, self.x_axis, 0) if has_sets else marks
            while marks.ndim > len(shape) or (marks.ndim > 1 and marks.shape != shape[-marks.ndim :]):
                marks = xp.any(marks, axis=int(has_sets) if marks.shape[-1:] == shape[-1:] else -1)
            if marks.shape == shape[len(shape) - marks.ndim :]:
                found = found | xp.broadcast_to(marks, self.y.shape)
        return found


def without_gaps(data: Data, is_seen: np.ndarray | None) -> Data:
    """Take the missing readings out of one data set. The model's output has those that are seen, by default all."""
    kept = np.ravel(data.is_kept)
    sigma = data.sigma if np.ndim(data.sigma) == 0 else data.sigma.reshape(-1)[kept]
    whitening = None if data.whitening is None else data.whitening[kept][:, kept]
    rows = np.flatnonzero(kept if is_seen is None else kept[is_seen])
    return Data(x=data.x, y=data.y.reshape(-1)[kept], sigma=sigma, whitening=whitening, is_kept=None, rows=rows)


def _paired(xdata: Any, ydata: Any, sigma: Any) -> tuple[Any, Any, Any]:
    """Put labelled readings in the order of the first such part of xdata, and labelled errors in theirs."""
    size = len(ydata) if is_pandas(ydata) else None
    columns = [leaf for leaf in jax.tree.leaves(xdata) if is_pandas(leaf)]
    index = next((each.index for each in columns if len(each) == size), first_index(columns))
    if len(columns) > 1:
        xdata = jax.tree.map(lambda leaf: in_order_of(leaf, index, "A part of xdata", "the first"), xdata)
    has_columns = is_table(ydata) and is_pandas(ydata)
    ydata = in_order_of(ydata, index, "ydata", "xdata", warns=not has_columns)
    if has_columns:
        ydata = in_order_of(ydata, index, "ydata", "xdata", axis=1, warns=False)
    axes = ydata.axes if is_pandas(ydata) else [index]
    if is_pandas(sigma):
        is_like_table = has_columns and sigma.shape == ydata.shape
        for axis, wanted in enumerate(axes if is_like_table else axes[-1:] * sigma.ndim):
            sigma = in_order_of(sigma, wanted, "sigma", "the readings", axis)
    return xdata, ydata, sigma


def _numbers(value: Any, name: str, keeps_float32: bool) -> Any:
    try:
        return as_numbers(value, keeps_float32)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be a rectangular array of numbers: {error}") from error


def _mask_of(array: Any) -> np.ndarray:
    return array.mask if np.ma.is_masked(array) else np.zeros(array.shape, bool)


def _refuse(is_bad: np.ndarray, fault: str, remedy: str = "") -> None:
    if np.any(is_bad):
        places = np.argwhere(np.atleast_1d(is_bad))
        rows = ", ".join(str(place[0] if len(place) == 1 else tuple(place)) for place in places[:10].tolist())
        raise ValueError(f"{fault} in rows {rows}{' and more' if len(places) > 10 else ''}.{remedy}")


def _read_sigma(sigma: Any, y: Any, is_batch: bool, is_kept: Any) -> tuple[Any, Any]:
    """Return the standard deviations, or else the matrix that whitens the readings that are kept."""
    if sigma is None:
        return None, None
    xp, shape = namespace((sigma, y, is_kept)), y.shape[is_batch:]
    count, is_complex = math.prod(shape), np.iscomplexobj(sigma)
    if sigma.shape in ((), shape, y.shape):
        is_usable = (sigma.real > 0) & (sigma.imag > 0) if is_complex else sigma > 0
        if not is_traced((sigma, is_kept)):
            is_bad = np.broadcast_to(~is_usable, y.shape)
            _refuse(is_bad if is_kept is None else is_bad & is_kept, "sigma is not positive")
        if is_kept is not None and sigma.ndim:  # So that the residual of a missing reading stays 0.
            sigma = xp.where(is_kept, xp.broadcast_to(sigma, y.shape), 1 + 1j if is_complex else 1)
        return sigma, None
    if sigma.shape != (count, count) or is_complex:
        raise ValueError(
            f"sigma must be a scalar, shaped like ydata, or real and {count} x {count}, but has shape {sigma.shape}."
        )
    if is_kept is not None:
        if is_batch:
            raise ValueError("With a covariance matrix and missing readings, fit one data set at a time.")
        kept = is_kept.reshape(-1)
        sigma = xp.where(kept[:, None] & kept[None, :], sigma, xp.eye(count, dtype=sigma.dtype))
    if not is_traced(sigma) and not np.isfinite(sigma).all():
        raise ValueError("sigma, as a covariance matrix, must be finite. To leave out a reading, mask its variance.")
    try:
        return None, xp.linalg.inv(xp.linalg.cholesky(sigma))
    except np.linalg.LinAlgError as error:
        raise ValueError("sigma, as a covariance matrix, must be positive definite.") from error
