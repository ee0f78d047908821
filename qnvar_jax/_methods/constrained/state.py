"""What a run under constraints carries from one round to the next."""

import enum
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import ConstrainedPoint, Mean, Point, Precision, Secants
from qnvar_jax._core.status import Status
from qnvar_jax._math.arrays import select
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._math.products import compose, matmul, norm
from qnvar_jax._methods.shared.evidence import Verification
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.shared.one_plus_one_cma import CmaState
from qnvar_jax._methods.shared.probing import Probes
from qnvar_jax._methods.shared.sizing import Sizing

NO_UNITS = -1  # The age of a factor that holds only the sizes, as it does once a model is forgotten.
REPEAT_RUNG = -1  # The rung of a noise estimate that evaluates the base itself again.


class Phase(enum.IntEnum):
    """Where a run is. `machine` says what each phase does and which follows."""

    # The ends, numbered as their statuses.
    CONVERGED = Status.CONVERGED
    STALLED = Status.STALLED
    NONFINITE_START = Status.NONFINITE_START
    UNBOUNDED = Status.UNBOUNDED
    INFEASIBLE = Status.INFEASIBLE
    SETTLED = Status.SETTLED
    # Those that ask for one point.
    START = 16
    ESTIMATE_NOISE = enum.auto()
    LINE = enum.auto()
    CORRECTED_TRIAL = enum.auto()
    RAY = enum.auto()
    CMA_DRAW = enum.auto()
    # Those that ask for probes.
    AHEAD = enum.auto()
    BEHIND = enum.auto()
    POLL_AHEAD = enum.auto()
    POLL_BEHIND = enum.auto()
    # Those that need no value.
    REAIM = enum.auto()
    MOVE = enum.auto()
    CORRECT = enum.auto()
    AIM = enum.auto()
    COMPARE = enum.auto()
    REVIEW = enum.auto()
    OPEN = enum.auto()
    VERIFY = enum.auto()
    CALIBRATE = enum.auto()
    WEIGH = enum.auto()
    CMA_START = enum.auto()
    SWITCH = enum.auto()
    RETRY = enum.auto()
    KICK = enum.auto()
    ARRANGE = enum.auto()


class Local(NamedTuple):
    """A point, and the model there.

    Attributes:
        jacobian: A row for each output.
        factor: ``L``, for the curvature of the Lagrangian.
        multipliers: Of the last step, for each output, bound and linear row: the objective's slope in its own outputs,
            then a positive one at an upper limit and a negative one at a lower.
        normals: The rows that were active in that step, and rows of zeros.
    """

    point: ConstrainedPoint
    jacobian: Array
    factor: Array
    multipliers: Array
    normals: Array

    @property
    def weights(self) -> Array:
        """The multipliers of the outputs, which combine them into the Lagrangian."""
        return self.multipliers[: len(self.jacobian)]


class Sweeps(NamedTuple):
    """The probes of the last sweep or poll, a row each.

    Attributes:
        ahead: The points...
        behind: ...and those on the other side, or halfway where there is no room...
        far_side: ...which is -1 or 1/2.
        steps: The moves ahead, in z.
        changes: In the outputs, ahead and then on the other side.
        is_tangent: For each column, whether it keeps to the active rows.
        is_two_sided: Whether the other side is due, or has been measured.
    """

    ahead: Array
    behind: Array
    far_side: Array
    steps: Array
    changes: tuple[Array, Array]
    is_wanted: Array
    is_tangent: Array
    is_two_sided: Array


class Correction(NamedTuple):
    """Second-order corrections of a trial that broke a constraint, which take one evaluation each.

    Attributes:
        point: The last one tried, with any missing outputs filled in...
        step: ...its move from the base, in z...
        jacobian: ...and the Jacobian, after Broyden's update for each such point.
        next_step: The move in z of the correction under way.
        taken: That of the line's lowest point.
        margin: How far inside its limits to aim each output, after the objective had no value.
        ends_line: Whether the search is over once the corrections are.
    """

    point: ConstrainedPoint
    step: Array
    jacobian: Array
    next_step: Array
    taken: Array
    margin: Array
    tries: Array
    ends_line: Array


