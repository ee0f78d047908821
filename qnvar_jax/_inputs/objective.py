"""The user's JAX objective, traced into a program and the data that it reads."""

import dataclasses
import enum
import functools
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from qnvar_jax._inputs.chart import Chart
from qnvar_jax._inputs.constraints import Constraint
from qnvar_jax._inputs.layout import Layout
from qnvar_jax._inputs.outputs import Reader, Shapes, as_arguments, call_each, check_callable, is_numeric
from qnvar_jax._inputs.program import Program, by_value
from qnvar_jax._inputs.snapshot import Snapshot
from qnvar_jax._math.arrays import is_traced, varying_axes, varying_like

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
        return cls([leaf for leaf in leaves if is_numeric(leaf)], others, structure, reader)

    def trace(self, layout: Layout, x: Any, key: Array | None = None, *, afresh: bool = False) -> Objective:
        """Return the objective for points like ``x``, from the last trace if that is known to hold.

        With ``afresh`` it is always traced, and even Python numbers become data, so that new values compile nothing.
        """
        inputs = (self.arrays, x, key)
        of_args = self.others[self.structure.children()[0].num_leaves :]
        if afresh or not all(map(_cannot_hide_data, of_args)):
            program, data = self._trace(layout, inputs, lifts_numbers=afresh)
            return Objective([*data, *self.arrays], program)
        kinds = tuple(map(jax.typeof, jax.tree.leaves(inputs)))
        slot = _slot((self.structure, *map(by_value, self.others), layout, self.reader, kinds, _jax_settings()))
        snapshot, program, data = slot.get("last", (None, None, None))
        if snapshot is None or not snapshot.is_current():
            program, data = self._trace(layout, inputs, lifts_numbers=False)
            if not is_traced(data):
                slot["last"] = Snapshot((self.others, self.structure)), program, data
        return Objective([*data, *self.arrays], program)

    def _trace(self, layout: Layout, inputs: tuple[Any, ...], *, lifts_numbers: bool) -> tuple[Program, list[Any]]:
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
                traced = jax.make_jaxpr(value)(*inputs)
        except _UNTRACEABLE as error:
            raise TypeError(
                "fun or a constraint cannot be traced by JAX: it passes x or args to NumPy, to math or to a Python "
                "`if`. Write it with jax.numpy, or call minimize_blackbox, which takes any Python function."
            ) from error
        if failures:
            raise failures[0]
        return Program.of(traced, shapes[0], lifts_numbers=lifts_numbers)


def trace_at(
    call: Call, layout: Layout, x: Any, key: Array | None, settings: Any, *, afresh: bool = False
) -> tuple[Objective, Any]:
    """Return the objective, and the start. Under ``shard_map`` that must vary wherever the value or an option does."""
    x = varying_like(x, (key, settings))
    objective = call._replace(arrays=varying_like(call.arrays, x)).trace(layout, x, key, afresh=afresh)
    value = objective.program.jaxpr.outvars[0].aval
    if varying_axes(value) <= varying_axes(x):
        return objective, x
    return trace_at(call, layout, varying_like(x, value), key, settings, afresh=afresh)


def aux_at(fun: Callable[..., Any], x: Any, args: Any, key: Array | None) -> Any:
    """Call the objective once more, for what it returns beside its value."""
    return fun(x, *as_arguments(args), **({} if key is None else {"key": key}))[1]


@functools.lru_cache(maxsize=64)
def _slot(signature: Hashable) -> dict[str, Any]:
    """Return the place for the last trace with this signature."""
    return {}


def _jax_settings() -> Hashable:
    names = ("jax_enable_x64", "jax_default_matmul_precision", "jax_default_prng_impl", "jax_threefry_partitionable")
    return *(getattr(jax.config, name, None) for name in names), jax.sharding.get_abstract_mesh()


def _cannot_hide_data(leaf: Any) -> bool:
    return leaf is None or isinstance(leaf, bool | str | bytes | enum.Enum | np.dtype)
