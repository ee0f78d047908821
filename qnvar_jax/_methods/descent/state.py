"""What a run carries from one round to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import select
from qnvar_jax._math.model import Model

# The phases that ask for one point...
START = 0  # the first point of a descent
LINE = 1  # a point along the step
GAUGE = 2  # a point within the tolerance of the base, to see how finely f resolves
REPEAT = 3  # the base again, to see how values vary
# ...and those that ask for a probe along each column.
FORWARD = 4
BACKWARD = 5


class Line(NamedTuple):
    """A search along ``step`` (in z), which ends at ``end`` (in x) at length 1.

    ``lowest`` is the best trial so far, at length ``low``; a trial at length ``high`` was too long.
    ``steepness`` is the rise in f at ``high``, divided by that length.
    """

    step: Array
    end: Array
    length: Array
    low: Array
    high: Array
    lowest: Point
    steepness: Array
    tries: Array


class Errors(NamedTuple):
    """What is known of the error in a value near the base.

    Attributes:
        rounding: The change in f when x is rounded.
        cancellation: The rounding of larger terms that cancel in f, as seen by the line searches.
        noise: Any larger error, or 0 if none has been seen.
        gauged_noise: The noise as last measured. Since then it has been assumed to fall with ``|f|``.
        is_random: Whether values at one point vary.
        is_ripple: Whether the noise is a smooth ripple, which is ignored only until progress ends.
    """

    rounding: Array
    cancellation: Array
    noise: Array
    gauged_noise: Array
    is_random: Array
    is_ripple: Array


class Audit(NamedTuple):
    """The evidence for convergence.

    Attributes:
        anchor: The lowest point at which a descent has settled.
        kicked: Where the present descent began.
        kicked_at: The count of steps at that time.
        is_near: Whether it began close to the anchor, with the old model.
        misses: The descents since the anchor that did not beat it.
        doubt: How many more agreements are needed because earlier anchors were beaten.
        resolution: The change in f over the tolerance in x.
        span: The change in f over the size of x, by the latest calibration.
    """

    anchor: Point
    kicked: Point
    kicked_at: Array
    is_near: Array
    misses: Array
    doubt: Array
    resolution: Array
    span: Array


class Search(NamedTuple):
    """The state of a run.

    Attributes:
        base: The point at which the model stands.
        model: The gradient and the factor.
        memory: Whatever else the method keeps.
        size: The size of each variable at the start, or 0 for a fixed one.
        is_fixed: Which variables the box leaves no room, or None without a box.
        radius: The length of a probe, in z.
        last_step: The step that led to the base, in z, or zero if it can teach nothing.
        forward: The change in f at each forward probe, while the backward ones are awaited.
        calibrations: How many sweeps may still be spent on finding the first scales; 0 once the model is ready.
        record: The lowest value of this descent.
        pace: By how much the record has lately fallen in an iteration.
        failures: The line searches in a row that did not beat it.
        is_settled: Whether the descent can go no further.
        is_walled: Whether a point of the last sweep, or a trial since, had no finite value.
    """

    base: Point
    model: Model
    memory: Any
    size: Array
    is_fixed: Array | None
    phase: Array
    radius: Array
    last_step: Array
    forward: Array
    calibrations: Array
    record: Array
    pace: Array
    failures: Array
    is_settled: Array
    is_walled: Array
    line: Line
    errors: Errors
    audit: Audit
    status: Array
    num_steps: Array

    @property
    def is_probing(self) -> Array:
        return self.phase >= FORWARD

    @property
    def is_free(self) -> Array:
        """Which variables can move. Without a box that is a constant, and the tests of it compile to nothing."""
        return jnp.ones(self.size.shape, bool) if self.is_fixed is None else ~self.is_fixed

    @property
    def is_random(self) -> Array:
        return self.errors.is_random

    @property
    def is_noisy(self) -> Array:
        return self.errors.noise > 0

    @property
    def is_in_doubt(self) -> Array:
        """Whether the last search found no step at all."""
        return (self.failures > 0) & jnp.all(self.last_step == 0)

    @property
    def estimate(self) -> Point:
        """The best guess at the minimiser under noise: the base, unless an earlier descent ended clearly lower."""
        return select(self.audit.anchor.value + 3 * self.errors.noise < self.base.value, self.audit.anchor, self.base)

    @property
    def error(self) -> Array:
        """The error in a value near the base: noise, or else rounding."""
        last_digit = jnp.finfo(self.size.dtype).eps * jnp.abs(self.base.value)
        rounding = jnp.maximum(self.errors.rounding, self.errors.cancellation)
        return jnp.maximum(self.errors.noise, jnp.maximum(rounding, last_digit))

    @property
    def local_size(self) -> Array:
        """The size of each variable now. One that tends to zero keeps a share of its first size."""
        return jnp.where(self.is_free, jnp.maximum(jnp.abs(self.base.x), jnp.minimum(1e-3 * self.size, 1)), 0)

    @property
    def unit(self) -> Array:
        """The local size, to divide by: 1 for a fixed variable."""
        return jnp.where(self.is_free, self.local_size, 1)

    @property
    def growth(self) -> Array:
        """The largest ratio of a variable's local size to its first."""
        return jnp.max(self.local_size / jnp.where(self.is_free, self.size, 1))

    def share_of_size(self, move: Array) -> Array:
        """Return the largest share of its size, first or present, by which a move changes a variable."""
        return jnp.max(jnp.abs(move) / jnp.where(self.is_free, jnp.maximum(self.size, jnp.abs(self.base.x)), 1))

    def put(self, **changes: object) -> "Search":
        """Replace fields, giving each Python number the dtype and sharding of the field that it replaces."""
        return self._replace(
            **{
                name: jnp.full_like(getattr(self, name), value) if isinstance(value, int | float) else value  # type: ignore[arg-type]
                for name, value in changes.items()
            }
        )

    def either_phase(self, condition: Array, if_true: int, if_false: int) -> Array:
        """Return one of two phases as an array."""
        return jnp.where(condition, if_true, jnp.full_like(self.phase, if_false))
