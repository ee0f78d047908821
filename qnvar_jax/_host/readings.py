"""One evaluation on the host: as it was returned, as a run takes it, and as a log holds it."""

import numbers
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.solver import Solver
from qnvar_jax._host.log_format import Entry
from qnvar_jax._inputs.outputs import Shapes, shapes_like
from qnvar_jax._math.library import on_numpy


class Evaluation(NamedTuple):
    """What the objective returned at a point, and what the constraints' own functions did; or why it failed."""

    returned: Any
    called: list[Any]
    error: str | None = None


class Reading(NamedTuple):
    """The flat outputs of an evaluation, or one number if it failed."""

    outputs: Any
    aux: Any = None
    error: str | None = None


def read(solver: Solver, evaluation: Evaluation) -> tuple[Reading, Shapes | None]:
    """Check an evaluation and make it flat. Numbers that are not finite, in the place of arrays, mean a failure."""
    reader, (returned, called, error) = solver.reader, evaluation
    if error is not None:
        return Reading(np.nan, error=error), None
    returned, aux = (returned, None) if _is_failure(returned) else reader.without_aux(returned)
    returned, called = (
        (returned, called) if isinstance(returned, float) and not called else jax.device_get((returned, called))
    )
    parts = jax.tree.leaves(returned) if reader.has_residuals or any(reader.is_returned or ()) else []
    if parts and all(map(_is_failure, parts)):
        return Reading(np.inf if reader.is_returned is None and np.isinf(parts).all() else np.nan, aux), None
    with np.errstate(over="ignore"):
        outputs, shapes = reader.read(returned, called, solver.layout.dtype)
    return Reading(outputs, aux), shapes


def to_entry(solver: Solver, shapes: Shapes | None, x: np.ndarray, reading: Reading) -> Entry:
    """Return a reading in the user's sign, with its value, residuals and constraints apart."""
    outputs, sign, loss = reading.outputs, solver.chart.sign, solver.settings.loss
    if np.ndim(outputs) == 0 or shapes is None:
        return Entry(x, sign * float(outputs), aux=reading.aux, error=reading.error)
    own, others = outputs[: shapes.num_objective], outputs[shapes.num_objective :]
    value = sign * float(own[0] if loss is None else on_numpy(loss.__call__)(own))
    return Entry(
        x=x,
        value=value,
        residuals=None if loss is None else own,
        constraints=others if others.size else None,
        aux=reading.aux,
    )


def from_entry(solver: Solver, shapes: Shapes | None, entry: Entry) -> Reading:
    """Undo `to_entry`."""
    value, dtype = solver.chart.sign * entry.value, solver.layout.dtype
    own = [value] if entry.residuals is None else entry.residuals
    outputs = np.concatenate([own, [] if entry.constraints is None else entry.constraints]).astype(dtype)
    lacks_residuals = solver.settings.loss is not None and entry.residuals is None
    has_failed = shapes is None or shapes.flat != outputs.shape or lacks_residuals
    return Reading(dtype.type(value) if has_failed else outputs, entry.aux)


def logged_shapes(solver: Solver, outputs: Any, *, needs_keys: bool) -> Shapes:
    """Return the shapes that a log has outlined. It calls most containers tuples, so the limits supply their keys."""
    (residuals, constraints), given = outputs, solver.settings.constraints
    if needs_keys and given is not None and given.layouts is None:
        for side in (0, 1):
            constraints = list(map(_with_keys, constraints, (limits[side] for limits in given.limits), given.names))
    return shapes_like(solver.reader, residuals, constraints, solver.layout.dtype)


def _with_keys(example: Any, limit: Any, name: str) -> Any:
    if type(example) is dict and isinstance(limit, Mapping):
        return {key: _with_keys(each, limit.get(key), name) for key, each in example.items()}
    if type(example) is not tuple or limit is None or jax.tree_util.all_leaves([limit]):
        return example
    parts, structure = jax.tree.flatten(limit, is_leaf=lambda node: node is not limit)
    # The fields of a named tuple need not be in the order in which a dict is flattened.
    is_sorted = not (type(limit) is dict and all(isinstance(key, str) for key in limit))
    if len(parts) != len(example) or not is_sorted:
        raise ValueError(
            f"The log does not hold the keys of {name}, to which its limits refer. "
            "Give an example of the values of each constraint that is not linear as constraints_like."
        )
    children = [_with_keys(each, part, name) for each, part in zip(example, parts, strict=True)]
    return tuple(children) if type(limit) is list else jax.tree.unflatten(structure, children)


def _is_failure(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not np.isfinite(float(value))
