"""Newton's method for a run with points to spare: each round measures the whole Hessian at the likely next points."""

import itertools
from typing import Any

import numpy as np

from qnvar_jax._host.stage import Stage, stencil_size
from qnvar_jax._host.trust_region import boxed_step

MOST_STRIKES = 3  # Rounds in which the model was of little use.
MOST_ROUNDS = 100
LENGTHS = (0.6, 1.6, 0.2, 2.5, 0.1, 0.8, 1.25, 4, 0.03, 0.3, 8, 0.01, 0.003, 16, 1e-3, 1e-4)  # In order of use.


class Stencils(Stage):
    """Each round has a stencil at as many lengths of the step as fit, and a single point at further lengths."""

    def __init__(self, count: int, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.count, self.radius, self.strikes, self.rounds, self.share = count, 0.5, 0, 0, 1.0
        self.full = 0.0  # The length of the last step, of which the lowest point took ``share``.
        self.pairs = np.array(list(itertools.combinations(range(self.x.size), 2)), int).reshape(-1, 2)
        # The start comes twice, to show noise.
        around = [self.x + share * np.diag(self.size) for share in (0.1, -0.1, 0.3, -0.3)]
        self.points = np.clip(self._round([self.x], np.vstack([self.x, *around])), *self.box)

    def _round(self, centres: list[np.ndarray], singles: np.ndarray) -> np.ndarray:
        """Return a stencil at each centre, and then as many single points as fit.

        A second difference over a share h errs by about ``error / h^2``. The shares make that ``sqrt(eps) |H_ii| / 2``.
        """
        error = self.eps * (abs(self.value) + np.abs(self.gradient / self.size) @ np.abs(self.x))
        with np.errstate(all="ignore"):
            shares = np.sqrt(2 * error / self.eps**0.5 / np.abs(np.diag(self.hessian)))
        lengths = np.fmax(np.fmin(shares, self.eps**0.25), self.eps**0.7) * self.size
        stencils, self.num_centres = [], len(centres)
        for centre in centres:
            ahead = np.where(centre + lengths <= self.box[1], lengths, -lengths)
            has_room = np.clip(centre - ahead, *self.box) == centre - ahead
            axes, others = np.diag(ahead), np.diag(np.where(has_room, -ahead, ahead / 2))
            stencils.append(centre + np.vstack([0 * centre, axes, others, axes[self.pairs].sum(axis=1)]))
        return np.vstack([*stencils, singles])[: self.count]

    def _next(self, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        each, is_first = stencil_size(self.x.size), self.rounds == 0
        used, self.rounds = self.num_centres * each, self.rounds + 1
        stencils = values[:used].reshape(-1, each)
        centres = np.where(np.isfinite(stencils).all(axis=1), stencils[:, 0], np.inf)
        chosen, lowest, before = np.argmin(centres), np.argmin(values), self.value
        if is_first and not (centres[0] < np.inf and values[each] == values[0]):
            return None
        if not is_first:
            length = float(np.linalg.norm((points[lowest] - self.x) / self.size)) if values[lowest] < before else 0
            self.share = float(length / self.full)
            self.radius = max(2 * length, 0.05 * self.full) if self.share < 0.9 else max(2.5 * length, self.radius)
            self.strikes += self.share < 0.05
        if centres[chosen] < before:
            self._measure(points[chosen * each :][:each], stencils[chosen])
            self.steps += not is_first

        step, end = boxed_step(self.gradient, self.hessian, self.radius, self.x, self.factor, self.box)
        predicted, self.full = self.fall(step), float(np.linalg.norm(step))
        is_done = (
            not predicted > max(0.1 * self.tolerance, 10 * self.eps * abs(self.value)) or self.full < self.eps**0.7
        )
        if is_done or self.strikes >= MOST_STRIKES or self.rounds > MOST_ROUNDS or self.radius > 1e3:
            is_free = (self.box[0] < self.x) & (self.x < self.box[1])
            curvatures = np.linalg.eigvalsh(self.hessian[np.ix_(is_free, is_free)])
            self.is_trusted = bool(is_done and np.diag(self.hessian).all() and np.all(curvatures > 0))
            self.retreat *= not is_done
            return None
        return self._along(step, end, [points[lowest]] * int(values[lowest] < self.value - predicted / 10))

    def _along(self, step: np.ndarray, end: np.ndarray, lower: list[np.ndarray]) -> np.ndarray:
        """Ask for stencils at any ``lower`` point and along the step, and then for single points along it."""
        most = self.count // stencil_size(self.x.size)

        def at(share: float) -> np.ndarray:
            if share > 1:
                return np.clip(self.x + share * (end - self.x), *self.box)
            return boxed_step(self.gradient, self.hessian, share * self.full, self.x, self.factor, self.box)[1]

        second = 1.7 if self.share > 1.1 else 0.4
        spread = np.geomspace(0.02, 5, max(self.count - len(LENGTHS), 0))
        shares = itertools.islice([second, *LENGTHS, *spread], self.count - most * stencil_size(self.x.size) + most)
        candidates = [*lower, end, *map(at, shares)]
        return self._round(candidates[:most], np.reshape(candidates[most:], (-1, self.x.size)))

    def _measure(self, points: np.ndarray, values: np.ndarray) -> None:
        """Move to the centre of a stencil, and pass a quadratic through its values."""
        size, (first, second) = self.x.size, self.pairs.T
        self.x, self.value = points[0], values[0]
        self.size = np.minimum(np.maximum(self.size, np.abs(self.x)), self.box[1] - self.box[0])
        self.factor, changes = np.diag(self.size), values[1:] - values[0]
        ahead, behind = (
            np.diag(moves) / self.size for moves in (points[1 : 2 * size + 1] - self.x).reshape(2, size, size)
        )
        rates = changes[:size] / ahead, changes[size : 2 * size] / behind
        self.hessian = np.diag(2 * (rates[0] - rates[1]) / (ahead - behind))
        self.gradient = rates[0] - np.diag(self.hessian) * ahead / 2
        couplings = (changes[2 * size :] - changes[first] - changes[second]) / (ahead[first] * ahead[second])
        self.hessian[first, second] = self.hessian[second, first] = couplings
