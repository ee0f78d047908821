"""Points that a descent is likely to ask for next, found by telling it made-up values."""

import heapq
import itertools
from collections.abc import Container, Iterator

import jax
import numpy as np

from qnvar_jax._core.method import Request
from qnvar_jax._core.solver import Solver
from qnvar_jax._core.state import State
from qnvar_jax._host import compiled

# What a trial may gain, as a share of what the slope promises, and about how often it does.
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


def likely_points(
    solver: Solver, state: State, request: Request, known: Container[bytes], count: int
) -> list[np.ndarray]:
    """Return up to ``count`` points beyond the request and those that are known, the likeliest first."""
    seen, order = {point.tobytes() for point in wanted_points(request)}, itertools.count(1)
    found: list[np.ndarray] = []
    waiting = [(-1.0, 0, state, request)]
    for _ in range(2 * count):
        if not waiting or len(found) == count:
            break
        chance, _, state, request = heapq.heappop(waiting)
        new = {
            key: point for point in wanted_points(request) if (key := point.tobytes()) not in seen and key not in known
        }
        if len(found) + len(new) <= count:
            seen |= new.keys()
            found += new.values()
            for share, after, asked in _outcomes(solver, state, request):
                heapq.heappush(waiting, (chance * share, next(order), after, asked))
    return found


def wanted_points(request: Request) -> np.ndarray:
    """Return the rows of a request that are not padding."""
    return np.asarray(request.points)[np.asarray(request.wanted)]


def _outcomes(solver: Solver, state: State, request: Request) -> Iterator[tuple[float, State, Request]]:
    """Yield each likely next request that does not depend on the exact values, with its chance and its state."""
    base, fall = jax.device_get(compiled.outlook(state))
    base = base if np.isfinite(base) else np.nan_to_num(state.best.value)
    last_digit = np.spacing(abs(base))
    if fall > 0:
        guesses = [(base - gain * fall, base - 1.001 * gain * fall, chance) for gain, chance in GAINS.items()]
    else:
        guesses = [(base + 2 * last_digit, base + 5 * last_digit, 0.6)]
        guesses += [(base, base, 0.3)] * (len(wanted_points(request)) == 1)
    met = set()
    for *values, chance in guesses:
        (after, asked), (_, other) = (
            compiled.exchange(solver, state, request, np.full(request.wanted.shape, value, solver.layout.dtype))
            for value in values
        )
        key = wanted_points(asked).tobytes()
        if key and key == wanted_points(other).tobytes() and key not in met:
            met.add(key)
            yield chance, after, asked
