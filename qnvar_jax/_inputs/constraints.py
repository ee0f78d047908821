"""The user's constraints, in our spelling or SciPy's, checked and made flat."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.naming import by_label, has_keys, is_numbering, is_pandas, series_by_label, warn_of_position
from qnvar_jax._math.arrays import is_traced, namespace
from qnvar_jax._math.box import Box
from qnvar_jax._math.region import Region

NO_CTOL = -1  # A number, so that one compiled program serves calls with a tolerance and without.


class Constraint(NamedTuple):
    """Asks for ``lower <= fun(x, *args) <= upper``. Points that break it may be evaluated on the way.

    Attributes:
        fun: Returns a number, an array or a pytree of them. Without one, the objective returns ``(value, c)``, or with
            several such constraints ``(value, c1, c2, ...)``.
        lower: A scalar or shaped like that; ``None`` or ``-inf`` for no limit. Equal limits make an equality.
        upper: Likewise.
        args: Further arguments of ``fun``. It does not get the objective's.
    """

    fun: Callable[..., Any] | None = None
    lower: Any = None
    upper: Any = None
    args: Any = ()


class LinearConstraint(NamedTuple):
    """Asks for ``lower <= A x <= upper``. No point that breaks it beyond rounding is evaluated.

    Attributes:
        A: A matrix, or a single row, over the flattened ``x``. A row that is a dict or a Series, and the columns of a
            table, are matched to the keys or labels of the start, with 0 for any that they lack.
        lower: A scalar or one for each row; ``None`` or ``-inf`` for no limit. Equal limits make an equality.
        upper: Likewise.
    """

    A: Any
    lower: Any = None
    upper: Any = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Constraints:
    """The numbers of all constraints.

    Attributes:
        linear: The rows of the linear ones, if there are any.
        limits: Those of the others, as given. Once ``layouts`` are known, a `Box` over all the flat outputs.
        ctol: The tolerance, or `NO_CTOL` for the default.
        rows: For each constraint, its number of rows if it is linear, and else None.
        labels: For each constraint, those of its limits or of the rows of its matrix, if they have any.
        is_returned: For each of the others, whether the objective returns it...
        layouts: ...and its layout, once that is known.
    """

    linear: Region | None
    limits: Any
    ctol: Array
    rows: tuple[int | None, ...] = dataclasses.field(metadata={"static": True})
    labels: tuple[tuple[Any, ...], ...] = dataclasses.field(metadata={"static": True})
    is_returned: tuple[bool, ...] = dataclasses.field(metadata={"static": True})
    layouts: tuple[Layout, ...] | None = dataclasses.field(default=None, metadata={"static": True})

    @property
    def names(self) -> list[str]:
        """Those of the constraints that are not linear."""
        return [f"constraints[{index}]" for index, count in enumerate(self.rows) if count is None]

    def shaped(self, layouts: tuple[Layout, ...], num_before: int, dtype: np.dtype) -> "Constraints":
        """Flatten the limits, after those of the objective's own outputs, which have none."""
        endless = np.full(num_before, np.inf, dtype)
        labelled = map(_as_ordered, layouts, self.limits, self.is_returned)
        boxes = [Box(-endless, endless), *map(_limits, self.limits, labelled, self.names)]  # type: ignore[arg-type]
        limits = Box(*map(namespace(boxes).concatenate, zip(*boxes, strict=True)))
        return dataclasses.replace(self, limits=limits, layouts=layouts)

    def places(self, num_variables: int) -> list[np.ndarray]:
        """Return where the entries of each constraint stand among the outputs, the bounds and the linear rows."""
        sizes = iter(layout.size for layout in self.layouts or ())
        counts = [next(sizes) if count is None else count for count in self.rows]
        total = self.limits.lower.size
        used = {True: total - sum(layout.size for layout in self.layouts or ()), False: total + num_variables}
        places = []
        for count, rows in zip(counts, self.rows, strict=True):
            places.append(used[rows is None] + np.arange(count))
            used[rows is None] += count
        return places


def read_constraints(constraints: Any) -> list[Constraint | LinearConstraint]:
    """Return one constraint or several, in any accepted spelling, as a list of our own."""
    if constraints is None or (isinstance(constraints, Mapping) and not constraints):
        return []
    is_single = isinstance(constraints, Constraint | LinearConstraint | Mapping) or not np.iterable(constraints)
    return [
        _read(each, f"constraints[{index}]") for index, each in enumerate([constraints] if is_single else constraints)
    ]


