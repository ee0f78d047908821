"""What the methods with an n x n factor share."""

import dataclasses
from typing import TYPE_CHECKING, ClassVar

from jax import Array

from qnvar_jax._core.method import Point, Request
from qnvar_jax._inputs.settings import Settings, static_count
from qnvar_jax._math.active_set import pin, projected_newton_step
from qnvar_jax._math.factor import row_extent, solve
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, newton_step
from qnvar_jax._math.products import add_rounded, matmul, outer
from qnvar_jax._methods.descent import machine
from qnvar_jax._methods.descent.method import Descent
from qnvar_jax._methods.descent.recipe import Context
from qnvar_jax._methods.descent.state import Phase, Search
from qnvar_jax._methods.descent.steps import fitting
from qnvar_jax._methods.shared.sizing import Purpose


@dataclasses.dataclass(frozen=True)
class Dense(Descent):
    """A descent that probes along all n columns at once and takes the Newton step."""

    is_dense: ClassVar[bool] = True
    can_fit: ClassVar[bool] = True

    if TYPE_CHECKING:  # Each method declares this field, in its own place among its arguments.

        @property
        def max_size(self) -> int: ...

    max_surveyed: int = dataclasses.field(default=100, kw_only=True)

    def __post_init__(self) -> None:
        static_count(self.max_size, "max_size")
        static_count(self.max_surveyed, "max_surveyed", least=0)

    def measures_hessian(self, size: int) -> bool:
        return size <= self.max_surveyed

    def check_size(self, size: int) -> None:
        if size > self.max_size:
            raise ValueError(
                f"x0 has {size} variables, above the limit of {self.max_size} for a dense model, which holds several "
                f"{size} x {size} matrices. Use method=Subspace(), whose memory is linear in the variables, "
                f"or raise the limit with method={type(self).__name__}(max_size={size})."
            )

    def first_factor(self, size: Array) -> Array:
        return xp.diag(size)

    def probes(self, search: Search, settings: Settings) -> Request:
        lengths, factor = self.probe_lengths(search, settings), search.model.factor
        moves = lengths[:, None] * factor.T
        if search.hessian is not None:
            is_added = search.is_in(Phase.PAIRS) & search.hessian.is_pivot
            moves = moves + matmul(factor, xp.where(is_added, lengths, 0))[None, :]
        if search.fit is not None:
            moves = xp.where(search.is_in(Phase.FIT_SWEEP), xp.diag(fitting.lengths(search, self, settings)), moves)
        return Request(add_rounded(search.base.x[None, :], moves), search.probes.is_wanted)

    def spare_trials(self, search: Search, settings: Settings) -> Request | None:
        """After a trial that did not end the search, try the next few lengths. In noise the lowest would be luck."""
        if Phase.LINE not in machine.table_for(search, settings).nodes or search.base.x.size < 3:  # Two save no round.
            return None
        line, x, line_search = search.line, search.base.x, self.policy.line_search
        is_due = search.is_in(Phase.LINE) & (line.tries > 0) & ~search.errors.is_noisy & ~search.is_terraced
        moves = outer(line_search.ladder(line, x.size), line.end - x)
        return Request(add_rounded(x[None, :], moves), is_due & (xp.arange(x.size) < line_search.most_rungs))

    def tell_spare(self, search: Search, tried: Point, best: Point, settings: Settings) -> Search:
        context = Context(method=self, settings=settings, best=best, told=tried)
        values = xp.where(xp.isnan(tried.value) | (tried.value < search.wall), tried.value, xp.inf)
        return search._replace(line=self.policy.line_search.after_ladder(search.line, values, context.ground(search)))

    def arrange(self, search: Search, settings: Settings) -> Search:
        return pin_to_bounds(search, settings)[0]

    def aim(self, search: Search, settings: Settings) -> tuple[Array, Array]:
        if settings.box is None:
            return -search.model.gradient, search.base.x + newton_step(search.model)
        return projected_newton_step(search.model, search.base.x, settings.box)

    def derivatives(self, model: Model, move: Array) -> tuple[Array, Array]:
        """Return the gradient in x after a move, ``inv(L') (g + inv(L) move)``, and the inverse Hessian ``L L'``."""
        gradient, factor = model
        unit = xp.where(row_extent(factor) > 0, row_extent(factor), 1)
        return solve(factor.T, gradient + solve(factor / unit[:, None], move / unit)), matmul(factor, factor.T)


def pin_to_bounds(search: Search, settings: Settings) -> tuple[Search, Array]:
    """Before a sweep, give each variable near a bound its own column. Also return which columns may be mixed."""
    if settings.box is None:
        return search, search.is_free
    # A finite-difference Hessian goes on to probe three times as far.
    radius = xp.where(search.sizing.is_for(Purpose.HESSIAN), 4 * search.probes.radius, search.probes.radius)
    model, last_step, is_pinned = pin(search.model, search.progress.last_step, search.base.x, radius, settings.box)
    return search.turned(model, last_step), search.is_free & ~is_pinned
