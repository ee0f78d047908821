"""A traced objective without its data. Two that compute the same thing are equal, and share one compilation."""

import dataclasses
import functools
import hashlib
import types
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import numpy as np
from jax import Array

from qnvar_jax._inputs.outputs import Shapes
from qnvar_jax._inputs.unstable import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var, eval_jaxpr, lack_of
from qnvar_jax._math.arrays import is_traced

# A solve takes no derivative, and each trace makes these rules anew.
_DERIVATIVE_RULES = frozenset(["jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees"])
# These define their host callbacks anew at each trace, and never change what those close over.
_STEADY_PACKAGES = frozenset(["jax", "equinox"])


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
        return eval_jaxpr(self.jaxpr, (), *inputs)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._outline == other._outline)

    @functools.cached_property
    def primitives(self) -> frozenset[str]:
        """The names of its operations."""
        return frozenset(equation.primitive.name for equation in equations_of(self.jaxpr))

    @property
    def derivative_rules(self) -> tuple[Identity, ...]:
        """Its custom rules for derivatives, on which equal programs can differ."""
        options = (pair for equation in equations_of(self.jaxpr) for pair in equation.params.items())
        return tuple(Identity(rule) for name, rule in options if name in _DERIVATIVE_RULES)


class OpaqueProgram(Program):
    """Stands in where JAX lacks the parts to look into a jaxpr. It equals no other, so each is compiled afresh."""

    def __init__(self, function: Callable[..., Array], shapes: Shapes, missing: list[str]) -> None:
        self._function, self.shapes, self.missing = function, shapes, missing
        self._outline = Identity(function), shapes
        self._hash = hash(self._outline)

    def __call__(self, *inputs: Any) -> list[Array]:
        return [self._function(*inputs)]

    @property
    def jaxpr(self) -> Jaxpr:  # type: ignore[override]
        raise lack_of(self.missing)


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
    """Describe an array that an inner function has compiled in: by its entries, unless they are many and immutable."""
    is_mutable = not isinstance(array, Array)
    is_readable = isinstance(getattr(array, "dtype", 0), np.dtype) and not is_traced(array)
    if not (is_readable and (is_mutable or array.size <= 1000)):
        return Identity(array)
    return array.dtype, array.shape, hashlib.blake2b(np.asarray(array).tobytes()).digest()


def _key(value: Any, known: dict[int, Hashable]) -> Hashable:
    """Describe an option of an equation."""
    if isinstance(value, tuple):
        return tuple(_key(each, known) for each in value)
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if id(value) not in known:
            known[id(value)] = _outline(_open(value), known), *map(_constant, getattr(value, "consts", ()))
        return known[id(value)]
    return callback_key(value) if callable(value) else by_value(value)


def callback_key(value: Any, within: tuple[Any, ...] = ()) -> Hashable:
    """Describe a host callback, so that two with equal keys do the same whenever they are called.

    It runs later than it is traced, so what a user's function closes over counts by the variable and not by its present
    value. ``within`` holds the functions that lead to this value.
    """
    keys = functools.partial(map, functools.partial(callback_key, within=(*within, value)))
    if any(value is each for each in within):
        return Identity(value)
    if isinstance(value, types.FunctionType):
        cells = dict(zip(value.__code__.co_freevars, value.__closure__ or (), strict=True))
        defaults = (*(value.__defaults__ or ()), *(value.__kwdefaults__ or {}).values())
        if value.__globals__.get("__name__", "").partition(".")[0] not in _STEADY_PACKAGES:
            return *map(Identity, (value.__code__, value.__globals__, *cells.values())), *keys(defaults)
        # Equinox keeps the traceback of each trace as ``stack``, only to show it with an error.
        held = [cell.cell_contents for name, cell in cells.items() if name != "stack" and cell != types.CellType()]
        return value.__code__, *keys(tuple(each) if type(each) is list else each for each in (*held, *defaults))
    if isinstance(value, types.MethodType | types.BuiltinMethodType):
        return value  # These are equal if they bind the very same object.
    if type(value) is tuple:
        return tuple(keys(value))
    if type(value) is functools.partial:
        return *keys((value.func, value.args, tuple(value.keywords.items()))), functools.partial
    if type(value).__module__.partition(".")[0] in ("jax", "jaxlib"):
        is_wrapper = dataclasses.is_dataclass(value) and hasattr(value, "callback_func")
        return (
            tuple(keys(getattr(value, each.name) for each in dataclasses.fields(value)))
            if is_wrapper
            else by_value(value)
        )
    return repr(value) if type(value) in (bool, int, float, str, bytes) else Identity(value)