def make_constraints(given: list[Constraint | LinearConstraint], ctol: Array, layout: Layout) -> Constraints:
    """Stack the linear constraints, and keep the limits of the others until their shapes are known."""
    regions = {
        index: _region(each, layout, index) for index, each in enumerate(given) if isinstance(each, LinearConstraint)
    }
    stacked = map(namespace(regions).concatenate, zip(*regions.values(), strict=True))
    others = [each for each in given if isinstance(each, Constraint)]
    limits, is_returned = tuple(each[1:3] for each in others), tuple(each.fun is None for each in others)
    rows = tuple(len(regions[index].matrix) if index in regions else None for index in range(len(given)))
    return Constraints(
        linear=Region(*stacked) if any(rows) else None,
        limits=limits,
        ctol=ctol,
        rows=rows,
        labels=tuple(map(_labels_of, given)),
        is_returned=is_returned,
    )


def _read(each: Any, name: str) -> Constraint | LinearConstraint:
    if isinstance(each, Mapping):
        kind = str(each.get("type")).lower()
        if kind not in ("eq", "ineq") or "fun" not in each:
            raise ValueError(f"{name}, as a dict, needs 'fun' and a 'type' of 'eq' or 'ineq', but is {each!r}.")
        each = Constraint(each["fun"], 0, 0 if kind == "eq" else None, _unpacked(each.get("args", ()), each["fun"]))
    elif hasattr(each, "lb") and (hasattr(each, "A") or hasattr(each, "fun")):
        sides = (
            np.reshape(side, ()) if np.size(side) == 1 and not (is_traced(side) or has_keys(side)) else side
            for side in (each.lb, each.ub)
        )
        if hasattr(each, "fun") and np.any(getattr(each, "keep_feasible", False)):
            from scipy.optimize import OptimizeWarning

            message = f"keep_feasible of {name} is ignored: only linear constraints are kept."
            warnings.warn(message, OptimizeWarning, stacklevel=2)
        each = LinearConstraint(each.A, *sides) if hasattr(each, "A") else Constraint(each.fun, *sides)
    if not isinstance(each, Constraint | LinearConstraint):
        hint = " For c(x) >= 0, write Constraint(c, lower=0)." if callable(each) else ""
        raise TypeError(f"{name} must be a Constraint, a LinearConstraint or one of SciPy's, but is {each!r}.{hint}")
    if isinstance(each, Constraint) and not (each.fun is None or callable(each.fun)):
        raise TypeError(f"The fun of {name} must be callable, but is {each.fun!r}. For a matrix, use LinearConstraint.")
    if each.lower is None and each.upper is None:
        raise ValueError(f"{name} has no limit. Give it lower, upper or both.")
    return _with_labels_in_order(each, name) if isinstance(each, Constraint) else each


def _with_labels_in_order(constraint: Constraint, name: str) -> Constraint:
    """Give the limits that are Series one order, and have the function's values follow it."""
    labels = _labels_of_limits(constraint[1:3])
    if not labels or (constraint.fun is None and is_numbering(labels)):
        return constraint
    lower, upper = (
        series_by_label(side, labels, missing, f"A limit of {name}", "its values")
        for side, missing in zip(constraint[1:3], (-np.inf, np.inf), strict=True)
    )
    if constraint.fun is None:
        warn_of_position(f"A limit of {name}", "only a constraint with a function of its own is matched by them")
    is_mixed = any(not has_keys(side) and np.size(side) > 1 for side in (lower, upper))
    fun = None if constraint.fun is None else _InOrder(constraint.fun, labels, name, is_mixed)
    return Constraint(fun, lower, upper, constraint.args)


def with_plain_matrix(constraint: Constraint | LinearConstraint, layout: Layout, own: str) -> Any:
    """Put the rows of a linear constraint, if they have labels, in the order of the flat variables."""
    if not isinstance(constraint, LinearConstraint):
        return constraint
    matrix, sides, name = constraint.A, constraint[1:], f"The A of {own}"
    if is_pandas(matrix) and matrix.ndim == 2 and len(matrix):
        rows = [row for _, row in matrix.iterrows()]
        if not is_numbering(matrix.index) or set(_labels_of_limits(sides)) <= set(matrix.index):
            sides = tuple(by_label(side, tuple(matrix.index), f"A limit of {own}", "its rows") for side in sides)
    elif has_keys(matrix) or (type(matrix) in (list, tuple) and any(map(has_keys, matrix))):
        rows = [matrix] if has_keys(matrix) else list(matrix)
    else:
        return constraint
    return LinearConstraint([_flat_row(row, layout, name) for row in rows], *sides)


def _flat_row(row: Any, layout: Layout, name: str) -> Any:
    if not has_keys(row):
        return row
    keys, names = tuple(row.keys()), tuple(layout.names())
    if is_pandas(row) and is_numbering(keys) and set(keys) != set(layout.labels[0] or ()) and len(keys) == len(names):
        return row.to_numpy(float)
    if set(keys) <= set(names):  # As in the columns of a table of results.
        return [0 if entry is None else entry for entry in by_label(row, names, name)]
    return layout.broadcast(row, name, missing=0)


def _unpacked(args: Any, fun: Any) -> Any:
    """Return the arguments in a dict. As in SciPy an array holds several, unless the function cannot take as many."""
    if getattr(args, "ndim", 0) == 0 or not callable(fun):
        return tuple(args) if isinstance(args, list | range) else args
    try:
        inspect.signature(fun).bind(None, *range(len(args)))
    except (TypeError, ValueError):
        return args
    return tuple(args)


