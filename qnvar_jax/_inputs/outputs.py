"""What one evaluation returns, a value or residuals and any constraints, as one flat array."""

import dataclasses
import numbers
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._math.arrays import is_traced, namespace


class Shapes(NamedTuple):
    """The layout of the residuals, with a loss; and with constraints, that of each one that is not linear."""

    residuals: Layout | None = None
    constraints: tuple[Layout, ...] | None = None

    @property
    def num_objective(self) -> int:
        """How many of the outputs are the objective's own."""
        return 1 if self.residuals is None else self.residuals.size

    @property
    def leaves(self) -> list[Any]:
        """The shapes of the leaves of each part."""
        return [layout.shapes for layout in (self.residuals, *(self.constraints or ())) if layout is not None]

    @property
    def examples(self) -> tuple[Any, list[Any]]:
        """Zeros like the residuals, and like each constraint."""
        first, *others = (
            each and each.unflatten(np.zeros(each.size)) for each in (self.residuals, *(self.constraints or ()))
        )
        return first, others

    @property
    def flat(self) -> tuple[int, ...]:
        """The shape of the flat outputs."""
        if self == (None, None):
            return ()
        return (self.num_objective + sum(layout.size for layout in self.constraints or ()),)


@dataclasses.dataclass(frozen=True)
class Reader:
    """How to read an evaluation.

    Attributes:
        has_residuals: Whether the objective returns residuals.
        is_returned: For each constraint that is not linear, whether the objective returns it. None without constraints.
        sign: -1 to maximise.
        has_aux: Whether the objective returns a pair, whose second part is only passed on.
    """

    has_residuals: bool = False
    is_returned: tuple[bool, ...] | None = None
    sign: int = 1
    has_aux: bool = False

    def without_aux(self, returned: Any) -> tuple[Any, Any]:
        """Return what `read` takes, which has no masks, and any aux."""
        if not self.has_aux:
            return self._unmasked(returned), None
        if type(returned) not in (tuple, list) or len(returned) != 2:
            raise TypeError(f"With has_aux, fun must return (value, aux), but returned {type(returned).__name__}.")
        return self._unmasked(returned[0]), returned[1]

    def mask_of(self, returned: Any) -> np.ndarray | None:
        """Return which of the flat residuals are masked, or None if they are no masked arrays."""
        for is_pair in (self.has_aux, any(self.is_returned or ())):
            returned = returned[0] if is_pair else returned
        if not (self.has_residuals and has_masks(returned)):
            return None
        return np.concatenate([np.ma.getmaskarray(leaf).ravel() for leaf in jax.tree.leaves(returned)])

    def _unmasked(self, returned: Any) -> Any:
        """Leave out the residuals that are masked. Any other masked number is unknown, and so NaN."""
        if not has_masks(returned):
            return returned
        if not self.has_residuals:
            return _masks_to_nan(returned)
        if any(self.is_returned or ()) and type(returned) in (tuple, list):
            return _without_masked(returned[0]), *map(_masks_to_nan, returned[1:])
        return _without_masked(returned)

    def read(self, returned: Any, called: Sequence[Any], dtype: np.dtype) -> tuple[Array, Shapes]:
        """Join what the objective returned and what the constraints' own functions did."""
        if count := sum(self.is_returned or ()):
            if type(returned) not in (tuple, list) or len(returned) != 1 + count:
                form = "(value, c)" if count == 1 else f"a value and {count} constraints"
                raise TypeError(
                    f"With a Constraint that has no function, fun must return {form}, but got {returned!r}."
                )
            returned, *others = returned
            sources = {True: iter(others), False: iter(called)}
            called = [next(sources[is_returned]) for is_returned in self.is_returned or ()]
        residuals = layout_of_outputs(returned, dtype, "The residuals") if self.has_residuals else None
        if residuals is not None and residuals.size == 0:
            raise TypeError(f"The residuals must be an array of numbers or a pytree of them, but got {returned!r}.")
        first = _scalar(returned, dtype) if residuals is None else residuals.flatten(returned)
        first = first if self.sign > 0 else -first
        if self.is_returned is None:
            return first, Shapes(residuals)
        called = [np.zeros(0) if type(each) is tuple and not each else each for each in called]
        layouts = tuple(layout_of_outputs(each, dtype, "A constraint's values") for each in called)
        parts = [first.reshape(-1), *map(Layout.flatten, layouts, called)]
        return namespace(parts).concatenate(parts), Shapes(residuals, layouts)