class Progress(NamedTuple):
    """How a descent fares.

    Attributes:
        deficit: How far the merit is above its lowest.
        pace: By how much that has lately fallen in an iteration.
        idle: The iterations in a row in which it hardly did.
        blocked: Those in a row in which the linear model could hardly lower the violation.
        cuts: Those in which a long step was cut to a small share of itself.
        reach: The longest first trial, as a share of the sizes.
        is_doubted: Whether the last search failed.
        is_settled: Whether the descent can go no further.
        touches: The sweeps that met a wall.
        until_noise_estimate: The iterations before the errors may be estimated again.
    """

    deficit: Array
    pace: Array
    idle: Array
    blocked: Array
    cuts: Array
    reach: Array
    is_doubted: Array
    is_settled: Array
    touches: Array
    until_noise_estimate: Array


class Errors(NamedTuple):
    """The error in each output, and the measurement of it that is under way.

    Attributes:
        noise: What earlier measurements found.
        sample: What the present one has, or NaN.
        rung: Its next move is ``10^rung eps`` of the sizes, unless this is `REPEAT_RUNG`.
        is_random: Whether values at one point vary.
    """

    noise: Array
    sample: Array
    rung: Array
    is_random: Array


class Poll(NamedTuple):
    """Points on both sides along each axis, whose lengths are being sized.

    Attributes:
        first_lengths: Those with which it began.
        probes: What they showed, with ``lengths`` as the unit of each axis.
        is_blocked: Whether some constraint that does not hold the base is in the way along an axis.
    """

    lengths: Array
    first_lengths: Array
    probes: Probes
    sizing: Sizing
    is_blocked: Array


class Walk(NamedTuple):
    """A search by values alone: along a ray, or by their order beside a wall.

    Attributes:
        lowest: Its lowest point, with the level there.
        move: The next move along the ray, which triples after each lower point...
        moves_left: ...so many times at most.
        goal: The level below which a descent is worth beginning where the ray ends. After a leap, any is.
        is_due: Whether the descent under way is to be followed by a ray.
    """

    lowest: Point
    move: Array
    moves_left: Array | int
    goal: Array
    is_due: Array | bool

    @property
    def is_leap(self) -> Array:
        """Whether the ray follows a steep fall of f alone, before the sizes are known."""
        return self.goal == xp.inf


