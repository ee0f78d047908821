"""The first compiled call in a new process, with and without JAX's persistent compilation cache."""

import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor

import jax

import qnvar_jax as qnvar
from bench import report
from bench.throughput.cases import CASES

NAME = "Wave fit, 5"


def _first_call(folder: str, is_batch: bool) -> float:
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_compilation_cache_dir", folder)
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
    case, began = CASES[NAME], time.perf_counter()
    starts = case.starts(1024)
    solve, x0 = (qnvar.multistart, starts) if is_batch else (qnvar.minimize, starts[0])
    jax.block_until_ready(solve(case.loss, x0, compiled=True))
    return time.perf_counter() - began


def first_call_table() -> str:
    """Make each call in two processes in turn, of which the first fills the cache."""
    context, rows = multiprocessing.get_context("spawn"), []
    with tempfile.TemporaryDirectory() as folder, ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        for call in ("minimize", "multistart"):
            cold, warm = pool.map(_first_call, [folder] * 2, [call == "multistart"] * 2)
            rows.append([call, cold, warm, cold / warm])
    return report.markdown_table([NAME, "Seconds, empty cache", "Filled cache", "Gain"], rows)
