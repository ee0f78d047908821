"""The option ``intervals`` of `curve_fit`."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from qnvar_jax._frontends.curve import Problem
from qnvar_jax._frontends.fitted_curve import CurveFit
from qnvar_jax._frontends.intervals.bootstrap import resample
from qnvar_jax._frontends.intervals.profile import find_profiles
from qnvar_jax._frontends.intervals.record import probability

_OPTIONS = {"profile": {"level", "joint"}, "bootstrap": {"level", "num_samples", "seed"}}


class Wanted(NamedTuple):
    """A kind of interval, and its options."""

    kind: str
    options: dict[str, Any]

    @classmethod
    def of(cls, kind: Any, **options: Any) -> "Wanted | None":
        """Check them, before the fit has cost anything."""
        if not (kind is None or (isinstance(kind, str) and kind in _OPTIONS)):
            raise ValueError(f"intervals must be 'profile' or 'bootstrap', but got {kind!r}.")
        given = {name: value for name, value in options.items() if value is not None}
        for name in given.keys() - _OPTIONS.get(kind or "", set()):
            raise ValueError(
                f"{name} needs intervals={' or '.join(repr(each) for each in _OPTIONS if name in _OPTIONS[each])}."
            )
        probability(given.get("level"))
        return None if kind is None else cls(kind, given)


def with_intervals(fit: CurveFit, problem: Problem, request: Wanted, options: dict[str, Any]) -> CurveFit:
    """Add the intervals to a fit whose residuals are still as the solver has them."""
    axes = None if problem.axes is None else (problem.axes,)
    arguments = problem.curve, fit, (problem.data,), axes, options
    if request.kind == "profile":
        return dataclasses.replace(
            fit, intervals=find_profiles(*arguments, may_trace=problem.is_traceable, **request.options)
        )
    is_kept: Any = True
    if problem.data.is_kept is not None:
        is_kept = np.broadcast_to(problem.data.is_kept, problem.data.y.shape).reshape(np.size(fit.status), -1)
        is_kept = is_kept.repeat(2 if problem.data.y.dtype.kind == "c" else 1, axis=1)
    found = resample(*arguments, may_trace=problem.is_traceable, is_kept=is_kept, **request.options)
    if fit.rank is not None:
        return dataclasses.replace(fit, intervals=found)
    moves = np.ma.masked_invalid(found.samples).anom(axis=-2)
    covariance: Any = (
        np.einsum("...ki,...kj->...ij", *[moves.filled(0)] * 2) / np.maximum(moves.count(axis=-2) - 1, 1)[..., None]
    )
    covariance = np.where(np.isnan(found._flat(found.stderr))[..., None], np.nan, covariance)
    return dataclasses.replace(fit, intervals=found, stderr=jax.tree.map(np.copy, found.stderr), covariance=covariance)
