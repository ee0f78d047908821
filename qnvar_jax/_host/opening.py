"""The opening of a costly run: a trust-region method on a quadratic interpolation model, after Powell's NEWUOA (2006).

Each evaluation brings one least-change update and one step. Unlike in NEWUOA, the region, and with it the norm in which
the change is least, slowly takes the shape of the Hessian. It begins with n + 1 points, not 2 n + 1, and has one radius
in the place of two. It inverts its system anew at each step, in O(n^3).
"""

import dataclasses
from typing import Any

import numpy as np

from qnvar_jax._host.interpolation import InterpolationSet
from qnvar_jax._host.stage import Stage, stencil_size
from qnvar_jax._host.trust_region import boxed_step


@dataclasses.dataclass(frozen=True)
class Rhythm:
    """The numbers of an opening. Lengths in z are in radii of the region.

    Attributes:
        first_probe: A share of each variable's size, as longer ones lead fits into other basins...
        first_radius: ...and the first radius, in such probes.
        window: The most points kept, for each variable.
        reshaping: How fast the region takes the shape of the Hessian.
        far: After a failure, a point further away than this is replaced by a near one...
        blamed: ...and one further than this takes the blame, so that the region hardly shrinks.
        wild_probe: A first probe is too long if it raises f by this many times its size at the start.
        wild: A rise of this many times what the model knows of is kept out of it.
        length: The opening ends after this many (n + 1) evaluations...
        least_share: ...or once the region is this share of the sizes...
        least_gain: ...or once an accurate model predicts this share of what has been gained.
        steep: It gives up if a wild probe rose this many times more than one a tenth as long: f is no polynomial...
        most_wild: ...or after so many wild steps, as at a wall.
        far_probes: If most axes are wild at a start beyond 1, its origin is far. They shrink up to so many times.
    """

    first_probe: float = 0.25
    first_radius: float = 3.6
    window: int = 8
    reshaping: float = 0.15
    far: float = 4
    blamed: float = 5
    wild_probe: float = 100
    wild: float = 1e3
    length: int = 10
    least_share: float = 1e-3
    least_gain: float = 1e-8
    steep: float = 1e3
    most_wild: int = 3
    far_probes: int = 4


