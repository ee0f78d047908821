"""The one place where inputs are matched to each other: by structure, by key or by label.

Where both sides have labels, they are matched by them or refused. Where only the input has any, it is taken by
position, with a warning. The numbers 0, 1, 2, ... that pandas gives by default earn no warning.
"""

import difflib
import inspect
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import jax
import numpy as np


def paths_of(structure: Any) -> list[Any]:
    """Return the path of each leaf."""
    return [path for path, _ in jax.tree.leaves_with_path(structure.unflatten(range(structure.num_leaves)))]


def is_pandas(value: Any) -> bool:
    """Return whether a value is a Series or a table."""
    return hasattr(value, "iloc") and hasattr(value, "axes")


def labels_of(leaf: Any) -> tuple[Any, ...] | None:
    """Return the index of a pandas Series, or the columns of a table."""
    return tuple(leaf.keys()) if is_pandas(leaf) else None


def is_numbering(labels: Iterable[Any]) -> bool:
    """Return whether labels only count the places."""
    return all(isinstance(label, int | np.integer) and label == place for place, label in enumerate(labels))


def has_keys(value: Any) -> bool:
    """Return whether a value is a dict or a Series."""
    return isinstance(value, Mapping) or (is_pandas(value) and np.ndim(value) == 1)


def has_columns(value: Any) -> bool:
    """Return whether a value is a dict of columns or a table."""
    return isinstance(value, Mapping) or hasattr(value, "columns")


def parts_for(structure: Any, value: Any, name: str, like: str) -> list[Any]:
    """Return the part of ``value`` that belongs to each leaf, or None where it names none."""
    try:
        return structure.flatten_up_to(value)
    except (TypeError, ValueError):
        return _parts_along(paths_of(structure), value, name, like, "")


def by_label(part: Any, labels: tuple[Any, ...] | None, name: str, like: str = "x0") -> Any:
    """List the entries of a Series, a dict or a named tuple in the order of some labels, with None for any it lacks."""
    if labels is not None and isinstance(part, tuple) and set(getattr(part, "_fields", ())) & set(labels):
        part = part._asdict()  # type: ignore[attr-defined]
    if labels is None or not has_keys(part):
        return part
    values = list(part.values() if isinstance(part, Mapping) else part)
    return [None if place is None else values[place] for place in _places(tuple(part.keys()), labels, name, like)]


def series_by_label(part: Any, labels: tuple[Any, ...], missing: float, name: str, like: str) -> Any:
    """Do as `by_label` for a Series, which stays one, with a number for the labels that it lacks."""
    if not (is_pandas(part) and np.ndim(part) == 1):
        return part
    entries = by_label(part, labels, name, like)
    return type(part)([missing if entry is None else entry for entry in entries], list(labels))


def table_by_label(part: Any, labels: tuple[Any, ...], name: str, like: str = "x0") -> Any:
    """Do as `by_label` for a table, with the labels of the rows and those of the columns."""
    if not (is_pandas(part) and np.ndim(part) == 2):
        return part
    rows, columns = (_places(tuple(own), wanted, name, like) for own, wanted in zip(part.axes, labels, strict=True))
    values = part.to_numpy()
    return [[None if None in (row, column) else values[row, column] for column in columns] for row in rows]


def in_order_of(value: Any, index: Any, name: str, like: str, axis: int = 0, *, warns: bool = True) -> Any:
    """Reorder an axis of a Series or a table that has the labels of a pandas index. Any other stays as it is."""
    if index is None or not is_pandas(value) or axis >= np.ndim(value):
        return value
    own = value.axes[axis]
    if len(own) != len(index) or own.equals(index):
        return value
    if own.is_unique and index.is_unique and (places := own.get_indexer(index)).min() >= 0:
        return value.take(places, axis=axis)
    if warns:
        warn_of_position(name, f"they cannot be paired with those of {like}")
    return value


def first_index(columns: Iterable[Any]) -> Any:
    """Return the index of the first that comes from pandas, or None."""
    return next((column.index for column in columns if is_pandas(column)), None)


def rows_of(table: Any, name: str) -> list[dict[Any, Any]]:
    """Return each row of a table as a dict. Columns that have labels are paired by them."""
    keys = list(table)
    if len(set(keys)) < len(keys):
        raise ValueError(f"A column of {name} stands twice in {keys}.")
    index = first_index(table[key] for key in keys)
    columns = (in_order_of(table[key], index, f"A column of {name}", "the first") for key in keys)
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]


