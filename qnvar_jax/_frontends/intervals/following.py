"""Following a profile outward from a fit, to where f has risen by a threshold.

The root of the rise is linear in the distance wherever f is a parabola (Bates and Watts's profile t), so the secant
method on it needs few refits. Each starts where the refits nearer to the fit point to.
"""

from collections.abc import Generator
from typing import NamedTuple

import numpy as np

from qnvar_jax._frontends.intervals.record import End
from qnvar_jax._frontends.intervals.refits import Refit, Refitted
from qnvar_jax._math.box import Box

MOST_REFITS = 40
PRECISION = 2e-3  # The search ends once the secant would move it by less than this share of the distance.
FAR = 3e3  # A profile that levels off within the threshold this many first guesses away, or sizes, never closes...
FAR_LOGARITHM = 9  # ...or this far in a logarithm.
LOWER = 0.01  # A fall by this share of the threshold shows a better minimum.


class Centre(NamedTuple):
    """A fit in the searched variables, its inverse Hessian, and the rise at which its intervals end."""

    fit: int
    point: np.ndarray
    value: float
    inverse_hessian: np.ndarray
    threshold: float
    box: Box
    is_log: np.ndarray

    @property
    def widths(self) -> np.ndarray:
        """The half widths that a parabola would give, or a guess where that says nothing."""
        guess = np.where((self.point == 0) | self.is_log, 1, np.abs(self.point))
        with np.errstate(invalid="ignore"):
            widths = np.sqrt(2 * self.threshold * np.diag(self.inverse_hessian))
        return np.where((widths > 0) & (widths < 1e3 * np.maximum(guess, 1)), widths, 0.3 * guess)

    def refit(self, start: np.ndarray, held: list[int]) -> Refit:
        start = np.clip(start, *self.box).astype(self.point.dtype)
        scale = np.where(self.is_log, 1, np.where(self.widths > np.abs(start), self.widths, np.nan))
        return Refit(
            fit=self.fit,
            start=start,
            is_held=np.isin(np.arange(start.size), held),
            scale=scale,
            fatol=1e-4 * self.threshold,
        )


class Side(NamedTuple):
    """One end of an interval, and the refits on the way there as pairs of a value of the variable and a rise."""

    end: float
    flag: End
    path: list[tuple[float, float]]
    better: Refitted | None = None


class _Stop(NamedTuple):
    """A refit at some distance. Its ``height`` is the root of its rise over the threshold, which is 1 at the end."""

    distance: float
    height: float
    point: np.ndarray


