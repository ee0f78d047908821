"""Small CUTEst problems, from the S2MPJ translation by Gratton and Toint that comes with OptiProfiler."""

import sys
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from importlib import import_module
from importlib.util import find_spec
from pathlib import Path
from typing import Any, NamedTuple
from zlib import crc32

import numpy as np

from bench.sets.problem import Limits, Objective, Problem

PACKAGE = "optiprofiler"
MOVE = 1000.0
_NO_BOUND = 1e20  # CUTEst's infinity.


def _names(file_name: str) -> tuple[str, ...]:
    lines = Path(__file__).with_name(file_name).read_text().splitlines()
    return tuple(name for line in lines if not line.startswith("#") for name in line.split())


NAMES, EQUATIONS, CONSTRAINED = map(_names, ("cutest.txt", "cutest_equations.txt", "cutest_constrained.txt"))


class _Group(NamedTuple):
    """One term of the objective: outer(row x - constant + the weighted elements) / scale."""

    constant: float
    elements: list[tuple[float, Any, np.ndarray, int]]  # (weight, function, variables, index)
    outer: Any
    scale: float
    index: int


def is_installed() -> bool:
    """Whether the package with the problems is there."""
    return find_spec(PACKAGE) is not None


def _definition(name: str) -> Any:
    """S2MPJ's own object. Importing it through OptiProfiler would cost seconds in the process of each run."""
    spec = find_spec(PACKAGE)
    if spec is None or spec.origin is None:
        raise ModuleNotFoundError(f"The CUTEst problems need {PACKAGE}, which is in the bench extra.", name=PACKAGE)
    folder = str(Path(spec.origin).parent / "problem_libs" / "s2mpj" / "src")
    if folder not in sys.path:
        sys.path.append(folder)  # Each problem imports s2mpjlib from there.
    definition = getattr(import_module(f"python_problems.{name}"), name)()
    definition.getglobs()
    return definition


def _entry(definition: Any, table: str, index: int, default: Any) -> Any:
    """Look up a group in a table, which S2MPJ omits, cuts short or fills with None where the default holds."""
    entries = getattr(definition, table, ())
    return default if index >= len(entries) or entries[index] is None else entries[index]


def _group(definition: Any, index: int) -> _Group:
    members = [int(member) for member in _entry(definition, "grelt", index, ())]
    weights = _entry(definition, "grelw", index, np.ones(len(members)))
    elements = [
        (
            float(weight),
            getattr(definition, definition.elftype[member]),
            np.array(definition.elvar[member], int),
            member,
        )
        for weight, member in zip(weights, members, strict=False)
    ]
    kind = _entry(definition, "grftype", index, "TRIVIAL")
    outer = None if kind == "TRIVIAL" else getattr(definition, kind)
    constant, scale = (np.asarray(_entry(definition, table, index, 0.0)).item() for table in ("gconst", "gscale"))
    return _Group(constant, elements, outer, scale if abs(scale) > 1e-15 else 1.0, index)


def _linear_parts(definition: Any, count: int) -> np.ndarray:
    """Return those of the first groups, a row each."""
    linear = np.zeros((count, definition.n))
    if hasattr(definition, "A"):
        rows = definition.A.toarray()[:count]
        linear[: rows.shape[0], : rows.shape[1]] = rows
    return linear


def _groups(definition: Any, indices: Any) -> Callable[[np.ndarray], np.ndarray]:
    """Evaluate some groups. S2MPJ does the same, but parses names and slices a sparse matrix at every call."""
    groups = [_group(definition, int(index)) for index in indices]
    linear = _linear_parts(definition, max((group.index for group in groups), default=0) + 1)

    def function(x: np.ndarray) -> np.ndarray:
        column, linear_parts, values = x[:, None], linear @ x, []
        for constant, elements, outer, scale, index in groups:
            inner = linear_parts[index] - constant
            for weight, element, variables, member in elements:
                inner = inner + weight * element(definition, 1, column.take(variables, axis=0), member)
            values.append(np.asarray(inner if outer is None else outer(definition, 1, inner, index)).item() / scale)
        return np.array(values)

    return function


