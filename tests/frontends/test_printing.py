"""What a result prints, and the table that it makes."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import qnvar_jax as qnvar
from qnvar_jax import Constraint, LinearConstraint, Status, plot


def bowl(x):
    return np.sum((x - 3) ** 2)


def stacked(*runs):
    return jax.tree.map(lambda *rows: np.stack(rows), *runs)


def under(limit, **options):
    """Minimise with x[0] <= limit, and no room below 0."""
    constraint = Constraint(lambda x: {"width": x[0]}, upper=limit)
    return qnvar.minimize_blackbox(bowl, [2.0], bounds=(0, 9), constraints=constraint, **options)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_feasible_answer_says_so_and_names_the_active_constraints(dtype):
    constraints = [
        Constraint(lambda x: {"load": 1e6 * x[0] ** 2, "sides": x}, upper={"load": 2e6, "sides": [9, 2, 9]}),
        LinearConstraint([[1, 1, 1], [0, 0, 1]], upper=[99, 1]),
    ]
    result = qnvar.minimize_blackbox(bowl, np.full(3, 0.5, dtype), constraints=constraints)
    active = "load, sides[1], entry 1 of constraints[1]"
    assert f", feasible, active=[{active}]," in repr(result) and "violation" not in repr(result)
    assert result.message.endswith(f"x is feasible. Active: {active}.")
    np.testing.assert_allclose(result.slack, [0, 9 - 2**0.5, 0, 8, 96 - 2**0.5, 0], rtol=1e-4)


def test_a_run_that_is_cut_short_names_no_constraint_that_it_has_yet_to_reach():
    result = under(2.5, max_evals=2)
    assert result.feasible and "active" not in repr(result) and result.slack > 0


def test_a_broken_constraint_is_named_by_its_key():
    constraints = [Constraint(lambda x: {"mass": x[0], "cost": 0.0}, upper=limit) for limit in (5, 1)]
    constraints.append(Constraint(lambda x: {"stress": 2 * x[0]}, upper=1))
    result = qnvar.minimize_blackbox(bowl, [2.0], constraints=constraints, max_evals=1)
    assert "infeasible, violation=3, broken=[mass of constraints[1], stress]" in repr(result)
    assert result.message.endswith("x is infeasible: stress is off by 3.")


def test_constraints_are_named_by_their_labels():
    constraints = [
        Constraint(lambda x: pd.Series(x[:2], ["mass", "cost"]), upper=pd.Series({"cost": 1, "mass": 9})),
        LinearConstraint(pd.DataFrame(np.eye(3)[1:], ["loose", "tight"]), upper=[9, 2]),
    ]
    assert "active=[cost, tight]" in repr(qnvar.minimize_blackbox(bowl, np.zeros(3), constraints=constraints))


def test_a_jitted_function_tells_solvers_apart_by_their_labels():
    traced = jax.jit(lambda solver: solver.result(solver.init(np.ones(1))))
    for label in "ab":
        assert traced.eval_shape(qnvar.make_solver(pd.Series({label: 1.0}))).labels == (label,)


def test_no_violation_is_claimed_that_was_not_measured():
    run = qnvar.AskTell([2.0], constraints=Constraint(upper=1))
    assert "feasible" not in repr(run.result) + run.result.message and "No point has been" in run.result.message
    run.tell([np.nan])
    assert not run.result.feasible and "no value for constraints[0]" in run.result.message
    run.tell([(1.0, {"stress": np.nan})])
    assert "no value for stress" in run.result.message
    result = qnvar.minimize_blackbox(bowl, [2.0], bounds=(0, 9), constraints=LinearConstraint([1], upper=-1))
    assert "meets the bounds and the linear constraints" in result.message and "local" not in result.message


@pytest.mark.parametrize("constraint", [Constraint(lambda x: x[:0], 0), LinearConstraint(np.zeros((0, 1)), 0)])
def test_a_constraint_without_entries_adds_none(constraint):
    result = qnvar.minimize_blackbox(bowl, [2.0], bounds=(0, 2.5), constraints=constraint)
    assert result.multipliers.shape == result.slack.shape == (0,) and result.worst_constraint.tolist() == [-1, -1]
    assert result.violation == 0 and result.message.endswith("x is feasible.") and "active" not in repr(result)


def test_a_batch_shows_its_best_feasible_value():
    runs = stacked(under(1), under(0.5, max_evals=1), under(0.5))
    assert runs.fun[1] == 1 and repr(runs).endswith("; 2 feasible; lowest feasible fun=4)")
    assert repr(runs[~runs.feasible]).endswith("; none feasible, least violation=1.5)")
    assert ["Active: width" in message for message in runs.message] == [True, False, True]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_only_a_run_in_float32_is_told_to_try_float64(dtype):
    result = qnvar.minimize_blackbox(lambda x: 1.0, np.ones(1, dtype), max_evals=3)
    message = dataclasses.replace(result, status=np.int32(Status.STALLED)).message
    assert "x is the best point found" in message and ("float64" in message) == (dtype is np.float32)


@pytest.mark.parametrize("status", [Status.STALLED, Status.STOPPED, Status.RUNNING, Status.MAX_EVALS])
def test_under_noise_x_is_called_an_estimate(status):
    draw = np.random.default_rng(0).normal
    result = qnvar.minimize_blackbox(lambda x: bowl(x) + draw(), [1.0], max_evals=12, opening=False)
    message = dataclasses.replace(result, status=np.int32(status)).message
    assert result.is_random and "estimate" in message and "best point" not in message and "float64" not in message


def test_a_maximum_is_called_one():
    assert "local maximum" in qnvar.minimize_blackbox(lambda x: -bowl(x), [1.0], maximize=True).message
    assert "rises without limit" in qnvar.minimize_blackbox(lambda x: np.inf, [1.0], maximize=True).message


def test_variables_are_shown_by_their_labels():
    start = pd.Series({"rate": 1.0, "height": 2.0})
    fit = qnvar.minimize_blackbox(lambda x: x[0] - np.arange(3), start, loss="squares", fixed=["height"])
    table = qnvar.minimize_blackbox(bowl, start.to_frame(), max_evals=1)
    assert "x=[[1.] [2.]]" in repr(table)
    assert f"x={{rate: {fit.x[0]}, height: 2.0}}" in repr(fit)
    assert ["height", "2", "fixed"] in [line.split() for line in str(fit).splitlines()]
    diverged = dataclasses.replace(fit, status=np.int32(Status.DIVERGED), runaway=np.array([-1, 0]))
    assert diverged.message.endswith("Running off: rate to -inf.")


@pytest.mark.parametrize(
    ("residuals", "log_scale", "end"),
    [
        (lambda p: 1 + 1 / (1 + max(p["k"], 0)), None, "+inf"),
        (lambda p: 1 + 1 / (1 + max(2 - p["k"], 0)), None, "-inf"),
        (lambda p: 1 + p["k"] ** 0.1, ["k"], "0"),
    ],
)
def test_a_parameter_that_runs_off_has_an_infinite_error(residuals, log_scale, end):
    start = {"a": 1.0, "c": 1.0, "k": 1.0}
    options = {"loss": "squares", "log_scale": log_scale, "fixed": ["a"]}
    fit = qnvar.minimize_blackbox(lambda p: np.r_[residuals(p), p["c"] - np.arange(3)], start, **options)
    assert fit.status == Status.DIVERGED and fit.message.endswith(f"Running off: k to {end}.")
    assert fit.stderr["k"] == np.inf and np.isposinf(fit.covariance[2, 1:]).all() and 0 < fit.stderr["c"] < np.inf
    assert f"runs to {end}\n" in str(fit)


def test_a_table_keeps_every_column_and_the_numbers_of_its_runs():
    start = {"fun": 1.0, "fun_": 2.0, "y": 3.0, "y_stderr": 4.0}
    fit = qnvar.minimize_blackbox(lambda x: np.ones(5), start, loss="squares", max_evals=1)
    runs = stacked(*(dataclasses.replace(fit, status=np.int32(code)) for code in (0, 1, 0, 2)))
    failed = runs[~runs.success]
    frame = failed.to_frame()
    assert frame.shape == (2, 4 + 4 + 5) and frame.loc[3, [*start, "fun__"]].tolist() == [1, 2, 3, 4, 5]
    assert [list(each.to_frame().index) for each in (failed, failed[::-1], failed[1], runs[:0])] == [
        [1, 3],
        [3, 1],
        [3],
        [],
    ]
    assert jax.tree.structure(failed) == jax.tree.structure(runs)


@pytest.mark.parametrize("model", [lambda x, b, a: a * x + b, lambda x, p: p["a"] * x + p["b"]])
def test_a_plot_passes_a_dict_as_the_model_takes_it_and_leaves_out_what_is_masked(model):
    times, readings = np.arange(4.0), np.ma.masked_equal([1, 3, -999, 7], -999)
    fit = qnvar.minimize_blackbox(
        lambda p: (readings - p["a"] * times - p["b"]).filled(0), {"a": 1, "b": 0}, loss="squares"
    )
    top, bottom = plot.fit(fit, model, times, readings, axes=Figure().subplots(2))
    np.testing.assert_allclose(top.lines[-1].get_xydata()[-1], [3, 7])
    assert np.isnan([top.lines[0].get_ydata()[2], bottom.lines[-1].get_ydata()[2]]).all()


def test_a_status_has_a_name_alone_and_in_a_batch():
    ended, cut = (qnvar.minimize(lambda x: (x - 1) ** 2 + 1, 3.0, max_evals=most) for most in (500, 2))
    assert (ended.status_name, cut.status_name) == ("CONVERGED", "MAX_EVALS")
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), ended, cut)
    assert batch.status_name == ["CONVERGED", "MAX_EVALS"]
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda result: result.status_name)(ended)
