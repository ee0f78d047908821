"""A trust-region search over the grid, with a poll of the axes as in a pattern search.

The value of a grid point is the least f over the real variables, which a warm local run finds.
"""

import collections
import contextlib
import dataclasses
import itertools
from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from qnvar_jax._core.halves import first_state
from qnvar_jax._core.solver import Solver, box_of, holding
from qnvar_jax._core.state import State
from qnvar_jax._core.status import Status
from qnvar_jax._math.arrays import first_size
from qnvar_jax._searches import cutting
from qnvar_jax._searches.grid import model
from qnvar_jax._searches.outer import Desk, Task, local_run, side_by_side

LIMIT = 25  # Of a run on the real variables that is behind, in units of their number + 1.
FIRST_SPACING = 0.15  # As a share of the range of a whole variable, or else of its size.
REACH = 4  # A model's move goes up to this many spacings, and further after each success.
MOST_PAIRED = 10  # With more whole variables, their couplings are not all measured.


class Node(NamedTuple):
    """A grid point, with the real variables solved for. Nodes compare by their violation, and then by their value."""

    violation: float
    value: float
    counts: tuple[float, ...]
    x: np.ndarray
    state: State | None

    def is_below(self, other: "Node") -> bool:
        margin = (
            np.finfo(self.x.dtype).eps ** 0.75 * abs(self.value)
            if self.state is not None and self.violation == 0
            else 0
        )
        return (self.violation, self.value + np.nan_to_num(margin, posinf=0)) < other[:2]


Nodes = Mapping[tuple[float, ...], Node]


def search_grid(desk: Desk) -> Task:
    """Search from the start, or the best known point, and confirm the end."""
    return (yield from GridSearch(desk).finish(desk.best.x, FIRST_SPACING))


