"""The two models of Li, Xie and Zhang (arXiv 2504.02832), here called the paper, with its three step rules.

Ours measure the slopes that the paper assumes, move the model before they correct it, weigh both sides by ``G``, and
search along the step. `_math.variational` has the updates.
"""

import abc
import dataclasses
from typing import Any, Literal, NamedTuple

import numpy as np
from jax import Array

from qnvar_jax._inputs.settings import Settings
from qnvar_jax._math.arrays import scalar_like, select
from qnvar_jax._math.box import project
from qnvar_jax._math.directions import random_direction
from qnvar_jax._math.factor import row_extent, solve
from qnvar_jax._math.library import xp
from qnvar_jax._math.model import Model, turn
from qnvar_jax._math.products import dot, matmul
from qnvar_jax._math.step_rules import bfgs_update, broyden_update
from qnvar_jax._math.variational import (
    LinearSolver,
    Measurements,
    Quadratic,
    Weights,
    full_update,
    move,
    next_nu,
    refactor,
    simplified_update,
)
from qnvar_jax._methods.dense import Dense, pin_to_bounds
from qnvar_jax._methods.descent.state import Search
from qnvar_jax._methods.shared.sizing import Purpose

_SECANT_UPDATES = {"broyden": broyden_update, "bfgs": bfgs_update}


class Memory(NamedTuple):
    """What the paper's methods keep beside the model.

    Attributes:
        inverse: ``B`` of the Broyden and BFGS rules, over the variables divided by ``unit``.
        unit: The calibrated size of each variable.
        is_mixable: For each column, whether it is free of the bounds.
        nu_gain: What the paper's rule has multiplied ``nu`` by.
    """

    inverse: Array
    unit: Array
    is_mixable: Array
    nu_gain: Array


@dataclasses.dataclass(frozen=True)
class _Variational(Dense):
    """Measure slopes and curvatures along the last step and n - 1 directions conjugate to it, then update."""

    step: Literal["newton", "broyden", "bfgs"] = "newton"
    weights: Any = "hessian"
    max_size: int = 500

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.step not in ("newton", *_SECANT_UPDATES):
            raise ValueError(f"step must be 'newton', 'broyden' or 'bfgs', but got {self.step!r}.")
        if not isinstance(self.weights, str | tuple | list) or not (
            isinstance(self.weights, str) or len(self.weights) == 2
        ):
            raise ValueError(f"weights must be 'hessian', 'identity' or a pair (Lambda, M), but got {self.weights!r}.")
        checked = _check_weight(self.weights) if isinstance(self.weights, str) else (*map(_check_weight, self.weights),)
        object.__setattr__(self, "weights", checked)

    def check_size(self, size: int) -> None:
        super().check_size(size)
        for weight in self._weight_pair:
            if not isinstance(weight, str) and len(weight) != size:
                raise ValueError(f"weights must be {size} x {size} like the variables, but one has {len(weight)} rows.")

    @abc.abstractmethod
    def update(self, search: Search, window: Measurements, weights: Weights) -> tuple[Quadratic, Array]:
        """Return the corrected model around the base, in z, and the next ``nu_gain``."""

    def first_memory(self, model: Model) -> Memory:
        extent = row_extent(model.factor)
        unit = xp.where(extent > 0, extent, 1)
        return Memory(
            inverse=_scaled_inverse(model, unit), unit=unit, is_mixable=extent > 0, nu_gain=scalar_like(unit, 1)
        )

    def wants_curvatures(self, search: Search) -> bool:
        return True

    def arrange(self, search: Search, settings: Settings) -> Search:
        search, is_mixable = pin_to_bounds(search, settings)
        drawn = xp.where(is_mixable, random_direction(search.base.x, search.seed), 0)
        first_column = xp.where(xp.any(search.progress.last_step != 0), search.progress.last_step, drawn)
        model, last_step = turn(search.model, search.progress.last_step, first_column, xp.argmax(xp.abs(drawn)))
        turned = search.turned(model, last_step)._replace(memory=search.memory._replace(is_mixable=is_mixable))
        return select(search.sizing.is_for(Purpose.DESCENT), turned, search)

    def correct(self, search: Search, slope: Array, curvature: Array) -> Search:
        identity, factor = xp.diag(xp.ones_like(slope)), search.model.factor
        weights = Weights(*(_in_z(weight, factor) for weight in self._weight_pair))
        quadratic, nu_gain = self.update(
            search, Measurements(directions=identity, offsets=0 * identity, slopes=slope, curvatures=curvature), weights
        )
        model, memory = refactor(quadratic, factor, search.memory.is_mixable), search.memory._replace(nu_gain=nu_gain)
        if self.step != "newton":
            change = slope - search.model.gradient
            p, q = matmul(factor, search.progress.last_step) / memory.unit, solve(factor.T, change) * memory.unit
            inverse = _SECANT_UPDATES[self.step](memory.inverse, p, xp.where(search.shows_curvature(change), q, 0))
            # After a failed search, B starts again from the model.
            inverse = xp.where(search.progress.is_in_doubt, _scaled_inverse(model, memory.unit), inverse)
            memory = memory._replace(inverse=inverse)
        return search._replace(model=model, memory=memory)

    def aim(self, search: Search, settings: Settings) -> tuple[Array, Array]:
        """Step by ``-B g``. Where that leads uphill or out of the box, the Newton step stands in."""
        newton = super().aim(search, settings)
        if self.step == "newton":
            return newton
        (gradient, factor), unit = search.model, search.memory.unit
        shift = -matmul(search.memory.inverse, unit * solve(factor.T, gradient))
        step, end = solve(factor / unit[:, None], shift), search.base.x + unit * shift
        is_usable = (dot(step, gradient) < 0) & xp.all((project(end, settings.box) == end) & xp.isfinite(end))
        return select(is_usable, (step, end), newton)

    @property
    def _weight_pair(self) -> tuple[Any, Any]:
        return (self.weights, self.weights) if isinstance(self.weights, str) else self.weights


