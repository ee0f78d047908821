"""The option ``evaluated``: points that the user already has, as rows, as columns, or as the table of a log."""

import numbers
import re
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.names import distinct
from qnvar_jax._core.solver import Solver
from qnvar_jax._host.readings import Evaluation
from qnvar_jax._inputs.chart import Chart

_OUTPUT = re.compile(r"value|(residuals|constraints)\[\d+\]")

Known = list[tuple[np.ndarray, Evaluation]]  # Each at its flat point.


def is_table(value: Any) -> bool:
    """Return whether this holds columns: as a mapping or a pandas table."""
    return isinstance(value, Mapping) or hasattr(value, "columns")


def read_evaluated(solver: Solver, evaluated: Any, call_constraints: Callable[[np.ndarray], list[Any]]) -> Known:
    """Return each point with its evaluation. The constraints that have functions of their own are called there."""
    try:
        xs, values = (evaluated, None) if is_table(evaluated) else evaluated
        rows = _rows_of(xs) if is_table(xs) else list(xs)
        points = [_point(solver.chart, row) for row in rows]
        if is_table(evaluated) and "value" not in evaluated:
            raise ValueError(f"the table has no column 'value', but only {list(evaluated)}.")
        pairs = list(zip(points, rows if is_table(evaluated) else _in_order_of(xs, values), strict=True))
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"evaluated must be (xs, values), with a value for each point like x0, or the table of read_log: {error}"
        ) from error
    known = []
    for x, value in pairs:
        called = call_constraints(x)
        returned = _returned(solver, value, called) if is_table(evaluated) else value
        lacks_aux = solver.chart.has_aux and (is_table(evaluated) or isinstance(returned, numbers.Real))
        known.append((x, Evaluation((returned, None) if lacks_aux else returned, called)))
    return known


def _rows_of(table: Any) -> list[dict[Any, Any]]:
    keys = list(table)
    if len(set(keys)) < len(keys):
        raise ValueError(f"a column stands twice in {keys}.")
    first = next((table[key] for key in keys if hasattr(table[key], "iloc")), None)
    columns = (_in_order_of(first, table[key]) for key in keys)
    return [dict(zip(keys, row, strict=True)) for row in zip(*columns, strict=True)]


def _in_order_of(points: Any, values: Any) -> Any:
    """Return an item for each row. Where both come from pandas, rows are matched by their labels."""
    if isinstance(points, Mapping):
        points = next((column for column in points.values() if hasattr(column, "iloc")), None)
    if not hasattr(values, "iloc"):
        return values
    if hasattr(points, "iloc") and not values.index.equals(points.index):
        if values.index.is_unique and set(values.index) == set(points.index):
            values = values.loc[points.index]
        elif list(values.index) != list(range(len(values))):
            raise ValueError("the labels of their rows differ.")
    return [values.iloc[row] for row in range(len(values))] if values.ndim == 2 else values


def _point(chart: Chart, row: Any) -> Any:
    """Return a flat point, from something like the start or from entries named as in the table of a log."""
    layout, is_series = chart.layout, hasattr(row, "iloc")
    if not (is_series or isinstance(row, Mapping)):
        return chart.flatten(row)
    row, names = dict(row.items()), layout.names()
    outputs = [key for key in row if isinstance(key, str) and _OUTPUT.fullmatch(key)]
    spellings: list[Any] = [distinct(names, outputs), names]
    is_lone = jax.tree_util.treedef_is_leaf(layout.structure)
    labels = layout.labels[0] if is_lone and layout.labels and len(layout.shapes[0]) == 1 else None
    if is_lone:
        spellings += (
            [distinct(labels, outputs), labels] if labels and _are_text(labels) else [labels or range(layout.size)]
        )
    for keys in spellings:
        if len(set(keys)) == layout.size and all(key in row for key in keys):
            return np.array([row[key] for key in keys], layout.dtype).reshape(layout.size)
    if is_lone and is_series and labels is None and len(row) == layout.size and not row.keys() & set(names):
        return chart.flatten(np.array(list(row.values())))  # The start has no labels to match.
    if is_lone:
        raise ValueError(f"a point must name {list(labels or names)}, but names {list(row)}.")
    own = layout.unflatten(np.zeros(layout.size))
    return chart.flatten({key: row[key] for key in row if key not in outputs or (isinstance(own, dict) and key in own)})


def _are_text(labels: tuple[Any, ...]) -> bool:
    return all(isinstance(label, str) for label in labels)


def _returned(solver: Solver, row: dict[Any, Any], called: list[Any]) -> Any:
    """Return what the objective did at one row of a table, with flat residuals and constraints."""
    reader, is_returned = solver.reader, solver.reader.is_returned or ()
    own = _numbered(row, "residuals") if reader.has_residuals else row["value"]
    entries = _numbered(row, "constraints")
    if not np.isfinite(row["value"]) and np.isnan([*_numbered(row, "residuals"), *entries]).all():
        return float(row["value"])
    if np.size(own) == 0:
        raise ValueError("With a loss, the table given as evaluated needs the columns residuals[0], residuals[1], ...")
    if not any(is_returned):
        return own
    sizes = iter(sum(map(np.size, jax.tree.leaves(each))) for each in called)
    left = len(entries) - sum(map(np.size, jax.tree.leaves(called)))
    if left < sum(is_returned) or left > sum(is_returned) > 1:
        raise ValueError(
            f"The {len(entries)} columns constraints[i] of evaluated cannot be shared among the constraints. "
            "Pass (table, values), with what the objective returned at each point."
        )
    ends = np.cumsum([left // sum(is_returned) if each else next(sizes) for each in is_returned])
    return own, *(part for part, each in zip(np.split(entries, ends[:-1]), is_returned, strict=True) if each)


def _numbered(row: dict[Any, Any], field: str) -> np.ndarray:
    entries: list[float] = []
    while (key := f"{field}[{len(entries)}]") in row:
        entries.append(row[key])
    return np.array(entries, float)