def paired_rows(points: Any, values: Any, name: str) -> tuple[list[Any], list[Any]]:
    """List some points, given as rows or as a table, and their values in the same order."""
    index = first_index((points[key] for key in points) if has_columns(points) else [points])
    values = in_order_of(values, index, f"The second part of {name}", "its points")
    if is_pandas(values) and values.ndim == 2:
        values = [row for _, row in values.iterrows()]
    return rows_of(points, name) if has_columns(points) else list(points), list(values)


def entries_named(point: Any, spellings: Sequence[Sequence[Any]]) -> list[Any]:
    """List the entries of a dict or a Series under the first spelling of the labels that it has in full."""
    keys = list(point.keys())
    if len(known := set(keys)) < len(keys):
        raise ValueError(f"A point cannot be matched by label, as a label stands twice in {keys}.")
    for labels in spellings:
        if len(set(labels)) == len(labels) and known >= set(labels):
            return [point[label] for label in labels]
    raise ValueError(f"A point must have every label of {list(spellings[0])}, but has {keys}.")


def warn_of_position(name: str, cause: str) -> None:
    """Say, at the user's own line, that some labels were not used."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith(("qnvar_jax.", "scipy.optimize._")):
        frame, level = frame.f_back, level + 1
    message = f"{name} has labels, but {cause}, so it is matched by position. If that is meant, pass its .to_numpy()."
    warnings.warn(message, stacklevel=level)


def warn_if_labelled(value: Any, name: str, like: str) -> None:
    """Warn of labels on a value that belongs to something without any."""
    if is_pandas(value) and not all(map(is_numbering, value.axes)):
        warn_of_position(name, f"there are none on {like}")


def keys_to_flags(value: Any) -> Any:
    """Read a key, or any collection of keys, as a dict that says True for each."""
    keys = [value] if isinstance(value, str) else value
    if np.iterable(keys) and hasattr(keys, "__len__") and not has_keys(keys) and not is_pandas(keys):
        return (dict.fromkeys(keys, True) or False) if all(isinstance(key, str) for key in keys) else value
    return value


def check_keys(keys: Iterable[Any], known: tuple[Any, ...], name: str, like: str) -> None:
    """Raise an error, with a guess at what was meant, for a key that is not known."""
    for key in (key for key in keys if key not in known):
        guesses = difflib.get_close_matches(str(key), list(map(str, known)), 1)
        hint = f"Did you mean {guesses[0]!r}?" if guesses else f"Its keys are {list(known)}."
        raise ValueError(f"{name} names {key!r}, which is not in the structure of {like}. {hint}")


def _places(own: tuple[Any, ...], wanted: tuple[Any, ...], name: str, like: str) -> list[int | None]:
    """Return where each wanted label stands among an input's own."""
    if own == wanted:
        return list(range(len(own)))
    places = {label: place for place, label in enumerate(own)}
    if len(known := set(wanted)) < len(wanted) or len(places) < len(own):
        raise ValueError(f"{name} cannot be matched to {like} by label, as a label stands twice.")
    check_keys((label for label in own if label not in known), wanted, name, like)
    return [places.get(label) for label in wanted]


def _parts_along(paths: list[Any], value: Any, name: str, like: str, place: str) -> list[Any]:
    """Split a value among the children of a node, whose leaves lie along these paths."""
    if paths == [()] or value is None or not (has_keys(value) or not jax.tree_util.all_leaves([value])):
        return [value] * len(paths)
    children: dict[Any, list[Any]] = {}
    for path in paths:
        children.setdefault(_key(path[0]), []).append(path[1:])
    if has_keys(value):
        entries = by_label(value, tuple(children), name + place, like + place)
        value = dict(zip(children, entries, strict=True))
    else:
        pairs = jax.tree.flatten_with_path(value, is_leaf=lambda node: node is not value)[0]
        value = {_key(path[0]): child for path, child in pairs}
        if not children.keys() <= value.keys() or (type(next(iter(value))) is int and len(value) != max(children) + 1):
            raise ValueError(
                f"{name}{place} must be a scalar or have the structure of {like}, whose keys are {list(children)}."
            )
    found = (_parts_along(rest, value.get(key), name, like, f"{place}[{key!r}]") for key, rest in children.items())
    return [part for parts in found for part in parts]


def _key(entry: Any) -> Any:
    return next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))
