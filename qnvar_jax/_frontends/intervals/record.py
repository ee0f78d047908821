"""What a search for intervals returns."""

import dataclasses
import enum
import math
import numbers
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._core.result import Result
from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.order import Order

ONE_DEVIATION = math.erf(2**-0.5)


class End(enum.IntEnum):
    """What became of one end of an interval. The flags of `Intervals` compare equal to one of these."""

    FOUND = 0
    AT_BOUND = 1
    UNBOUNDED = 2
    FAILED = 3
    LOWER_MINIMUM = 4


class Joint(NamedTuple):
    """The profile of two parameters: the values of each, the rise in f on that grid, and the rise at the level."""

    first: np.ndarray
    second: np.ndarray
    rises: np.ndarray
    threshold: Any


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Intervals:
    """Confidence intervals, as NumPy values. For several fits, each array has a leading axis with a row for each.

    Attributes:
        x: The fit.
        lower: Like ``x``: the lower ends. One that is ``AT_BOUND`` is the bound, or the edge of the constraints. One
            that is ``UNBOUNDED`` is infinite, or 0 on a log scale. After ``FAILED`` or ``LOWER_MINIMUM`` it is NaN.
        upper: Likewise. Both ends of a fixed parameter are its value, and ``AT_BOUND``.
        lower_flag: Like ``x``: an `End` for each lower end.
        upper_flag: Likewise.
        num_evals: Those of all refits.
        kind: ``"profile"`` or ``"bootstrap"``.
        level: The probability that an interval holds the true value.
        names: Those of the entries of the flattened ``x``.
        best_x: Of a profile: ``x``, or the better minimum if one was met.
        best_fun: The value there.
        threshold: Of a profile: the rise in f at an end.
        points: For each entry of the flattened ``x``, the values at which it was held, in order and padded with NaN.
        rises: The rise in f at each of those, once the other parameters were fitted again.
        joint: If it was asked for, the profile of two parameters on a grid, which `plot.region` draws.
        joint_names: Those of the two.
        samples: Of a bootstrap: the flattened ``x`` of each refit, or NaN if that failed.
        stderr: Like ``x``: their standard deviations.
        order: That in which the start gave its keys.
    """

    x: Any
    lower: Any
    upper: Any
    lower_flag: Any
    upper_flag: Any
    num_evals: Any
    kind: str = dataclasses.field(metadata={"static": True})
    level: float = dataclasses.field(metadata={"static": True})
    names: tuple[str, ...] = dataclasses.field(metadata={"static": True})
    best_x: Any = None
    best_fun: Any = None
    threshold: Any = None
    points: Any = None
    rises: Any = None
    joint: Joint | None = None
    joint_names: tuple[str, str] | None = dataclasses.field(default=None, metadata={"static": True})
    samples: Any = None
    stderr: Any = None
    order: Order = dataclasses.field(default=Order(), metadata={"static": True})

    @classmethod
    def of(cls, result: Result, chart: Chart, ends: np.ndarray, flags: np.ndarray, **fields: Any) -> "Intervals":
        """Build them from flat parameters, with the two sides along the first axis and the fits along the second."""
        like_x = {"x": chart.flatten(result.x, np.ndim(result.status)).reshape(ends[0].shape)}
        like_x |= {"lower": ends[0], "upper": ends[1], "lower_flag": flags[0], "upper_flag": flags[1]}
        like_x |= {name: fields.pop(name) for name in ("best_x", "stderr") if name in fields}
        trees = {name: chart.layout.unflatten(np.asarray(each)) for name, each in like_x.items()}
        found = cls(**trees, names=tuple(result.flat_names), order=result.order, **fields)
        return found if np.ndim(result.status) else jax.tree.map(lambda rows: rows[0], found)

    @property
    def ends(self) -> dict[str, tuple[Any, Any]]:
        """The pair ``(lower, upper)`` of each parameter by its name, as in `Result.params`."""
        lower, upper, places = self._flat(self.lower), self._flat(self.upper), self.order.places(self.names)
        return {self.names[place]: (lower[..., place][()], upper[..., place][()]) for place in places}

    def __repr__(self) -> str:
        title = f"{100 * self.level:.3g}% {self.kind} intervals"
        if np.ndim(self.num_evals):
            flags = np.bincount(np.ravel([self._flat(self.lower_flag), self._flat(self.upper_flag)]))
            tally = ", ".join(f"{count} {End(flag).name}" for flag, count in enumerate(flags) if count)
            return f"{title} of {len(self.num_evals)} fits. Their ends: {tally}"
        values, (lower, upper), width = self._flat(self.x), self._cells(), max(map(len, self.names))
        rows = (
            f"{self.names[place]:{width}} {values[place]:15.8g} {lower[place]:>20} {upper[place]:>20}"
            for place in self.order.places(self.names)
        )
        return "\n".join([title, f"{'':{width}} {'value':>15} {'from':>20} {'to':>20}", *rows, *self._warnings()])

    def _flat(self, tree: Any) -> np.ndarray:
        return np.concatenate([np.reshape(leaf, (*np.shape(self.num_evals), -1)) for leaf in jax.tree.leaves(tree)], -1)

    def _cells(self) -> list[list[str]]:
        """Return the lower ends and the upper, as a table shows them."""
        texts = {End.FOUND: "{:.6g}", End.AT_BOUND: "{:.6g} (bound)", End.UNBOUNDED: "none"}
        texts |= {End.FAILED: "failed", End.LOWER_MINIMUM: "better minimum"}
        sides = (self.lower, self.lower_flag), (self.upper, self.upper_flag)
        return [[texts[flag].format(end) for end, flag in zip(*map(self._flat, side), strict=True)] for side in sides]

    def _warnings(self) -> list[str]:
        flags = np.append(self._flat(self.lower_flag), self._flat(self.upper_flag))
        if End.LOWER_MINIMUM not in flags:
            return []
        return [
            f"Warning: a profile met a better minimum, of {self.best_fun:.6g}. Fit again from the intervals' best_x."
        ]


def probability(level: Any) -> float:
    """Check the option ``level``."""
    if level is not None and not (isinstance(level, numbers.Real) and 0 < float(level) < 1):
        raise ValueError(f"level must be a probability between 0 and 1, such as 0.95, but got {level!r}.")
    return ONE_DEVIATION if level is None else float(level)
