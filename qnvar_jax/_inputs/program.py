"""A traced objective without its data. Two that compute the same thing are equal, and share one compilation."""

import dataclasses
import functools
import types
from collections.abc import Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from qnvar_jax._inputs.outputs import Shapes

# A solve takes no derivative, and each trace makes these rules anew.
_DERIVATIVE_RULES = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"])


class Identity:
    """Compares any object by identity, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identity) and self.value is other.value


def by_value(value: Any) -> Hashable:
    """Return a key that compares by value if the object is hashable, and else by identity."""
    try:
        hash(value)
    except TypeError:
        return Identity(value)
    return id(type(value)), value


class Program:
    """A jaxpr that takes all its data as inputs. It gives flat outputs of these shapes."""

    def __init__(self, jaxpr: Jaxpr, shapes: Shapes) -> None:
        self.jaxpr, self.shapes = jaxpr, shapes
        self._outline = _outline(jaxpr, {}), shapes
        self._hash = hash(self._outline)

    @classmethod
    def of(cls, traced: ClosedJaxpr, shapes: Shapes, *, lifts_numbers: bool) -> tuple["Program", list[Any]]:
        """Return the program, and the data to pass before the traced function's own inputs.

        Those are the arrays that it closed over. With ``lifts_numbers``, its Python numbers follow.
        """
        jaxpr, data = traced.jaxpr, list(traced.consts)
        inputs = list(jaxpr.constvars)

        def lift(atom: Any) -> Any:
            if not (lifts_numbers and isinstance(atom, Literal)):
                return atom
            data.append(np.asarray(atom.val, atom.aval.dtype))  # type: ignore[attr-defined]
            inputs.append(Var(atom.aval))
            return inputs[-1]

        equations = [each.replace(invars=list(map(lift, each.invars))) for each in jaxpr.eqns]
        return cls(jaxpr.replace(constvars=[], invars=[*inputs, *jaxpr.invars], eqns=equations), shapes), data

    def __call__(self, *inputs: Any) -> list[Array]:
        return jax.core.eval_jaxpr(self.jaxpr, (), *inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._outline == other._outline)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of its operations."""
        return frozenset(equation.primitive.name for equation in equations_of(self.jaxpr))


def equations_of(jaxpr: Jaxpr) -> Iterator[JaxprEqn]:
    """Yield every equation, those of loops, branches and calls too."""
    for equation in jaxpr.eqns:
        yield equation
        for inner in jax.tree.leaves(list(equation.params.values()), is_leaf=_is_not_sequence):
            if isinstance(inner, Jaxpr | ClosedJaxpr):
                yield from equations_of(_open(inner))


def _open(jaxpr: Any) -> Jaxpr:
    return getattr(jaxpr, "jaxpr", jaxpr)


def _is_not_sequence(value: Any) -> bool:
    return not isinstance(value, tuple | list)


def _outline(jaxpr: Jaxpr, known: dict[int, Hashable]) -> Hashable:
    """Describe what a jaxpr computes, with its variables numbered in order."""
    numbers: dict[Var, int] = {}

    def name(atom: Any) -> Hashable:
        if isinstance(atom, Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return numbers[atom] if atom in numbers else (numbers.setdefault(atom, len(numbers)), atom.aval)

    def step(equation: JaxprEqn) -> Hashable:
        options = [(key, _key(value, known)) for key, value in equation.params.items() if key not in _DERIVATIVE_RULES]
        return equation.primitive, *options, *map(name, equation.invars), *map(name, equation.outvars)

    return *map(name, [*jaxpr.constvars, *jaxpr.invars]), *map(step, jaxpr.eqns), *map(name, jaxpr.outvars)


def _constant(array: Any) -> Hashable:
    """Describe an array that an inner function has compiled in: by its entries if they are few."""
    is_small = (
        not isinstance(array, jax.core.Tracer)
        and np.size(array) <= 1000
        and isinstance(getattr(array, "dtype", 0), np.dtype)
    )
    return (array.dtype, array.shape, np.asarray(array).tobytes()) if is_small else Identity(array)


def _key(value: Any, known: dict[int, Hashable]) -> Hashable:
    """Describe an option of an equation. A host callback that each trace defines anew goes by its code."""
    if id(value) in known:
        return known[id(value)]
    if isinstance(value, tuple):
        return tuple(_key(each, known) for each in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        data = map(_constant, getattr(value, "consts", ()))
        known[id(value)] = _outline(_open(value), known), *data
    elif isinstance(value, types.FunctionType):
        known[id(value)] = value  # It may refer to itself.
        cells = [cell.cell_contents for cell in value.__closure__ or () if cell != types.CellType()]
        defaults = (value.__defaults__, *(value.__kwdefaults__ or {}).values())
        known[id(value)] = value.__code__, Identity(value.__globals__), _key((*cells, *defaults), known)
    elif hasattr(value, "callback_func") and dataclasses.is_dataclass(value):
        return _key(tuple(getattr(value, field.name) for field in dataclasses.fields(value)), known)
    return known.get(id(value)) or by_value(value)
