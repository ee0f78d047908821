import os
import time
from dataclasses import replace

import numpy as np
import pytest

from bench import __main__ as entry
from bench import report, sets
from bench.profiles import cache, command, isolation, tables
from bench.profiles.peers import PEERS, Peer, prepare
from bench.profiles.runs import Run, budget_of, record
from bench.profiles.scoring import Comparison
from bench.sets import cutest

pytestmark = pytest.mark.slow

needs_cutest = pytest.mark.skipif(not cutest.is_installed(), reason="optiprofiler is not installed")

BOWL = sets.Problem("bowl", np.array([1.0]), lambda x: x @ x)
BOXED = {problem.name: problem for problem in sets.load("bounded")}


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "FOLDER", tmp_path / "runs")
    monkeypatch.setattr(report, "CACHE", tmp_path / "cache")
    monkeypatch.setattr(report, "ROOT", tmp_path)
    return tmp_path


def test_a_run_keeps_only_finite_record_lows():
    assert Run.from_trace(np.array([np.nan, 3, 4, 3, -np.inf, 1, 2])) == Run([2, 6], [3, 1], 7)


def test_recording_scores_true_values_inside_the_box_and_budget():
    def solver(fun, x0, bounds, budget, seed):
        for x in [1.0, 0.0, 0.5, *[0.75] * (budget - 3), 0.25]:
            fun(np.array([x]))

    problem = replace(BOWL, bounds=(np.array([0.25]), np.array([2.0])), absolute_noise=1.0)
    assert record(solver, problem) == Run([1, 3], [1, 0.25], budget_of(problem))


def test_the_reference_is_the_lowest_value_found_or_known():
    runs = {"qnvar": [Run([50, 52], [0.5001, 0.5], 52)], "BFGS": [Run([10], [0.5001], 10)]}
    comparison = Comparison([BOWL], runs)
    assert comparison.costs("qnvar").tolist() == [[25, 25, 26, 26]]
    assert comparison.costs("BFGS").tolist() == [[5, 5, np.inf, np.inf]]
    assert Comparison([replace(BOWL, minimum=0.0)], runs).solved("qnvar", 500) == 0
    assert comparison.subset(held_out=True).solved("qnvar", 500) == 0
    assert "|bowl(1)|100|4|2|BFGS|+2|" in tables.solved_table({"bowl": comparison}).replace(" ", "")
    assert "|All|8|4|BFGS|2|" in tables.totals_table({"a": comparison, "b": comparison}).replace(" ", "")


def test_a_run_that_still_falls_does_not_set_the_value_to_beat(monkeypatch):
    def creep(fun, x0, bounds, budget, seed):
        for count in range(1, budget + 1):
            fun(x0 / count)

    monkeypatch.setattr(command.ours, "solve", creep)
    run = record(creep, BOWL)
    assert Comparison([BOWL], {"qnvar": [run]}).costs("qnvar").max() < np.inf
    assert Comparison([command._with_reference(BOWL, run)], {"qnvar": [run]}).costs("qnvar").max() == np.inf


def test_cut_runs_and_missed_fits_are_reported():
    runs = [Run([], [], 60, "capped"), Run([], [], 4, "crashed"), Run([], [], 4)]
    table = tables.cut_short_table({"bowl": Comparison([BOWL] * 3, {"NOMAD": runs})})
    assert "|NOMAD|bowl|1|1|1|1|2|" in table.replace(" ", "")
    assert tables.fits_summary({"a": 4.0, "b": 3.9, "c": np.nan}).startswith("1 of 3 ")


def test_peers_see_a_fit_scaled_by_its_start_and_no_nan():
    fit = replace(BOWL, x0=np.array([-200.0]), certified=np.array([1.0]))
    task = prepare(fit, fit.value, budget=10, seed=1)
    assert (task.x0.tolist(), task.fun(task.x0)) == ([-1], 40_000)
    assert 40_000 < task.fun(np.array([np.nan])) < np.inf


def crash(task):
    task.fun(task.x0)
    os._exit(1)


def spin(task):
    task.fun(task.x0)
    while True:
        pass


def sleep(task):
    time.sleep(1000)


def never_stop(task):
    while True:
        task.fun(task.x0)


@pytest.mark.parametrize(
    ("solve", "cpu_seconds", "ending", "num_evals"),
    [(crash, 5, "crashed", 1), (spin, 0.2, "capped", 1), (sleep, 0.002, "hung", 0), (never_stop, 5, "finished", 1500)],
)
def test_a_misbehaving_peer_is_stopped_and_keeps_its_progress(solve, cpu_seconds, ending, num_evals):
    run = isolation.run_isolated(Peer("faulty", "numpy", solve), "bounded", BOXED["hs1"], cpu_seconds)
    assert (run.ending, run.num_evals) == (ending, num_evals)


