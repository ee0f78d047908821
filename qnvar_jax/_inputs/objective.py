"""The user's JAX objective, traced into a program and the data that it reads."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.constraints import Constraint
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.outputs import Reader, Shapes, as_arguments, call_each, check_callable, is_numeric
from qnvar_jax._inputs.program import OpaqueProgram, Program
from qnvar_jax._inputs.unstable import MISSING, noting_absence
from qnvar_jax._math.arrays import is_in_shard_map, varying_axes, varying_like

_PLAIN = Reader()
_UNTRACEABLE = (
    jax.errors.TracerArrayConversionError,
    jax.errors.TracerIntegerConversionError,
    jax.errors.ConcretizationTypeError,
)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """A program, and its data: all that ``fun`` closes over, followed by the arrays and numbers in ``args``."""

    leaves: list[Any]
    program: Program = dataclasses.field(metadata={"static": True})

    def value(self, point: Array, key: Array | None = None) -> Array:
        """Return the value at a flat point, or the flat outputs, in the working dtype."""
        return self.program(*self.leaves, point, *jax.tree.leaves(key))[0]


class Call(NamedTuple):
    """``fun`` and ``args``, split into their arrays and numbers, which are traced, and the rest."""

    arrays: list[Any]
    others: list[Any]
    structure: Any
    reader: Reader

    @classmethod
    def of(
        cls,
        fun: Callable[..., Any],
        args: Any = (),
        reader: Reader = _PLAIN,
        constraints: Sequence[Constraint] = (),
        chart: Chart | None = None,
    ) -> "Call":
        """Bind ``fun`` to ``args``. The last arrays are any fixed parameters, and then those of ``args``."""
        check_callable(fun)
        functions, arguments = [each.fun for each in constraints], [each.args for each in constraints]
        held, chart = chart and chart.held, chart and dataclasses.replace(chart, held=None)
        leaves, structure = jax.tree.flatten(([*functions, fun], [*arguments, chart, held, as_arguments(args)]))
        others = [None if is_numeric(leaf) else leaf for leaf in leaves]
        return cls(
            arrays=[leaf for leaf in leaves if is_numeric(leaf)], others=others, structure=structure, reader=reader
        )

    def trace(self, layout: Layout, x: Any, key: Array | None = None, *, lifts_numbers: bool = False) -> Objective:
        """Return the objective for points like ``x``, with all that it reads now.

        With ``lifts_numbers`` even Python numbers become data, so that new values of them compile nothing.
        """
        failures: list[Exception] = []
        shapes = [Shapes()]

        def value(arrays: list[Any], point: Array, key: Array | None) -> Array:
            remaining = iter(arrays)
            leaves = (next(remaining) if other is None else other for other in self.others)
            (*functions, fun), (*arguments, chart, held, args) = self.structure.unflatten(leaves)
            chart = Chart(layout) if chart is None else dataclasses.replace(chart, held=held)
            constraints = [Constraint(each, args=own) for each, own in zip(functions, arguments, strict=True)]
            x = chart.decode(point)
            try:
                value = fun(chart.unflatten(x), *args, **({} if key is None else {"key": key}))
                called = call_each(constraints, lambda: chart.unflatten(x))
            except Exception as error:
                if not getattr(getattr(error, "__dataclass_params__", None), "frozen", False):
                    raise
                failures.append(error)  # JAX would write to it on its way out.
                return point[0]
            outputs, shapes[0] = self.reader.read(self.reader.without_aux(value)[0], called, layout.dtype)
            return varying_like(jnp.asarray(outputs), point)

        try:
            with jax.disable_jit(False):
                traced = jax.make_jaxpr(value)(self.arrays, x, key)
        except _UNTRACEABLE as error:
            raise TypeError(
                "fun or a constraint cannot be traced by JAX: it passes x or args to NumPy, to math or to a Python "
                "`if`. Write it with jax.numpy, or call minimize_blackbox, which takes any Python function."
            ) from error
        if failures:
            raise failures[0]
        if not (missing := list(MISSING)):
            with noting_absence(missing):
                program, data = Program.of(traced, shapes[0], lifts_numbers=lifts_numbers)
                return Objective([*data, *self.arrays], program)
        count = len(self.arrays)

        def of_leaves(*leaves: Any) -> Array:
            return value(list(leaves[:count]), leaves[count], None if key is None else leaves[-1])

        return Objective(self.arrays, OpaqueProgram(of_leaves, shapes[0], missing))


def trace_at(
    call: Call, layout: Layout, x: Any, key: Array | None, settings: Any, *, lifts_numbers: bool = False
) -> tuple[Objective, Any]:
    """Return the objective, and the start. Under ``shard_map`` that must vary wherever the value or an option does."""
    x = varying_like(x, (key, settings))
    objective = call._replace(arrays=varying_like(call.arrays, x)).trace(layout, x, key, lifts_numbers=lifts_numbers)
    if not is_in_shard_map():
        return objective, x
    value = objective.program.jaxpr.outvars[0].aval
    if varying_axes(value) <= varying_axes(x):
        return objective, x
    return trace_at(call, layout, varying_like(x, value), key, settings, lifts_numbers=lifts_numbers)


def aux_at(fun: Callable[..., Any], x: Any, args: Any, key: Array | None) -> Any:
    """Call the objective once more, for what it returns beside its value."""
    return fun(x, *as_arguments(args), **({} if key is None else {"key": key}))[1]
