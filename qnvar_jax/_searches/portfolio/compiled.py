"""The portfolio as one compiled loop. Its descents and the run that confirms share one copy of the solver."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core import kernel, rounds
from qnvar_jax._core.descents import Descents
from qnvar_jax._core.evaluation import evaluate, evaluate_alone
from qnvar_jax._core.halves import first_state
from qnvar_jax._core.method import Point, Request
from qnvar_jax._core.points import objective_of
from qnvar_jax._core.report import blank_outcome, report, summarize
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import Outcome, State, Summary
from qnvar_jax._inputs.objective import Objective
from qnvar_jax._inputs.settings import UNLIMITED
from qnvar_jax._loops.single import fits_one_kernel, serve_alone
from qnvar_jax._math.arrays import select, varying_like
from qnvar_jax._math.branching import is_in_kernel, running_count
from qnvar_jax._searches.cutting import Pace
from qnvar_jax._searches.portfolio.ledger import KEPT, Arm, Finish, Ledger, local_solver, origin_of, reserve, to_box
from qnvar_jax._searches.portfolio.proposals import POLISH_SIZE, RESTART_SIZE, Start

NO_ARM = -1  # The first and the last descent begin at a known point, so no arm proposes one.


class _Turn(NamedTuple):
    """What passes from one turn to the next: also the lowest point that no descent has seen, and the last descent."""

    ledger: Ledger
    lowest: Point
    summary: Summary
    is_done: Array


def search_box(
    solver: Solver, objective: Objective, x0: Array, key: Array | None, seed: Array, has_budget: bool
) -> Outcome:
    """Search from a flat start, in the form that suits the platform."""

    def search(solver: Solver, objective: Objective, x0: Array, key: Array | None, seed: Array) -> Outcome:
        run: Callable[..., Any] = functools.partial(_search, has_budget)
        has_two_arms = solver.num_outputs > 0  # The others sort and factorise, which no kernel can.
        if has_two_arms and KEPT * x0.size <= kernel.MAX_ELEMENTS and fits_one_kernel(solver, objective, key):
            run, solver = kernel.as_one_kernel(run), dataclasses.replace(solver, chunk_size=1)
        summary, descents = run(solver, objective, x0, key, seed)
        return _with_descents(report(solver, summary), descents)

    def like(solver: Solver, _: Any, x0: Array, __: Any, seed: Array) -> Outcome:
        return _with_descents(blank_outcome(solver, x0), Ledger.begin(seed, x0, solver.settings).descents)

    return rounds.by_platform(solver, search, like, objective)(solver, objective, x0, key, seed)


def _with_descents(outcome: Outcome, descents: Descents) -> Outcome:
    return outcome._replace(result=dataclasses.replace(outcome.result, descents=descents))


def _search(
    has_budget: bool, solver: Solver, objective: Objective, x0: Array, key: Any, seed: Array
) -> tuple[Summary, Descents]:
    settings = solver.settings
    allowed = settings.max_evals - reserve(settings.max_evals, x0.size)

    def take_turn(turn: _Turn) -> _Turn:
        ledger, is_first = turn.ledger.turned(), turn.ledger.descents.num_descents == 0
        is_last = (ledger.used >= allowed) | (ledger.descents.num_descents >= settings.max_steps)
        is_last |= (ledger.best.value == -jnp.inf) | (not has_budget and ledger.has_had_enough)
        arm, own_key = ledger.next_arm, None if key is None else jax.random.fold_in(key, ledger.seed)
        values_at = functools.partial(_values, solver, objective, own_key, allowed)
        ledger, lowest, start = _propose(
            ledger, turn.lowest, jnp.where(is_first | is_last, NO_ARM, arm), solver, values_at
        )
        is_lower = (lowest.value < ledger.best.value) & (key is None)
        best = ledger.best._replace(x=jnp.where(is_lower, lowest.x, ledger.best.x))
        is_from_best = is_first | is_last | (is_lower & (arm == int(Arm.EVOLUTION)))
        x = jnp.where(is_from_best, best.x, to_box(start.point, settings))
        size = jnp.where(is_first, RESTART_SIZE, jnp.where(is_last, POLISH_SIZE, start.size))
        origin = origin_of(best._replace(x=x, first_value=jnp.where(is_last, best.first_value, jnp.nan)))
        left = jnp.where(is_last, settings.max_evals, allowed) - ledger.used
        local = local_solver(solver, x, size, origin)
        local = dataclasses.replace(
            local, settings=local.settings._replace(max_evals=left, max_steps=jnp.int32(UNLIMITED))
        )
        is_due = is_last | ((is_first | start.is_due) & (left > 0))

        def goes_on(carry: tuple[State, Pace]) -> Array:
            return carry[0].is_running & is_due & (is_last | ~ledger.is_over(*carry, arm, settings))

        def advance(carry: tuple[State, Pace]) -> tuple[State, Pace]:
            state, pace = carry
            state = (
                serve_alone(local, objective, state)
                if is_in_kernel()
                else rounds.advance(local, state, objective, own_key)
            )
            return state, pace.after(state)

        state, _ = jax.lax.while_loop(goes_on, advance, (first_state(local, x), Pace.begin(x)))
        ledger = ledger.with_cost(arm, state.num_evals)
        ledger = select(is_due & ~is_last, ledger.with_end(arm, Finish.of(state), settings), ledger)
        return _Turn(ledger=ledger, lowest=lowest, summary=summarize(local, state), is_done=is_last)

    blank = jax.eval_shape(lambda: summarize(solver, first_state(solver, x0)))
    summary = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), blank)
    first = _Turn(
        ledger=Ledger.begin(seed, x0, settings),
        lowest=Point(x0, jnp.full_like(x0[0], jnp.inf)),
        summary=summary,
        is_done=jnp.bool_(False),
    )
    ledger, _, summary, _ = jax.lax.while_loop(lambda turn: ~turn.is_done, take_turn, varying_like(first, x0))
    return summary._replace(num_evals=ledger.used, num_steps=ledger.descents.num_descents), ledger.descents


def _values(
    solver: Solver, objective: Objective, key: Any, allowed: Array, request: Request, used: Array
) -> tuple[Point, Array]:
    """Evaluate what the budget allows of some points of the unit cube. Return them in the box, and their number."""
    wanted = request.wanted & (running_count(request.wanted) <= allowed - used)
    request = Request(to_box(request.points, solver.settings), wanted)
    if is_in_kernel():
        outputs = evaluate_alone(objective, request, goes_singly=True)
    else:
        outputs = evaluate(objective, request, key, used, solver.chunk_size)
    values = objective_of(outputs, solver.settings)
    return Point(request.points, jnp.where(wanted & ~jnp.isnan(values), values, jnp.inf)), jnp.sum(
        wanted, dtype=jnp.int32
    )


def _propose(
    ledger: Ledger, lowest: Point, arm: Array, solver: Solver, values_at: Callable[..., Any]
) -> tuple[Ledger, Point, Start]:
    """Let the arm whose turn it is find its start. The loops of the others make no trip."""
    settings, start = solver.settings, ledger.hop(solver.settings)
    proposals: dict[Arm, Any] = {Arm.RESTART: ledger.sample(settings)}
    if ledger.evolution is not None:
        proposals |= {Arm.AXES: ledger.axes(settings), Arm.EVOLUTION: ledger.evolution.resumed()}
    cost = jnp.zeros_like(ledger.used)

    def serve(carry: tuple[Any, Point, Array]) -> tuple[Any, Point, Array]:
        proposal, lowest, cost = carry
        request = proposal.ask()
        rows, count = values_at(request, ledger.used + cost)
        row = jax.tree.map(lambda each: each[jnp.argmin(rows.value)], rows)
        return proposal.tell(request.points, rows.value), select(row.value < lowest.value, row, lowest), cost + count

    for own, proposal in proposals.items():
        is_own = arm == int(own)
        if settings.constraints is None:
            goes_on = functools.partial(lambda is_own, carry: is_own & carry[0].goes_on, is_own)
            proposal, lowest, cost = jax.lax.while_loop(goes_on, serve, (proposal, lowest, cost))
        start = select(is_own, proposal.start, start)
        ledger = (
            ledger._replace(evolution=select(is_own, proposal, ledger.evolution)) if own == Arm.EVOLUTION else ledger
        )
    return ledger.with_cost(arm, cost), lowest, start
