"""Points that the user already has: with labels, and as the table of a log."""

import jax
import numpy as np
import pandas as pd
import pytest

import qnvar_jax as qnvar


def flat(x):
    return np.hstack(jax.tree.leaves(x))


def bowl(x):
    return np.sum((flat(x) - [1, 2]) ** 2)


def misfit(x):
    return {"near": flat(x) - [1, 2], "far": np.full((2, 2), flat(x)[0] ** 2)}


LIMITS = [qnvar.Constraint(lambda x: x**2, upper=9), qnvar.Constraint(upper=0.5)]
RUNS = {
    "array": (bowl, [3.0, 5.0], {}),
    "matrix": (lambda x: bowl(x.ravel()), np.float32([[3], [5]]), {}),
    "nested": (bowl, {"a": {"b": [3.0]}, "value": 5.0}, {}),
    "logarithms": (bowl, [3.0, 5.0], {"log_scale": True}),
    "series": (bowl, pd.Series({"b": 3.0, "a": 5.0}), {}),
    "maximum with aux": (lambda x: (-bowl(x), "aux"), [3.0, 5.0], {"maximize": True, "has_aux": True}),
    "fit that fails at first": (lambda x: np.nan if x[0] == 3 else misfit(x), [3.0, 5.0], {"loss": "squares"}),
    "constrained": (lambda x: (bowl(x), {"both": x}), [3.0, 5.0], {"constraints": LIMITS}),
}


@pytest.mark.parametrize("name", RUNS)
def test_the_table_of_a_log_is_taken_as_it_is(tmp_path, name):
    fun, x0, options = RUNS[name]
    first = qnvar.minimize_blackbox(fun, x0, log=tmp_path / "log", max_evals=9, **options)
    table = qnvar.read_log(tmp_path / "log")
    forms = [table, pd.DataFrame(table).iloc[::-1, ::-1]]
    if not options.keys() & {"loss", "constraints"}:
        forms += [(table, table["value"]), (forms[1], pd.Series(table["value"]))]
    for index, form in enumerate(forms):
        again = {"evaluated": form, "log": tmp_path / str(index), "max_evals": 3} | options
        result = qnvar.minimize_blackbox(fun, x0, **again)
        assert result.num_evals == 3 and abs(result.fun) <= abs(first.fun) * (1 + 1e-6)
        assert jax.tree.structure(result.residuals) == jax.tree.structure(first.residuals)
        old, new = (
            {row[:2] for row in zip(*each.values(), strict=True)} for each in (table, qnvar.read_log(again["log"]))
        )
        assert not old & new and qnvar.minimize_blackbox(pytest.fail, x0, **again).fun == result.fun


@pytest.mark.parametrize("x0", [{"a": 3.0, "b": 5.0}, pd.Series({"a": 3.0, "b": 5.0})])
@pytest.mark.parametrize(
    "xs", [[{"b": 2, "a": 1}], [pd.Series({"b": 2, "a": 1})], pd.DataFrame({"b": [2], "note": ["good"], "a": [1]})]
)
def test_points_are_matched_by_their_labels(x0, xs):
    result = qnvar.minimize_blackbox(bowl, x0, evaluated=(xs, [0.0]), max_evals=2)
    assert flat(result.x).tolist() == [1, 2] and result.fun == 0


@pytest.mark.parametrize(
    ("x0", "evaluated", "words"),
    [
        (pd.Series({"a": 3.0, "b": 5.0}), ([{"a": 1}], [0]), r"every label of \['a', 'b'\]"),
        ({"a": 3.0, "b": 5.0}, ([{"a": 1, "c": 2}], [0]), "evaluated must be"),
        ([3.0, 5.0], (pd.DataFrame({"a": [1], "b": [2]}), [0]), r"every label of \['x\[0\]', 'x\[1\]'\]"),
        ([3.0, 5.0], {"x[0]": [1], "x[1]": [2]}, "no column 'value'"),
        ([3.0, 5.0], ([[1, 2]], [0, 1]), "1 points and 2 values"),
        (pd.Series({"a": 3.0, "b": 5.0}), ([pd.Series([1, 2, 3], list("aba"))], [0]), "stands twice"),
    ],
)
def test_labels_that_do_not_match_are_refused(x0, evaluated, words):
    with pytest.raises(ValueError, match=words):
        qnvar.AskTell(x0, evaluated=evaluated)


@pytest.mark.parametrize(
    "evaluated", [(pd.DataFrame([[1, 2]]), pd.Series([0], ["other"])), ([pd.Series({"b": 1, "a": 2})], [0])]
)
def test_labels_with_nothing_to_match_are_warned_of(evaluated):
    with pytest.warns(UserWarning, match="evaluated has labels.*by position"):
        result = qnvar.minimize_blackbox(bowl, [3.0, 5.0], evaluated=evaluated, max_evals=2)
    assert result.x.tolist() == [1, 2]
