"""What a descent carries from one round to the next."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.model import Model

# The phases that ask for one point...
START = 0  # the first point of a descent
LINE = 1  # a point along the Newton step
GAUGE = 2  # a point within the tolerance of the base, to see how finely f resolves
REPEAT = 3  # the base again, to see whether values vary
# ...and those that ask for a probe along each column.
FORWARD = 4
BACKWARD = 5


class Line(NamedTuple):
    """A search along ``step`` (in z), which ends at ``end`` (in x) at length 1.

    ``lowest`` is the best trial so far, at length ``low``; a trial at length ``high`` was too long.
    """

    step: Array
    end: Array
    length: Array
    low: Array
    high: Array
    lowest: Point
    tries: Array


class Audit(NamedTuple):
    """The evidence for convergence.

    Attributes:
        anchor: The lowest point at which a descent has settled.
        kicked: Where the present descent began.
        kicked_at: The count of steps at that time.
        is_near: Whether it began close to the anchor, with the old model.
        misses: The descents since the anchor that neither confirmed it nor beat it.
        resolution: The change in f over the tolerance in x.
        span: The change in f over the size of x, by the latest calibration.
    """

    anchor: Point
    kicked: Point
    kicked_at: Array
    is_near: Array
    misses: Array
    resolution: Array
    span: Array


class Search(NamedTuple):
    """The state of a run.

    Attributes:
        base: The point at which the model stands.
        model: The gradient and the factor.
        memory: Whatever else the method keeps.
        size: The size of each variable at the start.
        radius: The length of a probe, in z.
        last_step: The step that led to the base, in z, or zero if it can teach nothing.
        forward: The change in f at each forward probe, while the backward ones are awaited.
        calibrations: How many sweeps may still be spent on finding the first scales; 0 once the model is ready.
        record: The lowest value of this descent.
        failures: The line searches in a row that did not beat it.
        is_settled: Whether the descent can go no further.
        is_walled: Whether a point of the last sweep, or a trial since, had no finite value.
        rounding: The change in f when x is rounded, by the latest gauge.
        noise: The error in a value, or 0 if none has been seen.
        is_random: Whether values at one point vary.
    """

    base: Point
    model: Model
    memory: Any
    size: Array
    phase: Array
    radius: Array
    last_step: Array
    forward: Array
    calibrations: Array
    record: Array
    failures: Array
    is_settled: Array
    is_walled: Array
    rounding: Array
    noise: Array
    is_random: Array
    line: Line
    audit: Audit
    status: Array
    num_steps: Array

    @property
    def is_probing(self) -> Array:
        return self.phase >= FORWARD

    @property
    def error(self) -> Array:
        """The error in a value near the base: noise, or else rounding."""
        rounding = jnp.maximum(self.rounding, jnp.finfo(self.noise.dtype).eps * jnp.abs(self.base.value))
        return jnp.maximum(self.noise, rounding)

    @property
    def local_size(self) -> Array:
        """The size of each variable now. One that tends to zero keeps a share of its first size."""
        return jnp.where(self.size == 0, 0, jnp.maximum(jnp.abs(self.base.x), jnp.minimum(1e-3 * self.size, 1)))

    @property
    def unit(self) -> Array:
        """The local size, to divide by: 1 for a fixed variable."""
        return jnp.where(self.size > 0, self.local_size, 1)

    def put(self, **changes: object) -> "Search":
        """Replace fields, giving each Python number the dtype and sharding of the field that it replaces."""
        return self._replace(
            **{
                name: jnp.full_like(getattr(self, name), value) if isinstance(value, int | float) else value  # type: ignore[arg-type]
                for name, value in changes.items()
            }
        )
