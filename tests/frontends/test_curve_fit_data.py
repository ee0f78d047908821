"""``curve_fit`` with data and arguments as users hold them."""

import collections
import datetime
import json

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, sparse

import qnvar_jax as qnvar

X = np.arange(1.0, 9)
Y = 2 * X + 1 + 0.3 * np.sin(5 * X)
SIGMA = 0.1 + 0.02 * X
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.5 ** np.abs(np.subtract.outer(X, X))
GAP = np.isin(X, [3, 7])
TABLE = pd.DataFrame({"t": X, "site": list("abcdefgh"), "spare": np.where(GAP, np.nan, 1)}, index=range(10, 18))
DAYS = pd.date_range("2024-01-01", periods=8)


def line(x, a, b):
    return a * x + b


def host_line(x, a, b):
    """JAX cannot trace this one, so nothing compiles."""
    return float(a) * x + b


def centred(x, a, b):
    """Every x counts for every reading."""
    return float(a) * (x - x.mean()) + b


def masked(values):
    return np.ma.array(np.where(GAP, -999, values), mask=GAP)


def assert_same(fit, expected):
    np.testing.assert_allclose(fit[0], expected[0], rtol=1e-5, atol=1e-7)
    np.testing.assert_allclose(fit[1], expected[1], rtol=1e-3, atol=1e-9)


@pytest.mark.parametrize(
    ("model", "x", "y", "sigma"),
    [
        (line, X, masked(Y), SIGMA),
        (centred, masked(X).astype(int), Y, SIGMA),
        (centred, X, Y, masked(SIGMA)),
        (centred, list(masked(X)), list(masked(Y)), SIGMA),
        (centred, pd.Series(X), masked(Y), SIGMA),
        (lambda x, a, b: host_line(x[0, :] * x[1, :], a, b), (masked(X), X**0), Y, SIGMA),
        (lambda x, a, b: host_line(x["t"], a, b), {"t": masked(X)}, Y, SIGMA),
        (lambda x, a, b: host_line(x["t"], a, b), masked(X).view([("t", float)]), Y, SIGMA),
        (lambda x, a, b: x @ np.array([a, b]), sparse.coo_array(np.c_[X, X**0]), masked(Y), SIGMA),
        (lambda _, a, b: host_line(X, a, b), X, masked(Y), SIGMA),
        (lambda _, a, b: host_line(masked(X), a, b), None, Y, SIGMA),
        (centred, X, Y, np.ma.array(COVARIANCE, mask=np.diag(GAP))),
    ],
)
def test_masked_readings_are_left_out(model, x, y, sigma):
    fit = qnvar.curve_fit(model, x, y, sigma=sigma)
    kept = COVARIANCE[~GAP][:, ~GAP] if sigma.ndim == 2 else SIGMA[~GAP]
    assert_same(fit, optimize.curve_fit(centred if model is centred else line, X[~GAP], Y[~GAP], sigma=kept))
    np.testing.assert_array_equal(fit.residuals == 0, GAP)


def test_masked_pixels_and_masked_data_sets():
    image = qnvar.curve_fit(host_line, X.reshape(2, 4), masked(Y).reshape(2, 4))
    fits = qnvar.curve_fit(host_line, X, np.ma.stack([Y, masked(Y), np.ma.masked_all(8)]), max_evals=100)
    for fit in image, fits[1]:
        assert_same(fit, optimize.curve_fit(line, X[~GAP], Y[~GAP]))
    assert_same(fits[0], optimize.curve_fit(line, X, Y))
    assert image.residuals.shape == (2, 4) and np.isinf(fits.stderr[2]).all()


@pytest.mark.parametrize("has_aux", [False, True])
def test_masked_residuals_of_an_objective_are_left_out(has_aux):
    def residuals(p):
        return ({"r": masked(Y) - line(X, *p)}, "aux") if has_aux else masked(Y) - line(X, *p)

    fit = qnvar.minimize_blackbox(residuals, [1, 1], loss="squares", has_aux=has_aux)
    assert_same((fit.x, fit.covariance), optimize.curve_fit(line, X[~GAP], Y[~GAP]))


