"""The phases of a run, and which follows which."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.arrays import scalar_like, select, when
from qnvar_jax._core.method import Method, Point
from qnvar_jax._core.settings import Settings
from qnvar_jax._core.status import Status
from qnvar_jax._math.model import Model
from qnvar_jax._methods.descent import calibration, gauge, line_search, probing, stopping
from qnvar_jax._methods.descent.state import BACKWARD, FORWARD, GAUGE, LINE, REPEAT, START, Audit, Line, Search

GAUGE_EVERY = 16
MAX_FAILURES = 8
MAX_NOISY_FAILURES = 20


class Descent(Method):
    """Probe along the columns of the factor, correct the model, search along a step, and repeat.

    A method supplies the form of the factor, the correction and the step.
    """

    is_two_sided: ClassVar[bool] = False  # Whether every sweep measures curvatures.

    @abc.abstractmethod
    def first_factor(self, size: Array) -> Array:
        """Return a diagonal factor."""

    def first_memory(self, model: Model) -> Any:
        """Return what the method keeps beside a newly calibrated model."""
        return ()

    def arrange(self, search: Search, settings: Settings) -> Search:
        """Choose the columns for the next sweep, without changing the model that they describe."""
        return search

    @abc.abstractmethod
    def correct(self, search: Search, slope: Array, curvature: Array) -> Search:
        """Update the model, whose gradient is from before the last step, by what was measured along each column."""

    @abc.abstractmethod
    def aim(self, search: Search, settings: Settings) -> tuple[Array, Array]:
        """Return the next step in z, and its end in x, inside the box."""

    def init(self, x: Array, settings: Settings) -> Search:
        size = calibration.first_size(x, settings)
        zeros, zero, count = jnp.zeros_like(x), scalar_like(x, 0), scalar_like(x, 0, jnp.int32)
        no, unknown = scalar_like(x, False, bool), Point(x, scalar_like(x, jnp.inf))
        model = Model(zeros, self.first_factor(size))
        return Search(
            base=unknown,
            model=model,
            memory=self.first_memory(model),
            size=size,
            phase=count + START,
            radius=zero + calibration.CALIBRATION_RADIUS,
            last_step=zeros,
            forward=zeros,
            calibrations=count + calibration.CALIBRATION_SWEEPS,
            record=unknown.value,
            failures=count,
            is_settled=no,
            is_walled=no,
            rounding=zero,
            noise=zero + settings.noise,
            is_random=no,
            line=Line(zeros, x, zero, zero, zero, unknown, count),
            audit=Audit(unknown, unknown, count, no, count, zero, zero),
            status=count + int(Status.RUNNING),
            num_steps=count,
        )

    def restart(self, search: Search, x: Array, settings: Settings) -> Search:
        fresh = self.init(x, settings)._replace(num_steps=search.num_steps)
        kept = fresh.put(
            model=search.model,
            memory=search.memory,
            size=search.size,
            radius=search.radius,
            calibrations=0,
            audit=fresh.audit._replace(span=search.audit.span),
        )
        is_trusted = (search.calibrations == 0) & (search.audit.anchor.value == jnp.inf) & (search.failures == 0)
        return select(is_trusted & jnp.all((search.size > 0) == (fresh.size > 0)), kept, fresh)

    def trial(self, search: Search, settings: Settings) -> Array:
        return jnp.where(search.phase == LINE, line_search.trial(search), gauge.trial(search, settings))

    def tell_trial(self, search: Search, trial: Point, settings: Settings) -> Search:
        is_gauge = (search.phase == GAUGE) | (search.phase == REPEAT)
        told = when(search.phase == LINE, lambda search: _after_line(search, trial), search)
        told = when(is_gauge, lambda search: gauge.read(search, trial, settings), told)
        told = when(search.phase == START, lambda search: _after_start(search, trial), told)
        told = when(told.is_settled & told.is_probing, lambda search: stopping.judge(search, settings), told)
        return when(told.is_probing, lambda search: self.arrange(search, settings), told)

    def tell_probes(self, search: Search, values: Array, settings: Settings) -> Search:
        change = jnp.where(search.size > 0, values - search.base.value, 0)
        measured = probing.measure(search, change, settings)
        is_calibrating, is_walled = search.calibrations > 0, ~jnp.all(jnp.isfinite(measured.reach))
        is_in_doubt = (search.failures > 0) & jnp.all(search.last_step == 0)
        needs_both = is_calibrating | is_in_doubt | (search.noise > 0) | is_walled | self.is_two_sided
        is_complete = (search.phase == BACKWARD) | ~needs_both

        def correct(search: Search) -> Search:
            return self.correct(search, measured.slope, measured.trusted_curvature)

        def calibrate(search: Search) -> Search:
            calibrated = calibration.calibrate(search, measured)
            return calibrated._replace(memory=self.first_memory(calibrated.model))

        told = when(is_complete & ~is_calibrating, correct, search)
        told = when(is_complete & is_calibrating, calibrate, told)
        phase = jnp.where(is_complete, FORWARD, jnp.full_like(search.phase, BACKWARD))
        told = told._replace(phase=phase, forward=change, is_walled=is_walled)
        is_ready = is_complete & (told.calibrations == 0)
        return when(is_ready, lambda search: self._begin_line(search, is_calibrating, settings), told)

    def _begin_line(self, search: Search, is_new_model: Array, settings: Settings) -> Search:
        """End an iteration and aim the next. Gauge first if the model is new, failing or spent, and now and then."""
        aimed = search._replace(line=line_search.begin(search, *self.aim(search, settings)))
        is_routine = ((search.num_steps % GAUGE_EVERY == 0) | (search.failures > 0)) & (search.noise == 0)
        wants_gauge = is_new_model | is_routine | stopping.is_spent(aimed, settings)
        return aimed._replace(
            phase=jnp.where(wants_gauge, GAUGE, jnp.full_like(search.phase, LINE)),
            num_steps=search.num_steps + (search.line.tries > 0).astype(jnp.int32),
        )


def _after_start(search: Search, start: Point) -> Search:
    """Probe round the first point of a descent; one without a finite value has settled at once."""
    return search.put(
        base=start,
        record=start.value,
        phase=FORWARD,
        is_settled=start.value == jnp.inf,
        audit=search.audit._replace(kicked=start),
    )


def _after_line(search: Search, trial: Point) -> Search:
    line, is_over = line_search.advance(search, trial)
    return when(is_over, _move, search._replace(line=line, is_walled=search.is_walled | (trial.value == jnp.inf)))


def _move(search: Search) -> Search:
    """Move to the lowest point of a finished line search, and probe there unless the descent is stuck."""
    line, is_noisy = search.line, search.noise > 0
    has_fallen = jnp.where(is_noisy, search.base.value, search.record) - line.lowest.value > 2 * search.error
    failures = jnp.where(has_fallen, jnp.where(is_noisy, search.failures // 2, 0), search.failures + 1)
    moved = search._replace(base=line.lowest, failures=failures, last_step=line.low * line.step)
    is_blind = (failures > 1) & (line.low == 0)
    is_stuck = jnp.where(is_noisy, failures >= MAX_NOISY_FAILURES, (failures >= MAX_FAILURES) | is_blind)
    radius = probing.probe_radius(moved, moved.last_step)
    has_escaped = jnp.any(moved.local_size * jnp.finfo(radius.dtype).eps ** 2.5 > search.size)
    has_plunged = line.lowest.value < jnp.minimum(search.audit.kicked.value, 0) - search.audit.span
    return moved._replace(
        phase=jnp.where(is_noisy | is_stuck, GAUGE, jnp.full_like(search.phase, FORWARD)),
        radius=jnp.where((line.low > 0) | is_noisy, radius, search.radius),
        record=jnp.minimum(search.record, line.lowest.value),
        is_settled=is_stuck,
        status=jnp.where(has_escaped & has_plunged, int(Status.UNBOUNDED), search.status),
    )
