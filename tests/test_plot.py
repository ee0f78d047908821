"""The plot helpers draw the data that they are given."""

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qnvar_jax as qnvar
from qnvar_jax import plot


def make_runs(x, fun, status):
    counts = np.tile([1, 5, 9], (len(fun), 1))
    history = qnvar.History(None, np.array(fun)[:, None] + np.array([4.0, 1, 0]), counts)
    return qnvar.Result(
        np.array(x), np.array(fun), np.array(status), counts[:, -1], counts[:, 0], None, None, None, history
    )


RUNS = make_runs([[0.0, 1], [0, 1], [3, 4], [9, 9]], [1.0, 1, 2, 7], [0, 0, 0, 1])


def new_axes():
    return Figure().add_subplot()


def test_convergence_has_a_line_for_each_run():
    axes = plot.convergence({"batch": RUNS}, minimum=1, axes=new_axes())
    assert len(axes.lines) == 4
    np.testing.assert_array_equal(axes.lines[2].get_xydata(), [[1, 5], [5, 2], [9, 1]])
    assert axes.get_yscale() == "log"
    assert [text.get_text() for text in axes.get_legend().texts] == ["batch"]


def test_negative_values_keep_a_linear_scale():
    assert plot.convergence(make_runs([[0.0]], [-1.0], [0]), axes=new_axes()).get_yscale() == "linear"


def test_minima_are_marked_once_each_and_apart_from_failed_runs():
    lost, found, lowest = plot.minima(qnvar.MultistartResult(None, RUNS), axes=new_axes()).collections
    assert lost.get_offsets().tolist() == [[9, 9]]
    assert found.get_offsets().tolist() == [[0, 1], [3, 4]]
    assert lowest.get_offsets().tolist() == [[0, 1]]


def test_one_variable_is_drawn_against_the_value():
    found = qnvar.MultistartResult(None, make_runs([2.0, 5], [1.0, 3], [0, 0]))
    assert plot.minima(found, axes=new_axes()).collections[0].get_offsets().tolist() == [[2, 1], [5, 3]]


def test_mistakes_are_named():
    with pytest.raises(ValueError, match="history=200"):
        plot.convergence(qnvar.AskTell([1.0, 2.0]).result)
    with pytest.raises(ValueError, match="two indices below 2"):
        plot.minima(qnvar.MultistartResult(None, RUNS), variables=(0, 2))
    with pytest.raises(ValueError, match="one global search"):
        plot.minima(RUNS)


def test_the_minima_of_a_global_search_are_marked():
    found = qnvar.minimize_global(lambda x: float(np.sum((x * x - 1) ** 2) + 0.3 * x[0] + 0.1 * x[1]), [(-2, 3)] * 2)
    every, lowest = plot.minima(found, axes=new_axes()).collections
    np.testing.assert_allclose(every.get_offsets(), [[-1, -1], [-1, 1], [1, -1], [1, 1]], atol=0.08)
    np.testing.assert_array_equal(lowest.get_offsets(), [found.x])


def test_a_curve_over_many_decades_is_drawn_finely_in_each():
    def response(dose, top, half):
        return top / (1 + dose / half)

    doses = np.append(0, np.geomspace(1e-9, 1e-4, 11))
    readings = response(doses, 100, 3e-8) + np.sin(np.arange(12))
    fit = qnvar.curve_fit(response, doses, readings, [90, 1e-7], workers=1)
    across, up = plot.fit(fit, response, doses, readings, axes=Figure().subplots(2))[0].lines[-1].get_data()
    between = np.geomspace(1e-9, 1e-4, 100)
    np.testing.assert_allclose(np.interp(between, across, up), response(between, *fit.x), atol=0.1)


DAYS = pd.to_datetime(["2024-01-03", "2024-01-01", "2024-01-09", "2024-01-04"])
READINGS = 2.0 * DAYS.day.to_numpy() + [1.1, 0.9, 1, 1]


@pytest.mark.parametrize(
    ("model", "dates", "count"),
    [
        (lambda t, a, b: a * (t - 19_722) + b, list(DAYS.date), 300),
        (lambda t, a, b: a * (t - 19_722) + b, np.ma.array(DAYS.to_numpy("datetime64[D]"), mask=[0, 0, 0, 1]), 300),
        (lambda t, a, b: a * t.dt.day + b, pd.Series(DAYS.tz_localize("UTC")), 4),
        (lambda t, a, b: a * ((t - t.min()) / np.timedelta64(1, "D") + 1) + b, DAYS.to_numpy(), 4),
    ],
)
def test_a_fit_is_drawn_against_dates(model, dates, count):
    fit = qnvar.curve_fit(model, dates, READINGS, workers=1)
    top, _ = plot.fit(fit, model, dates, READINGS, 0.1, axes=Figure().subplots(2))
    across, up = top.lines[-1].get_data()
    assert len(across) == count and list(across[[0, -1]]) == [DAYS.min(), DAYS.max()]
    np.testing.assert_allclose(up[[0, -1]], fit.x[0] * np.array([1, 9]) + fit.x[1])


def test_a_fit_is_drawn_with_its_parameters_and_readings_matched_by_label():
    def model(x, a, c=0, b=0):
        return a * x + b + c * x**2

    x = pd.Series([0.0, 1, 2, 3], list("pqrs"))
    y = (2 * x + 1)[::-1]
    fit = qnvar.curve_fit(model, x, y, pd.Series({"b": 0, "a": 1}), workers=1)
    top, _ = plot.fit(fit, model, x, y, axes=Figure().subplots(2))
    assert top.lines[0].get_xydata()[0].tolist() == [0, 1]
    np.testing.assert_allclose(top.lines[-1].get_xydata()[-1], [3, 7])
    with pytest.raises(ValueError, match="real vectors"):
        plot.fit(fit, model, x, 1j * y)
