"""One problem of each reliability family gets the same verdict on NumPy and compiled."""

import pytest

from bench.reliability import verdicts
from bench.reliability.families import FAMILIES, TOLERANCE, draw
from tests.helpers import run_module


def seed_of(family_name):
    """Choose two variables where the family has that, so that most share a compilation."""
    return next((seed for seed in range(5) if draw(family_name, seed).x0.size == 2), 0)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("family_name", FAMILIES)
def test_both_ways_end_at_a_minimum(family_name, dtype):
    for solver_name in ("Sweep", "Sweep, compiled"):
        verdict = verdicts.judge(solver_name, family_name, seed_of(family_name), dtype)
        assert verdict.is_right or not verdict.is_claimed
        if not verdict.is_right and (solver_name, family_name, dtype) == (
            "Sweep, compiled",
            "growth_two_points",
            "float32",
        ):
            pytest.xfail("With XLA's optimisations off, this run stalls short of the minimum, and says so.")
        assert verdict.is_right
        assert verdict.is_claimed or dtype == "float32"  # There a right run in twenty cannot confirm itself.


@pytest.mark.slow
def test_the_same_with_xlas_default_optimisations(monkeypatch):
    monkeypatch.delenv("XLA_FLAGS")
    assert "right and claimed" in run_module("tests.methods.test_families")


if __name__ == "__main__":
    import jax
    import jax.numpy as jnp

    import qnvar_jax as qnvar

    jax.config.update("jax_enable_x64", True)
    for name in FAMILIES:
        if (case := draw(name, seed_of(name))).x0.size == 2 and case.bounds is None:
            assert verdicts.judge("Sweep, compiled", name, seed_of(name), "float64")[:2] == (True, True), name
    result = qnvar.minimize(lambda x: 1 + jnp.abs(x[0] - 1) + jnp.abs(x[1] - x[0] ** 2), [-1.2, 1.0], compiled=True)
    assert result.success and result.fun < 1 + 1e-9
    print("right and claimed")
