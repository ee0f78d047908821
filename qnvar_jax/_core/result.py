"""What a run returns."""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.status import Status
from qnvar_jax._core.trace import Trace
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._math.arrays import is_traced

MOST_ROWS = 30  # Of a printed fit.


class History(NamedTuple):
    """The best point after each step: row ``k`` follows step ``k``, and row 0 is the start.

    Rows after the last step repeat the result. If the run outlasts the record, the last row is the result.

    Attributes:
        x: Like ``x0``, with a leading axis of rows.
        fun: The value in each row.
        num_evals: The evaluations used up to each row.
    """

    x: Any
    fun: Array
    num_evals: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, repr=False, eq=False)
class Result:
    """The outcome of a run, as a pytree. In a batch, every field has one row a start.

    A batch can be indexed as an array is: ``runs[3]``, ``runs[runs.success]``.

    Attributes:
        x: The lowest point evaluated, with the structure and dtype of ``x0``. If values at one point were seen to
            vary, it is the method's own estimate of the minimiser instead, as the lowest value is a lucky draw.
        fun: The value at ``x``. If values vary, it is measured afresh after ``x`` was chosen.
        status: Why the run ended, as an integer array comparable with `Status`.
        num_evals: The number of points used.
        num_steps: The number of iterations.
        grad: The model's gradient at ``x``, like ``x``.
        hess_inv: The model's inverse Hessian over the flattened ``x``, or ``None`` for `Subspace`. At a smooth
            minimum with up to ``max_surveyed`` variables it is measured.
        active_bounds: Like ``x``: -1 on the lower bound, +1 on the upper, else 0.
        history: A `History` if the ``history`` option asked for one, else ``None``.
        trace: A `Trace` if the ``trace`` option asked for one, else ``None``.
        residuals: With a ``loss``, those at ``x``, as the objective returns them. Otherwise this and the next two are
            ``None``.
        covariance: That of the flattened ``x``, scaled by the reduced chi-square unless ``absolute_sigma`` is set.
            It is infinite for a parameter that the data do not determine, and NaN for one on a bound or a kinked loss.
        stderr: Like ``x``: the roots of its diagonal.
        violation: With ``constraints``, the most by which ``x`` breaks one, in that one's units. Otherwise this and
            the next three are ``None``.
        feasible: Whether every violation is within its tolerance. If so, ``x`` is the lowest such point evaluated, and
            otherwise the one with the least ``violation``.
        worst_constraint: Two indices: of the constraint with that violation, and of its flattened entry.
        multipliers: One for each entry of each constraint, in order: how fast the minimum changes with the limit that
            holds it. That of a linear equality is NaN, as no point off it is evaluated.
        aux: With ``has_aux``, what the objective returned beside its value at ``x``.
        is_maximum: Whether the run maximised. Then ``x`` is the highest point, and ``hess_inv`` is that of ``-f``.
        runaway: Like ``x``: +1 or -1 for each variable that grows without bound if the status is ``DIVERGED``, else 0.
    """

    x: Any
    fun: Array
    status: Array
    num_evals: Array
    num_steps: Array
    grad: Any
    hess_inv: Array | None
    active_bounds: Any
    history: History | None = None
    trace: Trace | None = None
    residuals: Any = None
    covariance: Array | None = None
    stderr: Any = None
    violation: Array | None = None
    feasible: Array | None = None
    worst_constraint: Array | None = None
    multipliers: Array | None = None
    aux: Any = None
    is_maximum: bool = dataclasses.field(default=False, metadata={"static": True})
    runaway: Any = dataclasses.field(default=None, kw_only=True)

    @property
    def success(self) -> Array:
        """Whether the status is ``CONVERGED``."""
        return self.status == int(Status.CONVERGED)

    @property
    def message(self) -> Any:
        """The cause and a remedy in words; for a batch, a list with one for each start."""
        if is_traced(self.status):
            raise TypeError("message needs a concrete status: read it outside jit, or compare status with Status.")
        messages = np.array([status.message for status in Status], dtype=object)[np.asarray(self.status), ...].copy()
        for run in map(tuple, np.argwhere(np.asarray(self.status) == Status.DIVERGED)):
            signs = zip(self._names(), self._flat(self.runaway)[run], strict=True)
            messages[run] += (
                f" Running off: {', '.join(f'{name} to {sign * np.inf:+}' for name, sign in signs if sign)}."
            )
        if self.feasible is not None:
            worst, violation = np.asarray(self.worst_constraint), np.asarray(self.violation)
            for run in map(tuple, np.argwhere(~np.asarray(self.feasible))):
                index, entry = worst[run]
                messages[run] += (
                    f" x is infeasible: entry {entry} of constraints[{index}] is off by {violation[run]:.3g}."
                )
        return messages.tolist()

    def __getitem__(self, index: Any) -> Self:
        """Return some runs of a batch."""
        if np.ndim(self.status) == 0:
            raise TypeError("Only a batch of runs can be indexed. Read a field, such as result.x.")
        if not is_traced(index):
            np.broadcast_to(0, self.status.shape)[index]  # JAX would take an index past the end for the last.
        index = np.asarray(index) if isinstance(index, list) else index
        return jax.tree.map(lambda rows: rows[index] if has_rows(rows, self.status) else rows, self)

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each run: its parameters, any standard errors, and how it ended."""
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas. Install it with `pip install pandas`.") from error

        names, shape = self._names(), np.shape(self.status)
        columns = dict(zip(names, self._flat(self.x).reshape(-1, len(names)).T, strict=True))
        if self.stderr is not None:
            columns |= zip(
                (f"{name}_stderr" for name in names), self._flat(self.stderr).reshape(-1, len(names)).T, strict=True
            )
        fields = {name: getattr(self, name) for name in ("fun", "violation", "success", "num_evals", "num_steps")}
        fields["status"] = np.array([status.name for status in Status])[np.asarray(self.status)]
        for name, each in fields.items():
            if each is not None:
                columns[name + "_" * (name in names)] = np.broadcast_to(each, shape).ravel()
        return pandas.DataFrame(columns)

    def _flat(self, tree: Any) -> np.ndarray:
        """Join the leaves of a field that is like ``x``, without any that the start only carries."""
        leaves = jax.tree.leaves(self._without_carried(tree))
        return np.concatenate([np.reshape(leaf, (*np.shape(self.status), -1)) for leaf in leaves], axis=-1)

    def _without_carried(self, tree: Any) -> Any:
        if self.active_bounds is None:
            return tree
        return jax.tree.map(
            lambda side, leaf: None if side is None else leaf, self.active_bounds, tree, is_leaf=_is_none
        )

    @property
    def _is_readable(self) -> bool:
        is_known = isinstance(self.status, Array | np.ndarray | np.generic) and not is_traced(self)
        return is_known and getattr(self.status, "is_fully_addressable", True)

    def _names(self) -> list[str]:
        return Layout.of(self._without_carried(self.x), batch_dims=np.ndim(self.status)).names()

    def __str__(self) -> str:
        """Show a single fit as a table."""
        if self.stderr is None or not self._is_readable or np.ndim(self.status) > 0:
            return repr(self)
        values, errors, sides = map(self._flat, (self.x, self.stderr, self.active_bounds))
        names, status = self._names()[:MOST_ROWS], Status(int(self.status)).name
        width = max(map(len, names))
        lines = [f"{status}: loss {float(self.fun):.6g} after {self.num_evals} evaluations"]
        lines.append(f"{'':{width}} {'value':>15} {'stderr':>13}")
        for name, value, error, side in zip(names, values, errors, sides, strict=False):
            lines.append(f"{name:{width}} {value:15.8g} {_mark(error, side):>13}")
        return "\n".join(lines + ["..."] * (len(values) > MOST_ROWS))

    def __repr__(self) -> str:
        if not self._is_readable:
            return f"Result(status={self.status}, fun={self.fun}, x={self.x})"
        status, values = np.asarray(self.status), np.asarray(self.fun)
        if status.ndim > 0:
            codes, counts = np.unique(status, return_counts=True)
            tally = ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
            word, pick = ("highest", np.fmax) if self.is_maximum else ("lowest", np.fmin)
            return f"Result({status.size} runs: {tally}; {word} fun={pick.reduce(values, None, initial=np.nan):.6g})"
        with np.printoptions(precision=6, threshold=8, edgeitems=2, linewidth=200):
            x = str(jax.tree.map(lambda leaf: " ".join(str(np.asarray(leaf)).split()), self.x)).replace("'", "")
        x = x if len(x) < 120 else x[:116] + " ..."
        violation = "" if self.violation is None else f", violation={self.violation:.2g}"
        return (
            f"Result(status={Status(int(status)).name}, fun={values:.6g}, x={x}{violation}, "
            f"num_evals={self.num_evals}, num_steps={self.num_steps})"
        )


def has_rows(leaf: Any, status: Array) -> bool:
    """Return whether a leaf of a batch has a row for each run."""
    return hasattr(leaf, "shape") and leaf.shape[: status.ndim] == status.shape


def _is_none(value: Any) -> bool:
    return value is None


def _mark(error: float, side: int) -> str:
    """Return a standard error as a table shows it."""
    if side:
        return "on a bound"
    if np.isfinite(error):
        return f"{error:.4g}"
    return "-" if np.isnan(error) else "undetermined"
