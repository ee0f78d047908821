"""A sweep: where its probes go, and the changes in the outputs there."""

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._math.branching import when
from qnvar_jax._math.factor import column_extent, stretch_columns
from qnvar_jax._math.model import Model, turn
from qnvar_jax._math.products import compose, matmul, norm
from qnvar_jax._math.quadratic_program import Terms
from qnvar_jax._math.region import room, spanning_directions
from qnvar_jax._math.scatter import scatter
from qnvar_jax._methods.constrained.given import Given
from qnvar_jax._methods.constrained.state import Search, Sweeps
from qnvar_jax._methods.table import Facts


def arrange(search: Search, given: Given) -> tuple[Search, Facts]:
    """Choose the probes: one near each column, but inside the linear constraints, and none that equalities rule out."""
    policy, x, box = given.policy, search.base.x, given.settings.box
    size = jnp.maximum(jnp.maximum(policy.fade * search.size, policy.least_size * search.first_size), jnp.abs(x))
    size = jnp.where((search.age < 0) | given.is_noisy(search), jnp.maximum(search.size, size), size)
    size = size if box is None else jnp.where(box.upper > box.lower, jnp.minimum(size, box.upper - box.lower), size)
    search = search.with_here(factor=jnp.where(search.age < 0, jnp.diag(size), search.here.factor))._replace(size=size)
    search, is_tangent = _turned(search)
    is_two_sided = search.progress.is_doubted | given.is_noisy(search)
    lengths = _lengths(search, given, is_two_sided)
    columns = stretch_columns(search.here.factor, lengths)
    terms = _limits_of_probes(search, given, columns)
    sides = jnp.where(search.progress.idle > 0, jnp.sign(scatter(x, search.num_steps)), 1)
    directions = spanning_directions(terms, jnp.where(is_tangent, sides, 1e-2 * sides))

    def probe(direction: Array) -> tuple[Array, Array, Array]:
        far_side, move = jnp.where(room(terms, -direction) < 1, 0.5, -jnp.ones_like(x[0])), matmul(columns, direction)
        ahead, behind = jax.lax.map(lambda move: given.inside(search, x + move), jnp.stack([move, far_side * move]))
        return ahead, behind, far_side

    ahead, behind, far_side = jax.lax.map(probe, directions)
    is_wanted = jnp.any(directions != 0, axis=1) & jnp.any(ahead != x[None, :], axis=1)
    steps, changes = directions * lengths[None, :], search.sweeps.changes
    sweeps = Sweeps(ahead, behind, far_side, steps, changes, is_wanted, is_tangent, is_two_sided)
    # A worn factor can lose every probe too. Then it is forgotten, and the base is taken as a new start.
    is_worn = ~jnp.any(is_wanted) & ((search.age >= 0) | ~jnp.all(jnp.abs(columns) < jnp.inf))
    arranged = search._replace(sweeps=sweeps, trial=x, age=jnp.where(is_worn, -1, search.age))
    is_held, is_feasible = ~jnp.any(is_wanted), search.base.violation == 0
    return arranged.with_here(normals=jnp.where(is_worn, 0, search.here.normals)), {
        "is_worn": is_worn,
        "is_only_point": is_held & is_feasible & (search.base.value < jnp.inf),
        "is_held_outside": is_held & ~is_feasible,
        "is_held": is_held,
    }


