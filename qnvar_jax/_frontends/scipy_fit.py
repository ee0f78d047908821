"""What SciPy's ``curve_fit`` takes and returns beyond the model and its data."""

import dataclasses
import os
from collections.abc import Callable
from concurrent.futures import Executor
from typing import Any

import numpy as np

from qnvar_jax._core.method import Method
from qnvar_jax._core.result import Result
from qnvar_jax._core.status import Status
from qnvar_jax._frontends.curve import Problem
from qnvar_jax._inputs.loss import make_loss
from qnvar_jax._math.losses import SMOOTH

_METHODS = ("lm", "trf", "dogbox")
_IGNORED = frozenset(
    [
        "gtol",
        "epsfcn",
        "factor",
        "diag",
        "col_deriv",
        "x_scale",
        "diff_step",
        "tr_solver",
        "tr_options",
        "jac_sparsity",
        "verbose",
    ]
)
_SOLVED, _OUT_OF_CALLS, _FAILED = 1, 5, 0  # As values of ``ier``.


class ArgumentError(TypeError, ValueError):
    """An argument that SciPy refuses with ``ValueError``, and the other front ends with ``TypeError``."""


def our_options(options: dict[str, Any], method: Any, loss: Any) -> tuple[dict[str, Any], Callable[[Any], Any] | None]:
    """Return the options in our spelling, and for a loss that the solver lacks the function that `Curve` needs."""
    if "args" in options:
        raise ArgumentError("curve_fit takes no args. Put further data in xdata, which may be a tuple or a dict.")
    if not (method is None or isinstance(method, Method) or (isinstance(method, str) and method in _METHODS)):
        raise ArgumentError(f"method must be one of {_METHODS} or an instance such as Sweep(), but got {method!r}.")
    options = {name: value for name, value in options.items() if name not in _IGNORED}
    if isinstance(method, Method):
        options["method"] = method
    for name in ("maxfev", "max_nfev"):
        _rename(options, name, "max_evals", is_used=bool(options.get(name)))  # SciPy's default is 0 or None.
    workers = options.get("workers")
    if callable(workers) and not isinstance(workers, Executor):
        del options["workers"]
    elif workers == -1:
        options["workers"] = os.cpu_count()
    is_reshaped = callable(loss) or loss == "arctan"
    _rename(options, "f_scale", "loss_scale", is_used=is_reshaped or loss in SMOOTH[1:])
    if not is_reshaped:
        return options | {"loss": "squares" if loss == "linear" else loss}, None
    checked = make_loss("huber", options.pop("loss_scale", None), False, np.dtype(float))
    assert checked is not None
    return options | {"loss": "squares"}, _RootOfLoss(loss, float(checked.parameter))


def _rename(options: dict[str, Any], theirs: str, ours: str, *, is_used: bool) -> None:
    if (value := options.pop(theirs, None)) is not None and is_used:
        if options.get(ours) is not None:
            raise TypeError(f"{theirs} is another name for {ours}, which is set already. Give only one.")
        options[ours] = value


@dataclasses.dataclass(frozen=True)
class _RootOfLoss:
    """Maps ``r`` to ``sign(r) C sqrt(rho((r / C)^2))``. A function gives rho as the first of three rows."""

    loss: Any
    scale: float

    def __call__(self, residuals: Any) -> Any:
        with np.errstate(over="ignore"):
            squares = np.ravel(residuals / self.scale) ** 2
        terms = np.asarray(self.loss(squares)) if callable(self.loss) else np.arctan([squares] * 3)
        if terms.shape != (3, squares.size):
            raise ValueError(f"loss must return rho and two derivatives, (3, {squares.size}), but gave {terms.shape}.")
        return np.sign(residuals) * self.scale * np.sqrt(np.maximum(terms[0], 0)).reshape(np.shape(residuals))


def full_output_of(fit: Result, problem: Problem, has_factors: bool) -> tuple[Any, ...]:
    """Return SciPy's five values. Its residuals have the other sign, and lack the readings that were left out."""
    residuals, is_taken = -fit.residuals, problem.is_taken
    info = {"nfev": fit.num_evals, "fvec": residuals if is_taken is None else residuals.ravel()[is_taken.ravel()]}
    message, status = fit.message, np.asarray(fit.status)
    if has_factors and status.ndim == 0:
        info |= _factors(problem, problem.curve.chart.flatten(fit.x))
        info["nfev"] = int(fit.num_evals) + len(info["ipvt"]) + 1
    ier = np.select([status == Status.CONVERGED, status == Status.MAX_EVALS], [_SOLVED, _OUT_OF_CALLS], _FAILED)
    return fit.x, fit.covariance, info, message, ier if ier.ndim else int(ier)


def _factors(problem: Problem, x: Any) -> dict[str, Any]:
    """Return the pivoted QR factors of the Jacobian, from forward differences, laid out as MINPACK's are."""
    from scipy.linalg import qr

    def residuals(x: np.ndarray) -> np.ndarray:
        return -np.ravel(problem.curve(problem.curve.params_at(x), problem.data))

    steps = np.finfo(x.dtype).eps ** 0.5 * np.where(x == 0, 1, np.abs(x))
    centre = residuals(x)
    jacobian = np.column_stack([(residuals(x + move) - centre) / move.sum() for move in np.diag(steps)])
    orthogonal, triangle, order = qr(jacobian, mode="economic", pivoting=True, check_finite=False)
    padded = np.pad(triangle, ((0, len(jacobian) - len(triangle)), (0, 0)))
    return {"fjac": padded.T, "ipvt": order, "qtf": orthogonal.T @ centre}
