"""The plot helpers draw the data that they are given."""

import numpy as np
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
