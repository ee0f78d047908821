"""Timing a JAX function apart from its compilation."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

LEAST_SECONDS = 1.0


class Timing(NamedTuple):
    """The output, the shortest of the runs, the time to trace and compile, and XLA's count of the bytes needed."""

    output: Any
    seconds: float
    compile_seconds: float
    peak_bytes: int | None = None


def measure(function: Callable[..., Any], *arguments: Any) -> Timing:
    """Compile under ``jit`` from cold caches, then run."""
    jax.clear_caches()
    compiled, compile_seconds = _timed(lambda: jax.jit(function).lower(*arguments).compile())
    memory = compiled.memory_analysis()
    peak_bytes = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Timing(*_shortest_run(lambda: compiled(*arguments)), compile_seconds, peak_bytes)


def measure_plain_call(function: Callable[..., Any], *arguments: Any) -> Timing:
    """Call without ``jit``. Compiling is what the first call, from cold caches, takes beyond the later ones."""
    jax.clear_caches()
    _, first_seconds = _timed(lambda: function(*arguments))
    output, seconds = _shortest_run(lambda: function(*arguments))
    return Timing(output, seconds, first_seconds - seconds)


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    began = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - began


def _shortest_run(call: Callable[[], Any]) -> tuple[Any, float]:
    """Run for a second, and at least once."""
    runs: list[float] = []
    while sum(runs) < LEAST_SECONDS:
        output, seconds = _timed(call)
        runs.append(seconds)
    return output, min(runs)
