"""Points that a descent is likely to ask for next, found by telling it made-up values."""

import heapq
import itertools
from collections.abc import Container
from typing import Any, NamedTuple

import numpy as np

from qnvar_jax._core.method import Request
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._host.transitions import exchange, wanted_points

# What a trial may gain, as a share of what the slope predicts, and about how often it does.
GAINS = {
    0.5: 0.5,
    -0.4: 0.08,
    -1: 0.08,
    -1.9: 0.06,
    -3: 0.05,
    -20: 0.09,
    0.78: 0.04,
    0.83: 0.03,
    0.88: 0.03,
    0.99: 0.04,
}
FURTHEST = 10  # In sizes. Made-up values that are level would send the probes of a sizing ever further.


def likely_points(
    solver: Solver, state: State, request: Request, known: Container[bytes], count: int
) -> list[np.ndarray]:
    """Return up to ``count`` points beyond the request and those that are known, the likeliest first."""
    seen, order = {point.tobytes() for point in wanted_points(request)}, itertools.count()
    found: list[np.ndarray] = []
    guesses: list[tuple[float, int, _Guess]] = []  # A heap. Telling a guess is dear, so that waits for its turn.

    def branch(chance: float, state: State, request: Request) -> None:
        met: set[bytes] = set()
        for *values, share in _likely_values(state, request):
            heapq.heappush(guesses, (chance * share, next(order), _Guess(state, request, values, met)))

    branch(-1.0, state, request)  # Chances are negated, as a heap gives the least first.
    outcomes_left = 2 * count - 1
    while guesses and outcomes_left > 0 and len(found) < count:
        chance, _, guess = heapq.heappop(guesses)
        if (outcome := guess.outcome(solver)) is None:
            continue
        outcomes_left, points = outcomes_left - 1, wanted_points(outcome[1])
        new = {key: point for point in points if (key := point.tobytes()) not in seen and key not in known}
        is_near = all(state.search.scales.share(state.search.base.x, point) <= FURTHEST for point in new.values())
        if is_near and len(found) + len(new) <= count:
            seen |= new.keys()
            found += new.values()
            branch(chance, *outcome)
    return found


class _Guess(NamedTuple):
    """Two nearly equal values for the points of a request, and the requests that its other guesses have led to."""

    state: State
    request: Request
    values: list[Any]
    met: set[bytes]

    def outcome(self, solver: Solver) -> tuple[State, Request] | None:
        """Return the next state and request, if that is new and does not depend on the exact values."""
        filled = (np.full(self.request.wanted.shape, value, solver.layout.dtype) for value in self.values)
        outcomes = (exchange(solver, self.state, self.request, values) for values in filled)
        state, request = next(outcomes)
        key = wanted_points(request).tobytes()
        if not key or key in self.met or key != wanted_points(next(outcomes)[1]).tobytes():
            return None
        self.met.add(key)
        return state, request


def _likely_values(state: State, request: Request) -> list[tuple[Any, Any, float]]:
    """List pairs of nearly equal values that the request may get, each with its chance."""
    base, fall = state.search.outlook
    base = base if np.isfinite(base) else np.nan_to_num(state.best.value)
    if fall > 0:
        return [(base - gain * fall, base - 1.001 * gain * fall, chance) for gain, chance in GAINS.items()]
    last_digit, is_single = np.spacing(abs(base)), len(wanted_points(request)) == 1
    return [(base + 2 * last_digit, base + 5 * last_digit, 0.6)] + [(base, base, 0.3)] * is_single
