"""The steps that search by values alone, where no model helps: along a ray, and by the (1 + 1)-CMA-ES at a wall."""

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import select
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.state import NO_UNITS, Search, Walk
from qnvar_jax._methods.shared.rays import RAY_MOVES
from qnvar_jax._methods.table import Facts


def compare(search: Search, context: Context) -> tuple[Search, Facts]:
    """The incumbent and the end of a kicked descent both lie on the floor of any valley, so walk on that way."""
    verification, end = search.verification, search.base
    ends = [Point(each.x, _level(search, context, each.outputs)) for each in (end, verification.model.point)]
    lower, higher = select(ends[0].value < ends[1].value, tuple(ends), tuple(ends[::-1]))
    move, goal = lower.x - higher.x, lower.value - context.policy.judge.undone_margin(verification)
    has_two_ends = verification.is_open & search.walk.is_due & (higher.value < xp.inf) & xp.any(move != 0)
    compared = search._replace(
        walk=Walk(lowest=lower, move=move, moves_left=RAY_MOVES, goal=goal, is_due=False), trial=lower.x + move
    )
    return compared, {"has_two_ends": has_two_ends & ~search.errors.is_random & ~search.is_restoring}


def follow_ray(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a point of the ray, and go on while the level falls. A leap, before the sizes are known, follows f alone."""
    walk, point, is_leap = search.walk, context.told, search.walk.is_leap
    level = xp.where(is_leap, point.value, _level(search, context, point.outputs))
    is_lower = (level < walk.lowest.value - xp.where(is_leap, 0, search.error)) & (point.violation < xp.inf)
    lowest, is_falling = select(is_lower, Point(point.x, level), walk.lowest), is_lower & (walk.moves_left > 1)
    followed = search._replace(
        walk=walk._replace(lowest=lowest, move=3 * walk.move, moves_left=walk.moves_left - 1),
        trial=xp.where(is_falling, lowest.x + 3 * walk.move, lowest.x),
    )
    return followed, {"is_falling": is_falling, "has_gained": lowest.value < walk.goal}


def _level(search: Search, context: Context, outputs: Array) -> Array:
    """Return the Lagrangian, which foresees the cost of returning to active constraints, plus other penalties."""
    weights, excess = search.here.weights, context.excess(outputs)
    level = context.lagrangian(search, outputs, weights) + dot(xp.where(weights == 0, search.penalties, 0), excess)
    is_astray = xp.max(search.per_span * excess) > context.policy.most_astray
    return xp.where(is_astray | ~(xp.abs(level) < xp.inf), xp.inf, level)


def start_cma(search: Search, context: Context) -> tuple[Search, Facts]:
    """Begin a (1 + 1)-CMA-ES. It forgets the incumbent's value, and so is kicked away by its first draw."""
    x = search.base.x
    started = search.with_here(factor=xp.diag(context.kick_widths(search)))._replace(
        walk=search.walk._replace(lowest=Point(x, xp.inf), is_due=True),
        cma=search.cma.begin(x, search.cma.draws, search.verification.rise),
        age=xp.full_like(search.age, NO_UNITS),
    )
    return started._replace(trial=_drawn(started, context)), {}


def take_draw(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take a draw of the (1 + 1)-CMA-ES, for which a broken constraint is one more wall."""
    cma_rules, point, lowest, is_free = context.policy.cma_rules, context.told, search.walk.lowest, context.is_free
    level = xp.where(point.violation == 0, point.value, xp.inf)
    level = cma_rules.level(search.cma, level, lowest.value, search.verification.incumbent.value)
    cma, factor = cma_rules.learn(search.cma, search.here.factor, is_free, lowest.value, level)
    has_won = level < lowest.value
    drawn = context.at(search.with_here(factor=factor), select(has_won, point, search.base))._replace(
        cma=cma,
        walk=search.walk._replace(lowest=select(has_won, Point(point.x, level), lowest)),
        num_steps=search.num_steps + cma_rules.ends_step(cma, is_free),
    )
    is_clear = cma_rules.is_clear(cma, is_free, drawn.walk.lowest.value, search.verification)
    drawn = drawn._replace(trial=xp.where(is_clear, drawn.base.x, _drawn(drawn, context)))
    return drawn, {"is_over": cma_rules.is_over(cma, search.verification.tolerance), "is_clear": is_clear}


def _drawn(search: Search, context: Context) -> Array:
    return search.base.x + matmul(search.here.factor, search.cma.draw(context.is_free))
