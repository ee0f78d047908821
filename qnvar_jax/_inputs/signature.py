"""The parameters of a model: their names, their start, how they are passed, and the options that name them."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from qnvar_jax._inputs.bounds import Bounds, make_box, read_bounds
from qnvar_jax._inputs.constraints import LinearConstraint, with_plain_matrix
from qnvar_jax._inputs.layout import Layout, lists_to_arrays
from qnvar_jax._inputs.naming import (
    by_label,
    check_keys,
    entries_named,
    has_keys,
    is_numbering,
    is_pandas,
    keys_to_flags,
    labels_of,
    paired_rows,
    warn_of_position,
)
from qnvar_jax._inputs.xdata import as_numbers, without_mask
from qnvar_jax._math.arrays import namespace

_LIKE = "the model's parameters"


@dataclasses.dataclass(frozen=True)
class Caller:
    """One way to call a model. To pass a vector by name, it needs the ``names``."""

    model: Callable[..., Any]
    passes: Literal["in turn", "by name", "whole"]
    names: tuple[str, ...] | None = None

    def __call__(self, params: Any, xdata: Any) -> Any:
        if self.passes == "by name":
            return self.model(xdata, **params if self.names is None else dict(zip(self.names, params, strict=True)))
        return self.model(xdata, *params) if self.passes == "in turn" else self.model(xdata, params)


class Parameters(NamedTuple):
    """Those of a fit.

    Attributes:
        starts: A dict, a vector, or a row for each data set.
        callers: The ways in which the model may take them, the likeliest first.
        names: Those to show, or None for a dict.
        labels: Those by which options name them, or None for a dict.
    """

    starts: Any
    callers: list[Caller]
    names: tuple[str, ...] | None = None
    labels: tuple[Any, ...] | None = None

    @property
    def has_rows(self) -> bool:
        """Whether each data set has its own start."""
        return self.names is not None and self.starts.ndim > 1

    @property
    def first(self) -> Any:
        """The start of the first data set."""
        return self.starts[0] if self.has_rows else self.starts

    def in_order(self, options: dict[str, Any]) -> dict[str, Any]:
        """Restate the options that may name parameters over their vector."""
        if self.labels is None:
            return options
        layout = dataclasses.replace(Layout.of(self.first), labels=(self.labels,))
        given = {name: value for name, value in options.items() if value is not None}
        ordered = {
            name: _ordered(given[name], self.labels, name)
            for name in given.keys() & {"fixed", "log_scale", "scale", "integer", "step"}
        }
        if "bounds" in given:
            ordered["bounds"] = _ordered_bounds(given["bounds"], self.labels)
        if isinstance(constraints := given.get("constraints"), LinearConstraint | list) or type(constraints) is tuple:
            each = [constraints] if isinstance(constraints, LinearConstraint) else constraints
            ordered["constraints"] = [with_plain_matrix(one, layout, f"constraints[{i}]") for i, one in enumerate(each)]  # type: ignore[arg-type]
        if type(evaluated := given.get("evaluated")) in (tuple, list) and len(evaluated) == 2:  # type: ignore[arg-type]
            points, values = paired_rows(evaluated[0], evaluated[1], "evaluated")  # type: ignore[index]
            ordered["evaluated"] = [_ordered_point(point, self.labels) for point in points], values
        return options | ordered


def callers_of_fit(model: Callable[..., Any], x: Any, names: tuple[str, ...] | None) -> list[Caller]:
    """Return the ways in which a model may take the parameters of a finished fit, the likeliest first."""
    signature = _signature(model)
    if isinstance(x, dict):
        return _callers_for_dict(model, signature, tuple(x))
    by_name = [Caller(model, "by name", names)] if names and _takes(signature, **dict.fromkeys(names)) else []
    return [*by_name, Caller(model, "in turn")]


def _signature(model: Callable[..., Any]) -> inspect.Signature:
    try:
        return inspect.signature(model)
    except ValueError:  # Some built-in functions have none.
        return inspect.signature(lambda *_: None)


def read_parameters(model: Callable[..., Any], p0: Any, bounds: Any, is_one_set: bool) -> Parameters:
    """Match the start to the model's signature, or without one make it up as SciPy does."""
    signature = _signature(model)
    parameters = list(signature.parameters.values())[1:]
    names = tuple(each.name for each in parameters if each.kind in (each.POSITIONAL_ONLY, each.POSITIONAL_OR_KEYWORD))
    if isinstance(p0, dict):
        return Parameters(lists_to_arrays(p0, "p0"), _callers_for_dict(model, signature, tuple(p0)))
    p0 = _default_start(names, bounds) if p0 is None else p0
    try:
        starts = without_mask(as_numbers(p0))
    except (TypeError, ValueError) as error:
        raise TypeError(f"p0 must be numbers or a dict of them, but got {p0!r}.") from error
    if starts.ndim == 0 or (is_one_set and starts.size in starts.shape):  # As in SciPy, a row or a column will do.
        starts = starts.reshape(-1)
    labels = labels_of(p0) or (p0._fields if set(getattr(p0, "_fields", ())) & set(names) else ())
    if len(labels) != starts.shape[-1] and is_pandas(p0):  # A table of one column.
        labels = tuple(p0.index)
    if not is_numbering(labels):
        return _labelled(model, signature, names, starts, labels)
    names = _padded(names, [f"p{index}" for index in range(starts.shape[-1])])
    return Parameters(starts=starts, callers=[Caller(model, "in turn")], names=names, labels=names)