def test_a_point_that_masks_more_residuals_is_a_failed_call():
    seen = []

    def residuals(p):
        seen.append(p)
        return masked(np.sqrt(X - 0.99)) - np.ma.sqrt(X - p)

    fit = qnvar.minimize_blackbox(residuals, 0.0, loss="squares")
    assert max(seen) > 1 and fit.x == pytest.approx(0.99) and fit.residuals.shape == (6,)
    with pytest.raises(ValueError, match="must stay masked"):
        qnvar.minimize_blackbox(residuals, 1.1, loss="squares")
    with pytest.raises(ValueError, match="must stay masked"):  # As many as before, but others.
        qnvar.minimize_blackbox(lambda p: np.ma.array(Y - p * X, mask=np.roll(GAP, int(p > 1))), 1.0, loss="squares")


def test_a_masked_value_or_constraint_is_a_failed_call():
    assert qnvar.minimize_blackbox(lambda x: 2 + np.ma.sqrt(x) * (x + 1), 1.0, max_evals=40).fun >= 2
    root = qnvar.Constraint(lambda x: np.ma.sqrt(x), upper=9)
    assert qnvar.minimize_blackbox(np.sum, [1.0], constraints=root, max_evals=40).x >= 0


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda d, a, b: a * d["t"] + b, TABLE),
        (lambda d, a, b: a * d.t + b * (d.site < "d"), TABLE),
        (lambda s, a, b: a * s + b * s.shift(fill_value=0) ** 2, TABLE.t),
        (lambda s, a, b: a * s / s.std() + b, TABLE.t),
        (lambda s, a, b: a * s.fillna(3) + b, TABLE.spare),
        (lambda d, a, b: a * d["t"].cumsum().shift(fill_value=0) + b, {"t": TABLE.t}),
        (lambda t, a, b: a * (t - t.iloc[0]).dt.days + b, pd.Series(DAYS)),
        (lambda d, a, b: line(next(iter(d.values())), a, b), {"u": X, "t": X**2}),
        (lambda t, a, b: a * t.day_of_year + b, DAYS),
        (lambda t, a, b: host_line(t - 19_700, a, b), DAYS.to_numpy().astype("datetime64[D]")),
        (host_line, X.astype("timedelta64[s]")),
        (lambda x, a, b: a * np.asarray(x) + b, range(8)),
        (host_line, tuple(X.tolist())),
        (lambda x, a, b: a * x[0, :] + b * x[1, :], (X, X**2)),
        (lambda x, a, b: a * np.log(x) + b, X.astype(object)),
        (lambda x, a, b: host_line(x[0] + x[1], a, b), np.array([X > 2, X > 5])),
        (lambda x, a, b: host_line(x[0] + x[1], a, b), (X > 2, X > 5)),
        (lambda x, a, b: host_line(x + 1e9 - 1e9, a, b), X.astype(np.float32)),
    ],
)
def test_the_model_gets_what_scipy_gives_it(model, x):
    assert_same(qnvar.curve_fit(model, x, Y), optimize.curve_fit(model, x, Y))


@pytest.mark.parametrize(
    ("model", "x"),
    [
        (lambda t, a, b: jnp.add(a * t, b), TABLE.t),
        (lambda d, a, b: jnp.add(a * d["t"], b), TABLE),
        (lambda d, a, b: host_line(d[:, 0], a, b), TABLE[["t"]]),
        (lambda x, a, b: host_line(x[0][~x[1]], a, b), (X, X < 0)),
        (lambda x, a, b: host_line(x[0] * len(x[1]), a, b), (X, "a")),
        (lambda x, a, b: host_line(x.t, a, b), collections.namedtuple("Inputs", "t")(X)),
        (lambda x, a, b: host_line(X[x["rows"]], a, b), {"rows": list(range(8))}),
        (lambda t, a, b: host_line((t - t[0]) / np.timedelta64(1, "D") + 1, a, b), DAYS.to_numpy()),
        (lambda t, a, b: host_line(np.array([each.day for each in t]), a, b), list(DAYS.date)),
        (lambda t, a, b: host_line(t - 19_722, a, b), list(DAYS.date)),
        (lambda t, a, b: host_line(t / 86_400 - 19_722, a, b), pd.Series(DAYS.as_unit("s").tz_localize(datetime.UTC))),
    ],
)
def test_a_model_that_fails_on_scipys_form_is_offered_another(model, x):
    assert_same(qnvar.curve_fit(model, x, Y), optimize.curve_fit(line, X, Y))


