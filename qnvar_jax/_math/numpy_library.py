"""NumPy, as the solver needs it: with JAX's loops, its rules for dtypes and failures, and short cuts for scalars.

As in JAX, a Python number takes the dtype of the array that it meets, and linear algebra that fails gives NaN. Most of
the solver's arrays are scalars or short, so that the cost of a call matters far more than its arithmetic.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
import scipy.linalg

_NUMBERS = frozenset([bool, int, float])
_SCALARS = frozenset([np.bool_, np.int32, np.int64, np.uint32, np.float32, np.float64])


def _where(condition: Any, if_true: Any, if_false: Any) -> Any:
    if type(condition) is np.ndarray:
        return np.where(condition, if_true, if_false)
    chosen, other = (if_true, if_false) if condition else (if_false, if_true)
    kind, other_kind = type(chosen), type(other)
    if kind in _NUMBERS:
        if other_kind in _SCALARS:
            return other_kind(chosen)
    elif other_kind in _NUMBERS or (kind is other_kind and (kind in _SCALARS or chosen.shape == other.shape)):
        return chosen
    return np.where(condition, if_true, if_false)[()]


def _extreme(function: Any, wins: Callable[[Any, Any], bool]) -> Callable[[Any, Any], Any]:
    """Return ``maximum`` or ``minimum``. NaN always wins."""

    def extreme(left: Any, right: Any) -> Any:
        kind = type(left)
        if kind in _SCALARS:
            if type(right) is kind:
                return left if wins(left, right) or left != left else right
            if type(right) in _NUMBERS:
                return left if wins(left, right) or left != left else kind(right)
        return function(left, right)

    return extreme


_maximum, _minimum = _extreme(np.maximum, operator.ge), _extreme(np.minimum, operator.le)


def _full_like(like: Any, value: Any, dtype: Any = None) -> Any:
    dtype = like.dtype if dtype is None else np.dtype(dtype)
    if not like.shape:
        return dtype.type(value)
    filled = np.empty(like.shape, dtype)
    filled[...] = value
    return filled


def _reduction(function: np.ufunc) -> Callable[..., Any]:
    return lambda array, axis=None, **options: function.reduce(array, axis, **options)


def _pad(array: Any, widths: Any, constant_values: Any = 0) -> Any:
    if array.ndim > 1:
        return np.pad(array, widths, constant_values=constant_values)
    padded = np.full(widths[0] + array.size + widths[1], constant_values, array.dtype)
    padded[widths[0] : widths[0] + array.size] = array
    return padded


def _append(vector: Any, more: Any) -> Any:
    return np.concatenate([vector, np.asarray(more, vector.dtype).reshape(-1)])


def _with_rows(rows: Any, index: Any, new: Any) -> Any:
    rows, is_kept = rows.copy(), index < len(rows)
    rows[index[is_kept]] = new[is_kept]
    return rows


def _scan(
    step: Callable[[Any, Any], Any], carry: Any, rows: Any = None, length: int | None = None, reverse: bool = False
) -> tuple[Any, Any]:
    (leaves, structure), order, outputs = jax.tree.flatten(rows), -1 if reverse else 1, []
    for index in range(len(leaves[0]) if length is None else length)[::order]:
        carry, output = step(carry, jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]))
        outputs.append(output)
    return carry, jax.tree.map(lambda *each: np.array(each), *outputs[::order])


def _while_loop(goes_on: Callable[[Any], Any], change: Callable[[Any], Any], state: Any) -> Any:
    while goes_on(state):
        state = change(state)
    return state


def _eigh(matrix: Any) -> Any:
    try:
        return np.linalg.eigh((matrix + matrix.T) / 2)
    except np.linalg.LinAlgError:
        return np.nan * matrix[0], np.nan * matrix


def _cho_factor(matrix: Any, lower: bool) -> Any:
    try:
        return scipy.linalg.cho_factor(matrix, lower, check_finite=False)
    except np.linalg.LinAlgError:
        return np.nan * matrix, lower


def _inverse(matrix: Any) -> Any:
    try:
        return np.linalg.inv(matrix)
    except np.linalg.LinAlgError:
        return np.nan * matrix


def _gmres(matrix: Any, target: Any, tol: float, **options: Any) -> Any:
    from scipy.sparse.linalg import gmres  # It is slow to import, and seldom wanted.

    return gmres(matrix, target, rtol=tol, **options)


NUMPY: dict[str, Any] = vars(np) | {
    "abs": abs,
    "all": _reduction(np.logical_and),
    "any": _reduction(np.logical_or),
    "append": _append,
    "argmax": lambda array: array.argmax(),
    "argmin": lambda array, axis=None: array.argmin(axis),
    "bitcast": lambda array, dtype: array.view(dtype),
    "broadcast_to": lambda array, shape: array if np.shape(array) == shape else np.broadcast_to(array, shape),
    "cho_factor": _cho_factor,
    "cho_solve": functools.partial(scipy.linalg.cho_solve, check_finite=False),
    "clip": lambda array, least, most: _minimum(_maximum(array, least), most),
    "cumsum": np.add.accumulate,
    "eigh": _eigh,
    "finfo": functools.cache(np.finfo),
    "full_like": _full_like,
    "gmres": _gmres,
    "inverse": _inverse,
    "map": lambda function, rows: _scan(lambda _, row: (None, function(row)), None, rows)[1],
    "matmul": lambda left, right, precision: left @ right,
    "max": _reduction(np.maximum),
    "maximum": _maximum,
    "min": _reduction(np.minimum),
    "minimum": _minimum,
    "ones_like": lambda like, dtype=None: _full_like(like, 1, dtype),
    "pad": _pad,
    "rsqrt": lambda array: 1 / np.sqrt(array),
    "scan": _scan,
    "solve_triangular": lambda upper, target: scipy.linalg.get_blas_funcs("trsv", [upper])(upper, target),
    "sum": _reduction(np.add),
    "take": lambda array, index, axis=None, mode="clip": array.take(index, axis, mode=mode),
    "where": _where,
    "while_loop": _while_loop,
    "with_rows": _with_rows,
    "zeros_like": lambda like, dtype=None: _full_like(like, 0, dtype),
}
