"""The option ``evaluated``: points that the user already has, as rows, as columns, or as the table of a log."""

import numbers
import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from qnvar_jax._core.names import distinct
from qnvar_jax._core.solver import Solver
from qnvar_jax._host.readings import Evaluation
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.naming import (
    entries_named,
    has_columns,
    has_keys,
    is_pandas,
    paired_rows,
    rows_of,
    warn_if_labelled,
)

_OUTPUT = re.compile(r"value|(residuals|constraints)\[\d+\]")

Known = list[tuple[np.ndarray, Evaluation]]  # Each at its flat point.


def read_evaluated(solver: Solver, evaluated: Any, call_constraints: Callable[[np.ndarray], list[Any]]) -> Known:
    """Return each point with its evaluation. The constraints that have functions of their own are called there."""
    is_table = has_columns(evaluated)
    try:
        if is_table:
            if "value" not in evaluated:
                raise ValueError(f"The table has no column 'value', but only {list(evaluated)}.")
            rows = values = rows_of(evaluated, "evaluated")
        else:
            xs, values = evaluated
            rows, values = paired_rows(xs, values, "evaluated")
        if len(rows) != len(values):
            raise ValueError(f"There are {len(rows)} points and {len(values)} values.")
        points = [_point(solver.chart, row) for row in rows]
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"evaluated must be (xs, values), with a value for each point like x0, or the table of read_log. {error}"
        ) from error
    known = []
    for x, value in zip(points, values, strict=True):
        called = call_constraints(x)
        returned = _returned(solver, value, called) if is_table else value
        lacks_aux = solver.chart.has_aux and (is_table or isinstance(returned, numbers.Real))
        known.append((x, Evaluation((returned, None) if lacks_aux else returned, called)))
    return known


def _point(chart: Chart, row: Any) -> Any:
    """Return a flat point, from something like the start or from entries named as in the table of a log."""
    if not has_keys(row):
        return chart.flatten(row)
    layout, keys, names = chart.layout, set(row.keys()), chart.layout.names()
    outputs = [key for key in keys if isinstance(key, str) and _OUTPUT.fullmatch(key)]
    outputs += ["error"] * ("error" in keys and isinstance(row["error"], str))
    spellings: list[Any] = [distinct(names, outputs), names]
    if not jax.tree_util.treedef_is_leaf(layout.structure):
        if not keys >= set(spellings[0]):  # Then its keys are those of the start, and an entry may be an array.
            own = layout.unflatten(np.zeros(layout.size))
            others = set(outputs).difference(own if isinstance(own, dict) else ())
            return chart.flatten({key: entry for key, entry in row.items() if key not in others})
    elif len(layout.shapes[0]) == 1 and (labels := layout.labels[0]) is not None:
        are_text = all(isinstance(label, str) for label in labels)
        spellings = [distinct(labels, outputs), labels, *spellings] if are_text else [labels, *spellings]
    elif is_pandas(row) and len(row) == layout.size and not keys & set(names) and keys != set(range(layout.size)):
        warn_if_labelled(row, "A point of evaluated", "x0")
        return chart.flatten(row.to_numpy())
    else:
        spellings.append(range(layout.size))
    return np.array(entries_named(row, spellings), layout.dtype).reshape(layout.size)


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
