"""What the response surface carries."""

from typing import NamedTuple

from jax import Array

from qnvar_jax._core.method import Mean
from qnvar_jax._math.arrays import scalar_like
from qnvar_jax._math.library import xp
from qnvar_jax._methods.surface.design import Design
from qnvar_jax._methods.surface.regression import Widths


class Surface(NamedTuple):
    """The response surface round the base of a search.

    Attributes:
        is_leading: Whether it has taken over. Until then it only keeps the descent's points.
        shape: The region is ``x + shape z`` for ``|z|`` up to 1.
        widths: Those of the last regression, in units of its noise.
        noise: That noise.
        repeat_squares: The fading sum of the variances that pairs of values at one point have shown...
        repeat_count: ...and of their number.
        mean: That of f at the base.
        predicted: That at the centre of the block under way, which becomes the base unless its own values refute it.
        is_judged: Whether those values are in.
        stride: The longest step, in z.
        path: The fading sum of the steps, in x. Where they keep to one way, f is flatter than the regression shows.
        refusals: How many centres in a row have been refuted.
        gap: The most that the last regression left of the gap in the mean.
        is_last: Whether that is within the tolerance, so that the run ends if the centre is taken.
    """

    is_leading: Array
    design: Design
    shape: Array
    widths: Widths
    noise: Array
    repeat_squares: Array
    repeat_count: Array
    mean: Mean
    predicted: Mean
    is_judged: Array
    stride: Array
    path: Array
    refusals: Array
    gap: Array
    is_last: Array

    @classmethod
    def empty(cls, x: Array) -> "Surface":
        one, count, no = scalar_like(x, 1), scalar_like(x, 0, xp.int32), scalar_like(x, False, bool)
        return cls(
            is_leading=no,
            design=Design.empty(x),
            shape=xp.diag(xp.ones_like(x)),
            widths=Widths(noise=one, reach=1.5 * one, swell=0 * one, curvature=10 * one, skew=one),
            noise=one,
            repeat_squares=one,
            repeat_count=one,
            mean=Mean(one, one),
            predicted=Mean(one, one),
            is_judged=no,
            stride=one,
            path=xp.zeros_like(x),
            refusals=count,
            gap=xp.inf * one,
            is_last=no,
        )
