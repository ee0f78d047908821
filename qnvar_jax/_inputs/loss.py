"""The user's choice of loss."""

import dataclasses
from typing import Any

import jax
import numpy as np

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
