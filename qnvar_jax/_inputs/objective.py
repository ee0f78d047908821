"""The user's JAX objective and its arguments, as one pytree that ``jit`` can cache on."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._inputs.layout import Layout


class _Constant:
    """A leaf that cannot be traced, compared by value if it is hashable and else by identity."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Constant) and self._key == other._key


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """``fun`` and ``args`` together. Their arrays and numbers are leaves; all else is static."""

    leaves: list[Any]
    constants: tuple[_Constant | None, ...] = dataclasses.field(metadata={"static": True})
    structure: Any = dataclasses.field(metadata={"static": True})

    @classmethod
    def of(cls, fun: Callable[..., Any], args: Any = ()) -> "Objective":
        """Bind ``fun`` to ``args``. Anything but a tuple is one argument."""
        if not callable(fun):
            raise TypeError(f"fun must be callable, but got {type(fun).__name__}. The order is (fun, x0).")
        leaves, structure = jax.tree.flatten((fun, as_arguments(args)))
        return cls(
            leaves=[leaf if _is_numeric(leaf) else None for leaf in leaves],
            constants=tuple(None if _is_numeric(leaf) else _Constant(leaf) for leaf in leaves),
            structure=structure,
        )

    def value(self, layout: Layout, point: Array, key: Array | None = None) -> Array:
        """Return the value at a flat point, as a scalar of the working dtype."""
        fun, args = self.structure.unflatten(
            leaf if constant is None else constant.value
            for leaf, constant in zip(self.leaves, self.constants, strict=True)
        )
        try:
            value = fun(layout.unflatten(point), *args, **({} if key is None else {"key": key}))
        except (
            jax.errors.TracerArrayConversionError,
            jax.errors.TracerIntegerConversionError,
            jax.errors.ConcretizationTypeError,
        ) as error:
            raise TypeError(
                "fun cannot be traced by JAX: it passes x or args to NumPy, to math or to a Python `if`. "
                "Write it with jax.numpy, or call minimize_blackbox, which takes any Python function."
            ) from error
        check_scalar(value)
        return jnp.asarray(value).astype(layout.dtype).reshape(())


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Return ``args`` as a tuple of arguments, as SciPy does."""
    return args if type(args) is tuple else (args,)


def check_scalar(value: Any) -> None:
    """Raise an error unless the objective returned one real number."""
    if not (_is_numeric(value) or isinstance(value, bool)):
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}.")
    if np.size(value) != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {np.shape(value)}. "
            "Reduce it first; for residuals r, return sum(r**2)."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, but returned a complex one. Take its modulus or real part.")


def _is_numeric(leaf: Any) -> bool:
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, Array) or type(leaf) in (int, float, complex)
