"""``curve_fit``, held to SciPy's answers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import optimize

import qnvar_jax as qnvar

TIMES = np.linspace(0, 4, 20)
RANDOM = np.random.default_rng(0)
SIGMA = RANDOM.uniform(0.02, 0.1, 20)
READINGS = 2 * np.exp(-0.7 * TIMES) + SIGMA * RANDOM.normal(size=(3, 20))
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(np.arange(20), np.arange(20)))


def decay(t, height, rate):
    """JAX cannot trace this one, so that the tests share the compilation of the host loop."""
    return height * np.exp(-rate * t)


def traced_decay(t, height, rate):
    return height * jnp.exp(-rate * t)


def assert_as_scipy(fit, *arguments, **options):
    x, covariance = optimize.curve_fit(decay, *arguments, xtol=1e-14, ftol=1e-14, **options)
    np.testing.assert_allclose(fit[0], x, rtol=1e-6)
    np.testing.assert_allclose(fit[1], covariance, rtol=1e-4)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("sigma", [None, SIGMA, COVARIANCE], ids=["none", "deviations", "covariance"])
def test_parameters_and_covariance(sigma, absolute_sigma):
    fit = qnvar.curve_fit(decay, TIMES, READINGS[0], sigma=sigma, absolute_sigma=absolute_sigma)
    assert fit.success
    assert_as_scipy(tuple(fit), TIMES, READINGS[0], sigma=sigma, absolute_sigma=absolute_sigma)


def test_a_traced_model_is_fitted_in_float64_and_prints_its_names():
    with jax.enable_x64(False):
        fit = qnvar.curve_fit(traced_decay, list(TIMES), list(READINGS[0]))
    assert_as_scipy(tuple(fit), TIMES, READINGS[0])
    names, values, errors = zip(*map(str.split, str(fit).splitlines()[2:4]), strict=True)
    assert names == ("height", "rate") and fit.x.dtype == np.float64
    np.testing.assert_allclose(np.array([values, errors], float), [fit.x, fit.stderr], rtol=1e-3)


def test_a_dict_of_parameters_with_one_on_a_bound():
    bounds = ({"height": None, "rate": 1}, None)
    fit = qnvar.curve_fit(lambda t, p: decay(t, **p), TIMES, READINGS[0], {"height": 1, "rate": 2}, bounds=bounds)
    (height,), ((variance,),) = optimize.curve_fit(lambda t, height: decay(t, height, 1), TIMES, READINGS[0])
    np.testing.assert_allclose([fit.x["height"], fit.stderr["height"]], [height, variance**0.5], rtol=1e-5)
    assert fit.x["rate"] == 1 and np.isnan(fit.stderr["rate"])
    assert str(fit).splitlines()[3].split() == ["rate", "1", "on", "a", "bound"]


@pytest.mark.parametrize("sigma", [SIGMA, COVARIANCE], ids=["deviations", "covariance"])
def test_rows_with_nan_are_named_or_left_out(sigma):
    times, readings = TIMES.copy(), READINGS[0].copy()
    times[3], readings[11] = np.nan, np.nan
    with pytest.raises(ValueError, match=r"rows 3, 11\. Pass nan_policy"):
        qnvar.curve_fit(decay, times, readings, sigma=sigma)
    fit = qnvar.curve_fit(decay, times, readings, sigma=sigma, nan_policy="omit")
    assert_as_scipy(tuple(fit), times, readings, sigma=sigma, nan_policy="omit")
    spoilt = qnvar.minimize_blackbox(lambda b: readings - decay(times, *b), [1, 1], loss="squares")
    assert spoilt.status == qnvar.Status.NONFINITE_START


@pytest.mark.parametrize("model", [decay, traced_decay])
def test_many_data_sets_in_one_call(model):
    times, readings = TIMES * np.array([[1], [1.5], [2]]), READINGS.copy()
    readings[1, 4] = np.nan
    fits = qnvar.curve_fit(model, times, readings, [1, 1], SIGMA, nan_policy="omit", xdata_axis=0)
    for row in range(3):
        assert_as_scipy((fits.x[row], fits.covariance[row]), times[row], readings[row], sigma=SIGMA, nan_policy="omit")


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"ydata": READINGS[0, :7]}, r"returns shape \(20,\), but ydata has shape \(7,\)"),
        ({"sigma": np.where(TIMES > 0, SIGMA, 0)}, "sigma is not positive in rows 0"),
        ({"sigma": -COVARIANCE}, "positive definite"),
        ({"sigma": SIGMA[:3]}, "sigma must be"),
        ({"nan_policy": "propagate"}, "nan_policy must be"),
        ({"model": lambda t, *b: decay(t, *b)}, "Give p0"),
        ({"ydata": READINGS, "p0": np.ones((2, 2))}, "a row for each data set"),
        ({"loss": "quadratic"}, "loss must be one of"),
        ({"loss": qnvar.Quantile(1.5)}, "q of Quantile"),
        ({"loss_scale": 2}, "loss_scale belongs"),
        ({"method": qnvar.Subspace()}, "Use Sweep"),
    ],
)
def test_bad_input_names_its_cause(given, words):
    with pytest.raises(ValueError, match=words):
        qnvar.curve_fit(**{"model": decay, "xdata": TIMES, "ydata": READINGS[0]} | given)


def test_the_plot_has_the_band_of_the_covariance(as_a_user):
    from qnvar_jax import plot

    fit = qnvar.curve_fit(decay, TIMES, READINGS[0], sigma=SIGMA)
    top, bottom = plot.fit(fit, decay, TIMES, READINGS[0], SIGMA)
    outline = top.collections[-1].get_paths()[0].vertices
    assert np.ptp(outline[outline[:, 0] == 0, 1]) == pytest.approx(4 * fit.stderr[0], rel=1e-4)
    np.testing.assert_array_equal(bottom.lines[-1].get_ydata(), fit.residuals)
