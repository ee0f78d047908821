"""Keeping the Jacobian of residuals or constraints up to date between sweeps, by Broyden's update (1965)."""

from jax import Array

from qnvar_jax._math.arrays import is_finite
from qnvar_jax._math.gram_schmidt import modified_gram_schmidt
from qnvar_jax._math.library import xp
from qnvar_jax._math.products import dot, outer


def broyden_change(move: Array, surprise: Array, size: Array) -> Array:
    """Return the least change in a Jacobian that explains a ``surprise`` in the outputs over a move, a row an output.

    This is Broyden's update with each variable in units of its size: ``dJ = surprise d' / (d . move)``, where
    ``d = move / size^2``. An entry that is not finite is left out.
    """
    direction = move / xp.where(size > 0, size, 1) ** 2
    change = outer(surprise, direction / dot(direction, move))
    return xp.where(is_finite(change), change, 0)


def without_false_rank(jacobian: Array, blur: Array) -> Array:
    """Make each row that is a combination of earlier ones, but for a share ``blur`` of its length, exactly that.

    This Jacobian is a fit's, which is transposed: a row for each variable. Where parameters are redundant, the errors
    of finite differences would pass for a faint slope, and a Gauss-Newton step would go far along it.
    """
    lengths = xp.sqrt(xp.sum(jacobian * jacobian, axis=1, keepdims=True))
    rests, shares = modified_gram_schmidt(
        xp.where(lengths > 0, jacobian / lengths, 0), len(jacobian), jacobian.shape[1], blur
    )
    return xp.where((xp.diagonal(shares) > blur)[:, None], jacobian, jacobian - blur * lengths * rests)
