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
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.policy import Policy
from qnvar_jax._methods.constrained.state import (
    NO_UNITS,
    Correction,
    Errors,
    Local,
    Phase,
    Poll,
    Progress,
    Search,
    Sweeps,
    Walk,
)
from qnvar_jax._methods.shared.evidence import Verification
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.shared.one_plus_one_cma import CmaState
from qnvar_jax._methods.shared.probing import Probes
from qnvar_jax._methods.shared.scales import Scales, by_scale_option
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
        context = Context(policy=self.policy, settings=settings, best=unknown_point(x, xp.nan, settings), told=None)
        region, size = context.region, Scales.guess(x, settings).size
        size, is_inside = xp.where(size > 0, size, 1), xp.bool_(True)
        if len(region.matrix) > x.size:  # Sizes that are many orders apart can make rows look parallel.
            rows = xp.abs(region.matrix[x.size :])
            even = xp.max(rows / xp.maximum(xp.max(rows, axis=1, keepdims=True), xp.finfo(x.dtype).tiny), axis=0)
            even = xp.where(even > 0, 1 / even, 1)
            moved = nearest_inside(x, region, xp.stack([size, size, even, even, even]))
            x, is_inside = moved, region.holds(moved, 2 * xp.maximum(xp.abs(moved), xp.abs(x) * 1e-3))
        size = by_scale_option(xp.maximum(size, xp.abs(x)), size, settings)

        unknown, zeros, zero = unknown_point(x, xp.nan, settings), xp.zeros_like(x), scalar_like(x, 0)
        count, no, each = scalar_like(x, 0, xp.int32), scalar_like(x, False, bool), xp.zeros_like(unknown.outputs)
        is_own = xp.arange(each.size, dtype=xp.int32) < context.num_own + count
        square = xp.diag(zeros)
        jacobian = each[:, None] * zeros[None]
        here = Local(
            point=unknown,
            jacobian=jacobian,
            factor=xp.diag(size),
            multipliers=xp.pad(is_own.astype(x.dtype), (0, len(region.matrix))),
            normals=square,
        )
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
            age=count + NO_UNITS,
            is_restoring=no,
            is_walled=no,
            sweeps=Sweeps(
                ahead=square,
                behind=square,
                far_side=zeros,
                steps=square,
                changes=(jacobian.T, jacobian.T),
                is_wanted=zeros > 0,
                is_tangent=zeros > 0,
                is_two_sided=no,
            ),
            line=Line.along(unknown, zeros, x, zero, zero),
            correction=Correction(
                point=unknown,
                step=zeros,
                jacobian=jacobian,
                next_step=zeros,
                taken=zeros,
                margin=each,
                tries=count,
                ends_line=no,
            ),
            progress=Progress(
                deficit=zero,
                pace=zero,
                idle=count,
                blocked=count,
                cuts=count,
                reach=zero,
                is_doubted=no,
                is_settled=no,
                touches=count,
                until_noise_estimate=count,
            ),
            errors=Errors(noise=each, sample=each, rung=count, is_random=no),
            poll=Poll(
                lengths=zeros,
                first_lengths=zeros,
                probes=Probes.none(zeros == 0, x),
                sizing=Sizing.begin(Purpose.KICK, Window(zero, zero, zero), zeros),
                is_blocked=zeros > 0,
            ),
            walk=Walk(lowest=nowhere, move=zeros, moves_left=count, goal=zero, is_due=no),
            cma=CmaState.begin(x, count, zero),
            verification=Verification.none(nowhere, here),
            kick=zeros,
            retries=count,
            setbacks=count,
            is_own=is_own,
        )

    def restart(self, search: Search, x: Array, settings: Settings) -> Search:
        fresh = self.init(x, settings)._replace(num_steps=search.num_steps)
        kept = fresh.with_here(factor=search.here.factor)._replace(age=search.age)
        return select(
            (search.phase >= int(Phase.START)) & ~search.is_restoring & ~search.verification.is_open, kept, fresh
        )

    def trial(self, search: Search, settings: Settings) -> Array:
        return Context(policy=self.policy, settings=settings, best=search.base, told=None).inside(
            search, search.trial[None]
        )[0]

    def probes(self, search: Search, settings: Settings) -> Request:
        sweeps = search.sweeps
        request = Request(xp.where(search.is_in(Phase.BEHIND), sweeps.behind, sweeps.ahead), sweeps.is_wanted)
        is_polling = search.phase >= int(Phase.POLL_AHEAD)
        context = Context(policy=self.policy, settings=settings, best=search.base, told=None)
        return when(is_polling, lambda _: polling.request(search, context), request)

    def tell(self, search: Search, told: Told, best: Any, settings: Settings) -> Search:
        asking: dict[Any, Context] = {}
        for phases, points in ((machine.TRIAL_PHASES, told.trial), (machine.PROBE_PHASES, told.probes)):
            asking |= {} if points is None else dict.fromkeys(phases, self._context(search, points, best, settings))
        return (machine.TABLE if settings.confirms else machine.UNCONFIRMED).advance(search, asking, told.is_new)

    def derivatives(self, model: Model, move: Array) -> tuple[Array, Array]:
        return model.gradient, matmul(model.factor, model.factor.T)

    def _context(self, search: Search, told: Any, best: Any, settings: Settings) -> Context:
        """On a wall, the objective counts as having no value."""
        is_on_wall = (told.value >= search.wall) & (search.wall < xp.inf)
        is_lost = xp.expand_dims(is_on_wall, -1) & xp.broadcast_to(search.is_own, told.outputs.shape)
        told = told._replace(
            value=xp.where(is_on_wall, xp.inf, told.value), outputs=xp.where(is_lost, xp.inf, told.outputs)
        )
        return Context(policy=self.policy, settings=settings, best=best, told=told, slack=search.slack)