def test_nan_in_a_table_counts_only_in_the_columns_that_the_model_reads():
    assert_same(
        qnvar.curve_fit(lambda d, a, b: a * d.t + b, TABLE, Y, nan_policy="omit"), optimize.curve_fit(line, X, Y)
    )
    call = (lambda d, a, b: a * d.t * d.spare + b), TABLE, Y
    assert_same(qnvar.curve_fit(*call, nan_policy="omit"), optimize.curve_fit(line, X[~GAP], Y[~GAP]))
    with pytest.raises(ValueError, match="not finite in rows 2, 6"):
        qnvar.curve_fit(*call)


@pytest.mark.parametrize(
    ("arguments", "options"),
    [
        ((), {"maxfev": 1000, "epsfcn": 1e-12, "factor": 10}),
        ((), {"method": "trf", "max_nfev": 1000, "x_scale": "jac", "gtol": 1e-12, "verbose": 0}),
        ((), {"jac": lambda x, a, b: np.column_stack([x, x**0]), "check_finite": False}),
        ((), {"method": "dogbox", "loss": "linear", "f_scale": 3}),
        ((), {"method": "trf", "loss": "soft_l1", "f_scale": 0.1, "ftol": 1e-14}),
        ((), {"sigma": [0.1], "absolute_sigma": True}),
        ((), {"bounds": np.array([[0, 0], [5, 5]])}),
        ((), {"p0": pd.Series([1, 2]), "bounds": (pd.Series([0, 0]), 5)}),
        (([[1], [1]], SIGMA, True), {}),
        ((None, SIGMA, True, True, (0, 5), "trf", "3-point"), {}),
    ],
)
def test_scipys_keywords_and_positions(arguments, options):
    call = host_line, X, Y, *arguments
    assert_same(qnvar.curve_fit(*call, **options), optimize.curve_fit(*call, **options))


@pytest.mark.parametrize("y", [0, [0.0]])
def test_a_scalar_y_stands_for_every_reading(y):
    call = {"f": lambda x, a, b: host_line(x, a, b) - Y, "xdata": X, "ydata": y}
    assert_same(qnvar.curve_fit(**call), optimize.curve_fit(**call))


@pytest.mark.parametrize("loss", ["arctan", lambda z: np.array([np.log1p(z), 1 / (1 + z), -1 / (1 + z) ** 2])])
def test_scipys_other_losses(loss):
    call, options = (line, X, Y + 3 * GAP, [2, 1]), {"loss": loss, "f_scale": 0.5, "method": "trf", "ftol": 1e-14}
    fit = qnvar.curve_fit(*call, **options)
    np.testing.assert_allclose(fit.x, optimize.curve_fit(*call, **options)[0], rtol=1e-5)
    np.testing.assert_allclose(fit.residuals, call[2] - line(X, *fit.x))


def test_the_sixth_place_takes_a_loss_and_the_model_has_two_names():
    fit = qnvar.curve_fit(model=host_line, xdata=X, ydata=Y, loss="huber", loss_scale=0.1)
    np.testing.assert_array_equal(qnvar.curve_fit(host_line, X, Y, None, None, "huber", f_scale=0.1).x, fit.x)


def test_full_output_and_the_budget():
    call, options = (host_line, X, np.where(GAP, np.nan, Y), None, SIGMA), {"full_output": True, "nan_policy": "omit"}
    ours, theirs = qnvar.curve_fit(*call, **options), optimize.curve_fit(*call, **options)
    assert_same(ours, theirs)
    assert ours[2].keys() == theirs[2].keys() and ours[3:] == (qnvar.Status.CONVERGED.message, 1)
    np.testing.assert_allclose(ours[2]["fvec"], theirs[2]["fvec"], rtol=1e-5)
    np.testing.assert_allclose(*(np.abs(np.triu(each[2]["fjac"].T)) for each in (ours, theirs)), rtol=1e-5)
    _, _, info, _, ier = qnvar.curve_fit(*call, method="trf", max_nfev=2, **options)
    assert (info["nfev"], ier) == (2, 5)


def test_a_model_is_called_once_for_each_evaluation_and_within_the_bounds():
    seen = []
    fit = qnvar.curve_fit(lambda x, a, b: seen.append(a) or line(x, a, b), X, Y, [-1, 1], bounds=(1, 5), workers=1)
    assert len(seen) == fit.num_evals and min(seen) == 1


