"""Each part of the descent on its own, and the table that joins them."""

import jax.numpy as jnp
import numpy as np
import pytest

from qnvar_jax._core.method import Point
from qnvar_jax._math.model import Model
from qnvar_jax._methods.descent.parts.hessian import FiniteDifferenceHessian, HessianMeasurer
from qnvar_jax._methods.descent.parts.noise import NoiseEstimate, NoiseEstimator, NoiseProbe
from qnvar_jax._methods.shared.evidence import Judge, Tolerance, Verification
from qnvar_jax._methods.shared.line_search import Ground, Line, LineSearch
from qnvar_jax._methods.shared.probing import Offsets, Probes, read_ahead, read_behind
from qnvar_jax._methods.shared.sizing import Purpose, Sizer, Sizing, Window

ONE = jnp.ones(1)


def search_line(fun, slope):
    base = Point(0 * ONE, jnp.asarray(fun(0.0)))
    line = Line.along(base, ONE, ONE, jnp.asarray(-slope), jnp.asarray(1.0))
    while True:
        x = line.trial(base)
        ground = Ground(base, jnp.asarray(1e-16), jnp.asarray(0.0), base.value, jnp.asarray(0.0))
        line, is_over = LineSearch().advance(line, Point(x, jnp.asarray(fun(float(x[0])))), ground)
        if is_over:
            return float(line.low)


@pytest.mark.parametrize("minimiser", [1e-3, 1.0, 1e3])
def test_the_line_search_ends_where_f_is_lower_and_the_slope_has_changed(minimiser):
    length = search_line(lambda t: (t - minimiser) ** 2, -2 * minimiser)
    assert 0.5 * minimiser <= length < 2 * minimiser


def test_the_line_search_closes_in_on_a_wall():
    assert 0.005 < search_line(lambda t: -t if t < 0.01 else 1e10, -1.0) < 0.01


@pytest.mark.parametrize(
    ("fun", "least", "most"),
    [
        (lambda x: x * x, 1e-16, 1e-14),
        (lambda x: round(x * x, 6), 0.9e-6, 2e-5),
        (lambda x: x * x + 1e-5 * np.sin(1e14 * x), 1e-7, 2e-5),
        (lambda x: x * x if x <= 1.5 else 1e10, 1e-16, 1e-10),
    ],
    ids=["exact", "six decimals", "rough", "on a wall"],
)
def test_the_noise_estimate_finds_the_error(fun, least, most):
    noise_estimator, x, model, is_done = NoiseEstimator(), 1.5 * ONE, Model(2.1 * ONE, 0.7 * ONE), False
    noise_estimate = NoiseEstimate.ready(x)
    while not is_done:
        move = noise_estimator.nudge(noise_estimate, x, x, model, ONE)
        change = jnp.asarray(abs(fun(float((x + move)[0])) - fun(1.5)))
        probe = NoiseProbe(change, noise_estimator.is_rough(change, 5.0), jnp.abs(move[0]) < 0.1, jnp.asarray(5e-16))
        noise_estimate, is_done = noise_estimator.climb(noise_estimate, probe, jnp.asarray(5e-16))
    assert least <= noise_estimate.sample <= most


def size(fun):
    """Size one column for a bend of about 1e-6. Return its length, and whether it showed a kink."""
    sizing = Sizing.begin(Purpose.HESSIAN, Window(*jnp.array([1e-15, 3e-7, 3e-6])), jnp.nan * ONE)
    probes, length, stretch, yes = Probes.none(ONE > 0, ONE), ONE, None, jnp.asarray(True)
    while stretch is None or stretch != 1:
        offsets = Offsets(ONE, -ONE)
        probes = read_behind(read_ahead(probes, offsets, fun(length), yes), offsets, fun(-length), yes)
        sizing, stretch, _ = Sizer().resize(sizing, probes, 0 * ONE, jnp.inf * ONE)
        length = length * stretch
    return length, bool(sizing.is_kinked)


@pytest.mark.parametrize("width", [1e-9, 1.0, 1e9])
@pytest.mark.parametrize("shape", [lambda t: -jnp.expm1(-t * t), jnp.abs], ids=["peak", "kink"])
def test_sizing_finds_the_window_and_tells_a_kink(shape, width):
    length, is_kinked = size(lambda t: shape(t / width))
    assert 3e-7 <= shape(length / width)[0] <= 1e-3
    assert is_kinked == (shape is jnp.abs)


def test_one_pass_of_the_measured_hessian_makes_the_columns_conjugate():
    root = np.random.default_rng(0).normal(size=(4, 4))
    exact = root @ root.T + np.eye(4)
    model, every = Model(jnp.zeros(4), jnp.diag(np.diag(exact) ** -0.5)), jnp.ones(4, bool)
    hessian = FiniteDifferenceHessian.none(jnp.ones(4))._replace(
        rise=1.0, curvature=jnp.ones(4), is_left=every, can_pivot=every
    )
    while jnp.any(hessian.is_partner):
        moves = model.factor.T + model.factor[:, jnp.argmax(hessian.is_pivot)][None, :]
        changes = jnp.sum(moves @ exact * moves, axis=1) / 2
        hessian, model = HessianMeasurer().eliminate(hessian, model, jnp.ones(4), changes, jnp.asarray(1e-15))
    np.testing.assert_allclose(model.factor.T @ exact @ model.factor, np.diag(hessian.curvature), atol=1e-12)


@pytest.mark.parametrize(
    ("left", "excess", "kick", "error", "support"),
    [
        (1e-4, 0, 1e-2, 1e-16, 1),
        (1e-4, 1e-7, 1e-2, 1e-16, 1),
        (1e-4, -1e-7, 1e-2, 1e-16, 0),
        (0.05, 0, 1e-2, 1e-16, 0.5),
        (1, 0, 1e-2, 1e-16, 0.34),
        (1, 1e-9, 1e-2, 1e-16, 0),
        (1, 0, 1e-9, 1e-16, 0),
        (1e-4, 0, 1e-2, 1e-3, 0),
    ],
    ids=["back", "stalled beside", "lower", "near", "flat", "sloping", "too short", "too coarse"],
)
def test_what_a_second_descent_is_worth(left, excess, kick, error, support):
    tolerance = Tolerance(*jnp.array([3e-13, error, 2e-5]), False, False)
    verification = Verification.none(Point(ONE, ONE[0]), Model(ONE, ONE))._replace(
        incumbent=Point(ONE, jnp.asarray(1.0)), tolerance=tolerance, kick=kick * ONE, rise=jnp.asarray(0.01)
    )
    assert Judge().support(verification, Point(ONE + left * kick, jnp.asarray(1.0 + excess)), ONE, False) == support
