"""The user's names for variables and constraints, as tables and messages show them."""

import collections
from collections.abc import Iterable

import jax

from qnvar_jax._inputs.constraints import Constraints
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.naming import is_numbering, paths_of


def distinct(names: Iterable[str], taken: Iterable[str] = ()) -> list[str]:
    """Add underscores to each name that is taken or has come before. Every other name stays as it is."""
    names, used = list(names), set(taken)
    wanted = set(names)
    for index, name in enumerate(names):
        while names[index] in used or (names[index] != name and names[index] in wanted):
            names[index] += "_"
        used.add(names[index])
    return names


def labelled_names(layout: Layout) -> tuple[str, ...] | None:
    """Return the name of each entry, if a Series has labels. Those of a lone one are its labels."""
    if all(
        len(shape) != 1 or is_numbering(each or ()) for shape, each in zip(layout.shapes, layout.labels, strict=False)
    ):
        return None
    is_lone = jax.tree_util.treedef_is_leaf(layout.structure)
    return tuple(map(str, layout.labels[0] or ()) if is_lone else layout.names())


def constraint_names(constraints: Constraints, layouts: Iterable[Layout]) -> tuple[tuple[str, ...], ...]:
    """Name each entry of each constraint: by its key or label if it has one, and else by its place."""
    remaining = iter(layouts)
    keys = [_keys(next(remaining)) if count is None else (None,) * count for count in constraints.rows]
    for index, labels in enumerate(constraints.labels):
        if len(labels) == len(keys[index]) and not any(keys[index]):
            keys[index] = tuple(map(str, labels))
    counts = collections.Counter(key for each in keys for key in each)

    def name(index: int, entry: int, key: str | None) -> str:
        if key is not None and counts[key] == 1:
            return key
        if key is None and len(keys[index]) == 1:
            return f"constraints[{index}]"
        return f"{key or f'entry {entry}'} of constraints[{index}]"

    return tuple(tuple(name(index, *pair) for pair in enumerate(each)) for index, each in enumerate(keys))


def _keys(layout: Layout) -> tuple[str | None, ...]:
    has_keys = any(
        not isinstance(step, jax.tree_util.SequenceKey) for path in paths_of(layout.structure) for step in path
    )
    return labelled_names(layout) or (tuple(layout.names()) if has_keys else (None,) * layout.size)
