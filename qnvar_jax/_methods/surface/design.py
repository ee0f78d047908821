"""The points of the response surface: a ring of all recent ones, to which a block is added at each step."""

from typing import NamedTuple

from jax import Array

from qnvar_jax._core.method import Request
from qnvar_jax._math.arrays import is_finite, scalar_like
from qnvar_jax._math.box import Box, project
from qnvar_jax._math.branching import running_count
from qnvar_jax._math.directions import spread
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import matmul

ROWS = 128  # Kept, in units of n + 1. On each later lap of the ring, points are repeated twice as often.
GROWTH = 0.1  # A block is about this share of the points before it.
INNER = 0.45  # The radius of every third pair, which tells a slope from a skew.


class Design(NamedTuple):
    """A ring of points, each with the mean of its values. Rows are numbered without end, and kept modulo its length.

    Attributes:
        repeats: How many values each row has.
        first: The first row of the block under way. That and the next are its centre.
        next: The next row to evaluate.
        end: The row after its last.
        passes: How often each of its rows is still to be evaluated.
    """

    points: Array
    values: Array
    repeats: Array
    first: Array
    next: Array
    end: Array
    passes: Array

    @classmethod
    def empty(cls, x: Array) -> "Design":
        points, count = xp.repeat(x[None], ROWS * (x.size + 1), axis=0), scalar_like(x, 0, xp.int32)
        zeros = xp.zeros_like(points[:, 0])
        return cls(points=points, values=zeros, repeats=zeros, first=count, next=count, end=count, passes=count)

    def with_known(self, points: Array, values: Array) -> "Design":
        """Keep those of some points that have a value, before any block has begun."""
        has_value, length = is_finite(values), len(self.values)
        rows = xp.where(has_value, (self.end + running_count(has_value) - 1) % length, length)
        kept = self._written(rows, points, values, xp.ones_like(values))
        return kept._replace(end=self.end + xp.sum(has_value, dtype=xp.int32))

    def with_block(self, centre: Array, shape: Array, box: Box | None, is_last: Array) -> "Design":
        """Plan the centre twice, and unless the block is the last, opposite pairs along randomly turned axes."""
        size, length = centre.size, len(self.values)
        most_sets = max(4, 16 // size)
        sets = (GROWTH * xp.minimum(self.end, length).astype(centre.dtype) / (2 * size)).astype(xp.int32)
        count = 2 + xp.where(is_last, 0, 2 * size * xp.clip(sets, -(-3 // size), most_sets))
        random = spread(xp.zeros(most_sets * size * size, centre.dtype), self.end).reshape(most_sets, size, size)
        pair = self.end + xp.arange(most_sets * size, dtype=xp.int32)
        z = xp.linalg.qr(random)[0].reshape(-1, size) * xp.where(pair % 3 == 0, INNER, xp.ones_like(centre[0]))[:, None]
        z = xp.concatenate([0 * z[:1], 0 * z[:1], xp.stack([z, -z], axis=1).reshape(-1, size)])
        place, zeros = xp.arange(len(z), dtype=xp.int32), xp.zeros_like(z[:, 0])
        points = project(centre[None, :] + matmul(z, shape.T), box)
        planned = self._written(xp.where(place < count, (self.end + place) % length, length), points, zeros, zeros)
        passes = xp.where(is_last, 1, xp.int32(1) << xp.minimum(self.end // length, 20))
        return planned._replace(first=self.end, next=self.end, end=self.end + count, passes=passes)

    def request(self, count: int) -> Request:
        """Return the next rows of the block."""
        rows = self.next + xp.arange(count, dtype=xp.int32)
        return Request(self.points[rows % len(self.values)], rows < self.end)

    def with_values(self, values: Array) -> "Design":
        """Take the values of a `request`, and go on to the next rows or the next pass."""
        rows, length = self.next + xp.arange(values.size, dtype=xp.int32), len(self.values)
        old, repeats = self.values[rows % length], self.repeats[rows % length] + 1
        mean = xp.where(is_finite(old), old + (values - old) / repeats, old)
        told = self._written(
            xp.where(rows < self.end, rows % length, length), self.points[rows % length], mean, repeats
        )
        is_through = self.next + values.size >= self.end
        return told._replace(
            next=xp.where(is_through, self.first, self.next + values.size),
            passes=self.passes - is_through.astype(xp.int32),
        )

    @property
    def centre_rows(self) -> Array:
        return (self.first + xp.arange(2, dtype=xp.int32)) % len(self.values)

    def _written(self, rows: Array, points: Array, values: Array, repeats: Array) -> "Design":
        pairs = {"points": points, "values": values, "repeats": repeats}
        return self._replace(**{name: xp.with_rows(getattr(self, name), rows, new) for name, new in pairs.items()})