def _labelled(
    model: Callable[..., Any],
    signature: inspect.Signature,
    names: tuple[str, ...],
    starts: Any,
    labels: tuple[Any, ...],
) -> Parameters:
    """Pass labelled numbers to the parameters that they name. If they name none, pass them in turn."""
    is_in_turn = set(labels) == set(names[: len(labels)])
    if is_in_turn or (_takes(signature, **dict.fromkeys(map(str, labels))) and (set(labels) & set(names) or not names)):
        order = (*(name for name in names if name in labels), *(label for label in labels if label not in names))
        places = by_label(dict(zip(labels, range(len(labels)), strict=True)), order, "p0", _LIKE)
        if len(places) < len(labels):
            raise ValueError(f"p0 cannot be matched to {_LIKE} by label, as a label stands twice.")
        keywords = tuple(map(str, order))
        caller = Caller(model, "in turn") if is_in_turn else Caller(model, "by name", keywords)
        # The signature of a wrapper, (x, *args, **kwargs), allows both ways.
        others = [Caller(model, "in turn")] if not names and _takes(signature, *labels) else []
        return Parameters(starts=starts[..., np.array(places)], callers=[caller, *others], names=keywords, labels=order)
    if any(label in names and names.index(label) != place for place, label in enumerate(labels)):
        _refuse_keys(signature, labels)
    if labels[: len(names)] != names:
        warn_of_position("p0", f"they are not the names of {_LIKE}")
    return Parameters(
        starts=starts, callers=[Caller(model, "in turn")], names=_padded(names, list(map(str, labels))), labels=labels
    )


def _padded(names: tuple[str, ...], defaults: list[str]) -> tuple[str, ...]:
    return (*names[: len(defaults)], *defaults[len(names) :])


def _takes(signature: inspect.Signature, /, *arguments: Any, **keywords: Any) -> bool:
    """Return whether a model can be called with these after its xdata."""
    try:
        signature.bind(None, *arguments, **keywords)
    except TypeError:
        return False
    return True


def _callers_for_dict(model: Callable[..., Any], signature: inspect.Signature, keys: tuple[Any, ...]) -> list[Caller]:
    """A signature can allow both ways: that of ``model(x, params)`` does for the start ``{"params": ...}``."""
    is_named = all(isinstance(key, str) for key in keys) and _takes(signature, **dict.fromkeys(keys))
    callers = [Caller(model, "by name")] * is_named + [Caller(model, "whole")] * _takes(signature, None)
    if not callers:
        _refuse_keys(signature, keys)
    second = list(signature.parameters.values())[1:2]
    is_meant_whole = len(keys) == 1 or not second or second[0].name not in keys
    return callers[::-1] if is_meant_whole else callers


def _refuse_keys(signature: inspect.Signature, keys: tuple[Any, ...]) -> None:
    check_keys(keys, tuple(signature.parameters)[1:], "p0", _LIKE)
    raise ValueError(f"p0 must name each parameter that the model needs, {signature}, but has only {list(keys)}.")


def _default_start(names: tuple[str, ...], bounds: Any) -> np.ndarray:
    if not names:
        raise ValueError("The model's signature does not show how many parameters it has. Give p0.")
    start = np.ones(len(names))
    if bounds is None or isinstance(bounds, Mapping):
        return start
    if (box := make_box(_ordered_bounds(bounds, names), Layout.of(start))) is None:
        return start
    xp = namespace(box)
    has_lower, has_upper = map(xp.isfinite, box)
    lower, upper = xp.where(has_lower, box.lower, 0), xp.where(has_upper, box.upper, 0)
    return xp.select([has_lower & has_upper, has_lower, has_upper], [lower / 2 + upper / 2, lower + 1, upper - 1], 1.0)


def _ordered(option: Any, labels: tuple[Any, ...], name: str) -> Any:
    if is_pandas(option) and is_numbering(option.index) and set(option.index) != set(labels):
        return option.to_numpy()
    return by_label(keys_to_flags(option), labels, name, _LIKE)


def _ordered_bounds(bounds: Any, labels: tuple[Any, ...]) -> Bounds:
    return Bounds(*(_ordered(side, labels, "bounds") for side in read_bounds(bounds)))


def _ordered_point(point: Any, labels: tuple[Any, ...]) -> Any:
    """Return a point that names any parameter as a vector."""
    return entries_named(point, [labels]) if has_keys(point) and set(point.keys()) & set(labels) else point
