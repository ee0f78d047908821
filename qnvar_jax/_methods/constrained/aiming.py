"""The SQP step: its quadratic program, its multipliers, and penalties under which it lowers the l1 merit function."""

import functools
from typing import Any

from jax import Array

from qnvar_jax._math.box import Box
from qnvar_jax._math.branching import when
from qnvar_jax._math.constrained_step import Step, attainable, constrained_step
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul
from qnvar_jax._math.quadratic_program import Terms
from qnvar_jax._math.region import excess, onto_bounds
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.noise_estimation import begin_noise_estimate
from qnvar_jax._methods.constrained.state import Search
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.table import Facts


def aim(search: Search, context: Context) -> tuple[Search, Facts]:
    """Find the step, and set up the search along it.

    The step ``d = L z`` minimises ``g.d + |z|^2 / 2`` subject to ``lower <= c + J d <= upper`` and the linear rows.
    Its predicted reduction is ``merit(f, c) - merit(f + g.d, c + J d)``.
    """
    base, jacobian, progress = search.base, search.here.jacobian, search.progress
    terms, violations = context.terms(base.x, base.outputs, jacobian), context.excess(base.outputs)
    relaxed = when(xp.any(violations > 0) & ~search.is_restoring, functools.partial(_relaxed, search), terms)
    inward = xp.where(base.value < xp.inf, 0, 0.1 * violations + search.allowance)  # To where f has a value.
    step, end = solve_step(search, context, relaxed, base, 0 * base.x, inward)

    is_dropped = search.is_own & search.is_restoring
    foreseen = xp.where(is_dropped, base.outputs, base.outputs + matmul(jacobian, end - base.x))
    search = search.with_here(
        multipliers=xp.where(_for_all_rows(is_dropped, terms, False), 0, step.multipliers),
        normals=xp.where((step.active >= 0)[:, None], xp.take(terms.normals, step.active, 0, mode="clip"), 0),
    )
    search = context.with_errors(_with_penalties(search, context, foreseen, dot(step.z, step.z)))
    merit, is_noisy = context.merit(search, base.outputs), context.is_noisy(search)
    predicted = merit - context.merit(search, foreseen)
    least = xp.maximum(0.1 * context.tolerance(search), 2 * search.error)

    is_outside, left = (base.violation > 0) & ~search.is_restoring, dot(search.per_span, context.excess(foreseen))
    # A step that the linear model says will leave nine tenths of the violation is blocked.
    is_blocked = is_outside & (left > 0.9 * dot(search.per_span, violations))
    excused = dot(search.penalties, xp.minimum(violations, search.allowance))
    is_worthwhile = (predicted > xp.where(is_noisy, 0, least + excused)) | (is_outside & ~is_blocked)
    is_spent, blocked = ~is_worthwhile | xp.all(end == base.x), xp.where(is_blocked, progress.blocked + 1, 0)
    is_settled = (is_spent & (search.sweeps.is_two_sided | search.verification.is_open)) | (blocked > 5)

    damped = 1 / (1 + context.policy.line_search.damping * xp.where(is_noisy, progress.idle, 0).astype(merit.dtype))
    length = xp.minimum(damped, progress.reach / search.share(end - base.x))
    line = Line.along(base._replace(value=merit), step.z, end, xp.maximum(predicted, least), length)
    aimed = search._replace(line=line, trial=line.trial(base)).with_progress(blocked=blocked, is_settled=is_settled)
    return begin_noise_estimate(aimed, context, is_due=is_settled), {"is_settled": is_settled, "is_spent": is_spent}


def solve_step(
    search: Search, context: Context, terms: Terms, at: Any, shift: Array, inward: Array
) -> tuple[Step, Array]:
    """Return the step from a point and its end. To restore, f is dropped and each violation has its penalty."""
    is_dropped = _for_all_rows(search.is_own & search.is_restoring, terms, False)
    prices = _for_all_rows(xp.where(search.is_restoring & ~search.is_own, search.penalties, xp.inf), terms, xp.inf)
    inward = xp.minimum(_for_all_rows(inward, terms, 0), (terms.upper - terms.lower) / 4)
    terms = terms._replace(normals=xp.where(is_dropped[:, None], 0, terms.normals), below=-prices, above=prices)
    terms = terms._replace(lower=terms.lower + inward, upper=terms.upper - inward)
    own = xp.where(search.is_restoring, 0, at.outputs[: context.num_own])
    step = constrained_step(terms, search.here.factor, context.settings.loss, own, shift)
    box = Box(*(side[: at.x.size] for side in context.region[1:]))
    of_bounds = step.multipliers[at.outputs.size :][: at.x.size]
    return step, onto_bounds(at.x + matmul(search.here.factor, step.z), of_bounds, box)


def _for_all_rows(of_outputs: Array, terms: Terms, fill: Any) -> Array:
    """Extend an entry for each output to the bounds and the linear rows."""
    return xp.pad(of_outputs, (0, len(terms.normals) - of_outputs.size), constant_values=fill)


def _relaxed(search: Search, terms: Terms) -> Terms:
    """Widen the limits of the outputs to what a move of a few sizes can reach, so that the step has a solution."""
    prices = _for_all_rows(100 * search.progress.reach * search.per_span, terms, xp.inf)
    reached = matmul(terms.normals, attainable(terms, search.size, prices))
    before, after = (excess(values, terms.lower, terms.upper) for values in (0 * reached, reached))
    is_short, spare = (prices < xp.inf) & (after > 1e-4 * before), 0.05 * xp.abs(reached)
    return terms._replace(
        lower=xp.where(is_short, xp.minimum(terms.lower, reached - spare), terms.lower),
        upper=xp.where(is_short, xp.maximum(terms.upper, reached + spare), terms.upper),
        tolerance=xp.where(is_short, xp.maximum(terms.tolerance, 0), terms.tolerance),
    )


def _with_penalties(search: Search, context: Context, foreseen: Array, square: Array) -> Search:
    """Set the penalties by Powell's rule, ``p <- max(w, (p + w) / 2)``, for a multiple w of each multiplier.

    Ours gives w a floor, which triples with each setback, and holds p below ``10 w``. If the merit would then fall by
    less than ``|z|^2 / 2``, the ``square`` over 2, all penalties rise until it does.
    """
    policy, outputs, multipliers = context.policy, search.base.outputs, xp.abs(search.here.weights)
    floor = policy.least_penalty * 3 ** xp.minimum(search.setbacks, 6).astype(square.dtype)
    floor = floor * dot(xp.where(search.is_own, multipliers, 0), search.spans) * search.per_span
    wanted = xp.where(search.is_own, 0, xp.maximum(policy.penalty * multipliers, floor))
    raised = search._replace(penalties=xp.maximum(wanted, xp.minimum((search.penalties + wanted) / 2, 10 * wanted)))
    lack = square / 2 - (context.merit(raised, outputs) - context.merit(raised, foreseen))
    mended = dot(search.per_span, context.excess(outputs) - context.excess(foreseen))
    more = xp.where((lack > 0) & (mended > 0) & (search.base.violation > 0), lack / mended, 0)
    penalties = raised.penalties + more * search.per_span
    return search._replace(penalties=xp.where(search.is_restoring, search.penalties, penalties))
