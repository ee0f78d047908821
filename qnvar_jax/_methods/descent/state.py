"""What a run carries from one round to the next."""

import enum
from typing import Any, NamedTuple

from jax import Array

from qnvar_jax._core.method import Mean, Point, Precision, Secants
from qnvar_jax._core.status import Status
from qnvar_jax._math.arrays import select
from qnvar_jax._math.factor import row_extent
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model
from qnvar_jax._methods.descent.parts.fit import Fit
from qnvar_jax._methods.descent.parts.hessian import FiniteDifferenceHessian
from qnvar_jax._methods.descent.parts.noise import Errors, NoiseEstimate
from qnvar_jax._methods.descent.parts.progress import Progress
from qnvar_jax._methods.shared.evidence import Tolerance, Verification, coarsest_gap
from qnvar_jax._methods.shared.line_search import Line
from qnvar_jax._methods.shared.one_plus_one_cma import CmaState
from qnvar_jax._methods.shared.probing import Probes, shows_curvature
from qnvar_jax._methods.shared.scales import Scales
from qnvar_jax._methods.shared.sizing import Purpose, Sizing

NEVER = -1  # As a count of steps.


class Phase(enum.IntEnum):
    """Where a run is. `machine` says what each phase does and which follows."""

    # The ends, numbered as their statuses.
    CONVERGED = Status.CONVERGED
    STALLED = Status.STALLED
    NONFINITE_START = Status.NONFINITE_START
    UNBOUNDED = Status.UNBOUNDED
    SETTLED = Status.SETTLED
    # Those that ask for one point.
    START = 16
    REPEAT = enum.auto()
    CLOSE_UP = enum.auto()
    ESTIMATE_NOISE = enum.auto()
    LINE = enum.auto()
    RAY = enum.auto()
    CMA_DRAW = enum.auto()
    FIT_REPEAT = enum.auto()
    FIT_STEP = enum.auto()
    FIT_CHECK = enum.auto()
    # Those that ask for a probe along each column.
    AHEAD = enum.auto()
    BEHIND = enum.auto()
    PAIRS = enum.auto()
    FIT_SWEEP = enum.auto()
    SURFACE = enum.auto()  # The table has no part in this one: the response surface has taken over.
    # Those that need no value, and so are passed through at once.
    MOVE = enum.auto()
    SNAP = enum.auto()
    LEARN_ERROR = enum.auto()
    RESUME = enum.auto()
    CATCH_UP = enum.auto()
    COMPARE = enum.auto()
    REVIEW = enum.auto()
    EXAMINE = enum.auto()
    OPEN = enum.auto()
    ARRANGE = enum.auto()
    CORRECT = enum.auto()
    RESIZE = enum.auto()
    CALIBRATE = enum.auto()
    POLL = enum.auto()
    KICK = enum.auto()
    CMA_START = enum.auto()
    ASSESS = enum.auto()
    WHITEN = enum.auto()
    AIM = enum.auto()
    DECIDE = enum.auto()
    FOLLOW = enum.auto()
    VERIFY = enum.auto()
    FIT_AIM = enum.auto()
    FIT_END = enum.auto()
    HAND_OVER = enum.auto()


class Ray(NamedTuple):
    """A walk from the base by ``move``, which triples after each point that is lower, for ``moves_left`` at most.

    During a verification, one that ``ends_descent`` leads to the review.
    """

    move: Array
    moves_left: Array | int
    ends_descent: Array | bool


