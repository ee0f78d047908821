"""The phases of a run, and which follows which."""

import abc
from typing import Any, ClassVar

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.method import Method, Point
from qnvar_jax._core.status import Status
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import is_finite, scalar_like, select, when
from qnvar_jax._math.model import Model
from qnvar_jax._methods.descent import calibration, line_search, noise, probing, stopping
from qnvar_jax._methods.descent.state import BACKWARD, FORWARD, GAUGE, LINE, REPEAT, START, Audit, Errors, Line, Search

GAUGE_EVERY = 16
NOISY_GAUGE_EVERY = 3  # While slopes stand well clear of the noise; otherwise after every step.
MAX_FAILURES = 8
MAX_NOISY_FAILURES = 20


class Descent(Method):
    """Probe along the columns of the factor, correct the model, search along a step, and repeat.

    A method supplies the form of the factor, the correction and the step.
    """

    doubt_at_kinks: ClassVar[int] = 0  # The agreements needed where f is not smooth, if more than one.

    @abc.abstractmethod
    def first_factor(self, size: Array) -> Array:
        """Return a diagonal factor."""

    def first_memory(self, model: Model) -> Any:
        """Return what the method keeps beside a newly calibrated model."""
        return ()

    def wants_curvatures(self, search: Search) -> Array | bool:
        """Return whether this sweep should probe both ways, even if no doubt or noise calls for it."""
        return False

    def arrange(self, search: Search, settings: Settings) -> Search:
        """If a sweep is next, choose its columns, without changing the model that they describe."""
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
            is_fixed=None if settings.box is None else size == 0,
            phase=count + START,
            radius=zero + calibration.CALIBRATION_RADIUS,
            last_step=zeros,
            forward=zeros,
            calibrations=count + calibration.CALIBRATION_SWEEPS,
            record=unknown.value,
            pace=zero,
            failures=count,
            is_settled=no,
            is_walled=no,
            line=Line(zeros, x, zero, zero, zero, unknown, zero, count),
            errors=Errors(zero, zero, zero + settings.noise, zero, no, no),
            audit=Audit(unknown, unknown, count, no, count, count, zero, zero),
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
        return select(is_trusted & jnp.all(search.is_free == fresh.is_free), kept, fresh)

    def trial(self, search: Search, settings: Settings) -> Array:
        return when(search.phase != LINE, lambda _: noise.trial(search, settings), line_search.trial(search))

    def tell_trial(self, search: Search, trial: Point, settings: Settings) -> Search:
        def after_other(search: Search) -> Search:
            told = when(search.phase == START, lambda search: _after_start(search, trial), search)
            told = when(search.phase != START, lambda search: _after_gauge(search, trial, settings), told)
            is_due = told.is_settled & told.is_probing
            return when(is_due, lambda search: stopping.judge(search, settings, self.doubt_at_kinks), told)

        told = _after_line(search, trial)
        told = when(search.phase != LINE, after_other, told)
        return self.arrange(told, settings)

    def tell_probes(self, search: Search, values: Array, settings: Settings) -> Search:
        change = jnp.where(search.is_free, values - search.base.value, 0)
        measured = probing.measure(search, change, settings)
        is_calibrating, is_walled = search.calibrations > 0, ~jnp.all(is_finite(measured.reach))
        needs_both = (
            is_calibrating | search.is_in_doubt | probing.is_swamped(search) | is_walled | self.wants_curvatures(search)
        )
        is_complete = (search.phase == BACKWARD) | ~needs_both

        def correct(search: Search) -> Search:
            return self.correct(search, measured.slope, measured.trusted_curvature)

        def calibrate(search: Search) -> Search:
            calibrated = calibration.calibrate(search, measured)
            return calibrated._replace(memory=self.first_memory(calibrated.model))

        told = when(is_complete & ~is_calibrating, correct, search)
        told = when(is_complete & is_calibrating, calibrate, told)
        told = told._replace(
            phase=told.either_phase(is_complete, FORWARD, BACKWARD), forward=change, is_walled=is_walled
        )
        is_ready = is_complete & (told.calibrations == 0)
        return when(is_ready, lambda search: self._begin_line(search, is_calibrating, settings), told)

    def _begin_line(self, search: Search, is_new_model: Array, settings: Settings) -> Search:
        """End an iteration and aim the next. Gauge first if the model is new, failing or spent, and now and then."""
        aimed = search._replace(line=line_search.begin(search, *self.aim(search, settings)))
        is_routine = ((search.num_steps % GAUGE_EVERY == 0) | (search.failures > 1)) & ~search.is_noisy
        wants_gauge = is_new_model | is_routine | stopping.is_spent(aimed, settings)
        return aimed._replace(
            phase=search.either_phase(wants_gauge, GAUGE, LINE),
            num_steps=search.num_steps + (search.line.tries > 0).astype(jnp.int32),
        )


