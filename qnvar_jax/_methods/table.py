"""A method as a table of phases: what each does, and which follows on which of its facts."""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
from jax import Array

from qnvar_jax._core.trace import Event
from qnvar_jax._math.arrays import varying_like
from qnvar_jax._math.branching import skip_unless, when
from qnvar_jax._math.library import is_on_numpy, xp

Facts = dict[str, Array | bool]  # What a step has found, by name.


class Edge(NamedTuple):
    """Go to a phase if a fact holds, or in any case if none is named. A trace shows the event."""

    fact: str | None
    phase: int
    event: Event = Event.NONE


class Node:
    """A step, and its edges. The first edge whose fact holds is taken."""

    def __init__(self, step: Callable[[Any, Any], tuple[Any, Facts]], *edges: Edge) -> None:
        self.step, self.edges = step, edges


class Table(NamedTuple):
    """A phase that needs no value stands below all those that lead to it, so that one pass down serves half a round.

    Attributes:
        first_free: Phases from this number on need no value.
        common: Those of every iteration.
    """

    nodes: Mapping[Any, Node]
    first_free: int
    common: Collection[int]

    def without(self, unused: Collection[Any], instead: Mapping[Any, Any] | None = None) -> "Table":
        """Leave out some phases. An edge to one of them goes to the phase ``instead`` of it, or else is left out."""

        def kept(node: Node) -> Node:
            edges = (edge._replace(phase=(instead or {}).get(edge.phase, edge.phase)) for edge in node.edges)
            return Node(node.step, *(edge for edge in edges if edge.phase not in unused))

        return self._replace(nodes={phase: kept(node) for phase, node in self.nodes.items() if phase not in unused})

    def advance(self, search: Any, asking: Mapping[Any, Any], is_told: Array | bool = True) -> Any:
        """Serve whichever of the ``asking`` phases the run is in, and go on until it needs values again.

        Each of those comes with what its step is given. A phase that needs no value takes that of the first.
        """
        search, shared = search._replace(event=xp.where(is_told, 0, search.event)), next(iter(asking.values()))

        def visit(phase: int, search: Any) -> Any:
            return _visit(self.nodes[phase], asking.get(phase, shared), search)

        if not is_on_numpy():
            return self._pass_down(search, visit, asking.keys(), is_told)
        is_due = is_told and int(search.phase) in asking
        while is_due:
            search = visit(int(search.phase), search)
            is_due = search.phase >= int(self.first_free)
        return search

    def _pass_down(self, search: Any, visit: Callable[..., Any], asking: Collection[Any], is_told: Array | bool) -> Any:
        """Traced code cannot look a phase up, so it holds a branch for each that may be due."""
        served = xp.where(is_told, search.phase, -1)

        def is_due(search: Any, phase: int) -> Array:
            return (served if phase in asking else search.phase) == int(phase)

        def visit_each(phases: list[Any], search: Any) -> Any:
            for phase in phases:
                named = jax.named_scope(phase.name)(functools.partial(visit, phase))  # As profiles show it.
                search = when(is_due(search, phase), named, search)
            return search

        for is_common, group in itertools.groupby(self.reachable(asking), self.common.__contains__):
            phases = list(group)
            if is_common or len(phases) == 1:
                search = visit_each(phases, search)
            else:  # One test skips a whole stretch of the rare phases.
                is_any_due = functools.reduce(operator.or_, (is_due(search, phase) for phase in phases))
                search = skip_unless(is_any_due, functools.partial(visit_each, phases), search)
        return search

    def reachable(self, asking: Collection[Any]) -> list[int]:
        """List the phases that one half round can pass through, in the order of the table."""
        found = set(asking)
        for phase, node in self.nodes.items():
            if phase in found:
                found |= {edge.phase for edge in node.edges if edge.phase >= self.first_free}
        return [phase for phase in self.nodes if phase in found]


def _visit(node: Node, context: Any, search: Any) -> Any:
    changed, facts = node.step(search, context)
    phase, event = search.phase, search.event
    for edge in reversed(node.edges):
        if (holds := True if edge.fact is None else facts[edge.fact]) is False:
            continue
        phase = xp.where(holds, int(edge.phase), phase)
        event = xp.where(holds, int(edge.event) if edge.event else search.event, event)
    changed = changed._replace(phase=phase, event=event)
    return _like_on_numpy(search, changed) if is_on_numpy() else jax.tree.map(_like, search, changed)


def _like(old: Array, new: Any) -> Array:
    """Give a constant the shape, dtype and sharding of the leaf that it replaces."""
    return new if new is old or jax.typeof(new) == jax.typeof(old) else varying_like(xp.full_like(old, new), old)


def _like_on_numpy(old: Any, new: Any) -> Any:
    """Do as `_like` does, for the parts of a state that have changed.

    Each array is also laid out by rows, as a pickled copy would be: the layout decides how a product is rounded.
    """
    if isinstance(old, tuple):
        return tuple.__new__(type(old), [a if a is b else _like_on_numpy(a, b) for a, b in zip(old, new, strict=True)])
    is_same = type(new) is type(old) and (not old.shape or (new.dtype == old.dtype and new.flags.c_contiguous))
    return new if is_same else xp.full_like(old, new)