class Search(NamedTuple):
    """The state of a run: where it stands, and the state of each part.

    Attributes:
        event: The last `Event` of this half round.
        first_step: The count of steps at the first calibration, or `NEVER` if the descent began with measured scales.
        base: The point from which it probes and steps.
        model: The gradient and the factor.
        origin: The point at which the gradient was measured.
        memory: Whatever else the method keeps.
        is_calibrated: Whether the factor has the units of f.
        axis_lengths: Those of the last probes that were sized along the axes.
        retries: The starts in a row that had no value.
        is_aimed: Whether ``line`` is ready and not yet begun.
        wall: The lowest value that is known to mark a wall. Values from there up count as infinite.
        tolerance: That at the base, as of the last step that was aimed or the last noise estimate.
        hessian: None if the run confirms nothing, or the method makes no finite-difference Hessian of this many
            variables.
        cma: None if the run confirms nothing, or the factor is diagonal.
        fit: None without a loss.
        surface: The state of the response surface, if values may vary and it suits the problem.
    """

    phase: Array
    event: Array
    num_steps: Array
    first_step: Array
    base: Point
    model: Model
    origin: Array
    memory: Any
    scales: Scales
    is_calibrated: Array
    axis_lengths: Array
    retries: Array
    is_aimed: Array
    wall: Array
    probes: Probes
    line: Line
    ray: Ray
    progress: Progress
    errors: Errors
    tolerance: Tolerance
    noise_estimate: NoiseEstimate
    sizing: Sizing
    hessian: FiniteDifferenceHessian | None
    verification: Verification
    cma: CmaState | None
    fit: Fit | None
    surface: Any = None

    def is_in(self, phase: Phase) -> Array:
        return self.phase == int(phase)

    def turned(self, model: Model, last_step: Array) -> "Search":
        """Restate the model and the last step in other columns."""
        return self._replace(model=model, progress=self.progress._replace(last_step=last_step))

    def shows_curvature(self, gradient_change: Array) -> Array:
        """Return whether the gradient changed along the last step by more than errors in f explain."""
        return shows_curvature(self.progress.last_step, gradient_change, self.probes.radius, self.error)

    @property
    def is_probing(self) -> Array:
        return self.phase >= int(Phase.AHEAD)

    @property
    def status(self) -> Array:
        return xp.where(self.phase < int(Phase.START), self.phase, int(Status.RUNNING))

    @property
    def is_fitting(self) -> Array | bool:
        """Whether the Jacobian of residuals chooses the steps."""
        return self.fit is not None and self.fit.is_leading

    @property
    def is_confirming(self) -> Array:
        """Whether a descent has gone as far as an unconfirmed one would, or as far as noise lets it."""
        has_left_fit = self.fit is not None and ~self.fit.is_leading
        return (
            self.verification.is_open | self.sizing.is_for(Purpose.HESSIAN) | self.is_in(Phase.SURFACE) | has_left_fit
        )

    @property
    def is_in_doubt(self) -> Array:
        """Whether the last search has failed."""
        return self.progress.failures > 0

    @property
    def is_noisy(self) -> Array:
        return self.errors.is_noisy & ~self.errors.is_ripple

    @property
    def is_free(self) -> Array:
        return self.scales.is_free

    @property
    def is_random(self) -> Array:
        return self.errors.is_random

    @property
    def error(self) -> Array:
        """The error in a value near the base."""
        return self.errors.at(self.base.value)

    @property
    def mean(self) -> Mean:
        """The estimate of the mean of f at the estimate, where values vary."""
        single = Mean(self.estimate.value, self.errors.noise)
        return single if self.surface is None else select(self.surface.is_leading, self.surface.mean, single)

    @property
    def is_terraced(self) -> Array:
        """Whether f moves in coarse steps, as a count of errors does. A far point is then lower only by luck."""
        is_coarse = self.error > xp.maximum(coarsest_gap(xp.abs(self.base.value)), 1e-4 * xp.abs(self.scales.height))
        return is_coarse & ~self.is_random & ~self.errors.is_ripple & self.is_calibrated

    @property
    def precision(self) -> Precision:
        return Precision(self.error, row_extent(self.estimated_model[0].factor), self.scales.size)

    @property
    def secants(self) -> Secants | None:
        if self.fit is None:
            return None
        # In f = |r|^2, an error e of r along itself gives 2 sqrt(f) e. That of all m residuals is about sqrt(m) e.
        along = self.error / xp.sqrt(self.base.value + self.error + xp.finfo(self.error.dtype).tiny)
        error = xp.maximum(self.fit.rounding, self.fit.changes.shape[1] ** 0.5 * along / 2)
        return Secants(self.fit.moves, self.fit.changes, error)

    @property
    def row(self) -> tuple[Array, Array, Array, Array]:
        """What a trace shows: the last event, the value, the predicted reduction and the error."""
        return self.event, self.base.value, self.line.predicted_reduction, self.error

    @property
    def outlook(self) -> tuple[Array, Array]:
        """The value at the base, and the fall that the slope predicts at the next trial of a search."""
        return self.base.value, xp.where(self.is_in(Phase.LINE), self.line.length * self.line.predicted_reduction, 0)

    @property
    def seed(self) -> Array:
        """A number that differs from one step or kick to the next."""
        return 8 * self.num_steps + self.verification.misses + self.retries

    @property
    def _is_away(self) -> Array:
        """Whether the run has been kicked away from a point that is clearly lower."""
        return self.verification.is_open & ~(
            self.base.value < self.verification.incumbent.value + 3 * self.errors.noise
        )

    @property
    def estimate(self) -> Point:
        """The best guess at the minimiser."""
        return select(self._is_away, self.verification.incumbent, self.base)

    @property
    def estimated_model(self) -> tuple[Model, Array]:
        """The model that describes f near the estimate, and the point at which its gradient holds."""
        is_incumbents = self._is_away | (self.verification.is_open & self.verification.is_walled)
        return select(
            is_incumbents, (self.verification.model, self.verification.incumbent.x), (self.model, self.origin)
        )