def _after_start(search: Search, start: Point) -> Search:
    """Begin a descent. The very first point is measured twice, and one without a finite value has settled at once."""
    has_value = start.value < jnp.inf
    is_opening = (search.calibrations > 0) & (search.audit.anchor.value == jnp.inf)
    started = search.put(
        base=start,
        record=start.value,
        pace=0,
        phase=search.either_phase(is_opening & has_value, REPEAT, FORWARD),
        is_settled=~has_value,
        audit=search.audit._replace(kicked=start),
    )
    return stopping.shrink_sizes(started)


def _after_line(search: Search, trial: Point) -> Search:
    """Advance the search, if the trial was part of one. Most are, so this needs no branch."""
    is_searching, (line, is_over) = search.phase == LINE, line_search.advance(search, trial)
    advanced = search._replace(
        line=line, errors=noise.read_trial(search, trial), is_walled=search.is_walled | (trial.value == jnp.inf)
    )
    return when(is_searching & is_over, _move, select(is_searching, advanced, search))


def _move(search: Search) -> Search:
    """Move to the end of a finished line search, and probe there unless the descent is stuck."""
    line, is_noisy = search.line, search.is_noisy
    has_fallen = jnp.where(is_noisy, search.base.value, search.record) - line.lowest.value > 2 * search.error
    failures = jnp.where(has_fallen, jnp.where(is_noisy, search.failures // 2, 0), search.failures + 1)
    errors = noise.carry_over(search, line.lowest.value, failures)
    failures = jnp.where(search.errors.is_ripple & ~errors.is_ripple, 0, failures)
    moved = search._replace(base=line.lowest, errors=errors, failures=failures, last_step=line.low * line.step)

    is_blind = (failures > 1) & (line.low == 0)
    is_stuck = jnp.where(is_noisy, failures >= MAX_NOISY_FAILURES, (failures >= MAX_FAILURES) | is_blind)
    is_stuck = is_stuck | stopping.is_overdue(moved)
    is_gauge_due = (
        is_noisy & ~errors.is_ripple & (probing.is_swamped(moved) | (search.num_steps % NOISY_GAUGE_EVERY == 0))
    )
    has_escaped = jnp.any(moved.local_size * jnp.finfo(line.low.dtype).eps ** 2.5 > search.size)
    has_plunged = line.lowest.value < jnp.minimum(search.audit.kicked.value, 0) - search.audit.span
    return moved._replace(
        phase=search.either_phase(is_gauge_due | is_stuck, GAUGE, FORWARD),
        radius=jnp.where((line.low > 0) | is_noisy, probing.probe_radius(moved), search.radius),
        record=jnp.minimum(search.record, line.lowest.value),
        pace=jnp.maximum(0.3 * search.pace, search.record - line.lowest.value),
        is_settled=is_stuck,
        status=jnp.where(has_escaped & has_plunged, int(Status.UNBOUNDED), search.status),
    )


def _after_gauge(search: Search, point: Point, settings: Settings) -> Search:
    """Go on to whatever the gauge interrupted. New noise is first measured again, at the base itself."""
    gauged, is_opening = noise.read(search, point, settings), search.calibrations > 0
    is_aimed = (search.line.tries == 0) & ~is_opening
    is_settled = search.is_settled | (is_aimed & stopping.is_spent(gauged, settings))
    is_new_noise = gauged.is_noisy & ~search.is_noisy & ~gauged.errors.is_ripple & (search.phase == GAUGE)
    radius = jnp.where(search.is_noisy & ~is_aimed, probing.probe_radius(gauged), search.radius)
    return gauged._replace(
        phase=jnp.where(is_new_noise, REPEAT, search.either_phase(is_aimed & ~is_settled, LINE, FORWARD)),
        radius=jnp.where(is_opening, calibration.first_radius(gauged), radius),
        is_settled=is_settled,
    )
