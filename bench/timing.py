"""Timing a JAX function apart from its compilation."""

import time
from collections.abc import Callable
from typing import Any, NamedTuple

import jax

LEAST_SECONDS = 0.5


class Timing(NamedTuple):
    """The output, the shortest of the runs, the time to trace and compile, and XLA's count of the bytes needed."""

    output: Any
    seconds: float
    compile_seconds: float
    peak_bytes: int


def measure(function: Callable[..., Any], *arguments: Any) -> Timing:
    """Compile from cold caches, then run for half a second, and at least once."""
    jax.clear_caches()
    began = time.perf_counter()
    compiled = jax.jit(function).lower(*arguments).compile()
    compile_seconds, runs = time.perf_counter() - began, []
    while sum(runs) < LEAST_SECONDS:
        began = time.perf_counter()
        output = jax.block_until_ready(compiled(*arguments))
        runs.append(time.perf_counter() - began)
    memory = compiled.memory_analysis()
    peak_bytes = memory.argument_size_in_bytes + memory.temp_size_in_bytes + memory.output_size_in_bytes
    return Timing(output, min(runs), compile_seconds, peak_bytes)