@dataclasses.dataclass(frozen=True)
class _InOrder:
    """A constraint's function, whose values come in the order of its limits' labels if they have any.

    With ``is_mixed`` one limit has no labels, so the values must already be in that order.
    """

    fun: Callable[..., Any]
    labels: tuple[Any, ...]
    name: str
    is_mixed: bool

    def __call__(self, *arguments: Any) -> Any:
        values = self.fun(*arguments)
        keys = list(values.keys()) if has_keys(values) else None
        is_matched = keys is not None and set(keys) == set(self.labels)
        if not is_matched and is_numbering(self.labels):
            return values
        if keys is None or (not is_matched and is_pandas(values) and is_numbering(keys)):
            warn_of_position(f"A limit of {self.name}", "there are none on its values")
            return values
        if self.is_mixed and tuple(keys) != self.labels:
            raise ValueError(
                f"One limit of {self.name} has no labels, and the other is not in the order of its values, {keys}. "
                "Give both as Series."
            )
        if is_traced(values):  # A dict, whose keys its layout keeps.
            return values
        if len(keys) != len(self.labels):
            raise ValueError(f"The limits of {self.name} must have each label of its values, {keys}.")
        return np.array(by_label(values, self.labels, f"The value of {self.name}", "its limits"), float)


def _labels_of_limits(sides: tuple[Any, ...]) -> tuple[Any, ...]:
    """Return the labels of the limits that are Series, each once."""
    return tuple(dict.fromkeys(label for side in sides if is_pandas(side) and side.ndim == 1 for label in side.index))


def _labels_of(constraint: Constraint | LinearConstraint) -> tuple[Any, ...]:
    """Return the label of each entry, or none if they only count the places."""
    is_table = isinstance(constraint, LinearConstraint) and is_pandas(constraint.A) and constraint.A.ndim == 2
    labels = tuple(constraint[0].index) if is_table else _labels_of_limits(constraint[1:3])  # type: ignore[union-attr, arg-type]
    return () if is_numbering(labels) else labels


def _as_ordered(layout: Layout, sides: tuple[Any, ...], is_returned: bool) -> Layout:
    """Give the values of a constraint the labels that `_InOrder` has put them in."""
    labels = _labels_of_limits(sides)
    is_ordered = not is_returned and labels and layout.shapes == ((len(labels),),)
    return dataclasses.replace(layout, labels=(labels,)) if is_ordered else layout


def _region(constraint: LinearConstraint, layout: Layout, index: int) -> Region:
    name = f"constraints[{index}]"
    constraint = with_plain_matrix(constraint, layout, name)
    matrix = constraint.A.toarray() if hasattr(constraint.A, "toarray") else constraint.A
    xp = namespace(matrix)
    matrix = xp.atleast_2d(xp.asarray(matrix))
    if matrix.ndim != 2 or matrix.shape[1] != layout.size or matrix.dtype.kind not in "biuf":
        raise ValueError(
            f"The A of {name} must be real, with a column for each of the {layout.size} variables, "
            f"but has shape {matrix.shape} and dtype {matrix.dtype}."
        )
    if not is_traced(matrix) and not np.isfinite(matrix).all():
        raise ValueError(f"The A of {name} must be finite.")
    rows = Layout(jax.tree.structure(0), (matrix.shape[:1],), (layout.dtype,))
    return Region(matrix.astype(layout.dtype), *_limits(constraint[1:], rows, name))


def _limits(sides: tuple[Any, ...], layout: Layout, name: str) -> Box:
    if layout.size == 0:
        return Box(np.zeros(0, layout.dtype), np.zeros(0, layout.dtype))  # type: ignore[arg-type]
    if len(layout.shapes) == 1 and layout.size == 1:  # SciPy does not tell a scalar from a vector of one.
        sides = tuple(next(iter(side)) if np.shape(side) == (1,) and layout.shapes == ((),) else side for side in sides)
    if set(layout.shapes) == {()} and layout.structure == jax.tree.structure((0,) * layout.size):  # Nor a tuple.
        sides = tuple(
            tuple(side) if getattr(side, "shape", ()) == (layout.size,) and not is_pandas(side) else side
            for side in sides
        )
    with np.errstate(over="ignore"):
        box = Box(
            layout.broadcast(sides[0], f"The lower limit of {name}", -np.inf, like="its values"),
            layout.broadcast(sides[1], f"The upper limit of {name}", np.inf, like="its values"),
        )
    for index in () if is_traced(box) else np.flatnonzero(~np.asarray(box.is_valid))[:1]:
        raise ValueError(
            f"{name} must have lower <= upper around a finite value, but entry {index} has "
            f"lower {box.lower[index]} and upper {box.upper[index]}."
        )
    return box
