"""One evaluation of a black box, made alike in whichever thread or process it runs."""

import contextlib
import copy
import operator
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnvar_jax._host.readings import Evaluation
from qnvar_jax._inputs.layout import lists_to_arrays
from qnvar_jax._inputs.outputs import call_each, is_numeric

# Each is a context manager of JAX's, and with a prefix an attribute of its configuration.
_SETTINGS = (
    *("enable_x64", "default_matmul_precision", "numpy_dtype_promotion", "numpy_rank_promotion", "default_device"),
    *("default_prng_impl", "threefry_partitionable", "legacy_prng_key", "debug_nans", "debug_infs", "disable_jit"),
)


class InCallersSettings:
    """A function that runs under the settings of JAX and NumPy that held where it was made. Threads have their own."""

    def __init__(self, function: Callable[[Any], Evaluation]) -> None:
        self._function, self._settings = function, _settings()
        self._errors: Any = {kind: action for kind, action in np.geterr().items() if action not in ("call", "log")}

    def __call__(self, x: Any) -> Evaluation:
        # Closed without sight of an exception, to which JAX would write although it may be frozen.
        with contextlib.closing(contextlib.ExitStack()) as stack, np.errstate(**self._errors):
            for name, value in self._settings.items() - _settings().items():
                stack.enter_context(getattr(jax, name)(value))
            return self._function(x)

    def __getstate__(self) -> dict[str, Any]:
        """A device belongs to its process."""
        settings = {name: value for name, value in self._settings.items() if not isinstance(value, jax.Device)}
        return vars(self) | {"_settings": settings}


def exception_types(catch: Any) -> tuple[type[Exception], ...]:
    """Check the option ``catch``."""
    kinds = tuple(catch) if isinstance(catch, tuple | list) else () if catch is None else (catch,)
    if not all(isinstance(kind, type) and issubclass(kind, Exception) for kind in kinds):
        raise TypeError(f"catch must be a subclass of Exception or a tuple of them, but got {catch!r}.")
    return kinds


def evaluate(fun: Callable[..., Any], args: tuple[Any, ...], constraints: list[Any], catch: Any, x: Any) -> Evaluation:
    """Call the objective, which may write to its point, and the constraints. An exception gets a note of the point."""
    untouched = jax.tree.map(lambda leaf: leaf.copy() if isinstance(leaf, np.ndarray) else leaf, x)
    try:
        return Evaluation(fun(x, *args), call_each(constraints, lambda: copy.deepcopy(untouched)))
    except catch as error:
        return _failure(error)
    except Exception as error:
        remedy = "To have the run go on past such a point, return NaN, or name the exception in catch."
        add_note(error, f"This was raised {at_point(untouched)} {remedy}")
        raise


def evaluate_together(
    fun: Callable[..., Any], args: tuple[Any, ...], constraints: list[Any], catch: Any, points: list[Any]
) -> list[Evaluation]:
    """Make one call of the objective for all points, along a leading axis. Constraints are called for each."""
    count = len(points)
    stacked = jax.tree.map(lambda *rows: np.stack(rows) if is_numeric(rows[0]) else rows[0], *points)
    try:
        returned = fun(stacked, *args)
    except catch as error:
        return [_failure(error)] * count
    returned = jax.tree.map(np.asanyarray, lists_to_arrays(returned, "What fun returns"))
    if {leaf.shape[:1] for leaf in jax.tree.leaves(returned)} != {(count,)}:
        shapes = jax.tree.map(np.shape, returned)
        raise ValueError(f"With vectorized, fun must return a row for each of its {count} points, but got {shapes}.")
    rows = (jax.tree.map(operator.itemgetter(index), returned) for index in range(count))
    return [evaluate(lambda _, row: row, (row,), constraints, catch, x) for row, x in zip(rows, points, strict=True)]


def _failure(error: Exception) -> Evaluation:
    return Evaluation(np.nan, [], f"{type(error).__name__}: {error}")


def at_point(x: Any) -> str:
    """Return the end of a sentence that shows a point, with all its digits."""
    with np.printoptions(floatmode="unique", threshold=100, linewidth=10_000, legacy="1.25"):
        return f"at x = {x!r}."


def add_note(error: BaseException, note: str) -> None:
    """Like the method of an exception, which a frozen one refuses."""
    vars(error)["__notes__"] = [*getattr(error, "__notes__", ()), note]


def _settings() -> dict[str, Any]:
    names = (name for name in _SETTINGS if hasattr(jax, name) and hasattr(jax.config, f"jax_{name}"))
    return {name: getattr(jax.config, f"jax_{name}") for name in names}
