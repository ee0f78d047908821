"""The whole algorithm: what each phase does, and which phase follows on which of its facts."""

import functools

from qnvar_jax._core.trace import Event
from qnvar_jax._inputs.settings import Settings
from qnvar_jax._methods.descent.state import Phase, Search
from qnvar_jax._methods.descent.steps import auditing, descending, fitting, gauging, rays, scaling, surveying
from qnvar_jax._methods.table import Edge, Node, Table

TABLE = {
    # The search along a step.
    Phase.LINE: Node(descending.search_line, Edge("is_over", Phase.MOVE), Edge(None, Phase.LINE)),
    Phase.MOVE: Node(
        descending.move,
        Edge("is_unbounded", Phase.UNBOUNDED, Event.ESCAPED),
        Edge("wants_repeat", Phase.REPEAT, Event.STEP),
        Edge("wants_gauge", Phase.GAUGE, Event.STEP),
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
    Phase.REPEAT: Node(gauging.repeat, Edge("is_calibrated", Phase.RESUME), Edge(None, Phase.OPEN)),
    Phase.CLOSE_UP: Node(gauging.close_up, Edge("is_plain", Phase.RESUME), Edge(None, Phase.GAUGE)),
    Phase.GAUGE: Node(gauging.gauge, Edge("is_done", Phase.LEARN_ERROR), Edge(None, Phase.GAUGE)),
    Phase.LEARN_ERROR: Node(
        gauging.learn_error, Edge("is_new_noise", Phase.REPEAT, Event.NOISE), Edge(None, Phase.RESUME)
    ),
    Phase.RESUME: Node(
        gauging.resume,
        Edge("is_back_from_kick", Phase.COMPARE),
        Edge("is_behind", Phase.CATCH_UP),
        Edge("is_settled", Phase.EXAMINE, Event.SETTLED),
        Edge("is_aimed", Phase.LINE),
        Edge(None, Phase.ARRANGE),
    ),
    Phase.CATCH_UP: Node(gauging.catch_up, Edge(None, Phase.GAUGE, Event.LOWER_POINT)),
    # A fit, while the slopes of its residuals lead.
    Phase.FIT_REPEAT: Node(fitting.repeat, Edge(None, Phase.FIT_SWEEP)),
    Phase.FIT_SWEEP: Node(fitting.sweep, Edge("is_idle", Phase.HAND_OVER), Edge(None, Phase.FIT_AIM)),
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
        Edge("is_seen", Phase.GAUGE),
        Edge("has_returned", Phase.CONVERGED, Event.RETURNED),
        Edge(None, Phase.START, Event.KICK),
    ),
    Phase.HAND_OVER: Node(fitting.hand_over, Edge(None, Phase.REPEAT, Event.HANDED_OVER)),
    # Searches without a model, and the end of a kicked descent.
    Phase.RAY: Node(
        rays.follow_ray,
        Edge("is_falling", Phase.RAY),
        Edge("is_audited", Phase.REVIEW),
        Edge("is_calibrated", Phase.ARRANGE),
        Edge(None, Phase.OPEN),
    ),
    Phase.RANK: Node(
        auditing.rank, Edge("is_over", Phase.COMPARE), Edge("is_clear", Phase.OPEN), Edge(None, Phase.RANK)
    ),
    Phase.COMPARE: Node(
        auditing.compare,
        Edge("has_two_ends", Phase.RAY),
        Edge(None, Phase.REVIEW),
    ),
    Phase.REVIEW: Node(
        auditing.review,
        Edge("is_refuted_in_noise", Phase.REPEAT, Event.LOWER_POINT),
        Edge("is_refuted", Phase.GAUGE, Event.LOWER_POINT),
        Edge("is_supported", Phase.CONVERGED, Event.RETURNED),
        Edge("is_exhausted", Phase.STALLED, Event.UNCONFIRMED),
        Edge(None, Phase.AUDIT, Event.NO_RETURN),
    ),
    # Ways into a sweep.
    Phase.EXAMINE: Node(surveying.examine, Edge("can_survey", Phase.ARRANGE), Edge(None, Phase.AUDIT)),
    Phase.OPEN: Node(scaling.open_calibration, Edge(None, Phase.AHEAD)),
    # The sweep.
    Phase.AHEAD: Node(descending.probe_ahead, Edge("needs_both_sides", Phase.BEHIND), Edge(None, Phase.CORRECT)),
    Phase.BEHIND: Node(descending.probe_behind, Edge("is_sizing", Phase.RESIZE), Edge(None, Phase.CORRECT)),
    # Sizing the columns: to calibrate, to kick or to survey.
    Phase.RESIZE: Node(
        scaling.resize, Edge("is_open", Phase.AHEAD), Edge("is_survey", Phase.ASSESS), Edge(None, Phase.CALIBRATE)
    ),
    Phase.CALIBRATE: Node(
        scaling.calibrate,
        Edge("is_for_kick", Phase.POLL),
        Edge("is_steep", Phase.FOLLOW, Event.LEAP),
        Edge("is_fitting", Phase.FIT_SWEEP, Event.CALIBRATED),
        Edge(None, Phase.AIM, Event.CALIBRATED),
    ),
    Phase.POLL: Node(
        auditing.poll,
        Edge("has_lower_probe", Phase.FOLLOW),
        Edge("is_zero", Phase.CONVERGED, Event.ZERO),
        Edge("is_walled", Phase.SCATTER),
        Edge(None, Phase.KICK),
    ),
    Phase.KICK: Node(auditing.kick, Edge(None, Phase.START, Event.KICK)),
    Phase.SCATTER: Node(auditing.scatter_from_wall, Edge(None, Phase.RANK, Event.WALL)),
    # The survey.
    Phase.ASSESS: Node(
        surveying.assess,
        Edge("is_ready", Phase.AIM),
        Edge("is_rough", Phase.AUDIT, Event.NO_PARABOLA),
        Edge("has_pairs", Phase.PAIRS, Event.SURVEY),
        Edge(None, Phase.WHITEN, Event.SURVEY),
    ),
    Phase.PAIRS: Node(surveying.measure_pairs, Edge("has_pairs", Phase.PAIRS), Edge(None, Phase.WHITEN)),
    Phase.WHITEN: Node(surveying.whiten, Edge(None, Phase.AHEAD)),
    # The next step, and what a measured model says of it.
    Phase.CORRECT: Node(descending.correct, Edge(None, Phase.AIM)),
    Phase.AIM: Node(
        descending.aim,
        Edge("is_surveyed", Phase.DECIDE),
        Edge("wants_repeat", Phase.REPEAT),
        Edge("is_first", Phase.CLOSE_UP),
        Edge("wants_gauge", Phase.GAUGE),
        Edge(None, Phase.LINE),
    ),
    Phase.DECIDE: Node(
        surveying.decide,
        Edge("is_isolated_minimum", Phase.CONVERGED, Event.PARABOLA),
        Edge("is_minimum", Phase.AUDIT),
        Edge("has_lower_probe", Phase.FOLLOW, Event.LOWER_POINT),
        Edge(None, Phase.LINE, Event.REPAIRED),
    ),
    Phase.FOLLOW: Node(rays.follow_best, Edge(None, Phase.RAY)),
    # More ways into a sweep.
    Phase.AUDIT: Node(auditing.audit, Edge(None, Phase.AHEAD)),
    Phase.ARRANGE: Node(descending.arrange, Edge(None, Phase.AHEAD)),
}

