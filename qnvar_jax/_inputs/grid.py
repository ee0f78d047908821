"""The options ``integer`` and ``step``: the grid to which some variables keep."""

import dataclasses
from typing import Any

import numpy as np

from qnvar_jax._inputs.layout import Layout
from qnvar_jax._math.arrays import is_traced
from qnvar_jax._math.box import Box

NOT_COMPILED = (
    "integer and step need a search on the host, so they cannot go under jit, vmap or grad, nor with compiled=True, "
    "as_optax or a bare Solver. Make a plain call, or fix those variables and batch over their values."
)


@dataclasses.dataclass(frozen=True)
class Grid:
    """Variable i takes the values ``offsets[i] + k steps[i]`` for whole k, or any value if its step is 0.

    Attributes:
        integer_leaves: For each leaf of the start, whether all its entries are integers.
    """

    steps: tuple[float, ...]
    offsets: tuple[float, ...]
    integer_leaves: tuple[bool, ...]

    @classmethod
    def of(cls, layout: Layout, is_integer: np.ndarray, step: Any, box: Box | None) -> "Grid | None":
        """Check the options over all parameters. A step counts from the lower bound, or else from 0."""
        if step is None and not is_integer.any():
            return None
        if is_traced((step, box)):
            raise TypeError(NOT_COMPILED)
        precise = dataclasses.replace(layout, dtypes=(np.dtype(float),) * len(layout.dtypes))
        steps = np.asarray(precise.broadcast(step, "step", missing=0))
        for index in np.flatnonzero(~((steps >= 0) & (steps < np.inf)) | (is_integer & (steps != np.round(steps))))[:1]:
            raise ValueError(
                "step must be finite, not negative, and for an integer whole, "
                f"but is {steps[index]} for {layout.describe(index)}."
            )
        lower = np.full(layout.size, -np.inf) if box is None else np.array([float(str(each)) for each in box.lower])
        offsets = np.where((steps > 0) & np.isfinite(lower), np.where(is_integer, np.ceil(lower), lower), 0)
        steps = np.where(is_integer & (steps == 0), 1, steps)
        leaves = tuple(bool(leaf.all()) for leaf in layout.structure.flatten_up_to(layout.unflatten(is_integer)))
        return cls(tuple(steps.tolist()), tuple(offsets.tolist()), leaves) if steps.any() else None

    def narrowed(self, free: tuple[int, ...] | None) -> "Grid":
        """Keep the variables at these places, or all."""
        steps, offsets = (
            each if free is None else tuple(each[place] for place in free) for each in (self.steps, self.offsets)
        )
        return dataclasses.replace(self, steps=steps, offsets=offsets)

    @property
    def is_whole(self) -> np.ndarray:
        return np.array(self.steps) > 0

    def counts(self, variables: Any) -> np.ndarray:
        """Return k for each whole variable, not yet rounded."""
        steps, offsets = (np.array(each)[self.is_whole] for each in (self.steps, self.offsets))
        return (np.asarray(variables, float)[..., self.is_whole] - offsets) / steps

    def at(self, counts: np.ndarray, variables: Any) -> np.ndarray:
        """Put the whole variables at these counts. Three steps of 0.1 make exactly 0.3."""
        steps, offsets = (np.array(each)[self.is_whole] for each in (self.steps, self.offsets))
        values, placed = offsets + counts * steps + 0.0, np.array(variables)
        if np.any(np.append(steps, offsets) % 2**-20):
            values = np.reshape([float(f"{each:.14g}") for each in values.ravel()], values.shape)
        placed[..., self.is_whole] = values
        return placed

    def nearest(self, variables: Any, box: Box | None) -> np.ndarray:
        """Round to the grid, inside a box whose sides are on it."""
        return self.at(np.round(self.counts(variables if box is None else np.clip(variables, *box))), variables)

    def tightened(self, box: Box, describe: Any) -> Box:
        """Move each bound of a whole variable inward to the grid."""
        slack = 100 * np.finfo(box.lower.dtype).eps
        lower, upper = self.counts(box.lower), self.counts(box.upper)
        lower = np.ceil(lower - np.minimum(slack * np.abs(lower), 1e-3))
        upper = np.floor(upper + np.minimum(slack * np.abs(upper), 1e-3))
        for place in np.flatnonzero(self.is_whole)[lower > upper][:1]:
            raise ValueError(f"The bounds of {describe(place)} hold no point of its grid.")
        sides: Any = (np.clip(self.at(counts, side), *box) for counts, side in ((lower, box.lower), (upper, box.upper)))
        return Box(*sides)
