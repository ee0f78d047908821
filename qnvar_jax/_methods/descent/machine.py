"""The quasi-Newton descent as a table: what each phase does, and which phase follows on which of its facts.

One iteration is ARRANGE, AHEAD, CORRECT, AIM, LINE and MOVE. A fit runs Levenberg-Marquardt first, in the FIT phases.
Success is an edge to ``CONVERGED``, whose event names the evidence. A smooth fit gets there as any smooth f does: by a
noise estimate, EXAMINE and DECIDE. Outside this table, `constrained.machine` decides under constraints, and
`surface.steps` under random noise. The lookout for valleys, a search over a grid, or the host's last check of a count
may still withdraw a success.
"""

import functools

from qnvar_jax._core.trace import Event
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._methods.descent.state import Phase, Search
from qnvar_jax._methods.descent.steps import (
    descending,
    fitting,
    hessian_measurement,
    noise_estimation,
    rays,
    scaling,
    verifying,
)
from qnvar_jax._methods.table import Edge, Node, Table

TABLE = {
    # The search along a step.
    Phase.LINE: Node(descending.search_line, Edge("is_over", Phase.MOVE), Edge(None, Phase.LINE)),
    Phase.MOVE: Node(
        descending.move,
        Edge("is_unbounded", Phase.UNBOUNDED, Event.ESCAPED),
        Edge("wants_repeat", Phase.REPEAT, Event.STEP),
        Edge("wants_noise_estimate", Phase.ESTIMATE_NOISE, Event.STEP),
        Edge("nears_origin", Phase.SNAP, Event.STEP),
        Edge(None, Phase.ARRANGE, Event.STEP),
    ),
    Phase.SNAP: Node(rays.snap, Edge(None, Phase.RAY)),
    # The start of a descent, and the error in f.
    Phase.START: Node(
        scaling.start,
        Edge("has_no_value_anywhere", Phase.NONFINITE_START, Event.NO_VALUE),
        Edge("is_lost", Phase.START),
        Edge("is_fit_in_wall", Phase.HAND_OVER),
        Edge("is_kicked_into_wall", Phase.COMPARE),
        Edge("is_all_fixed", Phase.CONVERGED, Event.ALL_FIXED),
        Edge("is_refitting", Phase.FIT_AIM),
        Edge("is_fitting", Phase.FIT_REPEAT),
        Edge("is_calibrated", Phase.ARRANGE),
        Edge(None, Phase.REPEAT),
    ),
    Phase.REPEAT: Node(noise_estimation.repeat, Edge("is_calibrated", Phase.RESUME), Edge(None, Phase.OPEN)),
    Phase.CLOSE_UP: Node(noise_estimation.close_up, Edge("is_plain", Phase.RESUME), Edge(None, Phase.ESTIMATE_NOISE)),
    Phase.ESTIMATE_NOISE: Node(
        noise_estimation.estimate_noise, Edge("is_done", Phase.LEARN_ERROR), Edge(None, Phase.ESTIMATE_NOISE)
    ),
    Phase.LEARN_ERROR: Node(
        noise_estimation.learn_error, Edge("is_new_noise", Phase.REPEAT, Event.NOISE), Edge(None, Phase.RESUME)
    ),
    Phase.RESUME: Node(
        noise_estimation.resume,
        Edge("is_back_from_kick", Phase.COMPARE),
        Edge("is_behind", Phase.CATCH_UP),
        Edge("is_settled", Phase.EXAMINE, Event.SETTLED),
        Edge("is_aimed", Phase.LINE),
        Edge(None, Phase.ARRANGE),
    ),
    Phase.CATCH_UP: Node(noise_estimation.catch_up, Edge(None, Phase.ESTIMATE_NOISE, Event.LOWER_POINT)),
    # Levenberg-Marquardt, while the Jacobian of a fit predicts a reduction.
    Phase.FIT_REPEAT: Node(fitting.repeat, Edge(None, Phase.FIT_SWEEP)),
    Phase.FIT_SWEEP: Node(
        fitting.sweep, Edge("wants_hessian", Phase.FIT_END), Edge("is_idle", Phase.HAND_OVER), Edge(None, Phase.FIT_AIM)
    ),
    Phase.FIT_CHECK: Node(fitting.check, Edge("is_rougher", Phase.FIT_SWEEP, Event.NOISE), Edge(None, Phase.FIT_AIM)),
    Phase.FIT_STEP: Node(
        fitting.step,
        Edge("is_steep", Phase.OPEN, Event.STEP),
        Edge("goes_on", Phase.FIT_AIM, Event.STEP),
        Edge("has_moved", Phase.FIT_SWEEP, Event.STEP),
        Edge("wants_sweep", Phase.FIT_SWEEP),
        Edge("is_worn", Phase.HAND_OVER),
        Edge("wants_check", Phase.FIT_CHECK),
        Edge(None, Phase.FIT_AIM),
    ),
    Phase.FIT_AIM: Node(
        fitting.aim, Edge("wants_sweep", Phase.FIT_SWEEP), Edge("is_spent", Phase.FIT_END), Edge(None, Phase.FIT_STEP)
    ),
    Phase.FIT_END: Node(
        fitting.end,
        Edge("is_unsound", Phase.HAND_OVER),
        Edge("is_ready_for_hessian", Phase.ESTIMATE_NOISE),
        Edge("has_returned", Phase.CONVERGED, Event.RETURNED),
        Edge(None, Phase.START, Event.KICK),
    ),
    Phase.HAND_OVER: Node(fitting.hand_over, Edge(None, Phase.REPEAT, Event.HANDED_OVER)),
    # Searches without a model, and the end of a kicked descent.
    Phase.RAY: Node(
        rays.follow_ray,
        Edge("is_falling", Phase.RAY),
        Edge("is_verifying", Phase.REVIEW),
        Edge("is_calibrated", Phase.ARRANGE),
        Edge(None, Phase.OPEN),
    ),
    Phase.CMA_DRAW: Node(
        verifying.take_draw, Edge("is_over", Phase.COMPARE), Edge("is_clear", Phase.OPEN), Edge(None, Phase.CMA_DRAW)
    ),
    Phase.COMPARE: Node(
        verifying.compare,
        Edge("has_two_ends", Phase.RAY),
        Edge(None, Phase.REVIEW),
    ),
    Phase.REVIEW: Node(
        verifying.review,
        Edge("is_refuted_in_noise", Phase.REPEAT, Event.LOWER_POINT),
        Edge("is_refuted", Phase.ESTIMATE_NOISE, Event.LOWER_POINT),
        Edge("is_supported", Phase.CONVERGED, Event.RETURNED),
        Edge("is_exhausted", Phase.STALLED, Event.UNCONFIRMED),
        Edge(None, Phase.VERIFY, Event.NO_RETURN),
    ),
    # Ways into a sweep.
    Phase.EXAMINE: Node(hessian_measurement.examine, Edge("can_measure", Phase.ARRANGE), Edge(None, Phase.VERIFY)),
    Phase.OPEN: Node(scaling.open_calibration, Edge(None, Phase.AHEAD)),
    # The sweep.
    Phase.AHEAD: Node(descending.probe_ahead, Edge("needs_both_sides", Phase.BEHIND), Edge(None, Phase.CORRECT)),
    Phase.BEHIND: Node(descending.probe_behind, Edge("is_sizing", Phase.RESIZE), Edge(None, Phase.CORRECT)),
    # Sizing the columns: to calibrate, to kick or to measure the Hessian.
    Phase.RESIZE: Node(
        scaling.resize, Edge("is_open", Phase.AHEAD), Edge("is_for_hessian", Phase.ASSESS), Edge(None, Phase.CALIBRATE)
    ),
    Phase.CALIBRATE: Node(
        scaling.calibrate,
        Edge("is_for_kick", Phase.POLL),
        Edge("is_steep", Phase.FOLLOW, Event.LEAP),
        Edge("is_fitting", Phase.FIT_SWEEP, Event.CALIBRATED),
        Edge(None, Phase.AIM, Event.CALIBRATED),
    ),
    Phase.POLL: Node(
        verifying.poll,
        Edge("has_lower_probe", Phase.FOLLOW),
        Edge("is_zero", Phase.CONVERGED, Event.ZERO),
        Edge("is_walled", Phase.CMA_START),
        Edge(None, Phase.KICK),
    ),
    Phase.KICK: Node(verifying.kick, Edge(None, Phase.START, Event.KICK)),
    Phase.CMA_START: Node(verifying.start_cma, Edge(None, Phase.CMA_DRAW, Event.WALL)),
    # The finite-difference Hessian.
    Phase.ASSESS: Node(
        hessian_measurement.assess,
        Edge("is_ready", Phase.AIM),
        Edge("is_rough", Phase.VERIFY, Event.NO_PARABOLA),
        Edge("has_pairs", Phase.PAIRS, Event.SURVEY),
        Edge(None, Phase.WHITEN, Event.SURVEY),
    ),
    Phase.PAIRS: Node(hessian_measurement.measure_pairs, Edge("has_pairs", Phase.PAIRS), Edge(None, Phase.WHITEN)),
    Phase.WHITEN: Node(hessian_measurement.whiten, Edge(None, Phase.AHEAD)),
    # The next step, and what a measured model says of it.
    Phase.CORRECT: Node(descending.correct, Edge(None, Phase.AIM)),
    Phase.AIM: Node(
        descending.aim,
        Edge("has_measured_hessian", Phase.DECIDE),
        Edge("wants_repeat", Phase.REPEAT),
        Edge("is_first", Phase.CLOSE_UP),
        Edge("wants_noise_estimate", Phase.ESTIMATE_NOISE),
        Edge(None, Phase.LINE),
    ),
    Phase.DECIDE: Node(
        hessian_measurement.decide,
        Edge("is_isolated_minimum", Phase.CONVERGED, Event.PARABOLA),
        Edge("is_minimum", Phase.VERIFY),
        Edge("has_lower_probe", Phase.FOLLOW, Event.LOWER_POINT),
        Edge(None, Phase.LINE, Event.REPAIRED),
    ),
    Phase.FOLLOW: Node(rays.follow_best, Edge(None, Phase.RAY)),
    # More ways into a sweep.
    Phase.VERIFY: Node(verifying.begin_verification, Edge(None, Phase.AHEAD)),
    Phase.ARRANGE: Node(descending.arrange, Edge(None, Phase.AHEAD)),
}

