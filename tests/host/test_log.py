"""The evaluation log: going on from it, and what is done with a file that has been through other hands."""

import collections
import dataclasses
import errno
import itertools
import json
import os
import pickle
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy.optimize import minimize, rosen

import qnvar_jax as qnvar
from tests.helpers import assert_same_run
from tests.host.released.problems import PROBLEMS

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
    np.testing.assert_array_equal(table["constraints[0]"], np.where(table["x[0]"] == 2, np.nan, table["x[0]"] ** 2))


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
        (lambda text: text[:-2] + ",}\n", {}, "Line 9 .* is damaged"),
        (lambda text: text[:-2] + ",}", {}, "Line 9 .* is damaged"),
        (lambda text: text[:-1] + ",\n", {}, "Line 9 .* is damaged"),
        (lambda text: text + '{"x": [1, 2, 3], "value: 4}\n', {}, "Line 10 .* is damaged"),
        (lambda text: text + '{"x": [1, 2, 3] "value": 4\n', {}, "Line 10 .* is damaged"),
        (lambda text: text + "# a note\n", {}, "Line 10 .* is damaged"),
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


@pytest.mark.parametrize("name", PROBLEMS)
def test_a_log_of_an_earlier_release_is_kept_and_the_run_goes_on(tmp_path, name):
    fun, x0, options, answer = PROBLEMS[name]
    released, seen = Path(__file__).with_name("released") / f"{name}.jsonl", []
    whole, broken = (Path(shutil.copy(released, tmp_path / copy)) for copy in ("whole", "broken"))
    logged = [record["x"] for record in map(json.loads, released.read_text().splitlines()) if "x" in record]

    def flat(x):
        return np.hstack(jax.tree.leaves(x)).tolist()

    unbroken, calls = solve(whole, lambda x: seen.append(flat(x)) or fun(x), x0, **options)
    assert unbroken.success and unbroken.num_evals == len(logged) + calls
    assert calls > 3 and not any(point in logged for point in seen)
    np.testing.assert_allclose(flat(unbroken.x), answer, rtol=1e-5)
    for last_call in (1, 2, calls // 2, None):
        result, _ = solve(broken, fun, x0, last_call=last_call, **options)
    assert_same_run(result, unbroken)
    assert broken.read_bytes() == whole.read_bytes() and whole.read_bytes().startswith(released.read_bytes())


def test_a_line_that_is_cut_anywhere_is_dropped(log):
    aux = {"é": [True, False, None, -1.5e-7], "more": {'"}': "\\"}}
    solve(log, lambda x: (rosen(x), aux), has_aux=True, max_evals=2)
    text = log.read_text()
    for end in range(text.rindex('{"x"'), len(text) - 1):
        for newline in ("",) if text[end - 1] == "}" else ("", "\n"):
            log.write_text(text[:end] + newline)
            assert len(qnvar.read_log(log)["value"]) == 1


def changing(change, call=6):
    """Return an objective during whose evaluation something happens."""
    calls = itertools.count(1)

    def fun(x):
        if next(calls) == call:
            change()
        return rosen(x)

    return fun


@pytest.mark.parametrize("is_replaced", [False, True])
@pytest.mark.parametrize("edit", EDITS)
def test_a_log_that_is_saved_during_a_run_stays_whole(log, edit, is_replaced):
    def save():
        saved = log.with_suffix(".new") if is_replaced else log
        saved.write_bytes(EDITS[edit](log.read_text()))
        saved.replace(log)

    result, _ = solve(log, changing(save), max_evals=9)
    again, calls = solve(log, max_evals=9)
    assert calls == 0 and len(qnvar.read_log(log)["value"]) == 9
    assert_same_run(again, result)


@pytest.mark.parametrize(
    "edit",
    [
        lambda text: "",
        lambda text: text[:-9],
        lambda text: text + text.splitlines()[-1],
        lambda text: text.replace('"value": 4', '"value": 5'),
        lambda text: "my notes",
    ],
)
def test_a_log_whose_records_change_during_a_run_is_left_alone(log, edit):
    saved = []

    def save():
        saved.append(edit(log.read_text()))
        log.with_suffix(".new").write_text(saved[0])
        log.with_suffix(".new").replace(log)

    with pytest.raises(OSError, match="changed its records") as caught:
        solve(log, changing(save))
    assert caught.value.partial_result.num_evals == 6 and log.read_text() == saved[0]


def test_a_log_that_is_moved_away_ends_the_run_or_waits_to_come_back(log):
    away = log.with_name("away")
    with pytest.raises(FileNotFoundError, match="moved or deleted") as caught:
        solve(log, changing(lambda: log.rename(away)))
    assert caught.value.partial_result.num_evals == 6 and not log.exists()
    run = qnvar.AskTell(START, log=away.rename(log))
    log.rename(away)
    with pytest.raises(FileNotFoundError):
        run.tell_one(0, rosen(run.ask()[0]))
    away.rename(log)
    run.stop()
    assert solve(log, max_evals=7)[1] == 1


def test_a_copy_writes_what_is_owed_to_a_new_file(log):
    run = qnvar.AskTell(START, loss="squares", log=log)
    run.tell(run.ask())
    log.unlink()
    with pytest.raises(FileNotFoundError):
        run.tell_one(0, run.ask()[0])
    twin = pickle.loads(pickle.dumps(run))
    run.stop()
    twin.tell(twin.ask())
    twin.stop()
    assert len(qnvar.read_log(log)["residuals[2]"]) == twin.result.num_evals - 1


def test_an_interrupted_write_is_not_repeated(log, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    result, _ = solve(log, changing(lambda: monkeypatch.setattr(os, "fsync", interrupt)))
    assert result.num_evals == len(qnvar.read_log(log)["value"]) == 6


def test_the_folder_is_synced_when_the_file_is_made(log, monkeypatch):
    synced = []
    monkeypatch.setattr(os, "fsync", lambda file: synced.append(stat.S_ISDIR(os.fstat(file).st_mode)))
    solve(log, max_evals=1)
    solve(log, max_evals=2)
    assert synced == [False, True, False, False]


class ForeignTensor:
    def __array__(self, *_, **__):
        raise RuntimeError("This tensor requires a gradient.")


def cycle():
    aux = {}
    aux["self"] = [aux, aux]
    return aux


@pytest.mark.parametrize(
    "make_aux",
    [
        lambda: {"key": jax.random.key(0)},
        cycle,
        ForeignTensor,
        lambda: {1: 10**5000, (): 2},
        lambda: json.loads("[" * 300 + "]" * 300),
    ],
)
def test_an_evaluation_is_logged_without_an_aux_that_json_cannot_hold(log, make_aux):
    aux = make_aux()
    result, _ = solve(log, lambda x: (rosen(x), aux), has_aux=True, last_call=5)
    assert result.aux is aux and "STOPPED" in str(result)
    assert len(qnvar.read_log(log)["value"]) == 4 and '"aux"' not in log.read_text()


def test_a_logged_value_is_not_replaced(log):
    run = qnvar.AskTell(START, log=log)
    run.tell([5.0])
    run.tell_one(0, np.nan)
    for attempt in (lambda: run.tell_one(0, -7), lambda: run.tell([-7, 1, 2])):
        with pytest.raises(ValueError, match="told already"):
            attempt()
    run.tell([np.nan, 1, 2])
    run.stop()
    np.testing.assert_array_equal(qnvar.read_log(log)["value"], [5, np.nan, 1, 2])
    assert (run.result.fun, run.result.num_evals) == (1, 4)


def test_a_copy_logs_a_value_that_differs_from_the_originals(log):
    first = qnvar.AskTell(START, log=log)
    twin = pickle.loads(pickle.dumps(first))
    for run, value in ((first, 5.0), (twin, 3.0)):
        run.tell([value])
        run.stop()
    assert qnvar.read_log(log)["value"].tolist() == [5, 3]


def test_outputs_of_another_size_are_refused_before_they_are_written(log):
    solve(log, np.sin, loss="squares", max_evals=3)
    before = log.read_bytes()
    for options in ({"residuals_like": np.zeros(2)}, {"evaluated": ([START], [np.ones(2)])}):
        with pytest.raises(ValueError, match="another problem: its outputs") as caught:
            solve(log, np.diff, loss="squares", **options)
    assert log.read_bytes() == before and solve(log, np.sin, loss="squares", max_evals=4)[1] == 1, caught


Checks = collections.namedtuple("Checks", "stress mass")
Margins = jax.tree_util.register_dataclass(dataclasses.make_dataclass("Margins", ["stress", "mass"]))


@pytest.mark.parametrize("form", [Checks, Margins, lambda a, b: {1: a, 2: b}, lambda a, b: {(0, 1): a, (0, 2): b}])
def test_limits_find_their_entries_in_a_container_that_the_log_cannot_describe(log, form):
    def simulate(x):
        return rosen(x), form(x[0], x[1:])

    options = {"constraints": qnvar.Constraint(upper=form(-2, 9))}
    solve(log, simulate, max_evals=5, **options)
    result, calls = solve(log, simulate, max_evals=9, **options)
    assert calls == 4
    assert_same_run(result, solve(None, simulate, max_evals=9, **options)[0])


def test_limits_on_part_of_such_a_container_need_an_example(log):
    def simulate(x):
        return rosen(x), {1: x[0], 2: x[1]}

    options = {"constraints": qnvar.Constraint(upper={1: -2})}
    solve(log, simulate, max_evals=5, **options)
    with pytest.raises(ValueError, match="constraints_like"):
        solve(log, simulate, **options)
    assert solve(log, simulate, max_evals=9, constraints_like=[{1: 0, 2: 0}], **options)[1] == 4


@pytest.mark.parametrize("kind", [OSError, KeyboardInterrupt])
def test_a_callback_that_raises_as_the_log_is_reopened_releases_it(log, kind):
    def fail(_):
        raise kind

    first, _ = solve(log, callback=lambda result: result.num_steps == 3)
    with pytest.raises(kind) as caught:
        qnvar.AskTell(START, log=log, callback=fail)
    assert_same_run(caught.value.partial_result, first)
    if kind is KeyboardInterrupt:
        assert_same_run(solve(log, callback=fail)[0], first)
    assert solve(log, max_evals=first.num_evals + 1)[1] == 1


@pytest.mark.slow
def test_forked_workers_that_outlive_a_killed_run_do_not_hold_the_lock(tmp_path):
    command = [sys.executable, "-m", "tests.host.killed", tmp_path, "forked", "0"]
    status = subprocess.run(command, cwd=Path(__file__).parents[2], stderr=subprocess.DEVNULL, timeout=200).returncode
    orphan = int((tmp_path / "worker").read_text())
    try:
        assert status == -signal.SIGKILL and solve(tmp_path / "log", max_evals=9)[1] < 9
    finally:
        os.kill(orphan, signal.SIGKILL)


def test_read_log_finds_the_home_folder_and_keeps_every_column(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    x0 = {"a": {"b": 1.0}, "a.b": 2.0, "residuals": [3.0], "value": 4.0, "value_": 5.0}
    solve("~/run.jsonl", lambda x: np.array([6.0]), x0, loss="squares", max_evals=1)
    table = {name: column.item() for name, column in qnvar.read_log("~/run.jsonl").items()}
    variables = {"a.b": 1, "a.b_": 2, "residuals[0]_": 3, "value__": 4, "value_": 5}
    assert table == variables | {"value": 36, "residuals[0]": 6}


def test_scipy_takes_a_log(log):
    options = {"method": qnvar.scipy_method, "options": {"log": log, "maxfev": 12}}
    assert minimize(rosen, START, **options).fun == minimize(pytest.fail, START, **options).fun
