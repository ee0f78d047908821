"""The numeric options of a run: their defaults and their checks."""

import enum
import numbers
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._inputs.bounds import make_box
from qnvar_jax._inputs.constraints import NO_CTOL, Constraint, Constraints, LinearConstraint, make_constraints
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._math.arrays import is_traced, namespace
from qnvar_jax._math.box import Box
from qnvar_jax._math.losses import Loss

UNLIMITED = 2**31 - 1


@jax.tree_util.register_static
class Goal(enum.Enum):
    """Where a run ends. The program differs with it, so it is no leaf."""

    SETTLED = enum.auto()
    CONFIRMED = enum.auto()


class Origin(NamedTuple):
    """The start of a run with its value, and how many doublings since then have shown the gains of a valley."""

    x: Array
    value: Array
    streak: Array


class Settings(NamedTuple):
    """The options of a run, flat and in the working dtype. `make_solver` describes all but the last.

    Attributes:
        origin: If the run goes on from the end of another, where that one came from.
    """

    box: Box | None
    max_evals: Array
    max_steps: Array
    ftol: Array
    fatol: Array
    xtol: Array
    scale: Array | None
    noise: Array
    loss: Loss | None = None
    constraints: Constraints | None = None
    goal: Goal = Goal.CONFIRMED
    origin: Origin | None = None

    @property
    def confirms(self) -> bool:
        """Whether the run seeks evidence of a minimum where its descent ends."""
        return self.goal is Goal.CONFIRMED

    @property
    def is_smooth_fit(self) -> bool:
        """Whether f is a loss of residuals that has no kink of its own."""
        return self.loss is not None and self.loss.is_smooth


def make_settings(
    layout: Layout,
    *,
    bounds: Any,
    max_evals: Any,
    max_steps: Any,
    ftol: Any,
    fatol: Any,
    xtol: Any,
    scale: Any,
    noise: Any,
    constraints: list[Constraint | LinearConstraint],
    ctol: Any,
) -> Settings:
    """Fill in the defaults and check whatever is concrete."""
    eps = float(np.finfo(layout.dtype).eps)
    ctol = np.array(NO_CTOL, layout.dtype) if ctol is None else _level(ctol, "ctol", layout)
    return Settings(
        box=make_box(bounds, layout),
        max_evals=_count(2000 * (layout.size + 10) if max_evals is None else max_evals, "max_evals"),
        max_steps=_count(UNLIMITED if max_steps is None else max_steps, "max_steps", least=0),
        ftol=_level(eps**0.8 if ftol is None else ftol, "ftol", layout, least=8 * eps),
        fatol=_level(0 if fatol is None else fatol, "fatol", layout),
        xtol=_level(0 if xtol is None else xtol, "xtol", layout),
        scale=None if scale is None else _scale(scale, layout),
        noise=_level(0 if noise is None else noise, "noise", layout),
        constraints=make_constraints(constraints, ctol, layout) if constraints else None,
    )


def static_count(value: Any, name: str, least: int = 1) -> int:
    """Check an option that sets a shape, and so cannot be traced."""
    if is_traced(value):
        raise TypeError(f"{name} sets the size of an array, so it must be a Python integer and cannot be traced.")
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be an integer of at least {least}, but got {value!r}.")
    return int(value)


def _real_scalar(value: Any, name: str) -> Any:
    is_number = isinstance(value, numbers.Real | np.ndarray | jax.Array) and not isinstance(value, bool)
    if not is_number or np.ndim(value) != 0 or jnp.iscomplexobj(value):
        raise TypeError(f"{name} must be a real scalar, but got {value!r}.")
    return value


def _count(value: Any, name: str, least: int = 1) -> Array:
    if is_traced(_real_scalar(value, name)):
        return jnp.where(value >= jnp.asarray(2**30, value.dtype), UNLIMITED, value.astype(jnp.int32))
    number = min(float(value), UNLIMITED)
    if not (number >= least and number == int(number)):
        raise ValueError(f"{name} must be a whole number of at least {least}, but got {value!r}.")
    return np.int32(number)  # type: ignore[return-value]


def _level(value: Any, name: str, layout: Layout, least: float = 0) -> Array:
    """Check a tolerance or noise level, and raise it to the ``least`` that the dtype resolves."""
    if not is_traced(_real_scalar(value, name)) and not 0 <= float(value) < np.inf:
        raise ValueError(f"{name} must be finite and not negative, but got {value!r}.")
    xp = namespace(value)
    return xp.maximum(xp.asarray(value).astype(layout.dtype), least)


def _scale(value: Any, layout: Layout) -> Array:
    """Return the scales, with NaN for those not given."""
    given = layout.broadcast(value, "scale", missing=1)
    for index in () if is_traced(given) else np.flatnonzero(~((given > 0) & np.isfinite(given)))[:1]:
        raise ValueError(f"scale must be positive and finite, but is {given[index]} for {layout.describe(index)}.")
    return layout.broadcast(value, "scale", missing=np.nan)
