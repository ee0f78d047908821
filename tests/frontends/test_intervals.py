"""What a fit says: its statistics, intervals and bands, beside lmfit and iminuit."""

import jax
import jax.numpy as jnp
import lmfit
import numpy as np
import pytest
from iminuit import Minuit
from matplotlib.figure import Figure
from scipy import stats

import qnvar_jax as qnvar
from qnvar_jax import End, plot

DAYS, DEMAND = np.array([1.0, 2, 3, 4, 5, 7]), np.array([8.3, 10.3, 19, 16, 15.6, 19.8])
TIMES = np.linspace(0, 4, 25)
SIGMA = 0.05 + 0.02 * TIMES
NOISE = np.random.default_rng(0).normal(size=(3, 25))
READINGS = 2 * np.exp(-0.9 * TIMES) + 0.3 + SIGMA * NOISE[0]
WAITS = np.random.default_rng(1).gamma(2, 3, 12)


def rise(t, final, rate):
    return final * (1 - np.exp(-rate * t))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def line(t, slope, offset):
    return slope * t + offset


def gamma_cost(x):
    return -np.sum(stats.gamma.logpdf(WAITS, x[0], scale=x[1]))


CASES = {
    "oxygen": (rise, DAYS, DEMAND, {"final": 20, "rate": 0.5}, None),
    "weighted": (decay, TIMES, READINGS, {"rate": 1, "height": 1, "floor": 0}, SIGMA),
}


@pytest.mark.parametrize("name", CASES)
def test_the_statistics_the_intervals_and_the_bands_are_those_of_lmfit(name):
    model, x, y, start, sigma = CASES[name]
    fit = qnvar.curve_fit(model, x, y, start, sigma, intervals="profile", level=0.9)
    theirs = lmfit.Model(model).fit(y, t=x, weights=None if sigma is None else 1 / sigma, **start)
    ours = fit.dof, fit.reduced_chi2, fit.aic, fit.bic, fit.r_squared
    np.testing.assert_allclose(ours, [theirs.nfree, theirs.redchi, theirs.aic, theirs.bic, theirs.rsquared], rtol=1e-6)
    assert (
        list(fit.params)
        == list(fit.errors)
        == list(start)
        == [row.split()[0] for row in str(fit).splitlines()[2:][: len(start)]]
    )
    first, second = sorted(start)[:2]
    assert fit.correlation[0, 1] == pytest.approx(theirs.params[first].correl[second], abs=1e-4)
    for key, ((_, lower), _, (_, upper)) in theirs.conf_interval(sigmas=[0.9]).items():
        assert fit.errors[key] == pytest.approx(theirs.params[key].stderr, rel=1e-3)
        found = fit.intervals.lower[key], fit.intervals.upper[key]
        np.testing.assert_allclose(found, [lower, upper], atol=0.005 * (upper - lower))
    curve, _, upper = fit.predict(model, x, 0.9)
    np.testing.assert_allclose(upper - curve, theirs.eval_uncertainty(sigma=0.9), rtol=1e-3)
    if sigma is None:
        np.testing.assert_allclose(
            fit.predict(model, x, 0.9, band="prediction").upper - curve, theirs.dely_predicted, rtol=1e-3
        )


@pytest.mark.parametrize("options", [{}, {"log_scale": True}, {"bounds": (1e-3, None)}])
def test_the_profile_of_a_likelihood_is_that_of_minos(options):
    found = qnvar.profile(
        gamma_cost, qnvar.minimize_blackbox(gamma_cost, [2.0, 2], **options), level=0.95, errordef=0.5, **options
    )
    theirs = Minuit(gamma_cost, np.array([2.0, 2]))
    theirs.errordef, theirs.limits, theirs.tol = 0.5, (1e-3, None), 1e-4
    theirs.migrad().minos(cl=0.95)
    for index, error in enumerate(theirs.merrors.values()):
        expected = theirs.values[index] + np.array([error.lower, error.upper])
        np.testing.assert_allclose([found.lower[index], found.upper[index]], expected, atol=0.005 * np.ptp(expected))


@pytest.mark.parametrize("options", [{}, {"log_scale": True}])
def test_the_oxygen_demand_has_no_upper_ends_at_99_percent(options):
    found, wide = (
        qnvar.curve_fit(rise, DAYS, DEMAND, [20, 0.5], intervals="profile", level=level, **options).intervals
        for level in (0.95, 0.99)
    )
    np.testing.assert_allclose([found.lower, found.upper], [[14.049, 0.1314], [38.456, 1.8082]], rtol=3e-4)
    np.testing.assert_array_equal([wide.upper, wide.upper_flag], [[np.inf] * 2, [End.UNBOUNDED] * 2])


