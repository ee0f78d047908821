"""How a branch or an inner loop is written. The state machine is the same in every form, and on NumPy."""

import contextlib
import contextvars
import enum
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
from jax import Array

from qnvar_jax._math.arrays import Tree, decided, select
from qnvar_jax._math.library import is_on_numpy, xp

ROUNDS_PER_TEST = 8  # A run takes a hundred rounds or more, so few are wasted.
MAX_FIXED_TRIPS = 32  # Beyond this, a loop's wasted passes cost more than its tests.


class Form(enum.Enum):
    """The ways to write a branch."""

    STRAIGHT = enum.auto()  # Compute it and select, so that an accelerator never waits for the host.
    SHARED = enum.auto()  # Skip it if no lane of a `vmap` needs it.
    ALONE = enum.auto()  # Skip it. There are no lanes.


_form = contextvars.ContextVar("form", default=Form.SHARED)


@contextlib.contextmanager
def written_as(form: Form) -> Iterator[None]:
    """Use this form for whatever is traced inside. A jitted function that branches must not be shared among forms."""
    token = _form.set(form)
    try:
        yield
    finally:
        _form.reset(token)


def is_straight() -> bool:
    """Return whether the code being traced must not branch."""
    return _form.get() is Form.STRAIGHT and not is_on_numpy()


def is_in_kernel() -> bool:
    """Return whether the code being traced runs alone, inside a CPU kernel."""
    return _form.get() is Form.ALONE and not is_on_numpy()


def has_shared_branches() -> bool:
    """Return whether the code being traced may branch, and may be under ``vmap``."""
    return _form.get() is Form.SHARED


def when(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply ``change`` if the condition holds."""
    if is_on_numpy():
        return change(state) if condition else state
    if is_straight():
        return select(decided(condition), change(state), state)
    if is_in_kernel():
        return skip_unless(condition, change, state)
    return skip_unless(condition, lambda old: _own_lanes(condition, change(old), old), state)


def skip_unless(condition: Array, change: Callable[[Tree], Tree], state: Tree) -> Tree:
    """Apply a change that does nothing unless the condition holds, and skip it where that saves time.

    The branch is a loop, which works in place where ``lax.cond`` copies whatever it leaves alone. From the constant
    flag XLA knows that there is one pass at most, and so hoists no work out of it.
    """
    if is_straight():
        return change(state)
    carry = (in_any_lane(condition), state)
    return jax.lax.while_loop(lambda carry: carry[0], lambda old: (xp.zeros_like(old[0]), change(old[1])), carry)[1]


def repeat_while(goes_on: Callable[[Tree], Array], change: Callable[[Tree], Tree], state: Tree, trips: int) -> Tree:
    """Run a loop that needs no more than this many trips."""
    if is_straight() and trips <= MAX_FIXED_TRIPS:
        return xp.scan(lambda state, _: (when(goes_on(state), change, state), None), state, length=trips)[0]
    return xp.while_loop(goes_on, change, state)


def between_tests(advance: Callable[[Tree], Tree], state: Tree) -> tuple[Tree, int]:
    """Run one round, or several where a test of the stopping flag waits for the host. Also return how many."""
    if not is_straight():
        return advance(state), 1
    return xp.scan(lambda state, _: (advance(state), None), state, length=ROUNDS_PER_TEST)[0], ROUNDS_PER_TEST


def running_count(flags: Array) -> Array:
    """Count the flags up to each entry. Later JAX versions export `cumsum` for a GPU with a loop in it."""
    if not is_straight():
        return xp.cumsum(flags, dtype=xp.int32)
    return jax.lax.reduce_window(flags.astype(xp.int32), 0, jax.lax.add, flags.shape, (1,), [(flags.size - 1, 0)])


def in_any_lane(condition: Array) -> Array:
    """Return the condition itself, or under ``vmap`` whether it holds in any lane."""
    return condition if is_in_kernel() else _with_rule(_any_lane, _any_lane_batched)(condition)


def _own_lanes(condition: Array, new: Tree, old: Tree) -> Tree:
    """Inside a branch, undo the change in those lanes that took it only for the sake of others."""
    leaves, structure = jax.tree.flatten(new)
    changed = {i: (a, b) for i, (a, b) in enumerate(zip(leaves, jax.tree.leaves(old), strict=True)) if a is not b}
    kept = _with_rule(_first_where_mapped, _first_where_batched)(condition, changed)
    return jax.tree.unflatten(structure, [kept.get(index, leaf) for index, leaf in enumerate(leaves)])


@functools.cache
def _with_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """Give a function its rule for ``vmap``. This waits for a compiled call, as a later JAX may lack the means."""
    mapped = jax.custom_batching.custom_vmap(function)
    mapped.def_vmap(rule)
    return mapped


def _first_where_mapped(condition: Array, pairs: dict[int, tuple[Array, Array]]) -> dict[int, Array]:
    return {index: new for index, (new, _) in pairs.items()}


def _first_where_batched(axis_size: int, in_batched: list[Any], condition: Array, pairs: Any) -> tuple[Any, Any]:
    def choose(condition: Array, pairs: dict[int, tuple[Array, Array]]) -> dict[int, Array]:
        return {index: jax.lax.select(condition, *pair) for index, pair in pairs.items()}

    return jax.vmap(choose, mapped_axes(in_batched))(condition, pairs), dict.fromkeys(pairs, True)


def _any_lane(condition: Array) -> Array:
    return condition


def _any_lane_batched(axis_size: int, in_batched: list[bool], condition: Array) -> tuple[Array, bool]:
    return _with_rule(_any_lane, _any_lane_batched)(xp.any(condition)), False


def mapped_axes(in_batched: list[Any]) -> tuple[Any, ...]:
    """Turn the flags that a rule of ``custom_vmap`` gets into ``in_axes``."""
    return jax.tree.map(lambda is_batched: 0 if is_batched else None, tuple(in_batched))