def follow(centre: Centre, variable: int, sign: int) -> Generator[Refit, Refitted, Side]:
    """Find one end of the interval of one variable."""
    origin, bound = float(centre.point[variable]), float(centre.box[sign > 0][variable])
    room, first = sign * (bound - origin), float(centre.widths[variable])
    path: list[tuple[float, float]] = []
    if not (np.isfinite(centre.value) and 0 <= centre.threshold < np.inf):
        return Side(np.nan, End.FAILED, [])
    if room == 0 or centre.threshold == 0:
        return Side(origin, End.AT_BOUND if room == 0 else End.FOUND, [])
    if (
        first < np.finfo(centre.point.dtype).eps ** 0.75 * abs(origin) and first < room
    ):  # Refits would show only rounding.
        return Side(origin + sign * first, End.FOUND, [])
    far = FAR_LOGARITHM if centre.is_log[variable] else FAR * max(first, abs(origin))
    inner, outer, stops = [_Stop(0, 0, centre.point)], None, [_Stop(0, 0, centre.point)]
    distance = min(first, 0.9 * abs(origin)) if sign * origin < 0 and first < 3 * abs(origin) else first
    for _ in range(MOST_REFITS):
        distance = min(distance, room)
        place = bound if distance == room else origin + sign * distance
        found = yield centre.refit(_start(centre, inner, variable, place), [variable])
        rise = found.value - centre.value
        if rise < -LOWER * centre.threshold:
            freed = yield centre.refit(found.point, [])
            return Side(
                end=np.nan,
                flag=End.LOWER_MINIMUM,
                path=[*path, (place, rise)],
                better=freed if freed.value < found.value else found,
            )
        stop = _Stop(distance, float(np.sqrt(np.maximum(rise, 0) / centre.threshold)), found.point)
        path += [(place, rise)] * bool(np.isfinite(rise))
        stops += [stop] * bool(np.isfinite(rise))
        inner, outer = ([*inner, stop], outer) if stop.height < 1 else (inner, stop)
        aimed = _secant(*sorted(stops, key=lambda each: abs(each.height - 1))[:2]) if len(stops) > 1 else np.nan
        if abs(aimed - distance) <= PRECISION * distance and abs(stop.height - 1) < 0.05 and aimed <= room:
            return Side(origin + sign * aimed, End.FOUND, path)
        if outer is None:
            if distance == room:
                return Side(bound, End.AT_BOUND, path)
            if distance >= far and stop.height + 10 * (stop.height - inner[-2].height) < 1:
                return Side(bound, End.UNBOUNDED if room == np.inf else End.AT_BOUND, path)
            most = min(2 * distance, 3) if centre.is_log[variable] else distance * (3 if len(inner) < 4 else 9)
            distance = min(aimed, distance + most) if aimed > distance else distance + most
        elif outer.distance - inner[-1].distance > PRECISION / 4 * outer.distance:
            distance = _within(aimed, inner[-1].distance, outer.distance, len(path))
        elif outer.height == np.inf:  # The constraints allow no more.
            return Side(origin + sign * inner[-1].distance, End.AT_BOUND, path)
        elif distance == outer.distance:
            break
        else:  # A jump may be a refit that had started too far away, so that is made again.
            distance, outer, stops = outer.distance, None, list(inner)
    return Side(np.nan, End.FAILED, path)


def _secant(first: _Stop, second: _Stop) -> float:
    """Return the distance at which the line through two stops has the height 1."""
    gain = second.height - first.height
    return first.distance + (1 - first.height) * (second.distance - first.distance) / gain if gain else np.nan


def _within(aimed: float, low: float, high: float, count: int) -> float:
    """Keep to the bracket. Once the secant has had its chance, every other step halves it."""
    is_trusted = low < aimed < high and (count < 6 or count % 2)
    return aimed if is_trusted else (low + high) / 2 if low > 0 else high / 4


def _start(centre: Centre, inner: list[_Stop], variable: int, place: float) -> np.ndarray:
    """Extend the path of the other variables: by the Hessian at first, then along a line, and far out by a power."""
    last = inner[-1].point.astype(float)
    with np.errstate(all="ignore"):
        if len(inner) == 1:
            slopes = centre.inverse_hessian[variable] / centre.inverse_hessian[variable, variable]
            start = last + slopes * (place - last[variable])
        else:
            before = inner[-2].point.astype(float)
            start = last + (last - before) * (place - last[variable]) / (last[variable] - before[variable])
            power = np.log(place / last[variable]) / np.log(last[variable] / before[variable])
            is_far = (0 < power < 4) and not 2 / 3 < place / last[variable] < 1.5 and not centre.is_log[variable]
            start = np.where(is_far & (last * before > 0) & ~centre.is_log, last * (last / before) ** power, start)
    start = np.where(np.isfinite(start), start, last)
    start[variable] = place
    return start


def follow_line(centre: Centre, held: list[int], places: np.ndarray) -> Generator[Refit, Refitted, list[float]]:
    """Return the rise with two variables held at each row of ``places``. Each refit starts at the end of the last."""
    point, rises = centre.point, []
    for place in places:
        start = point.copy()
        start[held] = place
        found = yield centre.refit(start, held)
        point = found.point if np.isfinite(found.value) else point
        rises.append(found.value - centre.value)
    return rises
