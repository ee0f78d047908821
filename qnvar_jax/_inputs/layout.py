"""The map between the user's variables and the flat vector that the methods work on."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._inputs.naming import by_label, is_pandas, parts_for, paths_of, table_by_label, warn_if_labelled
from qnvar_jax._math.arrays import namespace


@dataclasses.dataclass(frozen=True)
class Layout:
    """The structure, shapes and float dtypes of a start, and the labels of any leaf from pandas.

    The labels of a Series are its index. Those of a table are a pair: its index and its columns.
    """

    structure: Any
    shapes: tuple[tuple[int, ...], ...]
    dtypes: tuple[np.dtype, ...]
    labels: tuple[tuple[Any, ...] | None, ...] = ()

    @classmethod
    def of(cls, x0: Any, name: str = "x0", batch_dims: int = 0) -> "Layout":
        """Describe ``x0`` without its first ``batch_dims`` axes, or raise an error that calls it ``name``."""
        pairs, structure = jax.tree.flatten_with_path(lists_to_arrays(x0, name))
        shapes = tuple(np.shape(leaf)[batch_dims:] for _, leaf in pairs)
        dtypes = tuple(_float_dtype(leaf, name, path) for path, leaf in pairs)
        labels = (_labels_of(leaf, batch_dims) for _, leaf in pairs)
        layout = cls(structure=structure, shapes=shapes, dtypes=dtypes, labels=tuple(labels))
        if layout.size == 0:
            raise ValueError(f"{name} must hold at least one variable, but it is empty.")
        return layout

    @property
    def size(self) -> int:
        """The number of variables."""
        return sum(math.prod(shape) for shape in self.shapes)

    @property
    def dtype(self) -> np.dtype:
        """The working dtype: the narrowest, so that every leaf holds every point exactly."""
        return min(self.dtypes, key=lambda dtype: dtype.itemsize)

    def flatten(self, x: Any, batch_dims: int = 0) -> Array:
        """Join the leaves of ``x`` into one vector, or one vector a row."""
        leaves = self.structure.flatten_up_to(lists_to_arrays(x, "x"))
        if batch_dims == 0:
            leaves = [self._whole(index, leaf) for index, leaf in enumerate(leaves)]
        xp = namespace(leaves)
        rows = [
            xp.asarray(leaf).astype(self.dtype).reshape(*np.shape(leaf)[:batch_dims], math.prod(shape))
            for leaf, shape in zip(leaves, self.shapes, strict=True)
        ]
        return xp.concatenate(rows, axis=-1)

    def unflatten(self, vector: Any) -> Any:
        """Cut the last axis of a JAX or NumPy array into leaves. Floats regain each leaf's dtype."""
        leaves, start = [], 0
        for shape, dtype in zip(self.shapes, self.dtypes, strict=True):
            leaf = vector[..., start : start + math.prod(shape)].reshape(vector.shape[:-1] + shape)
            leaves.append(leaf.astype(dtype) if vector.dtype == self.dtype else leaf)
            start += math.prod(shape)
        return self.structure.unflatten(leaves)

    def broadcast(self, value: Any, name: str, missing: float, like: str = "x0") -> Array:
        """Flatten a per-variable option: a scalar, or like the start or part of it. The rest gets ``missing``."""
        parts, rows = parts_for(self.structure, value, name, like), []
        xp = namespace(parts)
        for index, (part, shape) in enumerate(zip(parts, self.shapes, strict=True)):
            if self._labels(index) is None:
                warn_if_labelled(part, name, like)
            part = self._by_label(index, part, name, like)
            part = part.tolist() if np.ma.is_masked(part) else part  # With None under the mask.
            filled = jax.tree.map(lambda entry: missing if entry is None else entry, part, is_leaf=_is_none)
            try:
                row = xp.asarray(filled)
            except (TypeError, ValueError) as error:
                raise ValueError(
                    f"{name} must be a scalar or shaped like {like}, but{self._at(index)} is {part!r}."
                ) from error
            if row.dtype.kind not in "biuf":
                raise TypeError(f"{name} must hold real numbers, but{self._at(index)} is {part!r}.")
            if row.shape not in ((), shape):
                raise ValueError(
                    f"{name} must be a scalar or shaped like {like}, {shape}, "
                    f"but{self._at(index)} has shape {row.shape}."
                )
            rows.append(xp.broadcast_to(row.astype(self.dtype), shape).reshape(-1))
        return xp.concatenate(rows)

    def describe(self, index: int) -> str:
        """Name a variable as the user would index it, such as ``x['weights'][2]``."""
        return next(itertools.islice(self._each_name(lambda path: "x" + jax.tree_util.keystr(path)), index, None))

    def names(self) -> list[str]:
        """Name each variable as a table would, such as ``weights[2]``."""
        return list(self._each_name(lambda path: jax.tree_util.keystr(path, simple=True, separator=".") or "x"))

    def _each_name(self, spell: Callable[[Any], str]) -> Iterator[str]:
        for index, (path, shape) in enumerate(zip(paths_of(self.structure), self.shapes, strict=True)):
            labels = self._labels(index) if len(shape) == 1 else None
            places = (
                (", ".join(map(str, place)) for place in np.ndindex(shape)) if labels is None else map(repr, labels)
            )
            yield from (spell(path) + (f"[{place}]" if place else "") for place in places)

    def _labels(self, index: int) -> tuple[Any, ...] | None:
        return self.labels[index] if self.labels else None

    def _by_label(self, index: int, part: Any, name: str, like: str) -> Any:
        if (labels := self._labels(index)) is None:
            return part
        return (by_label if len(self.shapes[index]) == 1 else table_by_label)(part, labels, name, like)

    def _whole(self, index: int, leaf: Any) -> Any:
        """Return a leaf of a point in the order of any labels, which it must all have. What is masked becomes NaN."""
        if np.ma.is_masked(leaf):
            return leaf.astype(self.dtype).filled(np.nan)
        ordered = self._by_label(index, leaf, "x", "x0")
        if ordered is not leaf and any(map(_is_none, jax.tree.leaves(ordered, is_leaf=_is_none))):
            raise ValueError(f"A point must have every label of x0{self._at(index)}, but has {list(leaf.keys())}.")
        return ordered

    def _at(self, index: int) -> str:
        path = paths_of(self.structure)[index]
        return f" for x{jax.tree_util.keystr(path)}" if path else ""