def test_the_cache_resumes_and_notices_changes(scratch, monkeypatch):
    run = Run([1], [2.0], 1, "capped")
    monkeypatch.setattr(cache, "run_isolated", lambda *_: run)
    peer, problems = PEERS["BOBYQA"], [BOXED["hs1"], BOXED["hs2"]]
    assert cache.fill(peer, "bounded", problems[:1]) == 1
    assert cache.cached_runs("bounded", problems) == {}
    with next(scratch.rglob("*.jsonl")).open("a") as file:
        file.write('\n{"key": "interrupt')
    assert cache.fill(peer, "bounded", problems) == 1
    assert cache.cached_runs("bounded", problems) == {"BOBYQA": [run, run]}
    assert cache.cached_runs("bounded", [replace(problems[0], x0=np.zeros(2))]) == {}
    assert cache.fill(peer, "bounded", problems, cpu_seconds=2 * cache.CPU_SECONDS) == 2
    assert cache.fill(PEERS["NEWUOA"], "bounded", problems) == 0


def test_a_quick_run_reports_and_leaves_the_docs_alone(scratch, capsys):
    assert entry.main(["profiles", "--quick", "--peers-only", "--sets", "bounded", "--peers", "L-BFGS-B"]) == 0
    assert "| bounded (3)" in capsys.readouterr().out
    assert (scratch / "cache" / "images" / "profiles.png").exists()
    assert not (scratch / "docs").exists()


def test_the_entry_point_lists_the_benchmarks_and_rejects_others(capsys):
    assert entry.main([]) == 0
    assert "profiles" in capsys.readouterr().out
    assert entry.main(["speed"]) == 2
    assert "'speed'" in capsys.readouterr().err


@needs_cutest
def test_peers_start_on_a_moved_problem_as_on_the_unmoved_one():
    for plain, moved in zip(sets.load("cutest"), sets.load("cutest_moved"), strict=True):
        expected, task = (prepare(problem, problem.value, budget=10, seed=1) for problem in (plain, moved))
        np.testing.assert_allclose([task.x0, task.steps], [expected.x0, expected.steps], atol=1e-12)
        assert task.fun(task.x0) == min(moved.value(moved.x0), 1e30)
        for side, moved_side in zip(task.bounds or (), moved.bounds or (), strict=True):
            assert np.array_equal(side + moved.origin, moved_side)  # Or a point on a bound would count as outside.


def burn(seconds):
    end = time.thread_time() + seconds
    while time.thread_time() < end:
        pass


def dawdle(task):
    while True:
        task.fun(task.x0)
        burn(0.001)


@needs_cutest
@pytest.mark.parametrize(("solve", "ending"), [(never_stop, "finished"), (dawdle, "capped"), (spin, "capped")])
def test_only_a_peers_own_time_counts_on_cutest(solve, ending):
    problem = sets.load_one("cutest", "DIXMAANA1")  # Its budget of evaluations takes longer than the limit.
    assert isolation.run_isolated(Peer("faulty", "numpy", solve), "cutest", problem, 0.25).ending == ending


def test_a_peer_without_bounds_is_compared_on_the_rest_of_a_mixed_set(scratch, monkeypatch):
    run = Run([1], [0.0], 1)
    monkeypatch.setattr(cache, "run_isolated", lambda *_: run)
    problems = [BOXED["hs1"], BOWL]
    assert cache.fill(PEERS["NEWUOA"], "cutest", problems) == 1
    runs = cache.cached_runs("cutest", problems)
    assert runs == {"NEWUOA": [Run([], [], 0), run]}
    comparisons = {"bowl": Comparison([BOWL], {"NOMAD": [run]}), "cutest": Comparison(problems, runs)}
    totals = tables.totals_table(comparisons).replace(" ", "")
    assert "|All|-|4|NOMAD|" in totals
    assert "|cutest,nobounds|4|-|NEWUOA|" in totals


@needs_cutest
def test_the_report_says_which_peer_is_not_run_on_cutest(scratch, capsys):
    entry.main(["profiles", "--quick", "--peers-only", "--sets", "cutest_moved", "--peers", "L-BFGS-B", "NOMAD"])
    printed = capsys.readouterr().out
    assert "| cutest_moved (3)" in printed
    assert "Too slow to run: NOMAD on cutest and cutest_moved and" in printed
    assert not (cache.FOLDER / "NOMAD").exists()


def test_cutest_is_skipped_without_its_package(scratch, monkeypatch, capsys):
    monkeypatch.setattr(cutest, "PACKAGE", "absent_package")
    assert entry.main(["profiles", "--peers-only", "--sets", "cutest"]) == 0
    assert "Skipped cutest: absent_package, from the bench extra, is not installed." in capsys.readouterr().err
    with pytest.raises(ModuleNotFoundError, match="bench extra"):
        sets.load("cutest")
