"""The opening of a costly run, in the paper's own rhythm: one point, one least-change update, one step.

The update makes the model agree with the values in a window of past points, by the least change in its Hessian. The
trust region, and with it the norm of that change, slowly takes the shape of the Hessian.
"""

import dataclasses

import numpy as np

from qnvar_jax._host.stage import Stage
from qnvar_jax._host.trust_region import boxed_step


@dataclasses.dataclass(frozen=True)
class Rhythm:
    """The numbers of an opening. Lengths in z are in radii of the region.

    Attributes:
        first_probe: A share of each variable's size...
        first_radius: ...and the first radius, in such probes.
        window: The most points kept, for each variable.
        bending: How fast the region takes the shape of the Hessian.
        far: After a failure, a point further away than this is replaced by a near one...
        blamed: ...and one further than this takes the blame, so that the region hardly shrinks.
        wild: A rise of this many times what the model knows of is kept out of it.
        length: The opening ends after this many (n + 1) evaluations...
        least_share: ...or once the region is this share of the sizes...
        least_gain: ...or once an accurate model promises this share of what has been gained.
        most_tries: If f rises wildly at so many ever shorter probes, its scales are left to the descent.
    """

    first_probe: float = 0.3
    first_radius: float = 2.7
    window: int = 8
    bending: float = 0.15
    far: float = 3
    blamed: float = 4
    wild: float = 1e3
    length: int = 12
    least_share: float = 1e-3
    least_gain: float = 1e-8
    most_tries: int = 2


