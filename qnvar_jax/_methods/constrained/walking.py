"""The steps that search by values alone, where no model leads: along a ray, and by their order beside a wall."""

from jax import Array

from qnvar_jax._core.method import Point
from qnvar_jax._math.arrays import select
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, matmul
from qnvar_jax._methods.constrained.given import Given
from qnvar_jax._methods.constrained.state import Search, Walk
from qnvar_jax._methods.shared.rays import RAY_MOVES
from qnvar_jax._methods.table import Facts


def compare(search: Search, given: Given) -> tuple[Search, Facts]:
    """The anchor and the end of a kicked descent both lie on the floor of any valley, so walk on that way."""
    audit, end = search.audit, search.base
    ends = [Point(each.x, _level(search, given, each.outputs)) for each in (end, audit.model.point)]
    lower, higher = select(ends[0].value < ends[1].value, tuple(ends), tuple(ends[::-1]))
    move, goal = lower.x - higher.x, lower.value - given.policy.judge.undone_margin(audit)
    has_two_ends = audit.is_open & search.walk.is_due & (higher.value < xp.inf) & xp.any(move != 0)
    compared = search._replace(walk=Walk(lower, move, RAY_MOVES, goal, is_due=False), trial=lower.x + move)
    return compared, {"has_two_ends": has_two_ends & ~search.errors.is_random & ~search.is_restoring}


def follow_ray(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take a point of the ray, and go on while the level falls. A leap, before the sizes are known, follows f alone."""
    walk, point, is_leap = search.walk, given.told, search.walk.goal == xp.inf
    level = xp.where(is_leap, point.value, _level(search, given, point.outputs))
    is_lower = (level < walk.lowest.value - xp.where(is_leap, 0, search.error)) & (point.violation < xp.inf)
    lowest, is_falling = select(is_lower, Point(point.x, level), walk.lowest), is_lower & (walk.moves_left > 1)
    followed = search._replace(
        walk=walk._replace(lowest=lowest, move=3 * walk.move, moves_left=walk.moves_left - 1),
        trial=xp.where(is_falling, lowest.x + 3 * walk.move, lowest.x),
    )
    return followed, {"is_falling": is_falling, "has_gained": lowest.value < walk.goal}


def _level(search: Search, given: Given, outputs: Array) -> Array:
    """Return the Lagrangian, which foresees the cost of bending back to active constraints, plus other penalties."""
    weights, excess = search.here.weights, given.excess(outputs)
    level = given.lagrangian(search, outputs, weights) + dot(xp.where(weights == 0, search.penalties, 0), excess)
    is_astray = xp.max(search.per_span * excess) > given.policy.most_astray
    return xp.where(is_astray | ~(xp.abs(level) < xp.inf), xp.inf, level)


def scatter_from_wall(search: Search, given: Given) -> tuple[Search, Facts]:
    """Begin a search by order. It forgets the anchor's value, and so is kicked away by its first draw."""
    x = search.base.x
    scattered = search.with_here(factor=xp.diag(given.kick_widths(search)))._replace(
        walk=search.walk._replace(lowest=Point(x, xp.inf), is_due=True),
        ranking=search.ranking.begin(x, search.ranking.draws, search.audit.rise),
        age=-xp.ones_like(search.age),
    )
    return scattered._replace(trial=_drawn(scattered, given)), {}


def rank(search: Search, given: Given) -> tuple[Search, Facts]:
    """Take a draw of the search by order, for which a broken constraint is one more wall."""
    ranker, point, lowest, is_free = given.policy.ranker, given.told, search.walk.lowest, given.is_free
    level = xp.where(point.violation == 0, point.value, xp.inf)
    level = ranker.level(search.ranking, level, lowest.value, search.audit.anchor.value)
    ranking, factor = ranker.learn(search.ranking, search.here.factor, is_free, lowest.value, level)
    has_won = level < lowest.value
    ranked = given.at(search.with_here(factor=factor), select(has_won, point, search.base))._replace(
        ranking=ranking,
        walk=search.walk._replace(lowest=select(has_won, Point(point.x, level), lowest)),
        num_steps=search.num_steps + ranker.ends_step(ranking, is_free),
    )
    is_clear = ranker.is_clear(ranking, is_free, ranked.walk.lowest.value, search.audit)
    ranked = ranked._replace(trial=xp.where(is_clear, ranked.base.x, _drawn(ranked, given)))
    return ranked, {"is_over": ranker.is_over(ranking, search.audit.tolerance), "is_clear": is_clear}


def _drawn(search: Search, given: Given) -> Array:
    return search.base.x + matmul(search.here.factor, search.ranking.draw(given.is_free))
