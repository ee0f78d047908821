"""Whatever has labels is matched by them, refused, or warned of."""

import numpy as np
import pandas as pd
import pytest

import qnvar_jax as qnvar

START = pd.Series({"b": 0.0, "a": 0.0})


def bowl(x):
    return np.sum((np.array([x["b"], x["a"]] if isinstance(x, dict) else x) - 5) ** 2)


@pytest.mark.parametrize("order", ["ab", "ba"])
def test_options_may_name_every_label(order):
    bounds = {key: {"a": (0.1, 1), "b": (0.1, 2)}[key] for key in order}
    options = {"scale": dict.fromkeys(order, 1), "log_scale": pd.Index(list(order)), "bounds": bounds}
    assert qnvar.minimize_blackbox(bowl, START, **options).x.tolist() == [2, 1]


@pytest.mark.parametrize("start", [START, START.to_dict()], ids=["series", "dict"])
@pytest.mark.parametrize(
    "constraint",
    [
        qnvar.LinearConstraint(pd.Series({"a": 1, "b": 0}), upper=1),
        qnvar.LinearConstraint(pd.Series({"b": 0, "a": 1}), upper=1),
        qnvar.LinearConstraint({"a": 1}, upper=1),
        qnvar.LinearConstraint([pd.Series({"a": 1}), {"b": 1}], upper=[1, 9]),
        qnvar.LinearConstraint(
            pd.DataFrame(np.eye(2), ["tight", "loose"], ["a", "b"]), upper=pd.Series({"loose": 9, "tight": 1})
        ),
    ],
)
def test_a_linear_constraint_is_matched_by_label(start, constraint):
    x = qnvar.minimize_blackbox(bowl, start, constraints=constraint).x
    np.testing.assert_allclose([x["b"], x["a"]] if isinstance(x, dict) else x, [5, 1], rtol=1e-5)


def test_the_limits_of_a_constraint_are_matched_to_its_values():
    limits = pd.Series({"a": -9, "b": 6}), pd.Series({"b": 9, "a": 1})
    found = qnvar.minimize_blackbox(
        bowl, START, constraints=qnvar.Constraint(lambda x: pd.Series(x, START.index), *limits)
    )
    np.testing.assert_allclose(found.x, [6, 1], rtol=1e-6)


def test_limits_with_the_default_index_are_matched_to_values_in_another_order():
    constraint = qnvar.Constraint(lambda x: pd.Series(x)[::-1], upper=pd.Series([1, 2]))
    np.testing.assert_allclose(qnvar.minimize_blackbox(bowl, [0, 0], constraints=constraint).x, [1, 2], rtol=1e-6)


def test_a_table_as_a_start():
    upper = pd.DataFrame([[1.0, 2], [3, 4]], ["p", "q"], ["a", "b"])
    found = qnvar.minimize_blackbox(bowl, 0 * upper, bounds=(None, upper.iloc[::-1, ::-1]))
    np.testing.assert_array_equal(found.x, upper)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": (START, 9)},
        {"constraints": qnvar.LinearConstraint(START + 1, 0)},
        {"constraints": qnvar.Constraint(lambda x: x, START)},
        {"constraints": qnvar.Constraint(pd.Series, START)},
    ],
)
def test_labels_with_nothing_to_match_are_warned_of(options):
    with pytest.warns(UserWarning, match="has labels.*matched by position"):
        qnvar.minimize_blackbox(bowl, [1.0, 1.0], max_evals=1, **options)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"constraints": qnvar.LinearConstraint(pd.Series({"a": 1, "c": 1}), 0)}, r"A of constraints\[0\] names 'c'"),
        ({"constraints": qnvar.Constraint(lambda x: pd.Series(x, ["a", "c"]), START)}, "names 'c'"),
        ({"constraints": qnvar.Constraint(pd.Series, pd.Series([1, 2], ["a", "a"]))}, "stands twice"),
        ({"constraints": qnvar.Constraint(lambda x: pd.Series(x, ["a", "b"]), [-1, -2], START)}, "both as Series"),
        ({"scale": pd.Series([1, 2], ["a", "a"])}, "stands twice"),
        ({"bounds": pd.DataFrame({"lower": START, "upper": START + 1})}, "Pass its two sides"),
        ({"evaluated": ([pd.Series({"a": 1})], [0])}, "every label"),
        ({"x0": np.ma.array([1, 2], mask=[0, 1])}, "must be finite"),
    ],
)
def test_labels_that_do_not_match_are_refused(options, words):
    with pytest.raises(ValueError, match=words):
        qnvar.minimize_blackbox(bowl, **{"x0": START} | options)