class Search(NamedTuple):
    """The state of a run.

    Attributes:
        event: The last `Event` of this half round.
        trial: The next single point.
        here: The base, from which it probes and steps.
        estimate: The best guess at the minimiser, of the bases that were feasible.
        size: The distance over which each variable matters...
        first_size: ...the first guess at that...
        centre: ...and the point from which its magnitude is taken, which is 0 unless a calibration has found that far.
        is_calibrated: Whether the sizes have been measured.
        first_value: The first finite value of the objective, or NaN.
        began_outside: Whether a descent has begun outside the constraints, before any kick.
        wall: The lowest value that is known to mark a wall. Values from there up count as missing.
        slack: How far the limits of each output have been widened, where ``ctol`` allows what they do not.
        verification: The value of its incumbent is that of f, or else the violation, and its model is a `Local`.
        kick: The move of the last kick.
        retries: The starts in a row that had no value.
        setbacks: How often the run has had to go back to its best point, or to set f aside.
        error: That in the Lagrangian.
        allowance: How far each output may miss its limits.
        peaks: The largest span that each has had after a long move. After a short one, the probes may straddle a jump.
        penalties: The slope of the merit in the violation of each output.
        last_step: The move since the last sweep, in z.
        age: The sweeps since the factor was given its units, or `NO_UNITS` before that.
        is_restoring: Whether f is set aside, and the merit is the violation alone.
        is_walled: Whether outputs have been missing, so that probes keep inside the constraints.
        is_own: Which outputs are the objective's.
    """

    phase: Array
    event: Array
    num_steps: Array
    trial: Array
    here: Local
    estimate: ConstrainedPoint
    size: Array
    first_size: Array
    centre: Array
    is_calibrated: Array
    first_value: Array
    began_outside: Array
    wall: Array
    slack: Array
    error: Array
    allowance: Array
    peaks: Array
    penalties: Array
    last_step: Array
    age: Array
    is_restoring: Array
    is_walled: Array
    sweeps: Sweeps
    line: Line
    correction: Correction
    progress: Progress
    errors: Errors
    poll: Poll
    walk: Walk
    cma: CmaState
    verification: Verification
    kick: Array
    retries: Array
    setbacks: Array
    is_own: Array

    def is_in(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def with_here(self, **changes: Any) -> "Search":
        return self._replace(here=self.here._replace(**changes))

    def with_progress(self, **changes: Any) -> "Search":
        return self._replace(progress=self.progress._replace(**changes))

    def with_verification(self, **changes: Any) -> "Search":
        return self._replace(verification=self.verification._replace(**changes))

    def share(self, move: Array) -> Array:
        """Return the most that a move changes a variable, as a share of its size."""
        return xp.max(xp.abs(move) / self.size)

    @property
    def base(self) -> ConstrainedPoint:
        return self.here.point

    @property
    def has_units(self) -> Array:
        """Whether the factor has been scaled to the merit."""
        return self.age > NO_UNITS

    @property
    def spans(self) -> Array:
        """By about how much each output changes over the sizes: ``|J| size``."""
        return matmul(xp.abs(self.here.jacobian), self.size)

    @property
    def fall(self) -> Array:
        """By how much f has changed since the start."""
        return xp.fmax(xp.where(self.is_restoring, 0, xp.abs(self.first_value - self.base.value)), 0)

    @property
    def per_span(self) -> Array:
        """What turns the violation of each constraint into a share of its span."""
        return xp.where(self.is_own | (self.spans == 0), 0, 1 / self.spans)

    @property
    def is_probing(self) -> Array:
        return self.phase >= int(Phase.AHEAD)

    @property
    def status(self) -> Array:
        return xp.where(self.phase < int(Phase.START), self.phase, int(Status.RUNNING))

    @property
    def is_confirming(self) -> Array:
        """Whether a descent has gone as far as an unconfirmed one would."""
        return self.verification.is_open

    @property
    def is_in_doubt(self) -> Array:
        """Whether the last search has failed."""
        return self.progress.is_doubted

    @property
    def is_noisy(self) -> Array:
        return xp.any(
            self.errors.noise > xp.finfo(self.error.dtype).eps ** 0.5 * (self.spans + xp.abs(self.base.outputs))
        )

    @property
    def is_random(self) -> Array:
        return self.errors.is_random & (self.estimate.violation == 0)

    @property
    def mean(self) -> Mean:
        """The estimate of the mean of f at the estimate, where values vary. Its error is that of the Lagrangian."""
        return Mean(self.estimate.value, self.error)

    @property
    def settled(self) -> Local:
        """The model that describes the answer."""
        return select(self.verification.is_open, self.verification.model, self.here)

    @property
    def multipliers(self) -> Array:
        return xp.where(self.is_restoring & (self.estimate.violation > 0), xp.nan, self.settled.multipliers)

    @property
    def estimated_model(self) -> tuple[Model, Array]:
        """The objective's gradient in x with the factor, and the point at which they hold."""
        at = self.settled
        return Model(matmul(xp.where(self.is_own, at.weights, 0), at.jacobian), at.factor), at.point.x

    @property
    def precision(self) -> Precision:
        return Precision(self.error, row_extent(self.settled.factor), self.size)

    @property
    def secants(self) -> Secants:
        """Short moves that keep to the active rows, and the changes that they cause in every output."""
        at, count, least = self.settled, self.size.size, xp.finfo(self.size.dtype).eps ** 0.4
        normals = at.normals * self.size[None, :]
        normals = normals / xp.maximum(xp.sum(xp.abs(normals), axis=1), xp.finfo(self.size.dtype).tiny)[:, None]
        rows, shares = modified_gram_schmidt(
            xp.concatenate([normals, xp.diag(xp.ones_like(self.size))]), 2 * count, count, least
        )
        is_kept = (xp.diagonal(shares)[count:] > least)[:, None] & (xp.abs(rows[count:]) > least)
        moves = xp.where(is_kept, least * rows[count:] * self.size[None, :], 0)
        return Secants(moves, compose(moves, at.jacobian.T), norm(xp.where(self.is_own, self.errors.noise, 0)))

    @property
    def row(self) -> tuple[Array, Array, Array, Array]:
        """What a trace shows: the last event, the value, the predicted reduction and the error."""
        return self.event, self.base.value, self.line.predicted_reduction, self.error