def _turned(search: Search) -> tuple[Search, Array]:
    """Reflect the columns so that all but one for each active row keep to it. Also return which keep to all."""

    def turn_to(carry: tuple[Array, Array, Array], normal: Array) -> tuple[tuple[Array, Array, Array], None]:
        def turned(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            factor, step, is_tangent = carry
            direction = jnp.where(is_tangent, matmul(normal, factor), 0)
            column = jnp.argmax(jnp.abs(direction))
            model, step = turn(Model(step, factor), step, direction, column)
            return model.factor, step, is_tangent & (jnp.arange(step.size) != column)

        return when(jnp.any(normal != 0), turned, carry), None

    first = search.here.factor, search.last_step, jnp.ones_like(search.sweeps.is_tangent)
    factor, step, is_tangent = jax.lax.scan(turn_to, first, search.here.normals)[0]
    return search.with_here(factor=factor)._replace(last_step=step), is_tangent


def _lengths(search: Search, given: Given, is_two_sided: Array) -> Array:
    """Return the length in z of the probe along each column.

    The model should rise by some errors of the Lagrangian. But each output's own slope must show above its error, and
    need not be measured from further away than the roughest output asks.
    """
    policy, outputs, eps = given.policy, search.base.outputs, jnp.finfo(search.size.dtype).eps
    errors, spans = jnp.maximum(given.rounding(search), search.errors.noise), search.spans
    errors = jnp.where(
        search.is_own, jnp.maximum(norm(jnp.where(search.is_own, errors, 0)), given.settings.noise), errors
    )
    spans = jnp.where(search.is_own, norm(jnp.where(search.is_own, spans, 0)), spans)
    distance = jnp.minimum(jnp.abs(outputs - given.limits.lower), jnp.abs(outputs - given.limits.upper))
    is_unmeasured = search.age < 0
    spans = jnp.where(is_unmeasured, jnp.maximum(spans, jnp.where(search.is_own, jnp.abs(search.base.value), 0)), spans)
    spans = spans + jnp.where(search.is_own, 0, distance)
    roughness = jnp.where((errors > 0) & ~(search.is_own & search.is_restoring), jnp.minimum(errors / spans, 1), 0)
    roughness = jnp.where(is_unmeasured & ~(search.errors.noise + given.settings.noise > 0), 0, roughness)
    roughest = jnp.maximum(jnp.max(roughness), eps)
    of_slopes = roughest if given.settings.loss is not None else jnp.max(jnp.where(search.is_own, eps, roughness))
    longest = jnp.minimum(roughest ** jnp.where(is_two_sided, 0.25, jnp.full_like(roughest, 0.45)), policy.widest)
    first = jnp.minimum(roughest**0.5, longest)
    shortest = jnp.minimum(jnp.maximum(of_slopes, eps) ** 0.7, longest)
    rises = jnp.array(policy.radius, outputs.dtype)
    rise = jnp.where(given.is_noisy(search), rises[2], jnp.where(is_two_sided, rises[1], rises[0])) * search.error
    extent = column_extent(search.here.factor, search.size)
    return jnp.where(is_unmeasured, first, jnp.clip(jnp.sqrt(2 * rise) * extent, shortest, longest)) / extent


def _limits_of_probes(search: Search, given: Given, columns: Array) -> Terms:
    """Return the linear rows over these columns. Near a wall, probes also tilt away from the other inequalities."""
    terms = given.terms(search.base.x, search.base.outputs, search.here.slopes)
    normals = compose(terms.normals, columns)
    is_output, length = jnp.arange(len(normals)) < search.is_own.size, jnp.sum(jnp.abs(normals), axis=1)
    is_ignored = is_output & ~(search.is_walled & (terms.lower < terms.upper))
    tilt, slope = jnp.where(is_output, 0.2 * length / search.size.size, 0), jnp.where(is_output, 10 / length, jnp.inf)
    touching = jnp.where(terms.lower == terms.upper, jnp.inf, 8 * terms.tolerance)
    lower = jnp.where(is_ignored, -jnp.inf, jnp.where(terms.lower < -touching, terms.lower, 0) + tilt)
    upper = jnp.where(is_ignored, jnp.inf, jnp.where(terms.upper > touching, terms.upper, 0) - tilt)
    return Terms(normals, lower, upper, -slope, slope)


def probe_ahead(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take the probes. If one has no value, the other side may."""
    sweeps, changes = search.sweeps, _changes(search, given)
    is_missing = jnp.any(sweeps.is_wanted[:, None] & ~(jnp.abs(changes) < jnp.inf))
    sweeps = sweeps._replace(changes=(changes, jnp.nan * changes), is_two_sided=sweeps.is_two_sided | is_missing)
    probed = search._replace(sweeps=sweeps, is_walled=search.is_walled | is_missing)
    return probed, {"needs_both_sides": sweeps.is_two_sided}


def probe_behind(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take the probes on the other side."""
    changes = search.sweeps.changes[0], _changes(search, given)
    return search._replace(sweeps=search.sweeps._replace(changes=changes, is_two_sided=jnp.bool_(True))), {}


def _changes(search: Search, given: Given) -> Array:
    changes = given.told.outputs - search.base.outputs[None, :]
    return jnp.where((search.is_own & search.is_restoring)[None, :] & ~(jnp.abs(changes) < jnp.inf), 0, changes)