class GridSearch:
    """Holds every grid point that has been solved, so that several descents can share them."""

    def __init__(self, desk: Desk) -> None:
        grid, box = desk.solver.chart.grid, box_of(desk.solver)
        assert grid is not None
        self._desk, self._grid = desk, grid
        self._nodes: dict[tuple[float, ...], Node] = {}
        self._glances: dict[tuple[float, ...], Node] = {}  # Those with one value only.
        self._most = 0.1 / np.finfo(desk.start.dtype).eps  # Beyond this, counts would lose their last digit.
        self._lower, self._upper = (np.round(grid.counts(side)) for side in box)
        self._num_real = int(np.sum(~grid.is_whole & (box.lower < box.upper)))
        self._warm: Any = None
        self._has_checked = False

    def finish(self, x: Any, spacing: float) -> Task:
        """Descend, and confirm the real variables at the end."""
        best = yield from self._walk((yield from self._from(x, np.inf)), spacing, lambda: False, is_thorough=True)
        solver = self._solver_at(best.x)
        if best.state is not None:
            solver = dataclasses.replace(solver, settings=solver.settings._replace(origin=best.state.origin))
        state = yield from local_run(solver, best.x, lambda _: False)
        if np.abs(best.counts).max() >= self._most:
            return state._replace(
                status=np.int32(Status.UNBOUNDED if best.value < -(self._most**0.5) else Status.DIVERGED)
            )
        # If values do not repeat, noise has decided among the neighbours.
        is_unsure = state.status == Status.CONVERGED and not self._desk.repeats
        return state._replace(status=np.int32(Status.STALLED)) if is_unsure else state

    def descend(self, x: Any, spacing: float, must_stop: Callable[[], bool], rival: Callable[[], Any]) -> Task:
        """Make one descent of a global search, and return its state. Only one that is ahead is made thoroughly."""
        first = yield from self._from(x, rival())
        best = yield from self._walk(first, spacing, must_stop, is_thorough=False)
        if best.violation == 0 and best.value < rival():
            best = yield from self._walk(best, 0, must_stop, is_thorough=True)
        state = best.state or first_state(self._desk.solver, best.x)  # type: ignore[arg-type]
        point = state.best._replace(x=best.x, value=best.x.dtype.type(best.value))
        point = point._replace(violation=best.x.dtype.type(best.violation)) if hasattr(point, "violation") else point
        start = state.lookout.start._replace(value=best.x.dtype.type(first.value))
        status: Any = np.int32(Status.MAX_EVALS if must_stop() else Status.SETTLED)
        return state._replace(best=point, lookout=state.lookout._replace(start=start), status=status)

    def _from(self, x: Any, rival: float) -> Task:
        """Solve at the grid point nearest to x, from x. That may be in another basin than an earlier visit was."""
        x = self._grid.nearest(x, self._desk.solver.settings.box)
        return (yield from self._solve(tuple(np.round(self._grid.counts(x)).tolist()), x, rival, warm=None))

    def _walk(self, best: Node, share: float, must_stop: Callable[[], bool], is_thorough: bool) -> Task:
        """Follow the model while it leads lower. Then poll, and if that finds nothing either, narrow the spacing.

        Unless thorough, it judges a grid point by one value, and solves for the real variables only where it moves.
        """
        ranges, size = self._upper - self._lower, len(best.counts)
        ranges = np.where(ranges < np.inf, ranges, 2 * first_size(np.array(best.counts)))  # type: ignore[arg-type]
        spacing, reach, has_polled = np.maximum(np.round(share * ranges), 1), REACH, False
        is_quick = not is_thorough and self._num_real > 0 and self._desk.solver.settings.constraints is None
        known = collections.ChainMap(self._nodes, self._glances) if is_quick else self._nodes
        while not must_stop() and best.value > -np.inf and np.abs(best.counts).max() < self._most:
            found = best
            for move in self._model_moves(known, best, spacing, reach) if has_polled else ():
                if (found := (yield from self._lowest(known, best, [move]))) is not best:
                    reach = 2 * reach if np.max(np.abs(move) / spacing) > reach / 2 else reach
                    break
            if found is best:
                reach, has_polled = max(reach // 4, REACH), True
                found = yield from self._lowest(
                    known, best, [sign * axis for axis in np.diag(spacing) for sign in (1, -1)]
                )
                for move in self._model_moves(known, found, spacing, reach)[: 1 if found is not best else 2]:
                    if (further := (yield from self._lowest(known, found, [move]))) is not found:
                        found = further
                        break
            if found is not best:
                moved = np.abs(np.subtract(found.counts, best.counts))
                spacing, best = np.where(moved >= REACH * spacing, np.round(moved / 2), spacing), found
            elif np.any(spacing > 1):
                spacing = np.maximum(spacing // 3, 1)
            elif not is_thorough or size == 1 or (found := (yield from self._joint_moves(best, must_stop))) is best:
                break
            else:
                best = found
        return best

    def _joint_moves(self, best: Node, must_stop: Callable[[], bool]) -> Task:
        """Measure the couplings by a move in each pair of variables, and then try the model's best moves."""
        size = len(best.counts)
        axes = [min(axis, -axis, key=lambda move: self._known(best, move)) for axis in np.eye(size)]
        pairs = list(itertools.combinations(axes, 2)) if size <= MOST_PAIRED else []
        signs = [(1, 1), (1, -1), (-1, 1), (-1, -1)][
            : 1 if self._desk.solver.settings.constraints is None and size > 3 else None
        ]
        for first_sign, second_sign in signs:
            found = yield from self._lowest(
                self._nodes, best, [first_sign * first + second_sign * second for first, second in pairs]
            )
            if found is not best or must_stop():
                return found
        for _ in range(size + 3):
            found = yield from self._lowest(
                self._nodes, best, self._model_moves(self._nodes, best, np.ones(size), 4 * REACH)[:1]
            )
            if found is not best or must_stop():
                return found
        return best

    def _known(self, best: Node, move: np.ndarray) -> tuple[float, ...]:
        node = self._nodes.get(tuple((best.counts + move).tolist()))
        return (np.inf, np.inf) if node is None else node[:2]

    def _model_moves(self, known: Nodes, best: Node, spacing: np.ndarray, reach: int) -> list[np.ndarray]:
        """Return those that lead to new grid points, best first. Until a point is feasible, it models the violation."""
        is_inside = best.violation == 0
        nodes = [node for node in known.values() if (node.violation == 0 if is_inside else node.violation < np.inf)]
        rises = np.array([node.value - best.value if is_inside else node.violation - best.violation for node in nodes])
        if np.sum(is_used := np.isfinite(rises)) < 3:
            return []
        moves = np.array([node.counts for node in nodes])[is_used] - best.counts
        lower = np.maximum(self._lower - best.counts, -reach * spacing)
        upper = np.minimum(self._upper - best.counts, reach * spacing)
        with contextlib.suppress(np.linalg.LinAlgError):
            gradient, hessian = model.fit(moves / spacing, rises[is_used] - rises[is_used].min())
            found = model.lowest_moves(gradient / spacing, hessian / np.outer(spacing, spacing), lower, upper)
            is_new = (np.isfinite(move).all() and tuple((best.counts + move).tolist()) not in known for move in found)
            return list(itertools.islice(itertools.compress(found, is_new), 2))
        return []

    def _lowest(self, known: Nodes, best: Node, moves: Iterable[np.ndarray]) -> Task:
        """Solve at the ends of some moves side by side. Return the lowest, or the best itself if none is lower."""
        ends = (
            np.clip(best.counts + move, np.maximum(self._lower, -self._most), np.minimum(self._upper, self._most))
            for move in moves
        )
        places = list(dict.fromkeys(tuple(np.round(end).tolist()) for end in ends))
        rival = best.value if best.violation == 0 else np.inf
        new = [place for place in places if place not in known]
        if known is not self._nodes and new:
            points = np.array([self._predicted(place, best) for place in new])
            values = self._desk.values_of((yield points))
            self._glances |= {
                place: Node(violation=0, value=float(value), counts=place, x=x, state=None)
                for place, x, value in zip(new, points, values, strict=True)
            }
        if known is not self._nodes:
            lowest = min((known[place] for place in places), key=lambda node: node[:2], default=best)
            new = [lowest.counts] * bool(lowest.is_below(best) and lowest.counts not in self._nodes)
        starts = (self._glances[place].x if place in self._glances else self._predicted(place, best) for place in new)
        yield from side_by_side(
            [self._solve(place, x, rival, self._warm) for place, x in zip(new, starts, strict=True)]
        )
        lowest = min(
            (self._nodes[place] for place in places if place in self._nodes), key=lambda node: node[:2], default=best
        )
        return lowest if lowest.is_below(best) else best

    def _predicted(self, counts: tuple[float, ...], best: Node) -> np.ndarray:
        """Return the start of a run: the real variables follow the whole ones as at the nearest grid points."""
        x, box = best.x, self._desk.solver.settings.box
        nodes = [node for node in self._nodes.values() if node.violation == 0 and np.isfinite(node.value)]
        if self._num_real and len(nodes) > 1:
            moves = np.array([node.counts for node in nodes]) - best.counts
            nearest = np.argsort(np.abs(moves).sum(axis=1), kind="stable")[: 2 * len(counts) + 1]
            shifts = np.array([nodes[index].x - x for index in nearest])
            weights = 1 / (1 + np.abs(moves[nearest]).sum(axis=1))[:, None]
            slopes = np.linalg.lstsq(weights * moves[nearest], weights * shifts, rcond=1e-6)[0]
            x = (x + np.subtract(counts, best.counts) @ slopes).astype(x.dtype)
        return self._grid.at(np.array(counts), x if box is None else np.clip(x, *box))

    def _solver_at(self, x: np.ndarray) -> Solver:
        """Hold the whole variables. A real one near 0 keeps the size that its box or start suggests."""
        solver, settings = holding(self._desk.solver, x, self._grid.is_whole), self._desk.solver.settings
        widths = np.inf if settings.box is None else settings.box.upper - settings.box.lower
        typical = 0.1 * np.where(widths < np.inf, widths, first_size(self._desk.start))  # type: ignore[arg-type]
        scale: Any = np.where(np.abs(x) < typical, typical, np.nan).astype(x.dtype)
        scale = scale if settings.scale is None else np.where(np.isnan(settings.scale), scale, settings.scale)
        return dataclasses.replace(solver, settings=solver.settings._replace(scale=scale))

    def _solve(self, counts: tuple[float, ...], x: Any, rival: float, warm: Any) -> Task:
        """Return the node at a grid point. With no real variable that is one evaluation."""
        desk, settings, state = self._desk, self._desk.solver.settings, None
        if self._num_real or settings.constraints is not None:
            models: list[Any] = []

            def is_over(state: State) -> Any:
                is_descending = state.is_running and not state.search.is_confirming and state.search.num_steps > 0
                models[:] = [state.search] if is_descending and not state.search.is_in_doubt else models
                limit = LIMIT * (self._num_real + 1) * (8 if cutting.is_ahead(state, rival) else 1)
                return cutting.is_over(state, rival, limit, least_steps=2 if warm is None else 1)

            state = yield from local_run(self._solver_at(x), x, is_over, warm=warm)
            point, value = state.answer, state.search.mean.value if state.search.is_random else state.answer.value
            if state.search.is_noisy and desk.repeats and not self._has_checked:
                yield from self._check_repeats(state)
            self._warm = models[0] if models and not value >= rival else self._warm
            desk.keep(state)
        else:
            point = desk.best_among(x[None], (yield x[None]))
            value, desk.num_steps = point.value, desk.num_steps + 1
        violation = float(getattr(point, "violation", 0))
        node = Node(
            violation=violation,
            value=np.inf if np.isnan(value) else float(value),
            counts=counts,
            x=self._grid.at(np.array(counts), point.x),
            state=state,
        )
        self._nodes[counts] = min(node, self._nodes.get(counts, node), key=lambda each: each[:2])
        return self._nodes[counts]

    def _check_repeats(self, state: State) -> Task:
        """A run has found noise. If that is random, every point may be evaluated again."""
        self._has_checked, self._desk.repeats = True, False
        again = self._desk.best_among(state.best.x[None], (yield state.best.x[None]))
        self._desk.repeats = bool(again.value == state.best.value)