@dataclasses.dataclass(frozen=True)
class SimplifiedModel(_Variational):
    """The paper's two-constraint model: move to the new point, then two rank-one updates for each direction.

    An iteration costs about ``2 n + 2`` evaluations and O(n^3) arithmetic.

    Attributes:
        step: ``"newton"`` solves with the model's Hessian. ``"broyden"`` and ``"bfgs"`` keep a secant inverse beside
            it, and begin with a step of steepest descent in the calibrated variables.
        weights: ``"hessian"`` (``G``), ``"identity"`` as in the paper, or a pair ``(Lambda, M)``, each one of those
            names or a symmetric positive definite matrix.
        max_size: The most variables accepted.
        max_surveyed: As for `Sweep`.
    """

    def update(self, search: Search, window: Measurements, weights: Weights) -> tuple[Quadratic, Array]:
        def along(quadratic: Quadratic, row: Measurements) -> tuple[Quadratic, None]:
            return simplified_update(quadratic, row.directions, row.slopes, row.curvatures, weights).model, None

        identity = window.directions  # In z, the directions are the axes, and the Hessian is the identity too.
        moved = move(Quadratic(search.model.gradient, identity), search.progress.last_step)
        return xp.scan(along, moved, window)[0], search.memory.nu_gain


@dataclasses.dataclass(frozen=True)
class FullModel(_Variational):
    """The paper's 2n-constraint model: one update that meets the slopes and curvatures along all n directions.

    The change is measured at the previous point, whose gradient is known, so the new slopes also teach the Hessian.
    An iteration costs about ``2 n + 2`` evaluations and O(n^3) arithmetic.

    Attributes:
        step: As for `SimplifiedModel`.
        weights: As for `SimplifiedModel`.
        max_size: The most variables accepted.
        max_surveyed: As for `Sweep`.
        nu: The cost of changing the Hessian against that of changing the gradient, in units of the last step's
            squared length.
        adapt_nu: Whether to apply the paper's rule, which moves ``nu`` by a tenth after each update.
        solver: How to solve for the 2n multipliers: ``"direct"``, or ``"gmres"`` as in the paper.
    """

    nu: float = 0.1
    adapt_nu: bool = False
    solver: LinearSolver = "direct"

    def __post_init__(self) -> None:
        super().__post_init__()
        if not 0 < self.nu < np.inf:
            raise ValueError(f"nu must be positive and finite, but got {self.nu!r}.")
        if self.solver not in ("direct", "gmres"):
            raise ValueError(f"solver must be 'direct' or 'gmres', but got {self.solver!r}.")

    def update(self, search: Search, window: Measurements, weights: Weights) -> tuple[Quadratic, Array]:
        identity, gain = window.directions, search.memory.nu_gain
        is_usable = search.shows_curvature(window.slopes - search.model.gradient)
        step = xp.where(is_usable, search.progress.last_step, 0)
        for_gradient, for_hessian = (identity if weight is None else weight for weight in weights)
        # nu counts in units of s' M s trace(M) / trace(Lambda), for the last step s.
        length = dot(step, matmul(for_hessian, step)) * xp.trace(for_hessian) / xp.trace(for_gradient)
        nu = xp.where(length > 0, float(self.nu) * gain * length, 1)  # Without a step, nu cancels.

        window = window._replace(offsets=window.offsets - step[None, :])
        update = full_update(Quadratic(search.model.gradient, identity), window, nu, weights, self.solver)
        if self.adapt_nu:
            adapted = xp.clip(next_nu(gain, update.gradient_cost, update.hessian_cost * length), 1e-3, 1e3)
            gain = xp.where(length > 0, adapted, gain)
        return move(update.model, step), gain


def _check_weight(weight: Any) -> Any:
    """Return a weight in a hashable form."""
    if isinstance(weight, str):
        if weight not in ("hessian", "identity"):
            raise ValueError(f"weights must be 'hessian', 'identity' or a pair (Lambda, M), but got {weight!r}.")
        return weight
    matrix = np.asarray(weight, dtype=float)
    is_symmetric = matrix.ndim == 2 and matrix.shape == matrix.T.shape and np.allclose(matrix, matrix.T)
    if not (is_symmetric and np.linalg.eigvalsh(matrix).min() > 0):
        raise ValueError(f"weights must be symmetric positive definite matrices, but got {weight!r}.")
    return tuple(map(tuple, matrix.tolist()))


def _in_z(weight: Any, factor: Array) -> Array | None:
    """Restate a weight ``W`` for the coordinates z, as ``L' W L``. For ``G`` that is the identity."""
    if weight == "hessian":
        return None
    return matmul(factor.T, factor if weight == "identity" else matmul(xp.asarray(weight, factor.dtype), factor))


def _scaled_inverse(model: Model, unit: Array) -> Array:
    scaled = model.factor / unit[:, None]
    return matmul(scaled, scaled.T)
