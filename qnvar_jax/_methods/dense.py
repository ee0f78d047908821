"""What the methods with an n x n factor share."""

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Request
from qnvar_jax._inputs.settings import Settings, static_count
from qnvar_jax._math.active_set import bent_newton_step, pin
from qnvar_jax._math.factor import solve
from qnvar_jax._math.model import Model, newton_step
from qnvar_jax._math.products import add_rounded, matmul
from qnvar_jax._methods.descent import probing
from qnvar_jax._methods.descent.method import Descent
from qnvar_jax._methods.descent.state import Search


class Dense(Descent):
    """A descent that probes along all n columns at once and takes the Newton step."""

    max_size: int

    def __post_init__(self) -> None:
        static_count(self.max_size, "max_size")

    def check_size(self, size: int) -> None:
        if size > self.max_size:
            raise ValueError(
                f"x0 has {size} variables, above the limit of {self.max_size} for a dense model, which holds several "
                f"{size} x {size} matrices. Use method=Subspace(), whose memory is linear in the variables, "
                f"or raise the limit with method={type(self).__name__}(max_size={size})."
            )

    def first_factor(self, size: Array) -> Array:
        return jnp.diag(size)

    def probes(self, search: Search, settings: Settings) -> Request:
        points = add_rounded(search.base.x[None, :], probing.offsets(search, settings)[:, None] * search.model.factor.T)
        # A fixed variable's column is zero and needs no probe.
        return Request(points, search.is_free | ((jnp.arange(len(points)) == 0) & ~jnp.any(search.is_free)))

    def arrange(self, search: Search, settings: Settings) -> Search:
        return pin_to_bounds(search, settings)[0]

    def aim(self, search: Search, settings: Settings) -> tuple[Array, Array]:
        if settings.box is None:
            return -search.model.gradient, search.base.x + newton_step(search.model)
        return bent_newton_step(search.model, search.base.x, settings.box)

    def derivatives(self, model: Model) -> tuple[Array, Array]:
        gradient, factor = model
        return solve(factor.T, gradient), matmul(factor, factor.T)


def pin_to_bounds(search: Search, settings: Settings) -> tuple[Search, Array]:
    """Before a sweep, give each variable near a bound its own column. Also return which columns may be mixed."""
    if settings.box is None:
        return search, search.is_free
    radius = jnp.where(search.is_probing, search.radius, 0)
    model, last_step, is_pinned = pin(search.model, search.last_step, search.base.x, radius, settings.box)
    return search._replace(model=model, last_step=last_step), search.is_free & ~is_pinned