@pytest.mark.parametrize(("model", "sigma"), [(line, SIGMA), (host_line, SIGMA + 0.3j), (host_line, COVARIANCE)])
def test_both_parts_of_complex_readings_are_fitted(model, sigma):
    x, y = X + 1j / X, Y + 2.2j / X
    with jax.numpy_dtype_promotion("standard"):
        fit = qnvar.curve_fit(model, x, masked(y), sigma=sigma)
    if sigma.ndim == 2:
        both = np.kron(np.eye(2), sigma[~GAP][:, ~GAP])
    else:
        both = np.r_[sigma.real[~GAP], (sigma.imag if np.iscomplexobj(sigma) else sigma)[~GAP]]

    def parts(values):
        return np.r_[values.real[~GAP], values.imag[~GAP]]

    assert_same(fit, optimize.curve_fit(lambda _, a, b: parts(line(x, a, b)), None, parts(y), sigma=both))
    assert np.sum(np.abs(fit.residuals) ** 2) == pytest.approx(fit.fun) and fit.residuals.shape == (8,)


@pytest.mark.parametrize(
    "p0", [None, [1, 1], pd.Series({"a": 1, "b": 1}), pd.Series({"b": 1, "a": 1}), {"b": 1, "a": 1}]
)
@pytest.mark.parametrize("order", ["ab", "ba"])
def test_options_may_name_every_parameter_in_any_order(p0, order):
    bounds, scale = ({key: each[key] for key in order} for each in ({"a": (0.1, 1.5), "b": (0.1, 9)}, {"a": 1, "b": 2}))
    fit = qnvar.curve_fit(host_line, X, Y, p0, bounds=bounds, scale=scale, log_scale=list(order))
    np.testing.assert_allclose(
        jax.tree.leaves(fit.x), np.reshape([1.5, np.mean(Y - 1.5 * X)], np.shape(jax.tree.leaves(fit.x)))
    )


@pytest.mark.parametrize(
    "points", [{"b": [1.0], "a": [2.0]}, pd.DataFrame({"a": [2.0], "b": [1.0], "note": "old"}), [{"b": 1, "a": 2}]]
)
def test_evaluated_points_may_name_the_parameters(points):
    fit = qnvar.curve_fit(line, X, masked(Y), evaluated=(points, [Y - line(X, 2, 1)]), max_evals=1)
    assert fit.x.tolist() == [2, 1]


@pytest.mark.parametrize("p0", [[1, 1], {"a": 1, "b": 1}])
def test_evaluated_residuals_are_paired_with_their_points_by_label(p0):
    points = pd.DataFrame({"a": [2.0, 9], "b": [1.0, 9]}, ["good", "bad"])
    rows = pd.DataFrame([Y - line(X, 9, 9), Y - line(X, 2, 1)], ["bad", "good"])
    fit = qnvar.curve_fit(line, X, Y, p0, evaluated=(points, rows), max_evals=1)
    assert np.hstack(jax.tree.leaves(fit.x)).tolist() == [2, 1]


def test_a_wrapped_model_that_refuses_the_labels_gets_the_start_in_turn():
    fit = qnvar.curve_fit(lambda x, *p, **named: host_line(x, *p, **named), X, Y, pd.Series({"slope": 3, "floor": 1}))
    assert_same(fit, optimize.curve_fit(line, X, Y))


def test_a_start_and_a_constraint_by_name():
    def model(x, a, c=0, b=0):
        return host_line(x, a, b) + c * x**2

    expected = optimize.curve_fit(line, X, Y)
    fit = qnvar.curve_fit(model, X, Y, pd.Series({"b": 0, "a": 5}))
    assert_same(fit, expected)
    assert fit.names == ("a", "b")
    for each in (line, model, lambda x, p: host_line(x, **p), lambda x, **p: host_line(x, **p)):
        fit = qnvar.curve_fit(each, X, Y, {"b": 0, "a": 5})
        assert_same(([fit.x["a"], fit.x["b"]], fit.covariance), expected)
    nested = qnvar.curve_fit(lambda x, p: host_line(x, *p["p"]), X, Y, {"p": [1, 1]})
    assert_same((nested.x["p"], nested.covariance), expected)
    a, b = qnvar.curve_fit(host_line, X, Y, constraints=qnvar.LinearConstraint(pd.Series({"b": 1, "a": -2}), 0, 0)).x
    assert b == pytest.approx(2 * a)


