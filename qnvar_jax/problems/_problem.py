"""What every test problem holds."""

import dataclasses
from collections.abc import Callable
from numbers import Integral

import numpy as np
from jax import Array
from jax.typing import ArrayLike


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    """An objective and what is known of its minima. Points are NumPy arrays in float64.

    Attributes:
        name: A label for tables.
        fun: The objective, a JAX function of a vector. Its value has the vector's dtype.
        minimum: The global minimum, or ``-inf`` if there is none.
        minimizers: The global minimisers, one a row.
        local_minimizers: Other known local minimisers, one a row, or ``None``.
        local_minima: The value at each of those.
        residuals: A JAX function whose ``loss`` is the objective, or ``None`` if it has no such form.
        loss: The name of that loss.
    """

    name: str
    fun: Callable[[Array], Array] = dataclasses.field(repr=False)
    minimum: float
    minimizers: np.ndarray = dataclasses.field(repr=False)
    local_minimizers: np.ndarray | None = dataclasses.field(default=None, repr=False)
    local_minima: tuple[float, ...] = ()
    residuals: Callable[[Array], Array] | None = dataclasses.field(default=None, repr=False)
    loss: str | None = dataclasses.field(default=None, repr=False)

    @property
    def size(self) -> int:
        """The number of variables."""
        return self.minimizers.shape[1]

    @property
    def starts(self) -> np.ndarray:
        """The paper's starts IG1, IG2 and IG3 as rows: all 1, all sin(1) and all e."""
        return np.outer([1, np.sin(1), np.e], np.ones(self.size))

    def distance(self, x: ArrayLike) -> float:
        """Return the largest error in a coordinate against the nearest global minimiser, or ``inf`` without one."""
        return float(np.abs(self.minimizers - self._as_point(x)).max(axis=1).min(initial=np.inf))

    def _as_point(self, x: ArrayLike) -> np.ndarray:
        if np.shape(x) != (self.size,):
            raise ValueError(f"{self.name} needs x of shape ({self.size},), got {np.shape(x)}.")
        return np.asarray(x, dtype=float)


def check_size(size: int, *, least: int = 1, multiple: int = 1) -> None:
    """Raise unless a formula can have this many variables."""
    if not isinstance(size, Integral) or size < least or size % multiple:
        rule = f"a positive multiple of {multiple}" if multiple > 1 else f"an integer of at least {least}"
        raise ValueError(f"size must be {rule}, got {size!r}.")
