"""What a method supplies to the descent, and what each step of the descent knows beside the state."""

import abc
import dataclasses
from typing import Any, ClassVar, NamedTuple

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import dot
from qnvar_jax._methods.descent.policy import Policy
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.shared.line_search import Ground
from qnvar_jax._methods.shared.probing import Offsets


@dataclasses.dataclass(frozen=True)
class Recipe(abc.ABC):
    """The form of the factor, the correction and the step."""

    is_dense: ClassVar[bool] = False  # Whether the factor is a matrix, and so can be changed by rank one.

    policy: Policy = dataclasses.field(default=Policy(), kw_only=True, repr=False)

    @abc.abstractmethod
    def first_factor(self, size: Array) -> Array:
        """Return a diagonal factor."""

    def first_memory(self, model: Model) -> Any:
        """Return what the method keeps beside a newly measured model."""
        return ()

    def measures_hessian(self, size: int) -> bool:
        """Return whether the whole Hessian is measured at a minimum, for this many variables."""
        return False

    def wants_curvatures(self, search: Search) -> Array | bool:
        """Return whether this sweep should probe both ways, even if no doubt or noise calls for it."""
        return False

    def arrange(self, search: Search, settings: Settings) -> Search:
        """Choose the columns of the next sweep, without changing the model that they describe."""
        return search

    @abc.abstractmethod
    def correct(self, search: Search, slope: Array, curvature: Array) -> Search:
        """Update the model, whose gradient is from before the last step, by what was measured along each column."""

    @abc.abstractmethod
    def aim(self, search: Search, settings: Settings) -> tuple[Array, Array]:
        """Return the next step in z, and its end in x, inside the box."""

    def offsets(self, search: Search, settings: Settings) -> Offsets:
        """Return the signed lengths of the probes along each column."""
        return self.policy.prober.offsets(search.probes.radius, search.base.x, search.model.factor, settings.box)

    def is_swamped(self, search: Search) -> Array:
        """Return whether noise calls for wide probes on both sides."""
        step, count = search.progress.last_step, xp.sum(search.is_free, dtype=search.base.x.dtype)
        is_clear = dot(step, step) > self.policy.prober.clear_of_noise * count * search.errors.noise
        return search.errors.is_noisy & ~(is_clear & (search.progress.failures == 0))


class Context(NamedTuple):
    """What a step knows beside the state.

    Attributes:
        best: The lowest point evaluated.
        told: The trial `Point`, or the probes as its rows.
    """

    method: Recipe
    settings: Settings
    best: Point
    told: Any

    @property
    def policy(self) -> Policy:
        return self.method.policy

    def point(self, search: Search) -> Point:
        """Return the trial point, whose value is infinite on a wall."""
        return self.told._replace(value=xp.where(self.told.value < search.wall, self.told.value, xp.inf))

    def changes(self, search: Search) -> Array:
        """Return the change in f at each probe, which is infinite on a wall."""
        return xp.where(self.told.value < search.wall, self.told.value - search.base.value, xp.inf)

    def ground(self, search: Search) -> Ground:
        """Return what the line search is told of its surroundings."""
        allowance, progress = self.policy.noise_estimator.allowance * search.errors.noise, search.progress
        return Ground(
            base=search.base, error=search.error, allowance=allowance, record=progress.record, pace=progress.pace
        )

    def with_tolerance(self, search: Search) -> Search:
        """Work out the tolerance at the base."""
        resolution, extent = self.policy.resolution, row_extent(search.model.factor)
        return search._replace(
            tolerance=resolution.tolerance(search.base, search.error, extent, search.scales, self.settings)
        )

    def is_beaten(self, search: Search, margin: Array | float) -> Array:
        """Return whether some point was lower than the base by a margin. Where values vary, that means nothing."""
        return (self.best.value < search.base.value - margin) & ~search.is_random