TRIAL_PHASES = {phase for phase in TABLE if phase < Phase.AHEAD}
PROBE_PHASES = {phase for phase in TABLE if Phase.AHEAD <= phase < Phase.MOVE}
_EVERY_ITERATION = {Phase.LINE, Phase.MOVE, Phase.ARRANGE, Phase.AHEAD, Phase.CORRECT, Phase.AIM}
_MEASURING_HESSIAN = {Phase.ASSESS, Phase.PAIRS, Phase.WHITEN, Phase.DECIDE}
_FITTING = {phase for phase in Phase if phase.name.startswith("FIT_")} | {Phase.HAND_OVER}
_CMA = {Phase.CMA_START, Phase.CMA_DRAW}
_KICKING = {Phase.EXAMINE, Phase.VERIFY, Phase.POLL, Phase.KICK, Phase.COMPARE, Phase.REVIEW}
_CONFIRMING = _MEASURING_HESSIAN | _CMA | _KICKING | {Phase.FIT_END, Phase.HAND_OVER}
_ESTIMATING_NOISE = {
    Phase.REPEAT,
    Phase.CLOSE_UP,
    Phase.ESTIMATE_NOISE,
    Phase.LEARN_ERROR,
    Phase.RESUME,
    Phase.CATCH_UP,
}
_SCALAR_DESCENT = _ESTIMATING_NOISE | {Phase.LINE, Phase.MOVE, Phase.SNAP, Phase.ARRANGE, Phase.CORRECT, Phase.AIM}
_WAYS_TO_CONFIRM = (Phase.EXAMINE, Phase.FIT_END, Phase.HAND_OVER)


def table_for(search: Search, settings: Settings) -> Table:
    """Return the part of the table that a run can use."""
    return _table(search.hessian is not None, search.cma is not None, search.fit is not None, settings.confirms)


@functools.cache
def _table(measures_hessian: bool, has_cma: bool, fits: bool, confirms: bool) -> Table:
    parts = (_MEASURING_HESSIAN, measures_hessian), (_CMA, has_cma), (_FITTING, fits), (_CONFIRMING, confirms)
    unused = {
        phase for part, is_used in (*parts, (_SCALAR_DESCENT, confirms or not fits)) if not is_used for phase in part
    }
    instead = {} if confirms else dict.fromkeys(_WAYS_TO_CONFIRM if fits else _WAYS_TO_CONFIRM[:1], Phase.SETTLED)
    return Table(TABLE, Phase.MOVE, _EVERY_ITERATION).without(unused, instead)
