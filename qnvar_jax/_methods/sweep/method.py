"""The default method: which phase follows which."""

import dataclasses

import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.arrays import scalar_like, select, when
from qnvar_jax._core.method import Method, Point, Request
from qnvar_jax._core.settings import Settings, static_count
from qnvar_jax._core.status import Status
from qnvar_jax._math.active_set import pin
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import matmul
from qnvar_jax._methods.sweep import line_search, probing, stopping
from qnvar_jax._methods.sweep.state import FORWARD, GAUGE, LINE, REPEAT, START, Audit, Line, Search

GAUGE_EVERY = 16
MAX_FAILURES = 8
MAX_NOISY_FAILURES = 20


@dataclasses.dataclass(frozen=True)
class Sweep(Method):
    """Probe along n conjugate directions at once, update the model by rank one along each, and take the Newton step.

    An iteration costs about ``n + 2`` evaluations (twice that under noise) and O(n^2) arithmetic.

    Attributes:
        max_size: The most variables accepted. The model is a dense n x n matrix.
    """

    max_size: int = 2000

    def __post_init__(self) -> None:
        static_count(self.max_size, "max_size")

    def check_size(self, size: int) -> None:
        if size > self.max_size:
            raise ValueError(
                f"x0 has {size} variables, above the limit of {self.max_size} for a dense model, which holds several "
                f"{size} x {size} matrices. Optimise fewer variables, use a gradient method, "
                f"or raise the limit with method=Sweep(max_size={size})."
            )

    def init(self, x: Array, settings: Settings) -> Search:
        size = _first_size(x, settings)
        zeros, zero, count = jnp.zeros_like(x), scalar_like(x, 0), scalar_like(x, 0, jnp.int32)
        no, unknown = scalar_like(x, False, bool), Point(x, scalar_like(x, jnp.inf))
        return Search(
            base=unknown,
            model=Model(zeros, jnp.diag(size)),
            size=size,
            phase=count + START,
            radius=zero + probing.CALIBRATION_RADIUS,
            last_step=zeros,
            forward=zeros,
            calibrations=count + probing.CALIBRATION_SWEEPS,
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
            size=search.size,
            radius=search.radius,
            calibrations=0,
            audit=fresh.audit._replace(span=search.audit.span),
        )
        is_trusted = (search.calibrations == 0) & (search.audit.anchor.value == jnp.inf) & (search.failures == 0)
        return select(is_trusted & jnp.all((search.size > 0) == (fresh.size > 0)), kept, fresh)

    def trial(self, search: Search, settings: Settings) -> Array:
        nudge = settings.xtol * search.local_size * stopping.scatter(search)
        is_nudged = (search.phase == GAUGE) & ~search.is_random
        x = jnp.where(is_nudged, stopping.displaced(search.base.x, nudge, settings), search.base.x)
        return jnp.where(search.phase == LINE, line_search.trial(search), x)

    def tell_trial(self, search: Search, trial: Point, settings: Settings) -> Search:
        is_gauge = (search.phase == GAUGE) | (search.phase == REPEAT)
        told = when(search.phase == LINE, lambda search: _after_line(search, trial), search)
        told = when(is_gauge, lambda search: _after_gauge(search, trial, settings), told)
        told = when(search.phase == START, lambda search: _after_start(search, trial), told)
        is_due = told.is_settled & (told.phase == FORWARD)
        told = when(is_due, lambda search: stopping.judge(search, settings), told)
        if settings.box is None:
            return told
        radius = jnp.where(told.is_probing, told.radius, 0)
        model, last_step = pin(told.model, told.last_step, told.base.x, radius, settings.box)
        return told._replace(model=model, last_step=last_step)

    def probes(self, search: Search, settings: Settings) -> Request:
        return probing.probes(search, settings)

    def tell_probes(self, search: Search, values: Array, settings: Settings) -> Search:
        learned, is_ready = probing.learn(search, values, settings)
        return when(is_ready, lambda learned: _aim(learned, search.calibrations > 0, settings), learned)

    def derivatives(self, search: Search, x: Array) -> tuple[Array, Array]:
        factor = search.model.factor
        unit = jnp.max(jnp.abs(factor), axis=1)
        unit, padding = jnp.where(unit > 0, unit, 1), jnp.diag((unit == 0).astype(x.dtype))
        gradient = jnp.linalg.solve((factor / unit[:, None] + padding).T, search.model.gradient) / unit
        return gradient, matmul(factor, factor.T)


def _first_size(x: Array, settings: Settings) -> Array:
    """Return the user's scale, else ``|x|``, else 1; never more than the box is wide."""
    has_size = jnp.abs(x) > jnp.finfo(x.dtype).tiny ** 0.5
    size = jnp.where(has_size, jnp.abs(x), 1) if settings.scale is None else jnp.zeros_like(x) + settings.scale
    return size if settings.box is None else jnp.minimum(size, settings.box.upper - settings.box.lower)


def _after_start(search: Search, start: Point) -> Search:
    """Probe round the first point of a descent; one without a finite value has settled at once."""
    return search.put(
        base=start,
        record=start.value,
        phase=FORWARD,
        is_settled=start.value == jnp.inf,
        audit=search.audit._replace(kicked=start),
    )


def _aim(search: Search, is_new_model: Array, settings: Settings) -> Search:
    """End an iteration and aim the next. Gauge first if the model is new, failing or spent, and now and then."""
    aimed = search._replace(line=line_search.begin(search, settings))
    is_routine = is_new_model | ((search.num_steps % GAUGE_EVERY == 0) | (search.failures > 0)) & (search.noise == 0)
    return aimed._replace(
        phase=jnp.where(stopping.is_spent(aimed, settings) | is_routine, GAUGE, jnp.full_like(search.phase, LINE)),
        num_steps=search.num_steps + (search.line.tries > 0).astype(jnp.int32),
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


def _after_gauge(search: Search, gauge: Point, settings: Settings) -> Search:
    """Read the change next to the base as resolution or as noise. New noise is measured again at the base itself."""
    change = jnp.where(gauge.value < jnp.inf, jnp.abs(gauge.value - search.base.value), 0)
    eps = jnp.finfo(change.dtype).eps
    is_repeat, was_noisy = search.phase == REPEAT, search.noise > 0
    is_rough = stopping.is_rough(search, change, settings)
    is_random = search.is_random | (is_repeat & (change > 1e3 * eps * jnp.abs(gauge.value)))
    noise = jnp.where(was_noisy, 0.6 * search.noise + 0.4 * change, jnp.where(is_rough, change, 0))
    noise = jnp.where(is_repeat & ~is_random, search.noise, jnp.maximum(noise, settings.noise))
    is_first = search.line.tries == 0
    wants_repeat = ~is_repeat & ~is_random & (noise > 0) & (~was_noisy | (search.num_steps == 0) & is_first)
    gauged = search._replace(
        base=select(is_random & (gauge.value < jnp.inf), gauge, search.base),
        rounding=jnp.where(noise > 0, 0, change * (eps / settings.xtol)),
        noise=noise,
        is_random=is_random,
        audit=search.audit._replace(resolution=jnp.where(is_repeat, search.audit.resolution, change)),
    )
    is_settled = search.is_settled | (is_first & stopping.is_spent(gauged, settings))
    resumes_line = is_first & ~is_settled
    phase = jnp.where(resumes_line, LINE, jnp.full_like(search.phase, FORWARD))
    return gauged._replace(phase=jnp.where(wants_repeat, REPEAT, phase), is_settled=is_settled)
