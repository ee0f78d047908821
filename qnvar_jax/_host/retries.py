"""Telling calls that fail at random from points where the objective has no value, by asking again."""

import math

FIRST_RETRIES = 2  # Of each point that fails, until two have failed for good.
MOST_RETRIES = 12
FALSE_WALLS = 1e-4  # The share of calls that may pass for a wall by chance, once some retry has succeeded.


class Retries:
    """Until a retry succeeds, ever fewer points get one: all until two fail for good, then the 4th, the 8th..."""

    def __init__(self) -> None:
        self._failures: dict[bytes, int] = {}  # In a row, at each point that is to be tried again.
        self._calls = self._lost = self._walls = 0

    def wants_again(self, point: bytes, has_failed: bool) -> bool:
        """Take the outcome of a call, and return whether to make it again."""
        failures = self._failures.pop(point, 0)
        if not has_failed:
            self._calls, self._lost = self._calls + failures + 1, self._lost + failures
            return False
        if failures < self._limit():
            self._failures[point] = failures + 1
            return True
        self._walls += 1
        return False

    def _limit(self) -> int:
        """Return the retries for a point: the least k with ``rate^k <= FALSE_WALLS``, once calls fail at some rate."""
        if self._lost:
            rate = (self._lost + 2) / (self._calls + 5)
            return min(math.ceil(math.log(FALSE_WALLS) / math.log(rate)), MOST_RETRIES)
        number = self._walls + len(self._failures) + 1
        return FIRST_RETRIES if self._walls < 2 else int(number.bit_count() == 1)
