"""Matching an option to the leaves of the start: by structure, by key or by label."""

import difflib
from collections.abc import Mapping
from typing import Any

import jax
import numpy as np


def paths_of(structure: Any) -> list[Any]:
    """Return the path of each leaf."""
    return [path for path, _ in jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))]


def labels_of(leaf: Any) -> tuple[Any, ...] | None:
    """Return the index of a pandas Series, or the columns of a table."""
    return tuple(leaf.keys()) if hasattr(leaf, "iloc") else None


def parts_for(structure: Any, value: Any, name: str, like: str) -> list[Any]:
    """Return the part of ``value`` that belongs to each leaf, or None where it names none."""
    try:
        return structure.flatten_up_to(value)
    except (TypeError, ValueError):
        return _parts_along(paths_of(structure), value, name, like, "")


def by_label(part: Any, labels: tuple[Any, ...] | None, name: str) -> Any:
    """Put a Series or a dict in the order of a leaf's labels, with None for those that it lacks."""
    if labels is None or not _has_keys(part) or tuple(part.keys()) == labels:
        return part
    if len(set(labels)) < len(labels) or len(set(part.keys())) < len(part):
        raise ValueError(f"{name} cannot be matched to x0 by label, as a label stands twice.")
    _check_keys(part, labels, name, "x0", "")
    return [part.get(label) for label in labels]


def keys_to_flags(value: Any) -> Any:
    """Read a key, or a list of keys, as a dict that says True for each."""
    keys = [value] if isinstance(value, str) else value
    if isinstance(keys, list | tuple | set) and all(isinstance(key, str) for key in keys):
        return dict.fromkeys(keys, True) or False
    return value


def _parts_along(paths: list[Any], value: Any, name: str, like: str, place: str) -> list[Any]:
    """Split a value among the children of a node, whose leaves lie along these paths."""
    if paths == [()] or value is None or not (_has_keys(value) or not jax.tree_util.all_leaves([value])):
        return [value] * len(paths)
    children: dict[Any, list[Any]] = {}
    for path in paths:
        children.setdefault(_key(path[0]), []).append(path[1:])
    if _has_keys(value):
        _check_keys(value, tuple(children), name, like, place)
    else:
        pairs = jax.tree.flatten_with_path(value, is_leaf=lambda node: node is not value)[0]
        value = {_key(path[0]): child for path, child in pairs}
        if not children.keys() <= value.keys() or (type(next(iter(value))) is int and len(value) != max(children) + 1):
            raise ValueError(
                f"{name}{place} must be a scalar or have the structure of {like}, whose keys are {list(children)}."
            )
    found = (_parts_along(rest, value.get(key), name, like, f"{place}[{key!r}]") for key, rest in children.items())
    return [part for parts in found for part in parts]


def _has_keys(value: Any) -> bool:
    return isinstance(value, Mapping) or (hasattr(value, "iloc") and np.ndim(value) == 1)


def _key(entry: Any) -> Any:
    return next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))


def _check_keys(value: Any, known: tuple[Any, ...], name: str, like: str, place: str) -> None:
    for key in (key for key in value.keys() if key not in known):  # noqa: SIM118
        guesses = difflib.get_close_matches(str(key), list(map(str, known)), 1)
        hint = f"Did you mean {guesses[0]!r}?" if guesses else f"Its keys are {list(known)}."
        raise ValueError(f"{name}{place} names {key!r}, which is not in the structure of {like}{place}. {hint}")