def shapes_like(reader: Reader, residuals: Any, constraints: Sequence[Any], dtype: np.dtype) -> Shapes:
    """Return the shapes of outputs like these examples."""
    called = None if reader.is_returned is None else (False,) * len(reader.is_returned)
    return Reader(reader.has_residuals, called).read(residuals if reader.has_residuals else 0.0, constraints, dtype)[1]


def call_each(constraints: Sequence[Any], x: Callable[[], Any]) -> list[Any]:
    """Call the constraints' own functions, each with a copy of the point."""
    return [_masks_to_nan(each.fun(x(), *as_arguments(each.args))) for each in constraints]


def check_callable(fun: Any) -> None:
    if not callable(fun):
        raise TypeError(f"fun must be callable, but got {type(fun).__name__}. The order is (fun, x0).")


def as_arguments(args: Any) -> tuple[Any, ...]:
    """Return ``args`` as a tuple of arguments, as SciPy does."""
    return args if type(args) is tuple else (args,)


def is_numeric(leaf: Any) -> bool:
    """Return whether a leaf is an array or a number that JAX can trace."""
    if isinstance(leaf, np.ndarray | np.generic):
        return leaf.dtype.kind in "biufc" or jnp.issubdtype(leaf.dtype, jnp.floating)
    return isinstance(leaf, Array) or type(leaf) in (int, float, complex)


def layout_of_outputs(outputs: Any, dtype: np.dtype, name: str) -> Layout:
    """Describe residuals or the values of a constraint, in the working dtype."""
    leaves, structure = jax.tree.flatten(lists_to_arrays(outputs, name))
    kinds = [leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype for leaf in leaves]
    if any(kind.kind == "c" for kind in kinds):
        raise TypeError(f"{name} must be real, but are complex. Return their real and imaginary parts.")
    layout = Layout(structure, tuple(map(np.shape, leaves)), (dtype,) * len(leaves))
    if not leaves or any(kind.kind in "OSU" for kind in kinds):
        raise TypeError(f"{name} must be an array of numbers or a pytree of them, but got {outputs!r}.")
    return layout


def has_masks(tree: Any) -> bool:
    """Return whether any leaf is a masked array."""
    return any(isinstance(leaf, np.ma.MaskedArray) for leaf in jax.tree.leaves(tree))


def _masks_to_nan(tree: Any) -> Any:
    if not has_masks(tree):
        return tree
    return jax.tree.map(
        lambda leaf: np.where(leaf.mask, np.nan, leaf.data)[()] if np.ma.is_masked(leaf) else leaf, tree
    )


def _without_masked(residuals: Any) -> Any:
    """Make each array with masked entries a vector of the others. If no residual is left, the call has failed."""
    kept = jax.tree.map(lambda leaf: leaf.compressed() if np.ma.is_masked(leaf) else leaf, residuals)
    return kept if any(map(np.size, jax.tree.leaves(kept))) else np.nan


def _scalar(value: Any, dtype: np.dtype) -> Array:
    """Raise an error unless the objective returned one real number."""
    if isinstance(value, numbers.Real):
        return np.array(float(value)).astype(dtype)  # type: ignore[return-value]
    if not is_traced(value) and (
        hasattr(value, "__array__") or type(value) is list or (type(value) is tuple and len(value) == 1)
    ):
        value = np.asarray(value)
    if not is_numeric(value):
        hint = " To pass something on beside it, set has_aux=True." if isinstance(value, tuple) else ""
        raise TypeError(f"fun must return a real scalar, but returned {type(value).__name__}.{hint}")
    if np.size(value) != 1:
        raise ValueError(
            f"fun must return a scalar, but returned shape {np.shape(value)}. "
            "Reduce it first, or if these are residuals pass loss='squares'."
        )
    if jnp.iscomplexobj(value):
        raise TypeError("fun must return a real scalar, but returned a complex one. Take its modulus or real part.")
    return namespace(value).asarray(value).astype(dtype).reshape(())
