"""Limited-memory BFGS (Nocedal, 1980): the last few secant updates as pairs of vectors, in memory linear in n."""

from typing import NamedTuple

import jax
from jax import Array

from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot


class Pairs(NamedTuple):
    """Steps ``s`` and their changes ``y`` in the gradient, a row each, oldest first. Zero rows are empty."""

    steps: Array
    gradient_changes: Array


def remember(pairs: Pairs, step: Array, gradient_change: Array) -> Pairs:
    """Add a pair in place of the oldest."""
    return jax.tree.map(lambda rows, new: xp.concatenate([rows[1:], new[None]]), pairs, Pairs(step, gradient_change))


def limited_newton_step(gradient: Array, pairs: Pairs) -> Array:
    """Return ``-inv(G) g`` for the ``G`` that `update_factor` makes from the identity, given each pair in turn.

    This is Nocedal's two-loop recursion. A pair without positive curvature is left out.
    """
    curvatures = xp.sum(pairs.steps * pairs.gradient_changes, axis=1)
    weights = xp.where(curvatures > xp.finfo(gradient.dtype).tiny, 1 / curvatures, 0)

    def project_out(rest: Array, row: tuple[Pairs, Array]) -> tuple[Array, Array]:
        (step, change), weight = row
        length = weight * dot(step, rest)
        return rest - length * change, length

    def put_back(move: Array, row: tuple[Pairs, Array, Array]) -> tuple[Array, None]:
        (step, change), weight, length = row
        return move + (length - weight * dot(change, move)) * step, None

    rest, lengths = xp.scan(project_out, -gradient, (pairs, weights), reverse=True)
    return xp.scan(put_back, rest, (pairs, weights, lengths))[0]