def test_labelled_data_are_paired_by_label_or_warned_of():
    y, sigma = pd.Series(Y, TABLE.index), pd.Series(SIGMA, TABLE.index)
    expected = optimize.curve_fit(line, X, Y, sigma=SIGMA)
    assert_same(qnvar.curve_fit(line, TABLE.t, y[::-1], sigma=sigma.sample(frac=1, random_state=0)), expected)
    assert_same(qnvar.curve_fit(lambda t, a, b: line(t, a, b)[::-1], TABLE.t, y, sigma=sigma), expected)
    both = qnvar.curve_fit(lambda x, a, b: host_line(x.mean(0), a, b), (TABLE.t[::-1], TABLE.t), y, sigma=sigma)
    assert_same(both, expected)
    matrix = pd.DataFrame(COVARIANCE, TABLE.index, TABLE.index).iloc[::-1]
    assert_same(qnvar.curve_fit(host_line, X, y, sigma=matrix), optimize.curve_fit(line, X, Y, sigma=COVARIANCE))
    with pytest.warns(UserWarning, match="ydata has labels.*by position") as caught:
        assert_same(qnvar.curve_fit(line, TABLE.t, y.reset_index(drop=True), sigma=SIGMA), expected)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="p0 has labels.*by position"):
        fit = qnvar.curve_fit(host_line, X, Y, pd.Series({"slope": 3, "floor": 1}), fixed="slope")
    assert fit.x[0] == 3


def test_the_columns_of_a_models_output_are_matched_by_label():
    fit = qnvar.curve_fit(lambda x, a, b: pd.DataFrame({"v": b * x, "u": a * x}), X, pd.DataFrame({"u": X, "v": 3 * X}))
    np.testing.assert_allclose(fit.x, [1, 3])


def test_an_infinite_x_that_does_no_harm_is_kept_beside_omitted_nan():
    call = (lambda x, a, b: a / x + b), np.r_[np.inf, np.nan, X[2:]], Y
    assert_same(qnvar.curve_fit(*call, nan_policy="omit"), optimize.curve_fit(*call, nan_policy="omit"))


def test_a_traced_call_takes_masks_tables_and_bounds():
    def fit(y, upper):
        return qnvar.curve_fit(lambda d, a, b: a * d["t"] + b, TABLE[["t"]], y, None, masked(SIGMA), bounds=(0, upper))

    found = jax.eval_shape(fit, Y, 9.0)
    assert (found.x.shape, found.residuals.shape) == ((2,), (8,))


def overlapping(x, a, b, c):
    return (a + b) * x + c


def test_omitted_readings_do_not_count_where_parameters_are_undetermined():
    fit = qnvar.curve_fit(overlapping, X, np.where(GAP, np.nan, Y), nan_policy="omit", workers=1)
    error = optimize.curve_fit(line, X[~GAP], Y[~GAP])[1][1, 1] ** 0.5
    np.testing.assert_allclose(fit.stderr, [np.inf, np.inf, error], rtol=1e-4)


def with_zeros_logged(log, model, y, p0, **options):
    """Fit with the missing readings held in place, as in a compiled call."""
    residuals = lambda p: np.nan_to_num(y - model(X, *p))  # noqa: E731
    qnvar.minimize_blackbox(residuals, p0, loss="squares", log=log, max_evals=1, **options)
    return qnvar.curve_fit(model, X, y, p0, nan_policy="omit", log=log, **options)


@pytest.mark.parametrize(
    "options", [{}, {"fixed": [True, False, False]}, {"constraints": qnvar.LinearConstraint([1, -1, 0], 0, 0)}]
)
def test_nor_do_they_where_they_are_held_in_place(options, tmp_path):
    fit = with_zeros_logged(tmp_path / "log", overlapping, np.where(GAP, np.nan, Y), [1, 1, 1], **options)
    alone = qnvar.curve_fit(overlapping, X[~GAP], Y[~GAP], workers=1, **options)
    np.testing.assert_allclose(fit.stderr, alone.stderr, rtol=1e-4)
    assert fit.rank == alone.rank == 2 and 0 < fit.stderr[2] < np.inf


def test_a_fixed_parameter_has_no_error_even_if_no_freedom_is_left(tmp_path):
    fit = with_zeros_logged(tmp_path / "log", line, np.where(X == 2, Y, np.nan), [1, 1], fixed=[True, False])
    assert fit.stderr.tolist() == [0, np.inf]