class Opening(Stage):
    """Leads for the first evaluations, while the descent would still be measuring its scales."""

    rhythm = Rhythm()

    def _next(self, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        if self.value == np.inf:
            return self._begin(values[0])
        self.used += len(points)
        if len(self.axes):
            return self._after_probes(points, values)
        if self.step is None:
            self._after_second_look(points, values)
        else:
            self._after_step(points[0], values[0])
        asked = self._aim()
        if len(self.blind) and self.steps > 0 and asked is not None:
            asked, self.step, self.blind = np.clip(self.x + self.blind, *self.bounds), None, self.blind[:0]
            self.box, self.held = self.bounds, self.box
        return asked if self.used < self.rhythm.length * (self.x.size + 1) else None

    def _begin(self, value: float) -> np.ndarray | None:
        """Ask for a probe along each axis."""
        self.value, self.window, self.values = value, self.x[None], np.array([value])
        self.used, self.axes, self.tries, self.wants_spread = 1, np.arange(self.x.size), 0, False
        self.is_accurate = False
        lengths = self.rhythm.first_probe * self.size
        self.factor = np.diag(np.where(self.x + lengths <= self.box[1], lengths, -lengths))
        return self.x + self.factor if np.isfinite(value) else None

    def _after_probes(self, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Take the probes. One that raises f wildly is made again, shorter."""
        first = self.first
        is_wild = ~(values - first < (100 * abs(first) or np.inf))
        self.window, self.values = np.vstack([self.window, points[~is_wild]]), np.append(self.values, values[~is_wild])
        self.axes, self.tries = self.axes[is_wild], self.tries + 1
        self.factor[self.axes] *= 0.1
        if len(self.axes):
            return self.window[0] + self.factor[self.axes] if self.tries < self.rhythm.most_tries else None
        # A variable that f seems to ignore is held, and probed again once others have moved.
        is_blind = np.any((self.window != self.window[0])[self.values == first], axis=0)
        self.blind, self.bounds, self.box = self.factor[is_blind], self.box, np.where(is_blind, self.window[0], self.box)
        self.factor *= self.rhythm.first_radius
        return self._aim()

    def _after_second_look(self, points: np.ndarray, values: np.ndarray) -> None:
        """Free the variables that have shown an effect."""
        self.box = np.where(np.any((points != self.x)[values == self.value], axis=0), self.held, self.box)
        is_kept = (values != self.value) & (values - self.value < self.rhythm.wild * (self.first - self.value))
        self.window, self.values = np.vstack([self.window, points[is_kept]]), np.append(self.values, values[is_kept])

    def _fit(self) -> None:
        """Make the least change in the Hessian with which the model has the window's values."""
        lowest, count = np.argmin(self.values), len(self.values)
        self.x, self.value = self.window[lowest].copy(), self.values[lowest]
        self.places = places = np.linalg.solve(self.factor, (self.window - self.x).T).T
        affine = np.column_stack([np.ones(count), places])
        system = np.block([[(places @ places.T) ** 2 / 2, affine], [affine.T, np.zeros((affine.shape[1],) * 2)]])
        units = np.append(1 / np.maximum(np.sum(places**2, axis=1), 1), np.ones(affine.shape[1]))
        units = np.outer(units, units)  # So that far points do not swamp near ones.
        self.inverse = units * np.linalg.inv(units * system + np.diag(1e-14 * (np.arange(len(system)) < count)))
        weights = self.inverse[:, :count] @ (
            self.values - self.value - np.sum(places @ self.hessian * places, axis=1) / 2
        )
        self.gradient, self.hessian = weights[count + 1 :], self.hessian + places.T * weights[:count] @ places

    def _aim(self) -> np.ndarray | None:
        """Step to the model's lowest point; or, after a failure, replace the furthest point by one that tells most."""
        for _ in range(8):
            self._fit()
            count, distances = len(self.values), np.linalg.norm(self.places, axis=1)
            self.leaving = np.argmax(distances) if self.wants_spread and distances.max() > self.rhythm.far else None
            if self.leaving is not None:
                weights = self.inverse[:, self.leaving]
                gradient, hessian = weights[count + 1 :], self.places.T * weights[:count] @ self.places
                sides = [
                    boxed_step(sign * gradient, sign * hessian, 0.6, self.x, self.factor, self.box) for sign in (1, -1)
                ]
                self.step, end = max(sides, key=lambda side: abs(side[0] @ (gradient + hessian @ side[0] / 2)))
                return end[None]
            self.step, end = boxed_step(self.gradient, self.hessian, 1, self.x, self.factor, self.box)
            if self.is_accurate and self.fall(self.step) < max(self.rhythm.least_gain * (self.first - self.value), self.tolerance):
                return None
            if np.linalg.norm(self.step) > 0.02:
                return end[None]
            if np.max(np.abs(self.factor) / self.size[:, None]) < self.rhythm.least_share:
                return None
            self._reshape(0.3 * np.eye(self.x.size))
            self.wants_spread = True
        return None

    def _after_step(self, point: np.ndarray, value: float) -> None:
        """Take the point into the window, and resize the region by the share of its promise that the step gained."""
        rhythm, step, gain, promise = self.rhythm, self.step, self.value - value, self.fall(self.step)
        length, ratio = np.linalg.norm(step), gain / promise
        is_wild = not -gain < rhythm.wild * max(abs(promise), np.median(self.values) - self.value)
        growth = 1.0
        if self.leaving is None:
            growth = max(2 * length if ratio > 0.7 else length, 0.6) if ratio >= 0.1 else 0.5
            if not ratio >= 0.1 and np.linalg.norm(self.places, axis=1).max() > rhythm.blamed:
                growth = 0.9
        self.wants_spread = self.leaving is None and not ratio >= 0.1 and not is_wild
        self.steps, self.is_accurate = self.steps + int(gain > 0), abs(ratio - 1) < 0.1
        if not is_wild:
            self._take(point, value, growth)
        values, vectors = np.linalg.eigh(self.hessian)
        values = np.log(np.maximum(np.abs(values), 1e-3 * np.abs(values).max() + 1e-300))
        stretch = np.exp((values.mean() - values) * rhythm.bending / (2 * step.size**0.5))
        self._reshape((0.3 if is_wild else growth) * vectors * stretch @ vectors.T)

    def _take(self, point: np.ndarray, value: float, growth: float) -> None:
        """Add a point, or let it replace the one whose loss leaves the system best posed, far ones first."""
        step, count, size = self.step, len(self.values), self.x.size
        column = np.concatenate([(self.places @ step) ** 2 / 2, [1], step])
        shares = self.inverse @ column
        novelty = (step @ step) ** 2 / 2 - column @ shares
        has_room = count < min((size + 1) * (size + 2) // 2, self.rhythm.window * size + 1)
        if has_room and self.leaving is None and novelty > 1e-6 * (step @ step) ** 2:
            self.window, self.values = np.vstack([self.window, point]), np.append(self.values, value)
            return
        distances = np.linalg.norm(self.places - step * (value < self.value), axis=1) / growth
        scores = np.abs(np.diag(self.inverse)[:count] * novelty + shares[:count] ** 2) * np.maximum(distances, 1) ** 6
        if not value < self.value:
            scores[np.argmin(self.values)] = -1
        place = np.argmax(scores) if self.leaving is None else self.leaving
        self.window[place], self.values[place] = point, value

    def _reshape(self, change: np.ndarray) -> None:
        self.factor, self.gradient, self.hessian = (
            self.factor @ change,
            self.gradient @ change,
            change.T @ self.hessian @ change,
        )
