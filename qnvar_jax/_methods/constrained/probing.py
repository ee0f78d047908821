"""A sweep: where its probes go, and the changes in the outputs there."""

from jax import Array

from qnvar_jax._math.branching import when
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.factor import column_extent, stretch_columns
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, turn
from qnvar_jax._math.products import compose, matmul, vast_norm
from qnvar_jax._math.quadratic_program import Terms
from qnvar_jax._math.region import room, spanning_directions
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.state import NO_UNITS, Search, Sweeps
from qnvar_jax._methods.shared.scales import followed_size
from qnvar_jax._methods.table import Facts


def arrange(search: Search, context: Context) -> tuple[Search, Facts]:
    """Choose the probes: one near each column, but inside the linear constraints, and none that equalities rule out."""
    x, may_fade = search.base.x, search.has_units & ~context.is_noisy(search)
    size = followed_size(search.size, search.first_size, x - search.centre, may_fade, context.settings.box)
    size = xp.where(size > 0, size, search.size)  # The box fixes the variable.
    search = search.with_here(factor=xp.where(~search.has_units, xp.diag(size), search.here.factor))._replace(size=size)
    search, is_tangent = _turned(search)
    is_two_sided = search.progress.is_doubted | context.is_noisy(search)
    lengths = xp.maximum(_lengths(search, context, is_two_sided), context.policy.prober.shortest(x, search.here.factor))
    columns = stretch_columns(search.here.factor, lengths)
    terms = _limits_of_probes(search, context, columns)
    sides = xp.where(search.progress.idle > 0, xp.sign(random_direction(x, search.num_steps)), 1)
    directions = spanning_directions(terms, xp.where(is_tangent, sides, 1e-2 * sides))
    far_side = xp.where(xp.map(lambda direction: room(terms, -direction), directions) < 1, 0.5, -xp.ones_like(x))
    moves = compose(directions, columns.T)
    points = context.inside(search, x[None, :] + xp.concatenate([moves, far_side[:, None] * moves]))
    ahead, behind = points[: x.size], points[x.size :]
    is_wanted = xp.any(directions != 0, axis=1) & xp.any(ahead != x[None, :], axis=1)
    steps, changes = directions * lengths[None, :], search.sweeps.changes
    sweeps = Sweeps(
        ahead=ahead,
        behind=behind,
        far_side=far_side,
        steps=steps,
        changes=changes,
        is_wanted=is_wanted,
        is_tangent=is_tangent,
        is_two_sided=is_two_sided,
    )
    # A worn factor can lose every probe too. Then it is forgotten, and the base is taken as a new start.
    is_worn = ~xp.any(is_wanted) & (search.has_units | ~xp.all(xp.abs(columns) < xp.inf))
    arranged = search._replace(sweeps=sweeps, trial=x, age=xp.where(is_worn, NO_UNITS, search.age))
    is_held, is_feasible = ~xp.any(is_wanted), search.base.violation == 0
    return arranged.with_here(normals=xp.where(is_worn, 0, search.here.normals)), {
        "is_worn": is_worn,
        "is_only_point": is_held & is_feasible & (search.base.value < xp.inf),
        "is_held_outside": is_held & ~is_feasible,
        "is_held": is_held,
    }


