"""The evaluation log: going on from it, and what is done with a file that has been through other hands."""

import errno
import itertools
import json
import os
import pickle
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from scipy.optimize import minimize, rosen

import qnvar_jax as qnvar
from tests.helpers import assert_same_run

START = [-1.2, 1.0, 0.5]


@pytest.fixture
def log(tmp_path):
    return tmp_path / "run.jsonl"


def solve(log, fun=rosen, x0=START, last_call=None, **options):
    """Return the result, which is partial if ``last_call`` fails, and the number of calls."""
    calls = itertools.count(1)

    def counted(x):
        if next(calls) == last_call:
            raise ZeroDivisionError
        return fun(x)

    try:
        result = qnvar.minimize_blackbox(counted, x0, log=log, **options)
    except ZeroDivisionError as error:
        result = error.partial_result
    return result, next(calls) - 1


@pytest.mark.parametrize("options", [{}, {"workers": 3}, {"points_per_round": 12}])
def test_a_run_that_breaks_again_and_again_pays_for_no_value_twice(log, options):
    unbroken, _ = solve(None, **options)
    paid = breaks = 0
    for last_call in np.random.default_rng(0).integers(2, 40, 100):
        result, calls = solve(log, last_call=last_call, **options)
        paid += calls
        if result.status != qnvar.Status.STOPPED:
            break
        breaks += 1
    assert_same_run(result, unbroken)
    assert breaks > 5 and paid == unbroken.num_evals + breaks
    assert solve(log, **options)[1] == 0


@pytest.mark.slow
@pytest.mark.parametrize("workers", [0, 3])
def test_a_killed_run_repeats_only_the_calls_in_flight(tmp_path, workers):
    def run(last_call):
        command = [sys.executable, "-m", "tests.host.killed", tmp_path, str(workers), str(last_call)]
        return subprocess.run(command, cwd=Path(__file__).parents[2], capture_output=True, text=True, timeout=200)

    assert [run(last_call).returncode for last_call in (3, 60, 41)] == [-signal.SIGKILL] * 3
    resumed, calls = run(0).stdout, len((tmp_path / "calls").read_text())
    (tmp_path / "log").unlink()
    assert resumed == run(0).stdout
    assert 3 <= calls - int(resumed.split()[0]) <= 3 * max(workers, 1)


def test_a_larger_budget_goes_further(log):
    for budget, more in ((2, 2), (51, 49), (51, 0), (90, 39)):
        result, calls = solve(log, max_evals=budget)
        assert calls == more
        assert_same_run(result, solve(None, max_evals=budget)[0])
    assert solve(log, max_evals=20)[0].fun == result.fun


def test_values_come_back_exactly_and_the_file_is_strict_json(log):
    values = [0.1 + 0.2, np.nan, np.inf, 5e-324, -0.0, -np.inf]
    solve(log, lambda _, told=iter(values): next(told), x0={"a": 1 / 3, "b": [1e-300, 2]})  # noqa: B008
    table = qnvar.read_log(log)
    assert list(table) == ["a", "b[0]", "b[1]", "value"] and (table["a"][0], table["b[0]"][0]) == (1 / 3, 1e-300)
    assert table["value"].tobytes() == np.array(values).tobytes()
    for line in log.read_text().splitlines():
        json.loads(line, parse_constant=pytest.fail)


@pytest.mark.slow
def test_residuals_constraints_and_aux_are_kept(log):
    def simulate(x):
        if x[0] == 2:
            return np.nan
        return ({"near": x - 1, "far": (x[0] * x[1],)}, x[:2] ** 2), {"sum": x.sum()}

    options = {"loss": "squares", "constraints": qnvar.Constraint(upper=np.array([0.25, 9])), "has_aux": True}
    unbroken, _ = solve(None, simulate, [2, 1, 1], **options)
    solve(log, simulate, [2, 1, 1], last_call=15, **options)
    for expected_calls in (unbroken.num_evals - 14, 0):
        result, calls = solve(log, simulate, [2, 1, 1], **options)
        assert_same_run(result, unbroken)
        assert calls == expected_calls and result.aux == {"sum": result.x.sum()}
        np.testing.assert_array_equal(result.residuals["near"], result.x - 1)
    table = qnvar.read_log(log)
    np.testing.assert_array_equal(table["constraints[0]"], [np.nan, *table["x[0]"][1:] ** 2])


