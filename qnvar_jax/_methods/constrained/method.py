"""The descent under constraints as a method of the state machine."""

import dataclasses
from typing import Any, ClassVar

from jax import Array

from qnvar_jax._core.method import Method, Point, Request, Told, unknown_point
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.branching import when
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import matmul
from qnvar_jax._math.region import nearest_inside
from qnvar_jax._methods.constrained import machine, polling
from qnvar_jax._methods.constrained.given import Given, Policy
from qnvar_jax._methods.constrained.state import Bend, Errors, Local, Phase, Poll, Progress, Search, Sweeps, Walk
from qnvar_jax._methods.shared.evidence import Audit
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.shared.probing import Probes
from qnvar_jax._methods.shared.ranking import Ranking
from qnvar_jax._methods.shared.scales import Scales, unless_given
from qnvar_jax._methods.shared.sizing import Purpose, Sizing, Window


@dataclasses.dataclass(frozen=True)
class Constrained(Method):
    """What `Sweep` becomes under constraints: its factor models the Lagrangian, and its step solves a program."""

    can_fit: ClassVar[bool] = True
    is_plain: ClassVar[bool] = True

    policy: Policy = dataclasses.field(default=Policy(), repr=False)

    def check_size(self, size: int) -> None:
        """`Sweep` has done that."""

    def init(self, x: Array, settings: Settings) -> Search:
        given = Given(self.policy, settings, unknown_point(x, xp.nan, settings), None)
        region, size = given.region, Scales.guess(x, settings).size
        size, is_inside = xp.where(size > 0, size, 1), xp.bool_(True)
        if len(region.matrix) > x.size:  # Sizes that are many orders apart can make rows look parallel.
            rows = xp.abs(region.matrix[x.size :])
            even = xp.max(rows / xp.maximum(xp.max(rows, axis=1, keepdims=True), xp.finfo(x.dtype).tiny), axis=0)
            even = xp.where(even > 0, 1 / even, 1)
            moved = nearest_inside(x, region, xp.stack([size, size, even, even, even]))
            x, is_inside = moved, region.holds(moved, 2 * xp.maximum(xp.abs(moved), xp.abs(x) * 1e-3))
        size = unless_given(xp.maximum(size, xp.abs(x)), size, settings)

        unknown, zeros, zero = unknown_point(x, xp.nan, settings), xp.zeros_like(x), scalar_like(x, 0)
        count, no, each = scalar_like(x, 0, xp.int32), scalar_like(x, False, bool), xp.zeros_like(unknown.outputs)
        is_own, square, slopes = (
            xp.arange(each.size, dtype=xp.int32) < given.num_own + count,
            xp.diag(zeros),
            each[:, None] * zeros[None],
        )
        here = Local(unknown, slopes, xp.diag(size), xp.pad(is_own.astype(x.dtype), (0, len(region.matrix))), square)
        nowhere = Point(x, zero + xp.inf)
        return Search(
            phase=count + xp.where(is_inside, int(Phase.START), xp.int32(Phase.INFEASIBLE)),
            event=count,
            num_steps=count,
            trial=x,
            here=here,
            estimate=unknown,
            size=size,
            first_size=size,
            centre=zeros,
            is_calibrated=no,
            first_value=unknown.value if settings.origin is None else zero + settings.origin.value,
            began_outside=no,
            wall=nowhere.value,
            slack=each,
            error=zero,
            allowance=each,
            peaks=each,
            penalties=each,
            last_step=zeros,
            age=count - 1,
            is_restoring=no,
            is_walled=no,
            sweeps=Sweeps(square, square, zeros, square, (slopes.T, slopes.T), zeros > 0, zeros > 0, no),
            line=Line.along(unknown, zeros, x, zero, zero),
            bend=Bend(unknown, zeros, slopes, zeros, zeros, each, count, no),
            progress=Progress(zero, zero, count, count, count, zero, no, no, count, count),
            errors=Errors(each, each, count, no),
            poll=Poll(
                zeros,
                zeros,
                Probes.none(zeros == 0, x),
                Sizing.begin(Purpose.KICK, Window(zero, zero, zero), zeros),
                zeros > 0,
            ),
            walk=Walk(nowhere, zeros, count, zero, no),
            ranking=Ranking.begin(x, count, zero),
            audit=Audit.none(nowhere, here),
            retries=count,
            setbacks=count,
            is_own=is_own,
        )

    def restart(self, search: Search, x: Array, settings: Settings) -> Search:
        fresh = self.init(x, settings)._replace(num_steps=search.num_steps)
        kept = fresh.with_here(factor=search.here.factor)._replace(age=search.age)
        return select((search.phase >= int(Phase.START)) & ~search.is_restoring & ~search.audit.is_open, kept, fresh)

    def trial(self, search: Search, settings: Settings) -> Array:
        return Given(self.policy, settings, search.base, None).inside(search, search.trial[None])[0]

    def probes(self, search: Search, settings: Settings) -> Request:
        sweeps = search.sweeps
        request = Request(xp.where(search.is_in(Phase.BEHIND), sweeps.behind, sweeps.ahead), sweeps.is_wanted)
        is_polling, given = search.phase >= int(Phase.POLL_AHEAD), Given(self.policy, settings, search.base, None)
        return when(is_polling, lambda _: polling.request(search, given), request)

    def tell(self, search: Search, told: Told, best: Any, settings: Settings) -> Search:
        asking: dict[Any, Given] = {}
        for phases, points in ((machine.TRIAL_PHASES, told.trial), (machine.PROBE_PHASES, told.probes)):
            asking |= {} if points is None else dict.fromkeys(phases, self._given(search, points, best, settings))
        return (machine.TABLE if settings.confirms else machine.UNCONFIRMED).advance(search, asking, told.is_new)

    def derivatives(self, model: Model, move: Array) -> tuple[Array, Array]:
        return model.gradient, matmul(model.factor, model.factor.T)

    def _given(self, search: Search, told: Any, best: Any, settings: Settings) -> Given:
        """On a wall, the objective counts as having no value."""
        is_on_wall = (told.value >= search.wall) & (search.wall < xp.inf)
        is_lost = xp.expand_dims(is_on_wall, -1) & xp.broadcast_to(search.is_own, told.outputs.shape)
        told = told._replace(
            value=xp.where(is_on_wall, xp.inf, told.value), outputs=xp.where(is_lost, xp.inf, told.outputs)
        )
        return Given(self.policy, settings, best, told, search.slack)