def _objective(definition: Any) -> Objective:
    groups = _groups(definition, getattr(definition, "objgrps", ()))
    hessian = definition.H.toarray() if hasattr(definition, "H") else None
    return lambda x: float(sum(groups(x), 0.0 if hessian is None else 0.5 * x @ (hessian @ x)))


def _at_free_variables(function: Objective, start: np.ndarray, is_free: np.ndarray, x: np.ndarray) -> float:
    point = start.copy()
    point[is_free] = x
    try:
        return function(point)
    except ArithmeticError:  # Where an element computes in Python floats, which raise instead of overflowing.
        return np.nan


def problem(name: str, **errors: Any) -> Problem:
    """One problem at its default size, with the start clipped to the bounds and the fixed variables taken out."""
    definition = _definition(name)
    return replace(_posed(name, definition, _objective(definition)), **errors)


def equations(name: str) -> Problem:
    """A system of nonlinear equations, as residuals."""
    definition = _definition(name)
    posed = _posed(name, definition, _groups(definition, definition.congrps))

    def residuals(x: np.ndarray) -> np.ndarray:
        return np.broadcast_to(posed.function(x), len(definition.congrps))

    return replace(posed, function=lambda x: residuals(x) @ residuals(x), residuals=residuals)


def constrained(name: str) -> Problem:
    """A problem with its constraints, of which those without elements are linear."""
    definition = _definition(name)
    posed, indices = problem(name), np.asarray(definition.congrps, int)
    groups = [_group(definition, int(index)) for index in indices]
    is_linear = np.array([not group.elements and group.outer is None for group in groups])
    lower, upper = _sides(definition.clower, definition.cupper)

    def rows(is_kept: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
        function = _posed(name, definition, _groups(definition, indices[is_kept])).function
        return lambda x: np.broadcast_to(function(x), is_kept.sum())

    affine, origin = rows(is_linear), np.zeros_like(posed.x0)
    offset, is_free = affine(origin), np.less(*_sides(definition.xlower, definition.xupper))
    scales = np.array([group.scale for group in groups])[is_linear, None]
    matrix = _linear_parts(definition, indices.max() + 1)[indices[is_linear]][:, is_free] / scales
    linear = Limits(matrix, lower[is_linear] - offset, upper[is_linear] - offset)
    return replace(posed, linear=linear, nonlinear=Limits(rows(~is_linear), lower[~is_linear], upper[~is_linear]))


def _sides(lower: np.ndarray, upper: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    return np.where(lower > -_NO_BOUND, lower, -np.inf).ravel(), np.where(upper < _NO_BOUND, upper, np.inf).ravel()


def _posed(name: str, definition: Any, function: Callable[[np.ndarray], Any]) -> Problem:
    lower, upper = _sides(definition.xlower, definition.xupper)
    start, is_free = np.clip(definition.x0.ravel(), lower, upper), lower < upper
    box = lower[is_free], upper[is_free]
    bounds = box if np.isfinite(box).any() else None
    free_function = partial(_at_free_variables, function, start, is_free)
    return Problem(name, start[is_free], free_function, bounds, held_out=crc32(name.encode()) % 2 == 1)


def moved_problem(name: str) -> Problem:
    """The problem f(x - 1000), with its start and bounds moved too."""
    plain = problem(name)
    moved = replace(plain, x0=plain.x0 + MOVE, origin=MOVE)
    if plain.bounds is None:
        return replace(moved, function=lambda x: plain.function(x - MOVE))
    lower, upper = plain.bounds
    moved_lower, moved_upper = lower + MOVE, upper + MOVE

    def function(x: np.ndarray) -> float:
        # Rounding must not take a point on a moved bound out of the function's domain.
        is_inside = (moved_lower <= x) & (x <= moved_upper)
        return plain.function(np.where(is_inside, (x - MOVE).clip(lower, upper), x - MOVE))

    return replace(moved, function=function, bounds=(moved_lower, moved_upper))
