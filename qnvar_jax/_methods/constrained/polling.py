"""The steps that size a probe along each axis, as the descent does: to measure the sizes, or to find a kick."""

from jax import Array

from qnvar_jax._core.method import Point, Request
from qnvar_jax._core.points import best_of, objective_of
from qnvar_jax._math.arrays import select
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import matmul
from qnvar_jax._methods.constrained.context import Context
from qnvar_jax._methods.constrained.state import NO_UNITS, Phase, Poll, Search
from qnvar_jax._methods.shared.probing import Offsets, Probes, read_ahead, read_behind
from qnvar_jax._methods.shared.rays import LEAP_MOVES
from qnvar_jax._methods.shared.sizing import Purpose, Sizing, Window
from qnvar_jax._methods.table import Facts


def begin_poll(search: Search, context: Context, purpose: Purpose, window: Window, lengths: Array) -> Search:
    """Begin to size the axes at the base, from these lengths."""
    x, is_free = search.base.x, context.is_free
    sizing = Sizing.begin(purpose, window, xp.full_like(x, xp.nan))
    poll = Poll(
        lengths=lengths,
        first_lengths=lengths,
        probes=Probes.none(is_free, x),
        sizing=sizing,
        is_blocked=xp.zeros_like(is_free),
    )
    return search._replace(poll=poll, walk=search.walk._replace(lowest=Point(x, search.base.value)))


def open_calibration(search: Search, context: Context) -> tuple[Search, Facts]:
    """Begin to measure the sizes, by the objective alone."""
    calibrator, value = context.policy.calibrator, search.base.value
    window = calibrator.window(value, xp.zeros_like(value), calibrator.most_second_difference * xp.abs(value))
    return begin_poll(search, context, Purpose.CALIBRATION, window, calibrator.radius * search.size), {}


def request(search: Search, context: Context) -> Request:
    """Return the points on the side that is due, for the axes that are still being sized."""
    side = xp.where(search.is_in(Phase.POLL_AHEAD), *_offsets(search, context))
    points = context.inside(search, search.base.x[None, :] + xp.diag(side * search.poll.lengths))
    return Request(points, search.poll.probes.is_wanted)


def poll_ahead(search: Search, context: Context) -> tuple[Search, Facts]:
    """Keep the points on one side, and the changes in the outputs there."""
    changes = context.told.outputs - search.base.outputs[None, :]
    sweeps = search.sweeps._replace(
        ahead=context.told.x, changes=(changes, changes), is_wanted=search.poll.probes.is_wanted
    )
    return search._replace(sweeps=sweeps), {}


def poll_behind(search: Search, context: Context) -> tuple[Search, Facts]:
    """Read both sides, and stretch the axes that missed the window. A calibration only shortens them."""
    policy, poll, x, is_wanted = context.policy, search.poll, search.base.x, search.poll.probes.is_wanted
    is_for_kick, offsets, yes = poll.sizing.is_for(Purpose.KICK), _offsets(search, context), xp.bool_(True)
    ahead, behind = search.base.outputs[None, :] + search.sweeps.changes[0], context.told.outputs
    (net, gross, blocks), (other_net, other_gross, other_blocks) = (
        _changes(search, context, *side) for side in ((search.sweeps.ahead, ahead), (context.told.x, behind))
    )
    probes = read_behind(read_ahead(poll.probes, offsets, net, yes), offsets, other_net, yes)
    probes = probes._replace(
        ahead=xp.where(is_wanted, gross, probes.ahead), behind=xp.where(is_wanted, other_gross, probes.behind)
    )
    is_blocked = xp.where(is_wanted, blocks | other_blocks, poll.is_blocked)

    length = xp.abs(probes.length) * poll.lengths
    furthest = policy.calibrator.longest * xp.maximum(search.size, 1)
    may_grow = is_for_kick & ~is_blocked & (xp.abs(probes.length) >= 1)
    least = xp.minimum(policy.prober.shortest(x, poll.lengths) / xp.abs(probes.length), 1)
    most = xp.where(may_grow, xp.maximum(furthest / length, 1), 1)
    sizing, stretch, wall_height = policy.sizer.resize(poll.sizing, probes, least, most)
    is_open = stretch != 1
    sizing = sizing._replace(expected=sizing.expected * xp.where(is_open, probes.length**2, 1))
    lengths = xp.where(is_open, stretch * length, poll.lengths)
    wall = xp.minimum(search.wall, xp.where(search.is_restoring, xp.inf, search.base.value + wall_height / 2))
    polled = poll._replace(
        lengths=lengths, probes=probes._replace(is_wanted=is_open), sizing=sizing, is_blocked=is_blocked
    )
    # Lengths that were shortened for the sake of a wall say nothing of f.
    anew = poll._replace(
        lengths=poll.first_lengths,
        probes=probes._replace(is_wanted=context.is_free),
        sizing=Sizing.begin(poll.sizing.purpose, sizing.window, xp.nan * lengths),
    )
    polled = select(wall < search.wall, anew, polled)
    walk = search.walk._replace(lowest=_lowest(search, context, ahead))
    return search._replace(poll=polled, wall=wall, walk=walk), {
        "is_open": xp.any(polled.probes.is_wanted),
        "is_for_kick": is_for_kick,
    }


