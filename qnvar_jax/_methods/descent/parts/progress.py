"""How a descent is getting on."""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.library import xp


class Progress(NamedTuple):
    """The recent past of a descent.

    Attributes:
        last_step: The step that led to the base, in z, or zero if it can teach nothing.
        record: The lowest value of this descent.
        pace: By how much the record has lately fallen in an iteration.
        failures: The line searches in a row that did not beat it.
        touches: The sweeps of this descent that hit a wall.
        has_moved: Whether a line search has ended since the last was aimed.
        is_stuck: Whether the descent can go no further.
        has_caught_up: Whether it has then gone to a lower point that it had passed by.
    """

    last_step: Array
    record: Array
    pace: Array
    failures: Array
    touches: Array
    has_moved: Array
    is_stuck: Array
    has_caught_up: Array

    @classmethod
    def begin(cls, x: Array, value: Array) -> "Progress":
        count, no = scalar_like(x, 0, xp.int32), scalar_like(x, False, bool)
        return cls(
            last_step=xp.zeros_like(x),
            record=value,
            pace=scalar_like(x, 0),
            failures=count,
            touches=count,
            has_moved=no,
            is_stuck=no,
            has_caught_up=no,
        )

    @property
    def is_in_doubt(self) -> Array:
        """Whether the last search found no step at all."""
        return (self.failures > 0) & xp.all(self.last_step == 0)


@dataclasses.dataclass(frozen=True)
class Patience:
    """When a descent looks at its errors, and when it gives up.

    Attributes:
        failures: At a kink, a few failed searches still teach the model.
        blind_failures: Fewer will do if the last found no step at all.
        noisy_failures: Under noise they also average it.
        touches: Probes are short, so a descent whose sweeps hit a wall this often is creeping along it.
        creep: A search fails if it gains less than this share of the relative tolerance, or than twice the error.
        snaps: Whether the variables that have shrunk are tried at exactly 0, once f is tiny.
        estimate_every: Steps between noise estimates.
        noisy_estimate_every: The same while slopes stand well clear of the noise; otherwise it is every step.
    """

    failures: int = 8
    blind_failures: int = 2
    noisy_failures: int = 20
    touches: int = 4
    creep: float = 0.1
    snaps: bool = True
    estimate_every: int = 16
    noisy_estimate_every: int = 3

    def is_walled(self, progress: Progress) -> Array:
        """Return whether the descent is up against a wall."""
        return progress.touches >= self.touches

    def count_failures(self, progress: Progress, old: Array, new: Array, least: Array, is_noisy: Array) -> Array:
        """Return the failures after a search that had to gain ``least``. Under noise a record is a lucky draw."""
        has_fallen = xp.where(is_noisy, old, progress.record) - new > least
        return xp.where(has_fallen, xp.where(is_noisy, progress.failures // 2, 0), progress.failures + 1)

    def after_move(self, progress: Progress, step: Array, value: Array, failures: Array, is_noisy: Array) -> Progress:
        """Take the step of a finished search, and the value at its end."""
        is_blind = (failures >= self.blind_failures) & xp.all(step == 0)
        is_stuck = xp.where(is_noisy, failures >= self.noisy_failures, (failures >= self.failures) | is_blind)
        return progress._replace(
            last_step=step,
            record=xp.minimum(progress.record, value),
            pace=xp.maximum(0.3 * progress.pace, progress.record - value),
            failures=failures,
            has_moved=xp.ones_like(is_stuck),
            is_stuck=is_stuck | self.is_walled(progress),
        )