@pytest.mark.slow
@pytest.mark.parametrize("is_traced", [False, True])
def test_nor_do_they_in_a_compiled_batch(is_traced):
    def errors(y):
        return qnvar.curve_fit(overlapping, pd.Series(X), y, sigma=SIGMA, nan_policy="omit").stderr

    readings = np.ma.stack([Y, masked(Y)])
    found = jax.jit(errors)(readings.filled(np.nan)) if is_traced else errors(readings)
    for fit, kept in zip(found, (X > 0, ~GAP), strict=True):
        error = optimize.curve_fit(line, X[kept], Y[kept], sigma=SIGMA[kept])[1][1, 1] ** 0.5
        np.testing.assert_allclose(fit, [np.inf, np.inf, error], rtol=1e-4)


@pytest.mark.parametrize("other", [{"ydata": Y + 1e-3 * GAP}, {"xdata": 2 * X}, {"sigma": SIGMA}, {"ydata": masked(Y)}])
def test_a_log_serves_only_its_own_data(other, tmp_path):
    call = {"f": line, "xdata": X, "ydata": Y, "p0": [0, 0], "log": tmp_path / "fit.jsonl"}
    first, text = qnvar.curve_fit(**call), call["log"].read_text()
    with pytest.raises(ValueError, match="is of other data"):
        qnvar.curve_fit(**call | other)
    np.testing.assert_array_equal(qnvar.curve_fit(**call).x, first.x)
    assert call["log"].read_text() == text


def test_a_log_goes_on_with_a_noisy_model(tmp_path):
    random = np.random.default_rng(0)
    call = (lambda x, a, b: line(x, a, b) + 0.01 * random.normal(size=8)), X, Y
    counts = [qnvar.curve_fit(*call, log=tmp_path / "fit.jsonl", max_evals=count).num_evals for count in (5, 9)]
    assert counts == [5, 9] and len(qnvar.read_log(tmp_path / "fit.jsonl")["value"]) == 9


def test_a_log_that_holds_zeros_for_omitted_readings_goes_on(tmp_path):
    log = tmp_path / "fit.jsonl"
    qnvar.minimize_blackbox(lambda p: ~GAP * (Y - line(X, *p)), [1, 1], loss="squares", log=log, max_evals=4)
    fit = qnvar.curve_fit(host_line, X, np.where(GAP, np.nan, Y), nan_policy="omit", log=log)
    assert_same(fit, optimize.curve_fit(line, X[~GAP], Y[~GAP]))
    assert {len(json.loads(text)["residuals"]) for text in log.read_text().splitlines()[2:]} == {8}


@pytest.mark.parametrize(
    ("given", "words"),
    [
        ({"ydata": [Y, Y], "log": "unused.jsonl"}, "log holds the residuals of one data set"),
        ({"ydata": [Y, Y], "evaluated": ([[1, 1]], [Y])}, "evaluated holds the residuals of one data set"),
        ({"evaluated": ({"a": [1]}, [Y])}, r"every label of \['a', 'b'\]"),
        ({"ydata": np.ma.masked_all(8)}, "nothing to fit"),
        ({"ydata": ["low"] * 8}, "ydata must be a rectangular array of numbers"),
        ({"ydata": np.where(GAP, np.nan, Y), "nan_policy": "raise", "check_finite": False}, "not finite in rows 2, 6"),
        ({"ydata": None}, "needs ydata"),
        ({"xdata": X * 1j}, "model is complex, but ydata is real"),
        ({"f": lambda x, a: None}, "must return numbers"),
        ({"p0": {"a": 1, "bb": 1}}, "names 'bb'.*Did you mean 'b'"),
        ({"p0": {"a": 1}}, "each parameter that the model needs"),
        ({"p0": pd.Series({"b": 1, "c": 1})}, "names 'c'"),
        ({"bounds": (pd.Series({"slope": 0}), 9)}, "names 'slope'"),
        ({"method": "newton"}, "method must be one of"),
        ({"maxfev": 9, "max_evals": 10}, "Give only one"),
        ({"model": line}, "Give only one"),
        ({"absolute_sigma": "huber", "loss": "cauchy"}, "given twice"),
        ({"loss": np.sqrt}, "rho and two derivatives"),
        ({"compiled": True}, "JAX can trace"),
        ({"f": line, "ydata": [Y, Y], "compiled": False}, "always compiled"),
        ({"nan_polcy": "omit"}, "Did you mean 'nan_policy'"),
    ],
)
def test_bad_input_names_its_cause(given, words):
    with pytest.raises((TypeError, ValueError), match=words):
        qnvar.curve_fit(**{"f": host_line, "xdata": X, "ydata": Y} | given)