def _turned(search: Search) -> tuple[Search, Array]:
    """Reflect the columns so that all but one for each active row keep to it. Also return which keep to all."""

    def turn_to(carry: tuple[Array, Array, Array], normal: Array) -> tuple[tuple[Array, Array, Array], None]:
        def turned(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            factor, step, is_tangent = carry
            direction = xp.where(is_tangent, matmul(normal, factor), 0)
            column = xp.argmax(xp.abs(direction))
            model, step = turn(Model(step, factor), step, direction, column)
            return model.factor, step, is_tangent & (xp.arange(step.size) != column)

        return when(xp.any(normal != 0), turned, carry), None

    first = search.here.factor, search.last_step, xp.ones_like(search.sweeps.is_tangent)
    factor, step, is_tangent = xp.scan(turn_to, first, search.here.normals)[0]
    return search.with_here(factor=factor)._replace(last_step=step), is_tangent


def _lengths(search: Search, context: Context, is_two_sided: Array) -> Array:
    """Return the length in z of the probe along each column.

    The model should rise by some errors of the Lagrangian. But each output's own slope must show above its error, and
    need not be measured from further away than the roughest output asks. So the length is ``sqrt(2 rise)``, held to
    between ``r^0.7`` and ``r^0.45`` of the sizes, or ``r^0.25`` if two-sided. Here r is an error over a span.
    """
    policy, outputs, eps = context.policy, search.base.outputs, xp.finfo(search.size.dtype).eps
    errors, spans = xp.maximum(context.rounding(search), search.errors.noise), search.spans
    errors = xp.where(
        search.is_own, xp.maximum(vast_norm(xp.where(search.is_own, errors, 0)), context.settings.noise), errors
    )
    spans = xp.where(search.is_own, vast_norm(xp.where(search.is_own, spans, 0)), spans)
    distance = xp.minimum(xp.abs(outputs - context.limits.lower), xp.abs(outputs - context.limits.upper))
    is_unmeasured = ~search.has_units
    spans = xp.where(is_unmeasured, xp.maximum(spans, xp.where(search.is_own, xp.abs(search.base.value), 0)), spans)
    spans = spans + xp.where(search.is_own, 0, distance)
    roughness = xp.where((errors > 0) & ~(search.is_own & search.is_restoring), xp.minimum(errors / spans, 1), 0)
    roughness = xp.where(is_unmeasured & ~(search.errors.noise + context.settings.noise > 0), 0, roughness)
    roughest = xp.maximum(xp.max(roughness), eps)
    of_slopes = roughest if context.settings.loss is not None else xp.max(xp.where(search.is_own, eps, roughness))
    longest = xp.minimum(roughest ** xp.where(is_two_sided, 0.25, xp.full_like(roughest, 0.45)), policy.widest)
    first = xp.minimum(roughest**0.5, longest)
    shortest = xp.minimum(xp.maximum(of_slopes, eps) ** 0.7, longest)
    rises = xp.array(policy.radius, outputs.dtype)
    rise = xp.where(context.is_noisy(search), rises[2], xp.where(is_two_sided, rises[1], rises[0])) * search.error
    extent = column_extent(search.here.factor, search.size)
    return xp.where(is_unmeasured, first, xp.clip(xp.sqrt(2 * rise) * extent, shortest, longest)) / extent


def _limits_of_probes(search: Search, context: Context, columns: Array) -> Terms:
    """Return the linear rows over these columns. Near a wall, probes also tilt away from the other inequalities."""
    terms = context.terms(search.base.x, search.base.outputs, search.here.jacobian)
    normals = compose(terms.normals, columns)
    is_output, length = xp.arange(len(normals)) < search.is_own.size, xp.sum(xp.abs(normals), axis=1)
    is_ignored = is_output & ~(search.is_walled & (terms.lower < terms.upper))
    tilt, slope = xp.where(is_output, 0.2 * length / search.size.size, 0), xp.where(is_output, 10 / length, xp.inf)
    touching = xp.where(terms.lower == terms.upper, xp.inf, 8 * terms.tolerance)
    lower = xp.where(is_ignored, -xp.inf, xp.where(terms.lower < -touching, terms.lower, 0) + tilt)
    upper = xp.where(is_ignored, xp.inf, xp.where(terms.upper > touching, terms.upper, 0) - tilt)
    return Terms(normals=normals, lower=lower, upper=upper, below=-slope, above=slope)


def probe_ahead(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the probes. If one has no value, the other side may."""
    sweeps, changes = search.sweeps, _changes(search, context)
    is_missing = xp.any(sweeps.is_wanted[:, None] & ~(xp.abs(changes) < xp.inf))
    sweeps = sweeps._replace(changes=(changes, xp.nan * changes), is_two_sided=sweeps.is_two_sided | is_missing)
    probed = search._replace(sweeps=sweeps, is_walled=search.is_walled | is_missing)
    has_touched = xp.any(sweeps.is_wanted & context.is_wall(search, context.told.x, context.told.outputs))
    probed = probed.with_progress(touches=search.progress.touches + has_touched.astype(xp.int32))
    return probed, {"needs_both_sides": sweeps.is_two_sided}


def probe_behind(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the probes on the other side."""
    changes = search.sweeps.changes[0], _changes(search, context)
    return search._replace(sweeps=search.sweeps._replace(changes=changes, is_two_sided=xp.bool_(True))), {}


def _changes(search: Search, context: Context) -> Array:
    changes = context.told.outputs - search.base.outputs[None, :]
    return xp.where((search.is_own & search.is_restoring)[None, :] & ~(xp.abs(changes) < xp.inf), 0, changes)
