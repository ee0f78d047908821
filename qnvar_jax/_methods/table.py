"""A method as a table of phases: what each does, and which follows on which of its facts."""

import functools
import itertools
import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from qnvar_jax._core.trace import Event
from qnvar_jax._math.arrays import varying_like
from qnvar_jax._math.branching import skip_unless, when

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

    def advance(self, search: Any, given: Any, asking: set[Any], unused: Collection[int] = ()) -> Any:
        """Serve whichever of the ``asking`` phases the run is in, and go on until it needs values again."""
        served = search.phase

        def is_due(search: Any, phase: int) -> Array:
            return (served if phase in asking else search.phase) == int(phase)

        def visit_each(phases: list[int], search: Any) -> Any:
            for phase in phases:
                search = when(is_due(search, phase), functools.partial(_visit, self.nodes[phase], given), search)
            return search

        search = search._replace(event=jnp.zeros_like(search.event))
        for is_common, group in itertools.groupby(self.reachable(asking, unused), self.common.__contains__):
            phases = list(group)
            if is_common or len(phases) == 1:
                search = visit_each(phases, search)
            else:  # One test skips a whole stretch of the rare phases.
                is_any_due = functools.reduce(operator.or_, (is_due(search, phase) for phase in phases))
                search = skip_unless(is_any_due, functools.partial(visit_each, phases), search)
        return search

    def reachable(self, asking: set[Any], unused: Collection[int] = ()) -> list[int]:
        """List the phases that one half round can pass through, in the order of the table."""
        found = asking.difference(unused)
        for phase, node in self.nodes.items():
            if phase in found:
                found |= {edge.phase for edge in node.edges if edge.phase >= self.first_free}.difference(unused)
        return [phase for phase in self.nodes if phase in found]


def _visit(node: Node, given: Any, search: Any) -> Any:
    changed, facts = node.step(search, given)
    phase, event = search.phase, search.event
    for edge in reversed(node.edges):
        if (holds := True if edge.fact is None else facts[edge.fact]) is False:
            continue
        phase = jnp.where(holds, int(edge.phase), phase)
        event = jnp.where(holds, int(edge.event) if edge.event else search.event, event)
    return jax.tree.map(_like, search, changed._replace(phase=phase, event=event))


def _like(old: Array, new: Any) -> Array:
    """Give a constant the shape, dtype and sharding of the leaf that it replaces."""
    return new if new is old or jax.typeof(new) == jax.typeof(old) else varying_like(jnp.full_like(old, new), old)