def test_bounds_and_fixed_parameters_end_an_interval():
    fit = qnvar.curve_fit(
        decay, TIMES, READINGS, [2, 1, 0.3], bounds={"height": (0, 2)}, fixed=["floor"], intervals="profile", level=0.99
    )
    assert fit.intervals.upper_flag.tolist() == [End.AT_BOUND, End.FOUND, End.AT_BOUND]
    assert (fit.intervals.upper[0], fit.intervals.upper[2], fit.dof) == (2, 0.3, 23)


@pytest.mark.slow
def test_constraints_end_an_interval():
    ball = qnvar.Constraint(lambda x: x @ x, upper=1)
    result = qnvar.minimize(lambda x: x @ x, jnp.ones(2) / 2, constraints=ball)
    found = qnvar.profile(lambda x: x @ x, result, errordef=5, constraints=ball)
    np.testing.assert_allclose([found.upper, found.upper_flag], [[1, 1], [End.AT_BOUND] * 2], rtol=1e-3)


def test_one_parameter_a_maximum_and_an_edge_without_values():
    def likelihood(x):
        return -((x - 3) ** 2) / 8 if x > 2 else np.nan

    found = qnvar.profile(
        likelihood, qnvar.minimize_blackbox(likelihood, 4.0, maximize=True), errordef=0.5, maximize=True
    )
    assert (found.upper, found.lower_flag, np.isnan(found.lower)) == (pytest.approx(5), End.FAILED, True)


def test_a_lower_minimum_is_flagged_and_returned():
    def wells(x):
        return (x[0] ** 2 - 1) ** 2 + 0.3 * x[0] + (x[1] - x[0]) ** 2

    result = qnvar.minimize(wells, jnp.ones(2))
    found = qnvar.profile(wells, result, errordef=3)
    assert End.LOWER_MINIMUM in found.lower_flag
    assert found.best_fun == pytest.approx(float(qnvar.minimize(wells, -jnp.ones(2)).fun), abs=1e-3)
    assert found.best_x[0] < -1
    assert "better minimum" in repr(found)


@pytest.mark.parametrize("start", [[1, 1], {"slope": 1, "offset": 1}])
def test_ends_and_the_rows_of_the_covariance_go_by_name(start):
    fit = qnvar.curve_fit(line, DAYS, DEMAND, start, intervals="profile", workers=1)
    assert list(fit.intervals.ends) == ["slope", "offset"]
    errors = dict(zip(fit.flat_names, np.sqrt(np.diag(fit.covariance)), strict=True))
    assert errors == pytest.approx(fit.errors)
    for name, (lower, upper) in fit.intervals.ends.items():
        assert (lower + upper) / 2 == pytest.approx(fit.params[name], rel=1e-2)
        assert (upper - lower) / 2 == pytest.approx(stats.t.ppf(stats.norm.cdf(1), 4) * errors[name], rel=1e-2)


def test_the_report_warns_and_renders():
    fit = qnvar.curve_fit(lambda t, a, b, c: a * b * np.exp(-c * t), TIMES, READINGS, bounds={"c": (0, 0.1)})
    assert "Warning: the data do not determine a, b." in str(fit)
    assert "Warning: a bound holds c." in str(fit)
    assert "<td>c</td><td>0.1</td><td>on a bound</td>" in fit._repr_html_()


@pytest.mark.parametrize("sigma", [None, SIGMA, np.diag(SIGMA**2)])
def test_readings_that_are_left_out_count_nowhere(sigma):
    is_kept = np.arange(25) % 5 > 0
    own = sigma if sigma is None else SIGMA[is_kept]
    fits = (
        qnvar.curve_fit(line, TIMES, np.ma.array(READINGS, mask=~is_kept), sigma=sigma),
        qnvar.curve_fit(line, TIMES[is_kept], READINGS[is_kept], sigma=own),
    )
    np.testing.assert_allclose(*([fit.dof, fit.aic, fit.r_squared] for fit in fits))


