"""Data as users hold them, turned into numbers; and the forms in which a model may want its ``xdata``."""

import contextlib
import datetime
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from qnvar_jax._inputs.layout import lists_to_arrays
from qnvar_jax._inputs.naming import is_pandas
from qnvar_jax._inputs.outputs import has_masks
from qnvar_jax._math.arrays import is_traced, namespace


def as_numbers(value: Any, keeps_float32: bool = True) -> Any:
    """Return an array of floats or complex numbers, or raise ``TypeError`` or ``ValueError``.

    It is masked where the value is, with NaN under the mask. Dates count their own unit since 1970, as NumPy's do.
    """
    if isinstance(value, list | tuple) and not all(map(_is_plain_scalar, value)):
        return _stack([as_numbers(row, keeps_float32) for row in value], 0)
    if is_pandas(value) and value.ndim == 2:
        return _stack([as_numbers(column, keeps_float32) for _, column in value.items()], 1)
    if np.ma.is_masked(value):
        shown = as_numbers(value.compressed(), keeps_float32)
        numbers = np.full(value.shape, np.nan, shown.dtype)
        numbers[~value.mask] = shown
        return np.ma.array(numbers, mask=value.mask)
    array = value if isinstance(value, jax.Array) and namespace(value) is jnp else _as_array(value)
    if array.dtype.kind in "mM":
        return np.where(np.isnat(array), np.nan, array.astype(float))
    if array.dtype.names:
        raise TypeError("An array of records has no single number in each place.")
    if keeps_float32 and array.dtype in (np.float32, np.complex64):
        return array
    return array.astype(complex if array.dtype.kind == "c" else float)


def as_dates(value: Any) -> np.ndarray | None:
    """Return dates in microseconds of universal time, or None for anything else."""
    if isinstance(value, list | tuple) and not all(map(_is_plain_scalar, value)):
        return None
    array = _as_array(without_mask(value))
    return array.astype("datetime64[us]") if array.dtype.kind == "M" else None


def without_mask(value: Any) -> Any:
    """Return a masked array as a plain one, with NaN under the mask, or where it cannot hold that a value it shows."""
    if not isinstance(value, np.ma.MaskedArray):
        return value
    if value.dtype.names:
        plain = value.data.copy()
        for name in value.dtype.names:
            plain[name] = without_mask(value[name])
        return plain
    if not np.ma.is_masked(value) or (value.mask.all() and value.dtype.kind not in "fc"):
        return value.data
    return value.filled(np.nan if value.dtype.kind in "fc" else value.compressed()[0])


def as_arrays(xdata: Any) -> Any:
    """Return a pytree of arrays, which keep any masks. Whole numbers become floats, except in a dict."""

    def convert(leaf: Any) -> Any:
        if _is_foreign(leaf):
            leaf = np.asarray(leaf)
        is_whole = isinstance(leaf, np.ndarray | np.generic | jax.Array) and getattr(leaf.dtype, "kind", "") in (
            "i",
            "u",
        )
        return leaf.astype(float) if is_whole and not isinstance(xdata, dict) else leaf

    return jax.tree.map(convert, lists_to_arrays(xdata, "xdata"))


def is_table(xdata: Any) -> bool:
    """Return whether this is a DataFrame or an array of records, of whose columns a model may read only some."""
    return xdata.ndim == 2 if is_pandas(xdata) else isinstance(xdata, np.ndarray) and bool(xdata.dtype.names)


def is_array_like(xdata: Any) -> bool:
    """Return whether a model gets this as an array of floats. SciPy passes on all else as it is, but for a range."""
    return (isinstance(xdata, np.ndarray | jax.Array) and not is_table(xdata)) or type(xdata) in (list, tuple, range)


