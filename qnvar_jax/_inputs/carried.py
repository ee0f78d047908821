"""The leaves of a start that are no parameters, such as the activations of an Equinox module."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp

from qnvar_jax._inputs.program import by_value


@dataclasses.dataclass(frozen=True)
class Carried:
    """The structure of a start, and those of its leaves, by position."""

    structure: Any
    leaves: dict[int, Any] = dataclasses.field(compare=False)
    key: Any

    @classmethod
    def of(cls, x0: Any) -> "Carried | None":
        """Find them. A start is a module if it holds a function, or one of Equinox's layers with a setting in it."""
        pairs, structure = jax.tree.flatten_with_path(x0)
        layers = jax.tree.leaves(list(filter(_is_layer, jax.tree.leaves(x0, is_leaf=_is_layer))))
        if not any(_is_function(leaf) for _, leaf in pairs) and all(hasattr(leaf, "dtype") for leaf in layers):
            return None
        has_arrays = any(_is_float_array(leaf) for _, leaf in pairs)
        leaves = {
            index: leaf
            for index, (path, leaf) in enumerate(pairs)
            if _is_function(leaf) or (has_arrays and _is_attribute(path) and not _is_float_array(leaf))
        }
        return cls(structure, leaves, tuple((index, by_value(leaf)) for index, leaf in leaves.items()))

    def remove(self, tree: Any) -> Any:
        """Put None in their places."""
        leaves = self.structure.flatten_up_to(tree)
        return self.structure.unflatten(None if index in self.leaves else leaf for index, leaf in enumerate(leaves))

    def restore(self, tree: Any) -> Any:
        """Undo `remove`."""
        leaves = self.structure.flatten_up_to(tree)
        return self.structure.unflatten(self.leaves.get(index, leaf) for index, leaf in enumerate(leaves))


def _is_function(leaf: Any) -> bool:
    return callable(leaf) and not (dataclasses.is_dataclass(leaf) and not isinstance(leaf, type))


def _is_attribute(path: Any) -> bool:
    return any(isinstance(key, jax.tree_util.GetAttrKey) for key in path)


def _is_layer(node: Any) -> bool:
    return type(node).__module__.startswith("equinox.nn")


def _is_float_array(leaf: Any) -> bool:
    return hasattr(leaf, "dtype") and jnp.issubdtype(leaf.dtype, jnp.floating)