def _lowest(search: Search, context: Context, ahead: Array) -> Point:
    """Return the point of this poll with the lowest objective, feasible or not."""
    points = xp.concatenate([search.sweeps.ahead, context.told.x])
    values = objective_of(xp.concatenate([ahead, context.told.outputs]), context.settings)
    lowest = best_of(Point(points, values))
    return select(lowest.value < search.walk.lowest.value, lowest, search.walk.lowest)


def calibrate(search: Search, context: Context) -> tuple[Search, Facts]:
    """Take the measured sizes. If a probe removed most of f, go further that way first, and measure them there."""
    lengths, calibrator, base, lowest = search.poll.lengths, context.policy.calibrator, search.base, search.walk.lowest
    is_steep, move = calibrator.is_steep(base.value, lowest.value), 3 * (lowest.x - base.x)
    walk = search.walk._replace(move=move, moves_left=LEAP_MOVES, goal=xp.inf)
    # A probe can pass right over a shallow well. At the start the slopes are known, and they still show it.
    by_slope = xp.abs(0.1 * base.value / matmul(xp.where(search.is_own, search.here.weights, 0), search.here.jacobian))
    by_slope = xp.where((base.value == search.first_value) & (by_slope > 0), by_slope, xp.inf)
    size = xp.minimum(lengths / calibrator.radius, by_slope)
    is_shorter = (size < 0.99 * search.size) & ~is_steep
    size = xp.where(is_shorter, size, search.size)
    calibrated = search.with_here(normals=0 * search.here.normals)._replace(
        size=size,
        first_size=xp.where(is_shorter, size, search.first_size),
        centre=xp.where(is_shorter, base.x, search.centre),
        is_calibrated=~is_steep,
        age=xp.full_like(search.age, NO_UNITS),
        walk=walk,
        trial=xp.where(is_steep, lowest.x + move, base.x),
    )
    return calibrated, {"is_steep": is_steep}


def _offsets(search: Search, context: Context) -> Offsets:
    return context.policy.prober.offsets(
        xp.ones_like(search.error), search.base.x, search.poll.lengths, context.settings.box
    )


def _changes(search: Search, context: Context, points: Array, outputs: Array) -> tuple[Array, Array, Array]:
    """Return the change in the Lagrangian at each point, the sum of the changes in its terms, and where it is blocked.

    The Lagrangian shows the curvature, but at a vertex only its terms show that a variable matters. Both are infinite
    at a wall. Where a constraint explains a missing value, the Jacobian stands in.
    """
    base, weights = search.base, xp.where(search.poll.sizing.is_for(Purpose.KICK), search.here.weights, 0)
    foreseen = context.foreseen(search, points)
    is_wall = context.is_wall(search, points, outputs)
    outputs = xp.where(xp.abs(outputs) < xp.inf, outputs, foreseen)
    net, own = (
        context.lagrangian(search, outputs, each) - context.lagrangian(search, base.outputs, each)
        for each in (weights, 0 * weights)
    )
    gross = xp.abs(own) + matmul(xp.abs(outputs - base.outputs[None, :]), xp.where(search.is_own, 0, xp.abs(weights)))
    is_broken = context.excess(outputs) > (context.excess(base.outputs) + search.allowance)[None, :]
    is_broken &= (weights == 0)[None, :]  # A constraint with a weight shows in the sum, which then limits the probe.
    return xp.where(is_wall, xp.inf, net), xp.where(is_wall, xp.inf, gross), xp.any(is_broken, axis=1)
