"""What a global search met on its way, and how minima are told apart."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from jax import Array


class Descents(NamedTuple):
    """The unconfirmed descents of a global search. It keeps the best hundred, in no order, and pads them with NaN.

    Attributes:
        x: The flattened parameters at the end of each, a row each. One that could not become the best was cut short.
        fun: The value there, or NaN if it is not feasible.
        reach: How far from that the end of another descent into the same minimum may lie.
        has_settled: Whether it had reached a minimum, as nearly as its model could tell.
        num_descents: How many there were in all.
        num_starts: How many of them began at an independent random start.
        num_hits: How many of those ended at the best value.
    """

    x: Array
    fun: Array
    reach: Array
    has_settled: Array
    num_descents: Array
    num_starts: Array
    num_hits: Array


@dataclasses.dataclass(frozen=True)
class Minimum:
    """One of the minima that a global search met, and how many of its descents ended there."""

    x: Any
    fun: Any
    count: int


def groups(points: np.ndarray, values: np.ndarray, reaches: np.ndarray) -> list[np.ndarray]:
    """Gather the rows that lie within reach of each other in every variable, lowest first. NaN is left out."""
    left, found = np.argsort(values, kind="stable")[: np.sum(~np.isnan(values))], []
    while left.size:
        is_same = np.all(np.abs(points[left] - points[left[0]]) <= np.fmax(reaches[left], reaches[left[0]]), axis=1)
        is_same[0] = True
        found.append(left[is_same])
        left = left[~is_same]
    return found