EDITS = {
    "torn": lambda text: (text + '{"x": [0.25, 0').encode(),
    "torn, then saved": lambda text: (text + '{"x": [0.25, 0\n\n').encode(),
    "zeros": lambda text: text.encode() + bytes(50),
    "no last newline": lambda text: text.rstrip().encode(),
    "windows": lambda text: text.replace("\n", "\r\n\r\n").encode("utf-8-sig"),
    "old mac": lambda text: text.replace("\n", "\r").encode(),
    "zeros for the last newline": lambda text: text.rstrip().encode() + bytes(50),
    "utf-16": lambda text: text.encode("utf-16"),
}


@pytest.mark.parametrize("edit", EDITS)
def test_an_edited_or_torn_log_opens_whole(log, edit):
    solve(log, max_evals=20)
    log.write_bytes(EDITS[edit](log.read_text()))
    result, calls = solve(log, max_evals=30)
    assert calls == 10 and len(qnvar.read_log(log)["value"]) == 30
    assert_same_run(result, solve(None, max_evals=30)[0])


@pytest.mark.parametrize(
    ("edit", "options", "words"),
    [
        (lambda text: text.replace('"value"', '"val', 1), {}, "Line 2 .* is damaged"),
        (lambda text: text.replace('"x": [', '"x": [1, ', 1), {}, "Line 2 .* is damaged"),
        (lambda text: text.replace('"version": 1', '"version": 2'), {}, "version 2"),
        (lambda text: text.replace("\n", " "), {}, "first line is damaged"),
        (lambda text: " ".join(text.rsplit("\n", 3)), {}, "Line 7 .* is damaged"),
        (lambda text: "my notes", {}, "not an evaluation log"),
        (lambda text: text + '{"x', {"x0": [0, 1, 2]}, "another problem: its x0"),
        (str, {"x0": [-1.2, 1.0]}, "another problem: its variables"),
        (str, {"bounds": (-5, 5)}, "another problem: its bounds"),
        (str, {"maximize": True}, "another problem: its maximize"),
    ],
)
def test_a_log_that_is_refused_is_left_as_it_was(log, edit, options, words):
    solve(log, max_evals=8)
    log.write_text(before := edit(log.read_text()))
    for _ in range(2):  # The first refusal releases the lock.
        with pytest.raises(ValueError, match=words):
            solve(log, **options)
    assert log.read_text() == before


def test_a_full_disk_leaves_the_file_and_keeps_the_value(log, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    solve(log, max_evals=8)
    before = log.read_bytes()
    with monkeypatch.context() as patch, pytest.raises(OSError, match="left as it was: No space") as caught:
        patch.setattr(os, "fsync", full)
        solve(log)
    assert log.read_bytes() == before and caught.value.partial_result.num_evals == 9
    run = qnvar.AskTell(START, log=log)
    with monkeypatch.context() as patch, pytest.raises(OSError):
        patch.setattr(os, "fsync", full)
        run.tell(map(rosen, run.ask()))
    run.tell(map(rosen, run.ask()))
    run.stop()
    assert len(qnvar.read_log(log)["value"]) == run.result.num_evals > 9


def test_a_second_writer_is_refused_until_the_first_stops(log):
    first = qnvar.AskTell(START, log=log)
    first.tell(map(rosen, first.ask()))
    twin = pickle.loads(pickle.dumps(first))
    for attempt in (lambda: solve(log), lambda: twin.tell(map(rosen, twin.ask()))):
        with pytest.raises(RuntimeError, match="in use"):
            attempt()
    first.tell_one(1, rosen(first.ask()[1]))
    first.stop()
    twin.tell(map(rosen, twin.ask()))
    twin.stop()
    assert len(qnvar.read_log(log)["value"]) == 4 and solve(log, max_evals=5)[1] == 1


def test_a_log_of_format_1_opens_and_the_run_goes_on_from_its_best(log):
    """Its points are not those that this release would choose."""
    shutil.copy(Path(__file__).with_name("format_1.jsonl"), log)
    before, seen = log.read_text(), []
    options = {"x0": {"a": -1.2, "b": [1.0, 0.5]}, "bounds": {"a": (-2, None)}}

    def fun(x):
        seen.append([x["a"], *x["b"]])
        return rosen(seen[-1])

    result, calls = solve(log, fun, max_evals=5, **options)
    assert calls == 0 and (result.fun, result.num_evals) == (rosen([0.9, 0.8, 0.7]), 5)
    solve(log, fun, last_call=10, **options)
    result, calls = solve(log, fun, **options)
    assert result.success and result.num_evals == 5 + 9 + calls and log.read_text().startswith(before)
    np.testing.assert_allclose(seen[0], [0.9, 0.8, 0.7], rtol=0.31)


def test_scipy_takes_a_log(log):
    options = {"method": qnvar.scipy_method, "options": {"log": log, "maxfev": 12}}
    assert minimize(rosen, START, **options).fun == minimize(pytest.fail, START, **options).fun
