"""What a run returns."""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax import Array

from qnvar_jax._core.descents import Descents, Minimum, groups
from qnvar_jax._core.fit_report import as_html, as_text
from qnvar_jax._core.names import distinct
from qnvar_jax._core.status import Status, explain
from qnvar_jax._core.trace import Trace
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.order import Order
from qnvar_jax._math.arrays import is_traced, namespace

MOST_NAMES = 6  # Of the constraints in one line.
_ON_GRID = " No step of one whole variable is better, nor are the joint moves that a model proposed."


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
        status: Why the run ended, as an integer array comparable with `Status`. `status_name` spells it.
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
        covariance: In the order of `flat_names`, scaled by the reduced chi-square unless ``absolute_sigma`` is set.
            It is infinite for a parameter that the data do not determine or that runs off, and NaN for one on a bound
            or a kinked loss.
        stderr: Like ``x``: the roots of its diagonal.
        violation: With ``constraints``, the most by which ``x`` breaks one, in that one's units. Otherwise this and
            the next three are ``None``.
        feasible: Whether every violation is within its tolerance. If so, ``x`` is the lowest such point evaluated, and
            otherwise the one with the least ``violation``.
        worst_constraint: Two indices: of the constraint with that violation, and of its flattened entry. Both are -1
            if no constraint has any entry.
        multipliers: One for each entry of each constraint, in order: how fast the minimum changes with the limit that
            holds it. That of a linear equality is NaN, as no point off it is evaluated.
        aux: With ``has_aux``, what the objective returned beside its value at ``x``.
        is_maximum: Whether the run maximised. Then ``x`` is the highest point, and ``hess_inv`` is that of ``-f``.
        runaway: Like ``x``: +1 or -1 for each variable that runs off that way if the status is ``DIVERGED``, else 0.
            With ``log_scale``, -1 means that it tends to 0.
        is_random: Whether values at one point were seen to vary, so that ``x`` is an estimate.
        noise: The standard deviation of one value near ``x``, or 0 if values repeat exactly.
        fun_mean: An estimate of the mean of f at ``x``. It is ``fun`` if values repeat, or if none were averaged.
        fun_stderr: The standard error of that estimate, or 0 if values repeat.
        slack: Like ``multipliers``: how far each entry lies inside its nearer limit. It is 0 for one that is active,
            and negative for one that is broken by more than its tolerance.
        constraint_names: For each constraint, the name of each entry: its key, or else its place.
        rank: With a smooth ``loss``, that of the residuals' Jacobian: how many combinations of the parameters the data
            determine. The covariance is scaled with the number of residuals less this.
        num_residuals: With a ``loss``, how many count. A complex one counts twice.
        scale: Like ``x``: the distance over which each variable was measured to matter. It tells minima apart.
        descents: After a global search, its `Descents`.
        is_on_grid: Whether ``integer`` or ``step`` applied. The slopes of those variables are NaN, and their errors 0.
        labels: If the start held a pandas Series, the name of each entry of the flattened ``x``.
        is_log: If any entry of the flattened ``x`` was searched in its logarithm, whether each was.
        is_fixed: If any entry of the flattened ``x`` was ``fixed``, whether each was.
        order: That in which the start gave its keys, for `params` and the report.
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
    is_random: Array | None = dataclasses.field(default=None, kw_only=True)
    noise: Array | None = dataclasses.field(default=None, kw_only=True)
    fun_mean: Array | None = dataclasses.field(default=None, kw_only=True)
    fun_stderr: Array | None = dataclasses.field(default=None, kw_only=True)
    slack: Array | None = dataclasses.field(default=None, kw_only=True)
    rank: Array | None = dataclasses.field(default=None, kw_only=True)
    num_residuals: Array | None = dataclasses.field(default=None, kw_only=True)
    scale: Any = dataclasses.field(default=None, kw_only=True)
    descents: Descents | None = dataclasses.field(default=None, kw_only=True)
    is_on_grid: bool = dataclasses.field(default=False, kw_only=True, metadata={"static": True})
    constraint_names: tuple[tuple[str, ...], ...] | None = dataclasses.field(
        default=None, kw_only=True, metadata={"static": True}
    )
    labels: tuple[str, ...] | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    is_log: tuple[bool, ...] | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    is_fixed: tuple[bool, ...] | None = dataclasses.field(default=None, kw_only=True, metadata={"static": True})
    order: Order = dataclasses.field(default=Order(), kw_only=True, metadata={"static": True})

    @property
    def success(self) -> Array:
        """Whether the status is ``CONVERGED``."""
        return self.status == int(Status.CONVERGED)

    @property
    def status_name(self) -> Any:
        """The name of the status, such as ``"CONVERGED"``; for a batch, a list with one for each start."""
        if is_traced(self.status):
            raise TypeError("status_name needs a concrete status: read it outside jit, or compare status with Status.")
        return np.array([status.name for status in Status])[np.asarray(self.status)].tolist()

    @property
    def message(self) -> Any:
        """The cause and a remedy in words; for a batch, a list with one for each start."""
        if is_traced(self.status):
            raise TypeError("message needs a concrete status: read it outside jit, or compare status with Status.")
        status, is_float32 = np.asarray(self.status), np.asarray(self.fun).dtype == np.float32
        facts = np.broadcast_arrays(
            status, self.is_maximum, is_float32, np.asarray(self.is_random, bool), np.asarray(self.num_evals) > 0
        )
        messages = np.array(np.frompyfunc(explain, len(facts), 1)(*facts), object)
        if self.runaway is not None and (has_diverged := status == Status.DIVERGED).any():
            names, ends = self.flat_names, self._ends()
            for run in map(tuple, np.argwhere(has_diverged)):
                ways = [f"{name} to {end}" for name, end in zip(names, ends[run], strict=True) if end]
                messages[run] += f" Running off: {', '.join(ways)}." * bool(ways)
        if self.feasible is not None and self.slack is not None:
            names, slack = self._entry_names(), np.asarray(self.slack)
            has_evaluated = np.asarray(self.num_evals) > 0
            is_feasible = np.asarray(self.feasible)
            for run in np.ndindex(status.shape):
                messages[run] += _feasibility(is_feasible[run], slack[run], names, has_evaluated[run])
        for run in np.ndindex(status.shape) if self.is_on_grid or self.descents is not None else ():
            messages[run] += _ON_GRID * bool(self.is_on_grid and status[run] == Status.CONVERGED)
            if self.descents is not None:
                hits, starts = (np.asarray(each)[run] for each in (self.descents.num_hits, self.descents.num_starts))
                messages[run] += (
                    f" This value was found from {hits} of {starts} independent starts. A better one may exist."
                )
        return messages.tolist()

    def minima(self) -> list[Minimum]:
        """After a global search, list the distinct minima at which descents settled. Only the first is confirmed."""
        if self.descents is None or not self._is_readable or np.ndim(self.status) > 0:
            raise TypeError("minima needs the result of one global search, outside jit. multistart has its own.")
        points, values, reaches, has_settled = map(np.asarray, self.descents[:4])
        layout, sign = Layout.of(self._without_carried(self.x)), -1 if self.is_maximum else 1
        if self.feasible is None or self.feasible:  # The answer goes first, and was no descent of its own.
            points, reaches = np.vstack([self._flat(self.x), points]), np.vstack([0 * self._flat(self.x), reaches])
            values, has_settled = np.append(-sign * np.inf, values), np.append(True, has_settled)
        found = []
        for first, *others in groups(points, sign * values, reaches):
            if first == 0 and np.isinf(values[0]):
                found.append(Minimum(self.x, self.fun, max(len(others), 1)))
            elif has_settled[[first, *others]].any():
                found.append(Minimum(layout.unflatten(points[first]), values[first], len(others) + 1))
        return found

    def __getitem__(self, index: Any) -> Self:
        """Return some runs of a batch."""
        if np.ndim(self.status) == 0:
            raise TypeError("Only a batch of runs can be indexed. Read a field, such as result.x.")
        index = np.asarray(index) if isinstance(index, list) else index
        runs = jax.tree.map(lambda rows: rows[index] if has_rows(rows, self.status) else rows, self)
        # The numbers are no field, so that any part of a batch has the structure of the whole.
        if not is_traced(index):
            vars(runs)["_numbers"] = self._run_numbers()[index]  # Unlike JAX, this refuses one past the end.
        return runs

    def to_frame(self) -> Any:
        """Return a pandas table with a row for each run: its parameters, any standard errors, and how it ended.

        Runs picked from a batch keep their numbers. A column whose name a parameter has gets a trailing underscore.
        """
        try:
            import pandas
        except ImportError as error:
            raise ImportError("to_frame needs pandas. Install it with `pip install pandas`.") from error

        names, shape = self._names(), np.shape(self.status)
        columns = list(self._flat(self.x).reshape(-1, len(names)).T)
        if self.stderr is not None:
            columns += list(self._flat(self.stderr).reshape(-1, len(names)).T)
            names = [*names, *(f"{name}_stderr" for name in names)]
        fields = {name: getattr(self, name) for name in ("fun", "violation", "success", "num_evals", "num_steps")}
        if np.any(self.is_random):
            fields |= {name: getattr(self, name) for name in ("fun_mean", "fun_stderr", "noise")}
        fields["status"] = np.array(self.status_name, str)
        fields = {name: np.broadcast_to(each, shape).ravel() for name, each in fields.items() if each is not None}
        table = dict(zip(distinct([*names, *fields]), [*columns, *fields.values()], strict=True))
        return pandas.DataFrame(table, np.ravel(self._numbers) if hasattr(self, "_numbers") else None)

    def _run_numbers(self) -> np.ndarray:
        """Return the place of each run in the batch that it was picked from."""
        return self._numbers if hasattr(self, "_numbers") else _places(self.status.shape)

    def _flat(self, tree: Any) -> np.ndarray:
        """Join the leaves of a field that is like ``x``, without any that the start only carries."""
        leaves, shape = jax.tree.leaves(self._without_carried(tree)), np.shape(self.status)
        xp = namespace(leaves) if is_traced(leaves) else np
        rows = [xp.reshape(leaf, (*shape, math.prod(np.shape(leaf)[len(shape) :]))) for leaf in leaves]
        return xp.concatenate(rows, -1)

    def _without_carried(self, tree: Any) -> Any:
        if self.active_bounds is None:
            return tree
        return jax.tree.map(
            lambda side, leaf: None if side is None else leaf, self.active_bounds, tree, is_leaf=_is_none
        )

    @property
    def _is_readable(self) -> bool:
        is_known = isinstance(self.status, Array | np.ndarray | np.generic)
        is_known = is_known and not is_traced((self.status, self.fun, self.x, self.stderr, self.slack))
        return is_known and getattr(self.status, "is_fully_addressable", True)

    def _names(self) -> list[str]:
        return Layout.of(self._without_carried(self.x), batch_dims=np.ndim(self.status)).names()

    def _ends(self) -> np.ndarray:
        """Return in words what each variable runs off to, or "" if it does not."""
        signs = np.zeros_like(self._flat(self.x)) if self.runaway is None else self._flat(self.runaway)
        return np.select([signs > 0, signs < 0], ["+inf", np.where(self.is_log or False, "0", "-inf")], "")

    def _entry_names(self) -> list[str]:
        return [name for names in self.constraint_names or () for name in names]

    @property
    def dof(self) -> Array | None:
        """With a ``loss``, the degrees of freedom: the residuals that count, less the parameters that are not fixed."""
        return None if self.num_residuals is None else self.num_residuals - self._num_varied

    @property
    def reduced_chi2(self) -> Array | None:
        """With a ``loss``, the sum of the squared residuals over `dof`, or over 1 if that is less."""
        return self._statistic(lambda xp, chi2, count: chi2 / xp.maximum(count - self._num_varied, 1))

    @property
    def aic(self) -> Array | None:
        """With a ``loss``, Akaike's criterion ``m log(chi2 / m) + 2 p``, for m residuals and p free parameters."""
        return self._statistic(lambda xp, chi2, count: count * xp.log(chi2 / count) + 2 * self._num_varied)

    @property
    def bic(self) -> Array | None:
        """With a ``loss``, Schwarz's criterion ``m log(chi2 / m) + p log(m)``."""
        return self._statistic(lambda xp, chi2, count: count * xp.log(chi2 / count) + xp.log(count) * self._num_varied)

    @property
    def correlation(self) -> Array | None:
        """With a ``loss``, the `covariance` scaled to a unit diagonal. It is NaN for a parameter without an error."""
        if self.covariance is None:
            return None
        xp = namespace(self.covariance)
        errors = xp.sqrt(xp.diagonal(xp.asarray(self.covariance), axis1=-2, axis2=-1))
        with np.errstate(invalid="ignore", divide="ignore"):
            return xp.asarray(self.covariance) / errors[..., :, None] / errors[..., None, :]

    @property
    def flat_names(self) -> list[str]:
        """The name of each row of `covariance`, `correlation` and `hess_inv`. JAX sorts the keys of a dict."""
        return list(self.labels or self._names())

    @property
    def params(self) -> dict[str, Any]:
        """Each entry of ``x`` by its name, in the order in which the start gave them."""
        return self._by_name(self.x)

    @property
    def errors(self) -> dict[str, Any] | None:
        """With a ``loss``, the standard errors by name, as in `params`."""
        return None if self.stderr is None else self._by_name(self.stderr)

    @property
    def _num_varied(self) -> int:
        return len(self._names()) - sum(self.is_fixed or ())

    def _statistic(self, formula: Callable[..., Any]) -> Any:
        """Apply a formula to the sum of the squared residuals and their number."""
        if self.num_residuals is None:
            return None
        xp, runs = namespace((self.residuals, self.num_residuals)), np.shape(self.status)
        leaves = (xp.reshape(xp.abs(xp.asarray(leaf)) ** 2, (*runs, -1)) for leaf in jax.tree.leaves(self.residuals))
        chi2: Any = sum(leaf.sum(axis=-1) for leaf in leaves)
        with np.errstate(divide="ignore", invalid="ignore"):
            return formula(xp, chi2, xp.asarray(self.num_residuals).astype(chi2.dtype))

    def _by_name(self, tree: Any) -> dict[str, Any]:
        names, flat = self.flat_names, self._flat(tree)
        return {names[place]: flat[..., place][()] for place in self.order.places(self._names())}

    def __str__(self) -> str:
        """Show a single fit as its report."""
        return as_text(self) if self._has_report else repr(self)

    def _repr_html_(self) -> str | None:
        """Show it as a table in a notebook."""
        return as_html(self) if self._has_report else None

    @property
    def _has_report(self) -> bool:
        return self.stderr is not None and self._is_readable and np.ndim(self.status) == 0

    def __repr__(self) -> str:
        if not self._is_readable:
            return f"Result(status={self.status}, fun={self.fun}, x={self.x})"
        if np.ndim(self.status) > 0:
            return f"Result({np.size(self.status)} runs: {self._tally()})"
        point = self.x
        if self.labels is not None:  # JAX would sort a plain dict.
            point = collections.OrderedDict(zip(self.labels, self._flat(self.x), strict=True))
        with np.printoptions(precision=6, threshold=8, edgeitems=2, linewidth=200):
            point = jax.tree.map(lambda leaf: " ".join(str(np.asarray(leaf)).split()), point)
        x = str(point if self.labels is None else dict(point)).replace("'", "").replace('"', "")
        x = x if len(x) < 120 else x[:116] + " ..."
        return (
            f"Result(status={self.status_name}, fun={np.asarray(self.fun):.6g}{self._spread()}, "
            f"x={x}{self._standing()}, num_evals={self.num_evals}, num_steps={self.num_steps}{self._hits()})"
        )

    def _hits(self) -> str:
        found = self.descents
        return "" if found is None else f", found from {found.num_hits} of {found.num_starts} starts"

    def _spread(self) -> str:
        """Say what is known of the mean of a single run, if its values vary."""
        if not self.is_random or self.noise is None:
            return ""
        return f", fun_mean={self.fun_mean:.6g}, fun_stderr={self.fun_stderr:.2g}, noise={self.noise:.2g}"

    def _standing(self) -> str:
        """Say whether a single run meets its constraints, and name those that are active or broken."""
        if self.feasible is None or (self.num_evals == 0 and self.violation == 0):  # Nothing is known.
            return ""
        slack = np.zeros(0) if self.slack is None else np.asarray(self.slack)
        if self.feasible:
            return ", feasible" + f", active=[{_listed(self._entry_names(), slack == 0)}]" * bool(np.any(slack == 0))
        is_broken = ~(slack >= 0) if self.num_evals else slack < 0
        broken = f", broken=[{_listed(self._entry_names(), is_broken)}]" * bool(is_broken.any())
        return f", infeasible, violation={self.violation:.2g}{broken}"

    def _tally(self) -> str:
        """Count how the runs of a batch ended, and give the best value of those that are feasible."""
        codes, counts = np.unique(np.asarray(self.status), return_counts=True)
        tally = ", ".join(f"{count} {Status(code).name}" for code, count in zip(codes, counts, strict=True))
        word, pick = ("highest", np.fmax) if self.is_maximum else ("lowest", np.fmin)
        values = np.asarray(self.fun)
        if self.feasible is not None:
            values, word = values[np.asarray(self.feasible)], f"{word} feasible"
            if values.size == 0:
                least = np.fmin.reduce(np.asarray(self.violation), None, initial=np.nan)
                return f"{tally}; none feasible, least violation={least:.2g}"
            tally += f"; {values.size} feasible"
        return f"{tally}; {word} fun={pick.reduce(values, None, initial=np.nan):.6g}"


