"""Reading and checking the user's box bounds."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.naming import is_numbering, is_pandas
from qnvar_jax._math.arrays import is_traced
from qnvar_jax._math.box import Box


class Bounds(NamedTuple):
    """Box bounds by name.

    Attributes:
        lower: A scalar, or shaped like ``x0``, or a dict with some of its keys. ``None`` or ``-inf`` means no bound.
        upper: Likewise, with ``None`` or ``inf`` for no bound.
    """

    lower: Any = None
    upper: Any = None


def read_bounds(bounds: Any) -> Bounds:
    """Return any accepted spelling of the bounds as `Bounds`, and refuse SciPy's per-variable pairs."""
    if isinstance(bounds, Bounds):
        return bounds
    if is_pandas(bounds) and not (np.shape(bounds) == (2,) and is_numbering(bounds.index)):
        raise ValueError(
            f"bounds must be (lower, upper) or a dict of pairs, but is a {type(bounds).__name__}. "
            'Pass its two sides, as in (table["lower"], table["upper"]), or for a Series of pairs its .to_dict().'
        )
    if isinstance(bounds, Mapping):
        return _by_key(bounds, "bounds")
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):  # scipy.optimize.Bounds, which pads scalars to one entry.
        return Bounds(*(np.reshape(side, ()) if np.size(side) == 1 else side for side in (bounds.lb, bounds.ub)))
    is_sequence = isinstance(bounds, list | tuple) or getattr(bounds, "ndim", 0) > 0
    if not is_sequence or len(bounds) != 2:
        raise ValueError(
            f"bounds must be (lower, upper) or Bounds(lower, upper), but got {bounds!r}. "
            "For SciPy's one (low, high) pair a variable, write Bounds(*zip(*pairs))."
        )
    if _could_be_per_variable(bounds):
        (a, b), (c, d) = bounds
        raise ValueError(
            f"bounds={bounds!r} is ambiguous with two variables. "
            f"If it is (lower, upper), write Bounds(lower=[{a}, {b}], upper=[{c}, {d}]). "
            f"If it is one (low, high) pair a variable, as in SciPy, write Bounds(lower=[{a}, {c}], upper=[{b}, {d}])."
        )
    return Bounds(bounds[0], bounds[1])


def make_box(bounds: Any, layout: Layout) -> Box | None:
    """Flatten the bounds to the working dtype. Concrete bounds that leave no room raise ``ValueError``."""
    if bounds is None:
        return None
    lower, upper = read_bounds(bounds)
    with np.errstate(over="ignore"):
        box = Box(
            layout.broadcast(lower, "bounds.lower", missing=-np.inf),
            layout.broadcast(upper, "bounds.upper", missing=np.inf),
        )
    if is_traced(box):
        return box
    for index in np.flatnonzero(~np.asarray(box.is_valid))[:1]:
        raise ValueError(
            f"bounds must have lower <= upper around a finite value, but {layout.describe(index)} has "
            f"lower {box.lower[index]} and upper {box.upper[index]}."
        )
    return box if np.isfinite(box).any() else None


def _by_key(bounds: Any, place: str) -> Bounds:
    """Split a dict of pairs, which may be nested, into two."""
    if isinstance(bounds, Mapping):
        pairs = {key: _by_key(each, f"{place}[{key!r}]") for key, each in bounds.items()}
        return Bounds(*({key: pair[side] for key, pair in pairs.items()} for side in (0, 1)))
    if not (bounds is None or (hasattr(bounds, "__len__") and len(bounds) == 2)):
        raise ValueError(f"{place} must be a pair (lower, upper), but is {bounds!r}.")
    return Bounds() if bounds is None else Bounds(*bounds)


def _could_be_per_variable(bounds: Any) -> bool:
    if hasattr(bounds, "shape"):
        return bounds.shape == (2, 2)
    return all(
        type(side) in (list, tuple)
        and len(side) == 2
        and all(not isinstance(entry, list | tuple | dict) and np.ndim(entry) == 0 for entry in side)
        for side in bounds
    )