def test_the_bootstrap_is_seeded_and_gives_a_kinked_loss_its_errors():
    def fitted(**options):
        return qnvar.curve_fit(
            lambda t, a, b: np.asarray(a) * t + b, TIMES, TIMES + NOISE[0], intervals="bootstrap", **options
        )

    squares, median = fitted(num_samples=60), fitted(num_samples=40, loss="absolute")
    np.testing.assert_allclose(squares.intervals.stderr, squares.stderr, rtol=0.25)
    np.testing.assert_allclose(median.stderr, 1.25 * squares.stderr, rtol=0.6)
    np.testing.assert_allclose(np.diag(median.covariance), median.stderr**2)
    first, again, other = (fitted(num_samples=3, seed=seed).intervals.samples for seed in (1, 1, 2))
    assert np.array_equal(first, again) and not np.array_equal(first, other)
    assert len(plot.region(squares, axes=Figure().subplots()).lines[0].get_xdata()) == 60
    assert len(plot.profiles(squares, axes=Figure().subplots(2))[0].patches) == 41


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "tolerance"), [("profile", 1e-3), ("bootstrap", 0.2)])
def test_many_data_sets_get_the_intervals_of_each(kind, tolerance):
    data = np.ma.array(TIMES + NOISE, mask=np.eye(3, 25))
    fits = qnvar.curve_fit(line, TIMES, data, intervals=kind, level=0.9)
    for row in range(3):
        alone = qnvar.curve_fit(line, TIMES, data[row])
        reach = stats.t.ppf(0.95, 22) * alone.stderr
        np.testing.assert_allclose((fits[row].intervals.upper - alone.x) / reach, 1, atol=tolerance)
        np.testing.assert_allclose([fits.dof[row], fits.r_squared[row]], [22, alone.r_squared])
    assert "of 3 fits" in repr(fits.intervals)
    assert fits.predict(line, [1.0, 2]).upper.shape == (3, 2)


def test_the_joint_region_of_a_line_is_its_ellipse():
    fit = qnvar.curve_fit(line, TIMES, TIMES + NOISE[0], intervals="profile", level=0.9, joint=("offset", "slope"))
    edge = plot.region(fit, axes=Figure().subplots()).collections[1].get_paths()[0].vertices[:, ::-1] - fit.x
    distances = np.sum(edge @ np.linalg.inv(fit.covariance) * edge, axis=1)
    np.testing.assert_allclose(distances, 2 * stats.f.ppf(0.9, 2, 23), rtol=0.01)
    curve = plot.profiles(fit, axes=Figure().subplots(2))[0].lines[0].get_xydata()
    np.testing.assert_allclose(
        curve[:, 1], fit.reduced_chi2 * ((curve[:, 0] - fit.x[0]) / fit.stderr[0]) ** 2, atol=1e-2
    )


def test_an_image_is_drawn_as_data_model_and_residuals():
    grid = np.mgrid[:4, :5].astype(float)
    image = grid[0] + 2 * grid[1] + np.eye(4, 5)
    fit = qnvar.curve_fit(model := lambda xy, a, b: a * xy[0] + b * xy[1], grid, image)
    data, fitted, residuals = (
        each.images[0].get_array() for each in plot.fit(fit, model, grid, image, axes=Figure().subplots(1, 3))
    )
    np.testing.assert_allclose(data - fitted, residuals, atol=1e-12)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"intervals": "minos"}, "'profile' or 'bootstrap'"),
        ({"level": 0.9}, "level needs intervals"),
        ({"intervals": "profile", "level": 95}, "between 0 and 1"),
        ({"intervals": "profile", "seed": 1}, "seed needs intervals='bootstrap'"),
        ({"intervals": "profile", "loss": "max"}, "Use the bootstrap"),
        ({"intervals": "profile", "joint": ("final", "speed")}, "two of the free parameters"),
    ],
)
def test_a_bad_request_is_named(options, words):
    with pytest.raises(ValueError, match=words):
        qnvar.curve_fit(rise, DAYS, DEMAND, [20, 0.5], **options)


def test_what_a_profile_lacks_is_named():
    result = qnvar.minimize_blackbox(gamma_cost, [2.0, 2], max_evals=5)
    with pytest.raises(ValueError, match="needs errordef"):
        qnvar.profile(gamma_cost, result)
    with pytest.raises(ValueError, match="needs a fit with a loss"):
        qnvar.bootstrap(gamma_cost, result)
    with pytest.raises(TypeError, match="outside jit"):
        jax.eval_shape(lambda y: qnvar.curve_fit(line, TIMES, y, intervals="profile"), READINGS)


def test_exact_data_give_intervals_of_almost_no_width():
    times = np.linspace(0, 4, 12)
    found = qnvar.curve_fit(lambda t, a, k: a * np.exp(-k * t), times, 2 * np.exp(-0.7 * times), intervals="profile")
    np.testing.assert_array_equal([found.intervals.lower_flag, found.intervals.upper_flag], qnvar.End.FOUND)
    np.testing.assert_allclose([found.intervals.lower, found.intervals.upper], [[2, 0.7]] * 2, rtol=1e-10)


def test_intervals_print_in_the_order_of_the_start():
    times, start = np.arange(6.0), {"slope": 1, "level": 0}
    fit = qnvar.curve_fit(lambda t, slope, level: slope * t + level, times, np.sqrt(times), start, intervals="profile")
    assert [line.split()[0] for line in str(fit.intervals).splitlines()[2:]] == list(start)
