"""The array library that the solver runs on: JAX, which traces it, or NumPy, which runs it at once.

The solver is written once, against `xp`. That is ``jax.numpy`` with a few additions, except during a call of a function
that is marked `on_numpy`. The choice belongs to that call alone, so other threads and the objective never see it.
"""

import contextvars
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.sparse.linalg
import numpy as np

from qnvar_jax._math.numpy_library import NUMPY

Arguments = ParamSpec("Arguments")
Value = TypeVar("Value")

JAX: dict[str, Any] = vars(jnp) | {
    "bitcast": jax.lax.bitcast_convert_type,
    "cho_factor": jax.scipy.linalg.cho_factor,
    "cho_solve": jax.scipy.linalg.cho_solve,
    "eigh": jnp.linalg.eigh,
    "gmres": functools.partial(jax.scipy.sparse.linalg.gmres, solve_method="incremental"),
    "inverse": jnp.linalg.inv,
    "map": jax.lax.map,
    "rsqrt": jax.lax.rsqrt,
    "scan": jax.lax.scan,
    "solve_triangular": jax.scipy.linalg.solve_triangular,
    "while_loop": jax.lax.while_loop,
    "with_rows": lambda rows, index, new: rows.at[index].set(new, mode="drop"),  # Rows past the end are dropped.
}

_chosen = contextvars.ContextVar("library", default=JAX)


class _Library:
    def __getattribute__(self, name: str) -> Any:
        try:
            return _chosen.get()[name]
        except KeyError:
            raise AttributeError(name) from None


xp: Any = _Library()


def is_on_numpy() -> bool:
    """Return whether values are known, so that Python can branch on them."""
    return _chosen.get() is NUMPY


def on_numpy(function: Callable[Arguments, Value]) -> Callable[Arguments, Value]:
    """Run a function on NumPy, which then divides by zero and overflows as silently as JAX does.

    It runs in a copy of the caller's context, so that not even Ctrl-C can leave either setting behind.
    """

    def inside(*arguments: Any, **options: Any) -> Value:
        _chosen.set(NUMPY)
        np.seterr(all="ignore")
        return function(*arguments, **options)

    @functools.wraps(function)
    def call(*arguments: Arguments.args, **options: Arguments.kwargs) -> Value:
        return contextvars.copy_context().run(inside, *arguments, **options)

    return call


class Jitted:
    """A function under ``jax.jit``, with all the attributes of one, which on NumPy is simply called."""

    def __init__(self, function: Callable[..., Any], **options: Any) -> None:
        self._function, self._jitted = function, jax.jit(function, **options)
        functools.update_wrapper(self, function)

    def __call__(self, *arguments: Any, **options: Any) -> Any:
        return (self._function if is_on_numpy() else self._jitted)(*arguments, **options)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._jitted, name)

    def __reduce__(self) -> str:
        return self._function.__qualname__
