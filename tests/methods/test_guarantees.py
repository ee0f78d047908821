"""The guarantees hold on objectives that are corrupted in many ways."""

import zlib

import chex
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import qnvar_jax as qnvar
from bench.reliability.compiled import minimize_compiled
from tests.helpers import EACH_METHOD

SIZE = 2
vectors = st.lists(st.floats(-100, 100, allow_subnormal=False, width=32), min_size=SIZE, max_size=SIZE).map(np.array)
widths = st.lists(st.sampled_from([0, 1e-9, 1, 1e9, np.inf]), min_size=SIZE, max_size=SIZE).map(np.array)


@pytest.mark.parametrize(
    "method", [*EACH_METHOD, *(pytest.param(way, marks=pytest.mark.slow) for way in ("compiled", "branchless"))]
)
@settings(max_examples=80, derandomize=True, deadline=None, database=None)
@given(
    x0=vectors,
    lower=vectors,
    width=widths,
    power=st.sampled_from([1, 2]),
    ripple=st.sampled_from([0, 1e-6, 0.1]),
    fault=st.sampled_from([np.nan, np.inf, 1e300, -1e6]),
    fault_rate=st.sampled_from([0, 0.05, 0.5]),
    max_evals=st.integers(1, 300),
)
def test_guarantees(method, x0, lower, width, power, ripple, fault, fault_rate, max_evals):
    upper, seen = lower + width, []

    def corrupted(x):
        if zlib.crc32((x + 0.0).tobytes()) < fault_rate * 2**32:
            return fault
        return np.sum(np.abs(x - 1) ** power) * (1 + ripple * np.sin(1e9 * x.sum()))

    def watched(x):
        assert np.all((lower <= x) & (x <= upper) & np.isfinite(x))
        seen.append(corrupted(x))
        return seen[-1]

    minimize = minimize_compiled if isinstance(method, str) else qnvar.minimize_blackbox
    options = {"branchless": method == "branchless"} if isinstance(method, str) else {"method": method}
    options |= {"bounds": qnvar.Bounds(lower, upper), "max_evals": max_evals}
    result = minimize(watched, x0, **options)
    assert result.status != qnvar.Status.RUNNING
    assert result.num_evals == len(seen) <= max_evals
    np.testing.assert_equal(float(result.fun), corrupted(result.x))
    np.testing.assert_equal(float(result.fun), np.fmin.reduce(seen))
    chex.assert_trees_all_equal(result, minimize(corrupted, x0, **options))