def lists_to_arrays(x: Any, name: str) -> Any:
    """Turn each list of plain numbers in ``x`` into an array."""

    def convert(leaf: Any) -> Any:
        try:
            return namespace(leaf).asarray(leaf) if _is_list_of_numbers(leaf) else leaf
        except (TypeError, ValueError) as error:
            raise ValueError(f"{name} must be rectangular, but its rows differ in length.") from error

    return jax.tree.map(convert, x, is_leaf=_is_list_of_numbers)


def _labels_of(leaf: Any, batch_dims: int) -> tuple[Any, ...] | None:
    axes = tuple(map(tuple, leaf.axes[batch_dims:])) if is_pandas(leaf) else ()
    return axes[0] if len(axes) == 1 else axes or None


def _is_none(value: Any) -> bool:
    return value is None


def _is_list_of_numbers(value: Any) -> bool:
    def is_number(leaf: Any) -> bool:  # Under jit, a Python number arrives as a weakly typed tracer.
        return isinstance(leaf, int | float | complex | np.number) or getattr(leaf, "weak_type", False)

    def is_row(entry: Any) -> bool:
        return all(map(is_row, entry)) if type(entry) in (list, tuple) else is_number(entry)

    return type(value) is list and is_row(value)


def _float_dtype(leaf: Any, name: str, path: Any) -> np.dtype:
    dtype, name = leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype, name + jax.tree_util.keystr(path)
    dtype = dtype if isinstance(dtype, np.dtype) or isinstance(leaf, Array) else np.asarray(leaf).dtype
    if jnp.issubdtype(dtype, jnp.integer) or dtype == np.bool_:
        return jax.dtypes.canonicalize_dtype(float)
    if jnp.issubdtype(dtype, jnp.complexfloating):
        raise TypeError(f"{name} must be real, but is complex. Pass the real and imaginary parts as two variables.")
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(
            f"{name} must hold real numbers, but holds {type(leaf).__name__} of dtype {dtype}. {_remedy(leaf)}"
        )
    if dtype.itemsize < 4:
        raise TypeError(
            f"{name} must be float32 or float64, but is {dtype}: half precision cannot resolve the probes. "
            "Cast it to float32, and cast back inside the objective if you need to."
        )
    return jax.dtypes.canonicalize_dtype(dtype)


def _remedy(leaf: Any) -> str:
    if dataclasses.is_dataclass(leaf):
        return "Decorate its class with jax.tree_util.register_dataclass, or pass dataclasses.asdict of it."
    if isinstance(leaf, Array):
        return "Start from the parameters alone: for an nnx module, nnx.state(model, nnx.Param)."
    return "Pass whatever is no parameter through args."