def has_rows(leaf: Any, status: Array) -> bool:
    """Return whether a leaf of a batch has a row for each run."""
    return hasattr(leaf, "shape") and leaf.shape[: status.ndim] == status.shape


@functools.lru_cache(maxsize=2)  # A loop over a batch indexes it once for each run.
def _places(shape: tuple[int, ...]) -> np.ndarray:
    return np.arange(math.prod(shape)).reshape(shape)


def _is_none(value: Any) -> bool:
    return value is None


def _listed(names: list[str], is_chosen: np.ndarray) -> str:
    chosen = np.flatnonzero(is_chosen)
    more = f" and {len(chosen) - MOST_NAMES} more" * (len(chosen) > MOST_NAMES)
    return ", ".join(names[index] for index in chosen[:MOST_NAMES]) + more


def _feasibility(is_feasible: bool, slack: np.ndarray, names: list[str], has_evaluated: bool) -> str:
    """Return the sentence of a message that names the active constraints, or the one that is broken the most."""
    if is_feasible:
        return " x is feasible." + f" Active: {_listed(names, slack == 0)}." * bool(np.any(slack == 0))
    if has_evaluated and np.isnan(slack).any():
        return f" x is infeasible: there is no value for {_listed(names, np.isnan(slack))}."
    if np.any(slack < 0):
        return f" x is infeasible: {names[np.nanargmin(slack)]} is off by {-np.nanmin(slack):.3g}."
    return " x is infeasible." if has_evaluated else ""
