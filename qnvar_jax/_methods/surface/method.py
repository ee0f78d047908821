"""A descent with the response surface round it, as a method of the state machine."""

import dataclasses
import functools
from typing import Any

from jax import Array

from qnvar_jax._core.method import Method, Point, Request, Told
from qnvar_jax._core.solver import Solver
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.branching import when
from qnvar_jax._math.model import Model
from qnvar_jax._methods.dense import Dense
from qnvar_jax._methods.descent.state import Phase, Search
from qnvar_jax._methods.surface import steps
from qnvar_jax._methods.surface.design import ROWS
from qnvar_jax._methods.surface.state import Surface

MOST_VARIABLES = 32  # A regression takes O(n^5) arithmetic.


def can_average(solver: Solver) -> bool:
    """Return whether a response surface suits a problem."""
    is_scalar = solver.settings.loss is None and solver.settings.constraints is None
    return is_scalar and isinstance(solver.method, Dense) and solver.layout.size <= MOST_VARIABLES


def for_random_values(solver: Solver) -> Solver:
    """Return the solver for a compiled run whose objective takes a key."""
    if isinstance(solver.method, Averaging):
        return solver
    if isinstance(solver.method, Dense) and can_average(solver):
        return dataclasses.replace(solver, method=Averaging(solver.method, solver.layout.size))
    return dataclasses.replace(solver, keeps_lowest_estimate=True)


@dataclasses.dataclass(frozen=True)
class Averaging(Method):
    """Keeps every value, and takes over from the descent when that is swamped. It then asks for ``width`` at a time."""

    descent: Dense
    width: int

    def check_size(self, size: int) -> None:
        self.descent.check_size(size)

    def num_probes(self, size: int) -> int:
        return self.width

    def extra_elements(self, size: int) -> int:
        return ROWS * (size + 1) * (size + 2) * (size + 3) // 2  # About those of the regression's matrix.

    def init(self, x: Array, settings: Settings) -> Search:
        return self.descent.init(x, settings)._replace(surface=Surface.empty(x))

    def restart(self, search: Search, x: Array, settings: Settings) -> Search:
        return self.descent.restart(search._replace(surface=None), x, settings)._replace(surface=Surface.empty(x))

    def trial(self, search: Search, settings: Settings) -> Array:
        return self.descent.trial(search, settings)

    def probes(self, search: Search, settings: Settings) -> Request:
        planned = search.surface.design.request(self.width)
        return when(~search.is_in(Phase.SURFACE), lambda _: self.descent.probes(search, settings), planned)

    def tell(self, search: Search, told: Told, best: Point, settings: Settings) -> Search:
        def descended(search: Search) -> Search:
            rows: Any = told.probes or Point(told.trial.x[None], told.trial.value[None])
            surface = search.surface._replace(design=search.surface.design.with_known(*rows))
            search = self.descent.tell(search._replace(surface=None), told, best, settings)._replace(surface=surface)
            return when(
                steps.is_swamped(search, best.value), functools.partial(steps.take_over, settings=settings), search
            )

        is_leading = search.surface.is_leading
        if told.probes is not None:
            search = when(is_leading, lambda search: steps.advance(search, told.probes.value, settings), search)
        return when(~is_leading, descended, search)

    def derivatives(self, model: Model, move: Array) -> tuple[Array, Array]:
        return self.descent.derivatives(model, move)
