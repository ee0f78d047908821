"""The descent as a method of the state machine."""

import dataclasses
from typing import Any

from jax import Array

from qnvar_jax._core.method import Method, Point, Told, WarmStart, unknown_point
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.box import displace
from qnvar_jax._math.branching import when
from qnvar_jax._math.factor import times
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import add_rounded
from qnvar_jax._methods.descent import machine
from qnvar_jax._methods.descent.parts.fit import Fit
from qnvar_jax._methods.descent.parts.hessian import FiniteDifferenceHessian
from qnvar_jax._methods.descent.parts.noise import Errors, NoiseEstimate
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.descent.recipe import Context, Recipe
from qnvar_jax._methods.descent.state import NEVER, Phase, Ray, Search
from qnvar_jax._methods.descent.steps import fitting, noise_estimation
from qnvar_jax._methods.shared.evidence import Tolerance, Verification
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.shared.one_plus_one_cma import CmaState
from qnvar_jax._methods.shared.probing import Probes, balanced_radius
from qnvar_jax._methods.shared.scales import Scales
from qnvar_jax._methods.shared.sizing import Purpose, Sizing, Window


@dataclasses.dataclass(frozen=True)
class Descent(Recipe, Method):
    """Probe along the columns of the factor, correct the model, search along a step, and confirm where that ends."""

    def init(self, x: Array, settings: Settings) -> Search:
        scales, zeros, zero = Scales.guess(x, settings), xp.zeros_like(x), scalar_like(x, 0)
        count = scalar_like(x, 0, xp.int32)
        no = scalar_like(x, False, bool)
        unknown = unknown_point(x, xp.inf, settings)
        model = Model(zeros, self.first_factor(scales.size))
        return Search(
            phase=count + int(Phase.START),
            event=count,
            num_steps=count,
            first_step=count,
            base=unknown,
            model=model,
            origin=x,
            memory=self.first_memory(model),
            scales=scales,
            is_calibrated=no,
            axis_lengths=zeros,
            retries=count,
            is_aimed=no,
            wall=unknown.value,
            probes=Probes.none(scales.is_free, x),
            line=Line.along(unknown, zeros, x, zero, zero),
            ray=Ray(zeros, count, no),
            progress=Progress.begin(x, unknown.value),
            errors=Errors.none(x, settings.noise),
            tolerance=Tolerance.none(x),
            noise_estimate=NoiseEstimate.ready(x),
            sizing=Sizing.begin(Purpose.DESCENT, Window(zero, zero, zero), zeros),
            hessian=FiniteDifferenceHessian.none(x) if self.measures_hessian(x.size) and settings.confirms else None,
            verification=Verification.none(unknown, model),
            cma=CmaState.begin(x, count, zero) if self.is_dense and settings.confirms else None,
            fit=None if settings.loss is None else Fit.begin(scales.size, settings.loss.layout.size),
        )

    def restart(self, search: Search, x: Array, settings: Settings) -> Search:
        fresh = self.init(x, settings)._replace(num_steps=search.num_steps)
        if fresh.fit is not None:  # One sweep gives it a model.
            return fresh
        kept = fresh._replace(
            model=search.model,
            memory=search.memory,
            scales=search.scales,
            is_calibrated=search.is_calibrated,
            probes=fresh.probes._replace(radius=search.probes.radius),
        )
        is_confirming = ~search.sizing.is_for(Purpose.DESCENT) | search.verification.is_open
        is_descending = (search.phase >= int(Phase.START)) & ~is_confirming
        is_trusted = search.is_calibrated & is_descending & (search.progress.failures == 0)
        return select(is_trusted & xp.all(search.is_free == fresh.is_free), kept, fresh)

    def warm_started(self, warm_start: WarmStart, settings: Settings) -> Search:
        """Begin where another search has ended: with the evidence of a minimum if its model is trusted.

        Any other model only serves until the calibration.
        """
        fresh, eps = self.init(warm_start.x, settings), xp.finfo(warm_start.x.dtype).eps
        return fresh._replace(
            phase=xp.where(warm_start.is_trusted, int(Phase.ESTIMATE_NOISE), fresh.phase),
            base=Point(warm_start.x, xp.where(warm_start.is_trusted, warm_start.value, xp.inf)),
            progress=Progress.begin(warm_start.x, warm_start.value)._replace(is_stuck=warm_start.is_trusted),
            num_steps=warm_start.num_steps,
            first_step=xp.where(warm_start.is_trusted, NEVER, warm_start.num_steps),
            model=warm_start.model,
            memory=self.first_memory(warm_start.model),
            scales=fresh.scales.with_span(warm_start.span)._replace(size=warm_start.size, height=warm_start.height),
            is_calibrated=warm_start.is_trusted,
            probes=fresh.probes._replace(radius=balanced_radius(eps * xp.abs(warm_start.value))),
        )

    def foreseeable(self) -> "Descent":
        """Return the same method with rounded lengths, so that its next points can be evaluated ahead of time."""
        line_search = dataclasses.replace(self.policy.line_search, grid=2)
        return dataclasses.replace(self, policy=dataclasses.replace(self.policy, line_search=line_search))

    def without_residuals(self, search: Search) -> Search:
        """A fit that still uses its Jacobian evaluates its base again. A descent of the loss alone need not."""
        if search.fit is None:
            return search
        is_due = search.fit.is_leading & (search.phase >= int(Phase.START))
        fit = search.fit._replace(age=xp.maximum(search.fit.age, 1), is_corrected=search.fit.is_corrected & ~is_due)
        return search._replace(phase=xp.where(is_due, int(Phase.START), search.phase), fit=fit)

    def trial(self, search: Search, settings: Settings) -> Array:
        on_line = search.line.trial(search.base)
        return when(~search.is_in(Phase.LINE), lambda _: self._other_trial(search, settings), on_line)

    def tell(self, search: Search, told: Told, best: Point, settings: Settings) -> Search:
        asking: dict[Any, Context] = {}
        for phases, points in ((machine.TRIAL_PHASES, told.trial), (machine.PROBE_PHASES, told.probes)):
            asking |= (
                {}
                if points is None
                else dict.fromkeys(phases, Context(method=self, settings=settings, best=best, told=points))
            )
        if search.fit is not None and told.probes is not None and settings.confirms:
            is_swept = told.is_new & (search.is_in(Phase.AHEAD) | search.is_in(Phase.BEHIND))
            search = when(is_swept, lambda search: fitting.with_secants(search, told.probes, self), search)
        return machine.table_for(search, settings).advance(search, asking, told.is_new)

    def probe_lengths(self, search: Search, settings: Settings) -> Array:
        """Return the signed length along each column of the probes that are due."""
        ahead, behind = self.offsets(search, settings)
        return xp.where(search.is_in(Phase.AHEAD), ahead, xp.where(search.is_in(Phase.BEHIND), behind, ahead / 2))

    def _other_trial(self, search: Search, settings: Settings) -> Array:
        x, move = search.base.x, xp.where(search.is_in(Phase.RAY), search.ray.move, 0)
        if search.cma is not None:
            drawn = times(search.model.factor, search.cma.draw(search.is_free))
            move = xp.where(search.is_in(Phase.CMA_DRAW), drawn, move)
        point = add_rounded(x, move)
        if Phase.ESTIMATE_NOISE in machine.table_for(search, settings).nodes:
            beside = displace(x, noise_estimation.nudge(search, self, settings.box), settings.box)
            point = xp.where(search.is_in(Phase.ESTIMATE_NOISE) | search.is_in(Phase.CLOSE_UP), beside, point)
        if search.fit is None:
            return point
        point = xp.where(search.is_in(Phase.FIT_CHECK), displace(x, fitting.nudge(search), settings.box), point)
        return xp.where(search.is_in(Phase.FIT_STEP), search.line.end, point)