def forms_of(xdata: Any, keeps_float32: bool, has_sets: bool) -> list[Any]:
    """Return the forms to offer a model, in turn: SciPy's, a pytree of arrays, and those with numbers for dates."""
    arrays = as_arrays(xdata)
    leaves = jax.tree.leaves(arrays)
    is_one_array = isinstance(arrays, np.ndarray | jax.Array)
    has_dates = any(getattr(getattr(leaf, "dtype", None), "kind", "") in ("m", "M", "O") for leaf in leaves)
    forms = []
    if is_array_like(xdata) and (is_one_array or not has_sets):
        with contextlib.suppress(TypeError, ValueError):
            forms.append(as_numbers(xdata, keeps_float32))
    elif not has_sets and any(map(_is_foreign, jax.tree.leaves(xdata))):
        forms.append(lists_to_arrays(xdata, "xdata"))
    if not (is_one_array and is_array_like(xdata) and forms and forms[0].dtype == arrays.dtype):
        forms.append(arrays)
    if has_dates and not is_array_like(xdata):
        forms.append(jax.tree.map(_numbers_if_any, lists_to_arrays(xdata, "xdata")))
    if is_pandas(xdata) and xdata.ndim == 2 and not has_sets:
        forms.append({label: _numbers_if_any(column) for label, column in xdata.items()})
    return [jax.tree.map(without_mask, form) if has_masks(form) else form for form in forms]


def numeric_parts(xdata: Any) -> list[Any]:
    """Return each part of ``xdata`` that is an array of numbers or dates, as numbers."""
    if type(xdata) in (list, tuple) and all(_is_plain_scalar(entry) or entry is np.ma.masked for entry in xdata):
        leaves = [xdata]
    elif is_table(xdata) and not is_pandas(xdata):
        leaves = [xdata[name] for name in xdata.dtype.names]
    elif is_table(xdata) and not all(dtype.kind in "biuf" for dtype in xdata.dtypes):
        leaves = [column for _, column in xdata.items()]
    else:
        leaves = jax.tree.leaves(lists_to_arrays(dict(xdata) if isinstance(xdata, Mapping) else xdata, "xdata"))
    parts = (part for part in map(_numbers_if_any, leaves) if isinstance(part, np.ndarray | jax.Array))
    return [part for part in parts if part.ndim and jnp.issubdtype(part.dtype, jnp.inexact)]


def only_rows(form: Any, is_kept: np.ndarray) -> Any:
    """Return an array or a table without some readings, or None if it has no entry for each."""
    if is_pandas(form):
        return form.iloc[is_kept] if len(form) == is_kept.size else None
    shape = form.shape if isinstance(form, np.ndarray | jax.Array) else ()
    if shape[-1:] == is_kept.shape:
        return form[..., is_kept] if len(shape) > 1 else form[is_kept]
    return form[is_kept] if shape[:1] == is_kept.shape else None


def _is_plain_scalar(value: Any) -> bool:
    return value is None or np.isscalar(value) or isinstance(value, datetime.date | datetime.timedelta)


def _is_foreign(leaf: Any) -> bool:
    """Return whether a leaf is another library's array, such as a column of a table."""
    return hasattr(leaf, "__array__") and not isinstance(leaf, np.ndarray | np.generic | jax.Array)


def _stack(rows: list[Any], axis: int) -> Any:
    return (np.ma if has_masks(rows) and not is_traced(rows) else namespace(rows)).stack(rows, axis)


def _numbers_if_any(leaf: Any) -> Any:
    if not (hasattr(leaf, "__array__") or isinstance(leaf, list | tuple | range)):
        return leaf
    try:
        return as_numbers(leaf)
    except (TypeError, ValueError):
        return leaf


def _as_array(value: Any) -> np.ndarray:
    """Return a NumPy array, in which Python's dates and pandas' missing values have become NumPy's."""
    if hasattr(value, "isna") and hasattr(value, "dtype"):
        if value.dtype.kind in "mM":
            return np.asarray(_without_zone(getattr(value, "array", value)))
        if not isinstance(value.dtype, np.dtype) or value.dtype == object:
            value = np.where(np.asarray(value.isna()), None, np.asarray(value, object))  # type: ignore[call-overload]
    array = np.asarray(value)
    first = next((entry for entry in array.flat if entry is not None), None) if array.dtype == object else None
    if isinstance(first, datetime.date | datetime.timedelta):
        kind = "timedelta64" if isinstance(first, datetime.timedelta) else "datetime64"
        return np.array(list(map(_in_universal_time, array.flat)), kind).reshape(array.shape)
    return array.astype(complex) if isinstance(first, complex) else array


def _without_zone(dates: Any) -> Any:
    return dates if getattr(dates, "tz", None) is None else dates.tz_convert(None)


def _in_universal_time(date: Any) -> Any:
    return date.astimezone(datetime.UTC).replace(tzinfo=None) if getattr(date, "tzinfo", None) else date
