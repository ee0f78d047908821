"""SQP as a table: what each phase does, and which phase follows on which of its facts."""

from qnvar_jax._core.trace import Event
from qnvar_jax._methods.constrained import (
    aiming,
    correcting,
    noise_estimation,
    polling,
    probing,
    searching,
    starting,
    verifying,
    walking,
)
from qnvar_jax._methods.constrained.state import Phase
from qnvar_jax._methods.table import Edge, Node, Table

NODES = {
    Phase.START: Node(
        starting.start,
        Edge("has_no_value_anywhere", Phase.NONFINITE_START, Event.NO_VALUE),
        Edge("is_walled_in", Phase.STALLED, Event.UNCONFIRMED),
        Edge("is_lost", Phase.RETRY),
        Edge("is_leaping", Phase.OPEN),
        Edge("is_first", Phase.ESTIMATE_NOISE),
        Edge("must_switch", Phase.SWITCH),
        Edge(None, Phase.ARRANGE),
    ),
    Phase.RETRY: Node(starting.retry, Edge(None, Phase.START, Event.KICK)),
    # The search along a step, and its corrections.
    Phase.LINE: Node(
        searching.search_line,
        Edge("wants_correction", Phase.REAIM),
        Edge("is_over", Phase.MOVE),
        Edge(None, Phase.LINE),
    ),
    Phase.CORRECTED_TRIAL: Node(
        searching.take_correction, Edge("goes_on", Phase.REAIM), Edge("is_over", Phase.MOVE), Edge(None, Phase.LINE)
    ),
    Phase.REAIM: Node(
        searching.reaim, Edge("is_sound", Phase.CORRECTED_TRIAL), Edge("is_over", Phase.MOVE), Edge(None, Phase.LINE)
    ),
    Phase.MOVE: Node(
        searching.move,
        Edge("is_unbounded", Phase.UNBOUNDED, Event.ESCAPED),
        Edge("is_restored", Phase.SWITCH, Event.STEP),
        Edge("is_misjudged", Phase.OPEN, Event.STEP),
        Edge("wants_noise_estimate", Phase.ESTIMATE_NOISE, Event.STEP),
        Edge("is_settled", Phase.COMPARE, Event.SETTLED),
        Edge(None, Phase.ARRANGE, Event.STEP),
    ),
    Phase.ESTIMATE_NOISE: Node(
        noise_estimation.estimate_noise,
        Edge("goes_on", Phase.ESTIMATE_NOISE),
        Edge("is_rougher", Phase.ARRANGE, Event.NOISE),
        Edge("is_settled", Phase.COMPARE, Event.SETTLED),
        Edge(None, Phase.ARRANGE),
    ),
    # The sweep, and the next step.
    Phase.AHEAD: Node(probing.probe_ahead, Edge("needs_both_sides", Phase.BEHIND), Edge(None, Phase.CORRECT)),
    Phase.BEHIND: Node(probing.probe_behind, Edge(None, Phase.CORRECT)),
    Phase.CORRECT: Node(correcting.correct, Edge(None, Phase.AIM)),
    Phase.AIM: Node(
        aiming.aim, Edge("is_settled", Phase.ESTIMATE_NOISE), Edge("is_spent", Phase.BEHIND), Edge(None, Phase.LINE)
    ),
    # Searches without a model, and the end of a descent.
    Phase.CMA_DRAW: Node(
        walking.take_draw, Edge("is_over", Phase.COMPARE), Edge("is_clear", Phase.START), Edge(None, Phase.CMA_DRAW)
    ),
    Phase.RAY: Node(
        walking.follow_ray,
        Edge("is_falling", Phase.RAY),
        Edge("has_gained", Phase.START, Event.LOWER_POINT),
        Edge(None, Phase.REVIEW),
    ),
    Phase.COMPARE: Node(walking.compare, Edge("has_two_ends", Phase.RAY), Edge(None, Phase.REVIEW)),
    Phase.REVIEW: Node(
        verifying.review,
        Edge("must_restore", Phase.SWITCH),
        Edge("may_widen", Phase.ARRANGE),
        Edge("is_hopeless", Phase.STALLED, Event.UNCONFIRMED),
        Edge("is_beaten", Phase.ARRANGE, Event.LOWER_POINT),
        Edge("is_lower", Phase.VERIFY),
        Edge("is_infeasible", Phase.INFEASIBLE, Event.NO_WAY_IN),
        Edge("is_supported", Phase.CONVERGED, Event.RETURNED),
        Edge("is_exhausted", Phase.STALLED, Event.UNCONFIRMED),
        Edge(None, Phase.VERIFY, Event.NO_RETURN),
    ),
    # Sizing the axes: to calibrate, or to kick.
    Phase.OPEN: Node(polling.open_calibration, Edge(None, Phase.POLL_AHEAD)),
    Phase.VERIFY: Node(verifying.begin_verification, Edge(None, Phase.POLL_AHEAD)),
    Phase.POLL_AHEAD: Node(polling.poll_ahead, Edge(None, Phase.POLL_BEHIND)),
    Phase.POLL_BEHIND: Node(
        polling.poll_behind,
        Edge("is_open", Phase.POLL_AHEAD),
        Edge("is_for_kick", Phase.WEIGH),
        Edge(None, Phase.CALIBRATE),
    ),
    Phase.CALIBRATE: Node(
        polling.calibrate, Edge("is_steep", Phase.RAY, Event.LEAP), Edge(None, Phase.START, Event.CALIBRATED)
    ),
    Phase.WEIGH: Node(
        verifying.weigh,
        Edge("is_zero", Phase.CONVERGED, Event.ZERO),
        Edge("is_walled", Phase.CMA_START),
        Edge(None, Phase.KICK),
    ),
    Phase.CMA_START: Node(walking.start_cma, Edge(None, Phase.CMA_DRAW, Event.WALL)),
    Phase.KICK: Node(verifying.kick, Edge(None, Phase.START, Event.KICK)),
    Phase.SWITCH: Node(
        starting.switch, Edge("is_restoring", Phase.ARRANGE, Event.RESTORING), Edge(None, Phase.ARRANGE, Event.FEASIBLE)
    ),
    Phase.ARRANGE: Node(
        probing.arrange,
        Edge("is_worn", Phase.START),
        Edge("is_only_point", Phase.CONVERGED, Event.ALL_FIXED),
        Edge("is_held_outside", Phase.INFEASIBLE, Event.NO_WAY_IN),
        Edge("is_held", Phase.NONFINITE_START, Event.NO_VALUE),
        Edge(None, Phase.AHEAD),
    ),
}

TABLE = Table(NODES, Phase.REAIM, common=())
# Without evidence, the end of a descent is only held against the constraints and the best point.
_SETTLE = Node(
    verifying.settle,
    Edge("must_restore", Phase.SWITCH),
    Edge("may_widen", Phase.ARRANGE),
    Edge("is_hopeless", Phase.STALLED, Event.UNCONFIRMED),
    Edge("is_beaten", Phase.ARRANGE, Event.LOWER_POINT),
    Edge(None, Phase.SETTLED, Event.SETTLED),
)
UNCONFIRMED = TABLE._replace(nodes=NODES | {Phase.REVIEW: _SETTLE}).without(
    {Phase.COMPARE, Phase.VERIFY, Phase.WEIGH, Phase.CMA_START, Phase.CMA_DRAW, Phase.KICK},
    {Phase.COMPARE: Phase.REVIEW},
)
TRIAL_PHASES = {phase for phase in NODES if phase < Phase.AHEAD}
PROBE_PHASES = {phase for phase in NODES if Phase.AHEAD <= phase < Phase.REAIM}