class Opening(Stage):
    """Leads for the first evaluations, while the descent would still be measuring its scales.

    ``box`` is the user's ``_bounds``, closed round the variables that f seems to ignore. ``_leaving`` is the point of
    the set that the next one is to replace, if that is chosen for its spread and not for its value.
    """

    rhythm = Rhythm()

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self._set, self._step = InterpolationSet(self.x.copy(), np.inf), np.zeros_like(self.x)
        self._axes, self._blind, self._bounds = np.arange(self.x.size), self.points[:0], self.box
        self._used, self._rises, self._wild_steps = 0, np.zeros(0), 0
        self._leaving: int | None = None
        self._wants_spread = self._is_accurate = self._is_looking = self._is_far_out = False

    def _next(self, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        self._used += len(points)
        if self._used == 1:
            return self._first_probes(values[0])
        if len(self._axes):
            return self._after_probes(points, values)
        if self._is_looking:
            self._after_second_look(points, values)
        else:
            self._after_step(points[0], values[0])
        if self._wild_steps >= self.rhythm.most_wild:
            return self._give_up()
        asked = self._aim()
        self._is_looking = len(self._blind) > 0 and self.steps > 0 and asked is not None
        if self._is_looking:
            asked, self._blind = self.x + self._blind, self._blind[:0]
            self.box = self._bounds
        return asked if self._used < self.rhythm.length * (self.x.size + 1) else None

    def _give_up(self) -> np.ndarray:
        """Leave it to the descent to begin at the start, from where it is surer than from the foot of a wall."""
        self.retreat = 1
        return self.points

    def _first_probes(self, value: float) -> np.ndarray | None:
        """Ask for a probe along each axis."""
        self.value = self._set.values[0] = value
        lengths = self.rhythm.first_probe * self.size
        self.factor = np.diag(np.where(self.x + lengths <= self.box[1], lengths, -lengths))
        return self.x + self.factor if np.isfinite(value) else None

    def _after_probes(self, points: np.ndarray, values: np.ndarray) -> np.ndarray | None:
        """Take the probes. One that raises f wildly is made again, shorter."""
        window, rises = self._set, values - self.first
        is_wild = ~(rises < (self.rhythm.wild_probe * abs(self.first) or np.inf))
        may_shorten = (
            self._is_far_out and self._used < self.rhythm.far_probes * (self.x.size + 1) and np.isfinite(rises).all()
        )
        if len(self._rises) and not may_shorten and np.any(is_wild | ~(self._rises < self.rhythm.steep * rises)):
            return self._give_up()
        if len(self._rises) == 0:
            is_far = is_wild & (np.abs(self.x) > 1)
            self._is_far_out = bool(is_far.mean() > 0.5 and np.all(rises < 1e30 * abs(self.first)))
        window.add(points[~is_wild], values[~is_wild])
        self._axes, self._rises = self._axes[is_wild], rises[is_wild]
        shrink = np.clip(np.cbrt(abs(self.first) / self._rises), 1e-4, 0.1) if self._is_far_out else 0.1
        self.factor[self._axes, self._axes] *= shrink
        self.size[self._axes] *= shrink if self._is_far_out else 1
        if len(self._axes):
            return self.x + self.factor[self._axes]
        # A variable that f seems to ignore is held, and probed again once others have moved.
        is_blind = np.any((window.points != self.x)[window.values == self.first], axis=0)
        self._blind, self.box = self.factor[is_blind], np.where(is_blind, self.x, self.box)
        self.factor *= self.rhythm.first_radius
        return self._aim()

    def _after_second_look(self, points: np.ndarray, values: np.ndarray) -> None:
        """Hold those variables again that still show no effect."""
        self.box = np.where(np.any((points != self.x)[values == self.value], axis=0), self.x, self._bounds)
        is_kept = (values != self.value) & (values - self.value < self.rhythm.wild * (self.first - self.value))
        self._set.add(points[is_kept], values[is_kept])

    def _aim(self) -> np.ndarray | None:
        """Step to the model's lowest point; or, after a failure, replace the furthest point by one that tells most."""
        window, rhythm = self._set, self.rhythm
        while np.max(np.abs(self.factor) / self.size[:, None]) > rhythm.least_share:
            self.x, self.value = window.points[np.argmin(window.values)].copy(), window.values.min()
            self.gradient, self.hessian = window.fit(self.factor, self.hessian)
            is_stretched = self._wants_spread and window.distances.max() > rhythm.far
            self._leaving = int(np.argmax(window.distances)) if is_stretched else None
            if is_stretched:
                return self._spreading_point()[None]
            self._step, end = boxed_step(self.gradient, self.hessian, 1, self.x, self.factor, self.box)
            least = max(rhythm.least_gain * (self.first - self.value), self.tolerance)
            if self._is_accurate and self.fall(self._step) < least:
                self.retreat = 0
                break
            if np.linalg.norm(self._step) > 0.02:
                return end[None]
            self._reshape(0.3 * np.eye(self.x.size))
            self._wants_spread = True
        return None

    def _spreading_point(self) -> np.ndarray:
        """Return where the quadratic that is 1 at the leaving point and 0 at the others is largest."""
        gradient, hessian = self._set.least_change(np.arange(len(self._set.values)) == self._leaving)
        sides = [boxed_step(sign * gradient, sign * hessian, 0.6, self.x, self.factor, self.box) for sign in (1, -1)]
        self._step, end = max(sides, key=lambda side: abs(side[0] @ (gradient + hessian @ side[0] / 2)))
        return end

    def _after_step(self, point: np.ndarray, value: float) -> None:
        """Take the point into the set, and resize the region by the ratio of actual to predicted reduction.

        In radii, the next radius is ``2 |step|`` above a ratio of 0.7 and ``|step|`` above 0.1, but at least 0.6. Each
        axis then stretches by a small power of the mean curvature over its own.
        """
        rhythm, window, size = self.rhythm, self._set, self.x.size
        gain, predicted, length = self.value - value, self.fall(self._step), float(np.linalg.norm(self._step))
        ratio, growth = np.divide(gain, predicted), 1.0
        self.steps, self._is_accurate = self.steps + int(gain > 0), abs(ratio - 1) < 0.1
        self._wants_spread = False
        if not -gain < rhythm.wild * max(abs(predicted), np.median(window.values) - self.value):
            growth, self._wild_steps = 0.3, self._wild_steps + 1
        elif self._leaving is not None:
            window.replace(self._leaving, point, value)
        else:
            self._wants_spread = not ratio >= 0.1
            after_failure = 0.9 if window.distances.max() > rhythm.blamed else 0.5
            growth = after_failure if self._wants_spread else max(2 * length if ratio > 0.7 else length, 0.6)
            window.take(point, value, self._step, growth, min(stencil_size(size), rhythm.window * size + 1))
        values, vectors = np.linalg.eigh(self.hessian)
        values = np.log(np.maximum(np.abs(values), 1e-3 * np.abs(values).max() + 1e-300))
        stretch = np.exp((values.mean() - values) * rhythm.reshaping / (2 * size**0.5))
        self._reshape(growth * vectors * stretch @ vectors.T)

    def _reshape(self, change: np.ndarray) -> None:
        self.factor, self.gradient = self.factor @ change, self.gradient @ change
        self.hessian = change.T @ self.hessian @ change
