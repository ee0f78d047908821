"""The user's choice of loss, and the residuals that the objective then returns."""

import dataclasses
from typing import Any

import jax
import numpy as np
from jax import Array

from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._math.arrays import is_traced, namespace
from qnvar_jax._math.losses import KINKED, SMOOTH, Loss


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Quantile:
    """The loss ``sum(maximum(q * r, (q - 1) * r))``. With ``r`` the data less the model, it fits their ``q`` quantile.

    Attributes:
        q: Between 0 and 1. It may be traced.
    """

    q: Any


def make_loss(loss: Any, scale: Any, absolute_sigma: bool, dtype: np.dtype) -> Loss | None:
    """Check the options of a fit."""
    name = "quantile" if isinstance(loss, Quantile) else loss
    if loss is not None and not (isinstance(loss, Quantile) or (isinstance(loss, str) and loss in SMOOTH + KINKED)):
        hint = " SciPy's 'linear' is 'squares'." if isinstance(loss, str) and loss == "linear" else ""
        raise ValueError(f"loss must be one of {SMOOTH + KINKED} or Quantile(q), but got {loss!r}.{hint}")
    if scale is not None and name not in SMOOTH[1:]:
        raise ValueError(f"loss_scale belongs to the losses {SMOOTH[1:]}, but the loss is {loss!r}.")
    if loss is None:
        if absolute_sigma:
            raise ValueError("absolute_sigma scales the covariance of a fit, so it needs a loss such as 'squares'.")
        return None
    parameter = loss.q if isinstance(loss, Quantile) else 1 if scale is None else scale
    label, most = ("The q of Quantile", 1) if name == "quantile" else ("loss_scale", np.inf)
    if np.ndim(parameter) != 0 or not (is_traced(parameter) or 0 < parameter < most):
        raise ValueError(f"{label} must be a number above 0 and below {most}, but got {parameter!r}.")
    return Loss(namespace(parameter).asarray(parameter).astype(dtype), np.bool_(absolute_sigma), name)  # type: ignore[arg-type]


def layout_of_residuals(residuals: Any, dtype: np.dtype) -> Layout:
    """Describe what an objective returned, in the working dtype."""
    leaves, structure = jax.tree.flatten(lists_to_arrays(residuals, "The residuals"))
    kinds = [leaf.dtype if hasattr(leaf, "dtype") else np.asarray(leaf).dtype for leaf in leaves]
    if any(kind.kind == "c" for kind in kinds):
        raise TypeError("The residuals must be real, but are complex. Return their real and imaginary parts.")
    layout = Layout(structure, tuple(map(np.shape, leaves)), (dtype,) * len(leaves))
    if layout.size == 0 or any(kind.kind in "OSU" for kind in kinds):
        raise TypeError(
            f"With a loss, fun must return an array of residuals or a pytree of them, but got {residuals!r}."
        )
    return layout


def flat_residuals(residuals: Any, layout: Layout) -> Array:
    """Flatten residuals, which must be shaped as they were before."""
    found = layout_of_residuals(residuals, layout.dtype)
    if found != layout:
        raise ValueError(
            f"The residuals must keep their structure and shapes, {layout.shapes}, but got {found.shapes}."
        )
    return layout.flatten(residuals)
