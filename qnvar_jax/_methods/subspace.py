"""The method for many variables: limited-memory BFGS (Nocedal, 1980), with forward differences along the axes.

L-BFGS starts from a multiple of the identity. Ours starts from a diagonal, which second differences measure again at
every tenth step.
"""

import dataclasses
from typing import NamedTuple

from jax import Array

from qnvar_jax._core.method import Point, Request, Told
from qnvar_jax._inputs.settings import Settings, static_count
from qnvar_jax._math.active_set import room
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.box import project
from qnvar_jax._math.branching import running_count, when
from qnvar_jax._math.library import xp
from qnvar_jax._math.limited_memory import Pairs, limited_newton_step, remember
from qnvar_jax._math.model import Model, update_gradient, update_hessian
from qnvar_jax._math.products import add_rounded, dot
from qnvar_jax._methods.descent.method import Descent
from qnvar_jax._methods.descent.state import Search


class Memory(NamedTuple):
    """The secant pairs in x, and the ``values`` of a sweep that has reached the wanted variable number ``done``."""

    pairs: Pairs
    values: Array
    done: Array


@dataclasses.dataclass(frozen=True)
class Subspace(Descent):
    """The sweep with memory linear in n: a diagonal factor, corrected in the subspace of the last few steps.

    It probes one variable at a time, so an iteration still costs about ``n + 2`` evaluations. It suits smooth
    problems of moderate conditioning. At kinks and in narrow valleys `Sweep` needs far fewer iterations.

    Attributes:
        num_pairs: How many steps it remembers.
        probes_per_round: How many points it asks for at once.
    """

    num_pairs: int = 16
    probes_per_round: int = 64

    def __post_init__(self) -> None:
        static_count(self.num_pairs, "num_pairs")
        static_count(self.probes_per_round, "probes_per_round")

    def check_size(self, size: int) -> None:
        """Any size will do."""

    def num_probes(self, size: int) -> int:
        return min(self.probes_per_round, size)

    def first_factor(self, size: Array) -> Array:
        return size

    def first_memory(self, model: Model) -> Memory:
        zeros = xp.zeros_like(model.factor)
        rows = xp.repeat(zeros[None], self.num_pairs, axis=0)
        return Memory(Pairs(rows, rows), zeros, scalar_like(zeros, 0, xp.int32))

    def restart(self, search: Search, x: Array, settings: Settings) -> Search:
        restarted = super().restart(search, x, settings)
        return restarted._replace(memory=restarted.memory._replace(done=xp.zeros_like(search.memory.done)))

    def wants_curvatures(self, search: Search) -> Array:
        """Old steps are forgotten, so the diagonal is measured again now and then."""
        return search.num_steps % 10 == 9

    def probes(self, search: Search, settings: Settings) -> Request:
        x, variables = search.base.x, self._due_variables(search)
        moved = add_rounded(x, self.probe_lengths(search, settings) * search.model.factor)
        points = xp.where(variables[:, None] == xp.arange(x.size, dtype=xp.int32)[None], moved[None], x[None])
        return Request(points, variables < x.size)

    def tell(self, search: Search, told: Told, best: Point, settings: Settings) -> Search:
        """Gather the probes until a sweep is whole. It is never told a trial and probes at once."""
        if (probed := told.probes) is None:
            return super().tell(search, told, best, settings)
        done = search.memory.done + probed.value.size
        is_complete = done >= xp.sum(search.probes.is_wanted, dtype=xp.int32)
        values = xp.with_rows(search.memory.values, self._due_variables(search), probed.value)
        search = search._replace(memory=search.memory._replace(values=values, done=xp.where(is_complete, 0, done)))
        whole = Told(probes=probed._replace(value=values))  # Only a fit reads the points.
        return when(is_complete, lambda search: Descent.tell(self, search, whole, best, settings), search)

    def correct(self, search: Search, slope: Array, curvature: Array) -> Search:
        """Make the rank-one updates of g and G along each variable, and remember the last step."""
        step, gradient_change, factor = search.progress.last_step, slope - search.model.gradient, search.model.factor
        is_usable = search.shows_curvature(gradient_change)
        # Without measured curvatures, the last step sets the scale of the whole diagonal.
        overall = xp.clip(dot(gradient_change, gradient_change) / dot(step, gradient_change), 1 / 16, 16)
        curvature = xp.where(is_usable & ~search.probes.is_two_sided, overall, curvature)
        pairs = remember(search.memory.pairs, step * factor, gradient_change * _reciprocal(factor))
        return search._replace(
            model=update_hessian(update_gradient(search.model, slope), curvature),
            memory=search.memory._replace(pairs=select(is_usable, pairs, search.memory.pairs)),
        )

    def aim(self, search: Search, settings: Settings) -> tuple[Array, Array]:
        """Take the Newton step in the variables that no bound holds. If it fails, fall back on the diagonal."""
        x, (gradient, factor), (steps, gradient_changes) = search.base.x, search.model, search.memory.pairs
        free = factor if settings.box is None else xp.where(room(x, -gradient * factor, settings.box) == 0, 0, factor)
        pairs = Pairs(steps * _reciprocal(free)[None], gradient_changes * free[None])

        def within_box(step: Array) -> tuple[Array, Array]:
            end = project(x + free * step, settings.box)
            return xp.where(end == x + factor * step, step, (end - x) * _reciprocal(factor)), end

        step, end = within_box(limited_newton_step(xp.where(free > 0, gradient, 0), pairs))
        is_downhill = (dot(step, gradient) < 0) & xp.all(xp.isfinite(end))
        return select(is_downhill, (step, end), within_box(-gradient))

    def derivatives(self, model: Model, move: Array) -> tuple[Array, None]:
        return (model.gradient + move * _reciprocal(model.factor)) * _reciprocal(model.factor), None

    def _due_variables(self, search: Search) -> Array:
        """Return the next variables to probe. Those from n on are padding."""
        ranks = search.memory.done + xp.arange(self.num_probes(search.base.x.size), dtype=xp.int32)
        return xp.searchsorted(running_count(search.probes.is_wanted), ranks, side="right")


def _reciprocal(factor: Array) -> Array:
    return xp.where(factor > 0, 1 / factor, 0)
