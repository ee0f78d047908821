"""The whole algorithm under constraints: what each phase does, and which phase follows on which of its facts."""

from qnvar_jax._core.trace import Event
from qnvar_jax._methods.constrained import aiming, auditing, correcting, gauging, probing, searching
from qnvar_jax._methods.constrained.state import Phase
from qnvar_jax._methods.table import Edge, Node, Table

NODES = {
    Phase.START: Node(
        auditing.start,
        Edge("has_no_value_anywhere", Phase.NONFINITE_START, Event.NO_VALUE),
        Edge("is_walled_in", Phase.STALLED, Event.UNCONFIRMED),
        Edge("is_lost", Phase.KICK),
        Edge("is_first", Phase.GAUGE),
        Edge("must_switch", Phase.SWITCH),
        Edge(None, Phase.ARRANGE),
    ),
    # The search along a step, and its corrections.
    Phase.LINE: Node(
        searching.search_line, Edge("wants_bend", Phase.REAIM), Edge("is_over", Phase.MOVE), Edge(None, Phase.LINE)
    ),
    Phase.BEND: Node(searching.bend, Edge("goes_on", Phase.REAIM), Edge("is_over", Phase.MOVE), Edge(None, Phase.LINE)),
    Phase.REAIM: Node(
        searching.reaim, Edge("is_sound", Phase.BEND), Edge("is_over", Phase.MOVE), Edge(None, Phase.LINE)
    ),
    Phase.MOVE: Node(
        searching.move,
        Edge("is_unbounded", Phase.UNBOUNDED, Event.ESCAPED),
        Edge("is_restored", Phase.SWITCH, Event.STEP),
        Edge("wants_gauge", Phase.GAUGE, Event.STEP),
        Edge("is_settled", Phase.REVIEW, Event.SETTLED),
        Edge(None, Phase.ARRANGE, Event.STEP),
    ),
    Phase.GAUGE: Node(
        gauging.gauge,
        Edge("goes_on", Phase.GAUGE),
        Edge("is_rougher", Phase.ARRANGE, Event.NOISE),
        Edge("is_settled", Phase.REVIEW, Event.SETTLED),
        Edge(None, Phase.ARRANGE),
    ),
    # The sweep, and the next step.
    Phase.AHEAD: Node(probing.probe_ahead, Edge("needs_both_sides", Phase.BEHIND), Edge(None, Phase.CORRECT)),
    Phase.BEHIND: Node(probing.probe_behind, Edge(None, Phase.CORRECT)),
    Phase.CORRECT: Node(correcting.correct, Edge(None, Phase.AIM)),
    Phase.AIM: Node(
        aiming.aim, Edge("is_settled", Phase.GAUGE), Edge("is_spent", Phase.BEHIND), Edge(None, Phase.LINE)
    ),
    # The end of a descent.
    Phase.REVIEW: Node(
        auditing.review,
        Edge("must_restore", Phase.SWITCH),
        Edge("is_hopeless", Phase.STALLED, Event.UNCONFIRMED),
        Edge("is_beaten", Phase.ARRANGE, Event.LOWER_POINT),
        Edge("is_lower", Phase.SIZE),
        Edge("is_infeasible", Phase.INFEASIBLE, Event.NO_WAY_IN),
        Edge("is_supported", Phase.CONVERGED, Event.RETURNED),
        Edge("is_exhausted", Phase.STALLED, Event.UNCONFIRMED),
        Edge(None, Phase.KICK, Event.NO_RETURN),
    ),
    Phase.POLL: Node(auditing.poll, Edge("is_open", Phase.SIZE), Edge(None, Phase.KICK)),
    Phase.SIZE: Node(auditing.size_kick, Edge("is_open", Phase.POLL), Edge(None, Phase.KICK)),
    Phase.KICK: Node(auditing.kick, Edge(None, Phase.START, Event.KICK)),
    Phase.SWITCH: Node(
        auditing.switch, Edge("is_restoring", Phase.ARRANGE, Event.RESTORING), Edge(None, Phase.ARRANGE, Event.FEASIBLE)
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
TRIAL_PHASES = {phase for phase in NODES if phase < Phase.AHEAD}
PROBE_PHASES = {phase for phase in NODES if Phase.AHEAD <= phase < Phase.REAIM}
