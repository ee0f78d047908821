"""The paper's residuals E1 and E2 along a recorded run."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from qnvar_jax._math.products import norm
from qnvar_jax._math.variational import Measurements, Quadratic, constraint_residuals, move, simplified_update


class Residuals(NamedTuple):
    """What the simplified update leaves unmet of the full model's constraints. Entry ``k`` is for ``iterates[k + 1]``.

    Attributes:
        e1: The largest error in a curvature constraint, over the older steps of the window.
        e2: The same for the slope constraints.
        step_length: The longest step of the window, with which the paper expects both to fall.
    """

    e1: Array
    e2: Array
    step_length: Array


@jax.jit
def residuals(iterates: ArrayLike, values: ArrayLike, slopes: ArrayLike | None = None) -> Residuals:
    """Replay the simplified update along a run of any method, and measure E1 and E2 after each step.

    The model starts at ``g = 0`` and ``G = I``, has identity weights, and is moved to each iterate before it is
    updated. The window holds the last ``n`` steps. A row that repeats the one before is not a step, and repeats its
    residuals; so does a row whose step, change in value or slope is not finite.

    Args:
        iterates: The points of the run as rows, such as ``result.history.x`` or `Run.iterates`.
        values: The objective at each row.
        slopes: For each step ``sigma``, the derivative ``sigma . grad f`` at its end. By default 0, as the paper
            assumes; that is true of exact line searches alone.

    Example:
        >>> import jax.numpy as jnp
        >>> from qnvar_jax import paper
        >>> iterates = jnp.array([[1.0, 2.0], [0.0, 2.0], [0.0, 0.0]])
        >>> paper.residuals(iterates, jnp.sum(iterates**2, axis=1)).e1.tolist()
        [0.0, 0.0]
    """
    iterates = jnp.asarray(iterates)
    if iterates.ndim != 2 or iterates.size == 0 or not jnp.issubdtype(iterates.dtype, jnp.floating):
        raise ValueError(f"iterates must be rows of floats, got shape {iterates.shape} and dtype {iterates.dtype}.")
    values = jnp.asarray(values, iterates.dtype)
    if values.shape != iterates.shape[:1]:
        raise ValueError(f"values must have one entry an iterate, {len(iterates)} in all, got shape {values.shape}.")
    steps, rises = jnp.diff(iterates, axis=0), jnp.diff(values)
    slopes = jnp.zeros_like(rises) if slopes is None else jnp.asarray(slopes, iterates.dtype)
    if slopes.shape != rises.shape:
        raise ValueError(f"slopes must have one entry a step, {len(steps)} in all, got shape {slopes.shape}.")

    zeros = jnp.zeros_like(iterates[0])
    model = Quadratic(zeros, jnp.diag(zeros + 1))
    window = Measurements(directions=jnp.diag(zeros), offsets=jnp.diag(zeros), slopes=zeros, curvatures=zeros)
    return jax.lax.scan(_replay_step, (model, window), (steps, slopes, 2 * (slopes - rises)))[1]


def _replay_step(
    state: tuple[Quadratic, Measurements], measured: tuple[Array, Array, Array]
) -> tuple[tuple[Quadratic, Measurements], Residuals]:
    model, window = state
    step, slope, curvature = measured
    model = simplified_update(move(model, step), step, slope, curvature).model
    window = jax.tree.map(
        lambda rows, row: jnp.concatenate([rows[1:], row[None]]),
        window._replace(offsets=window.offsets + step[None, :]),
        Measurements(directions=step, offsets=jnp.zeros_like(step), slopes=slope, curvatures=curvature),
    )
    is_step = (norm(step) > 0) & jnp.isfinite(norm(step)) & jnp.isfinite(curvature)
    model, window = jax.tree.map(lambda new, old: jnp.where(is_step, new, old), (model, window), state)
    e1, e2 = (jnp.max(jnp.abs(errors[:-1]), initial=0) for errors in constraint_residuals(model, window))
    return (model, window), Residuals(e1, e2, jnp.max(jax.vmap(norm)(window.directions)))
