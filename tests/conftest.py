"""Every test runs in 64-bit mode, where implicit dtype and rank promotion raise."""

import gc
import os

import jax
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_numpy_dtype_promotion", "strict")
jax.config.update("jax_numpy_rank_promotion", "raise")
# Compiling dominates the suite's time, so skip the slowest optimisations.
jax.config.update("jax_disable_most_optimizations", True)
XLA_FLAGS = [
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
    "--xla_llvm_disable_expensive_passes=true",
    "--xla_cpu_parallel_codegen_split_count=1",  # The other cores have workers of their own.
    *["--xla_cpu_use_fusion_emitters=false"] * (jax.__version_info__ < (0, 11)),
]
os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *XLA_FLAGS])
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # For those workers, whose idle BLAS threads would spin.
gc.set_threshold(100_000)  # Tracing makes many short-lived objects.


@pytest.fixture(params=["numpy", pytest.param("compiled", marks=pytest.mark.slow)])
def each_way(request, monkeypatch):
    """Run a test of black boxes twice: as it is, and with the compiled solver in the place of the one on NumPy."""
    from bench.reliability.compiled import minimize_compiled

    if request.param == "compiled":
        monkeypatch.setattr("qnvar_jax.minimize_blackbox", minimize_compiled)


@pytest.fixture
def as_a_user(tmp_path, monkeypatch):
    """Run in an empty folder, with JAX's usual promotion rules and no window for figures."""
    from matplotlib import pyplot

    monkeypatch.chdir(tmp_path)
    pyplot.switch_backend("agg")
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield
    pyplot.close("all")
