"""The random ingredients of a problem."""

from collections.abc import Sequence
from typing import Any, TypeVar
from zlib import crc32

import numpy as np

T = TypeVar("T")

SIZES = (1, 2, 3, 5, 8)  # Few, because the compiled solver is built once for each.


class Sampler:
    """Draws for one seed of one family. Arrays come rounded to ``dtype``; scalars are Python floats."""

    def __init__(self, family_name: str, seed: int, dtype: Any) -> None:
        self.dtype = np.dtype(dtype)
        self.generator = np.random.default_rng([crc32(family_name.encode()), seed])
        self._turn = seed

    def in_turn(self, options: Sequence[T]) -> T:
        """Choose by the digits of the seed, so that consecutive seeds go through every combination of choices."""
        self._turn, index = divmod(self._turn, len(options))
        return options[index]

    def size(self, at_least: int = 1) -> int:
        """Choose the number of variables."""
        return self.in_turn([size for size in SIZES if size >= at_least])

    def severity(self, float64: T, float32: T) -> T:
        """Choose the setting that this dtype can represent."""
        return float64 if self.dtype == np.float64 else float32

    def cast(self, values: Any) -> np.ndarray:
        return np.asarray(values, self.dtype)

    def normal(self, *shape: int) -> np.ndarray:
        return self.cast(self.generator.normal(size=shape))

    def uniform(self, low: float, high: float) -> float:
        return float(self.generator.uniform(low, high))

    def log_uniform(self, low: float, high: float) -> float:
        return float(np.exp(self.uniform(np.log(low), np.log(high))))

    def magnitudes(self, size: int, low: float, high: float) -> np.ndarray:
        return self.cast([self.log_uniform(low, high) for _ in range(size)])

    def signs(self, size: int) -> np.ndarray:
        return self.cast(self.generator.choice([-1, 1], size))

    def direction(self, size: int) -> np.ndarray:
        vector = self.normal(size)
        return vector / np.linalg.norm(vector)

    def stretch(self, size: int, ratio: float = 1.0) -> np.ndarray:
        """A random rotation whose rows are then scaled by 1 to ``ratio``."""
        rotation, triangle = np.linalg.qr(self.generator.normal(size=(size, size)))
        return self.cast(np.geomspace(1, ratio, size)[:, None] * rotation * np.sign(np.diag(triangle)))

    def start_near(self, centre: np.ndarray) -> np.ndarray:
        """A point at a distance of 1 to 3."""
        return centre + self.uniform(1, 3) * self.direction(centre.size)