TRIAL_PHASES = {phase for phase in TABLE if phase < Phase.AHEAD}
PROBE_PHASES = {phase for phase in TABLE if Phase.AHEAD <= phase < Phase.MOVE}
_EVERY_ITERATION = {Phase.LINE, Phase.MOVE, Phase.ARRANGE, Phase.AHEAD, Phase.CORRECT, Phase.AIM}
_SURVEYING = {Phase.ASSESS, Phase.PAIRS, Phase.WHITEN, Phase.DECIDE}
_FITTING = {phase for phase in Phase if phase.name.startswith("FIT_")} | {Phase.HAND_OVER}
_RANKING = {Phase.SCATTER, Phase.RANK}
_KICKING = {Phase.EXAMINE, Phase.AUDIT, Phase.POLL, Phase.KICK, Phase.COMPARE, Phase.REVIEW}
_CONFIRMING = _SURVEYING | _RANKING | _KICKING | {Phase.FIT_END, Phase.HAND_OVER}
_GAUGING = {Phase.REPEAT, Phase.CLOSE_UP, Phase.GAUGE, Phase.LEARN_ERROR, Phase.RESUME, Phase.CATCH_UP}
_SCALAR_DESCENT = _GAUGING | {Phase.LINE, Phase.MOVE, Phase.SNAP, Phase.ARRANGE, Phase.CORRECT, Phase.AIM}
_WAYS_TO_CONFIRM = (Phase.EXAMINE, Phase.FIT_END, Phase.HAND_OVER)


def table_for(search: Search, settings: Settings) -> Table:
    """Return the part of the table that a run can use."""
    return _table(search.survey is not None, search.ranking is not None, search.fit is not None, settings.confirms)


@functools.cache
def _table(surveys: bool, ranks: bool, fits: bool, confirms: bool) -> Table:
    parts = (_SURVEYING, surveys), (_RANKING, ranks), (_FITTING, fits), (_CONFIRMING, confirms)
    unused = {
        phase for part, is_used in (*parts, (_SCALAR_DESCENT, confirms or not fits)) if not is_used for phase in part
    }
    instead = {} if confirms else dict.fromkeys(_WAYS_TO_CONFIRM if fits else _WAYS_TO_CONFIRM[:1], Phase.SETTLED)
    return Table(TABLE, Phase.MOVE, _EVERY_ITERATION).without(unused, instead)
