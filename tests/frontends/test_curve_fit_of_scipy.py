"""SciPy's own tests of ``curve_fit``, from its installed wheel, run against ours."""

import inspect
import itertools
import types
from pathlib import Path

import numpy as np
import pytest

import qnvar_jax as qnvar

theirs = pytest.importorskip("scipy.optimize.tests.test_minpack")

DOCS = (Path(__file__).parents[2] / "docs" / "coming-from.md").read_text()
WORDING = ("test_nan_policy_1d", "test_nan_policy_2d", "test_nan_policy_2_3d")  # These pass with any message.
LAST_DIGITS = ("test_gh4555b", "test_curvefit_omitnan")  # These pass to five digits.
# What each of the others fails with, and the words in which the docs state that difference.
DIFFERENCES = {
    "test_bounds": ("DID NOT RAISE", '`"lm"` with bounds'),
    "test_data_point_number_validation": ("DID NOT RAISE", "More parameters than readings"),
    "test_gh20155_error_mentions_x0": ("DID NOT RAISE", "A start outside the bounds"),
    "test_gh4555": ("must not contain infs", "as `DIVERGED`"),
    "test_indeterminate_covariance": ("DID NOT WARN", "No warning"),
    "test_pcov": ("inf location mismatch", "only its own row and column"),
}


def cases():
    """Yield each test with each choice of its parameters."""
    for name, test in inspect.getmembers(theirs.TestCurveFit, inspect.isfunction):
        marks = [mark.args for mark in getattr(test, "pytestmark", ()) if mark.name == "parametrize"]
        for values in itertools.product(*(values for _, values in marks)) if name.startswith("test") else ():
            arguments = {key: value for (key, _), value in zip(marks, values, strict=True)}
            yield pytest.param(name, arguments, id="-".join([name, *map(str, values)]))


@pytest.mark.slow
@pytest.mark.usefixtures("as_a_user")
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize(("name", "arguments"), list(cases()))
def test_scipys_own(name, arguments, monkeypatch):
    monkeypatch.setattr(theirs, "curve_fit", qnvar.curve_fit)
    monkeypatch.setattr(theirs, "optimize", types.SimpleNamespace(curve_fit=qnvar.curve_fit))
    suite = theirs.TestCurveFit()
    suite.setup_method()
    if name in WORDING:
        monkeypatch.setattr(theirs, "assert_raises", lambda error, match: pytest.raises(error))
    if name in LAST_DIGITS:
        monkeypatch.setattr(theirs, "assert_allclose", lambda a, b, *_, **__: np.testing.assert_allclose(a, b, 1e-5))
    if name not in DIFFERENCES:
        return getattr(suite, name)(**arguments)
    failure, words = DIFFERENCES[name]
    assert words in DOCS
    with pytest.raises((AssertionError, ValueError, pytest.fail.Exception), match=failure):
        getattr(suite, name)(**arguments)
