"""The families and judges of the reliability benchmark."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from bench import report
from bench.reliability import cache, multistarts, verdicts
from bench.reliability.families import FAMILIES, TOLERANCE, draw
from bench.reliability.sampler import SIZES


@pytest.mark.parametrize("dtype", TOLERANCE)
@pytest.mark.parametrize("family_name", FAMILIES)
def test_the_judge_passes_the_minimiser_and_fails_the_start(family_name, dtype):
    for seed in range(0, 40, 3):
        case = draw(family_name, seed, dtype)
        value = case.fun(case.x0)
        assert case.x0.size in SIZES
        assert case.x0.dtype == value.dtype == dtype
        assert np.isfinite(value)
        assert value == draw(family_name, seed, dtype).fun(case.x0)
        assert abs(case.excess(case.minimiser.astype(dtype))) < TOLERANCE[dtype] / 10
        assert 5 * TOLERANCE[dtype] < case.excess(case.x0) < np.inf
        assert case.excess(np.full_like(case.x0, np.nan)) > 1


@pytest.mark.parametrize("family_name", FAMILIES)
def test_no_point_near_the_minimiser_is_lower(family_name):
    generator = np.random.default_rng(0)
    for seed in range(0, 40, 7):
        case = draw(family_name, seed)
        for length in np.geomspace(1e-8, 1, 30):
            move = length * (case.x0 - case.minimiser) * generator.normal(size=case.x0.size)
            assert case.global_excess(case.minimiser + move) > -1e-9


def test_a_side_lobe_is_right_but_not_lowest():
    cases = [draw("another_basin", seed) for seed in range(6)]
    ends = [scipy.optimize.minimize(case.fun, case.x0, method="BFGS").x for case in cases]
    assert max(case.excess(x) for case, x in zip(cases, ends, strict=True)) < 1e-6
    assert max(case.global_excess(x) for case, x in zip(cases, ends, strict=True)) > 1


def test_a_way_down_must_be_within_the_basin():
    def two_wells(x):
        return jnp.minimum(x[0] ** 2, 1e4 * (x[0] + 0.09) ** 2 - 1)

    with jax.enable_x64(True):
        assert not multistarts.has_way_down(two_wells, jnp.array([1e-6]))
        assert multistarts.has_way_down(two_wells, jnp.array([0.01]))


def test_a_peer_runs_again_only_on_a_changed_problem(tmp_path, monkeypatch, request):
    monkeypatch.setattr(report, "CACHE", tmp_path)
    request.addfinalizer(cache._load.cache_clear)
    case = draw("quartic", 0)
    for problem in (case, case, dataclasses.replace(case, observed=lambda x: 2 * case.formula(x))):
        cache._load.cache_clear()
        cache.peer_outcome("Nelder-Mead", problem)
    (path,) = (tmp_path / "reliability").iterdir()
    assert len(path.read_text().strip().splitlines()) == 2


def test_the_tally_tells_wrong_claims_from_missing_ones():
    runs = [(True, True, True, 1), (True, False, False, 2), (False, True, False, 3), (False, True, False, 3)]
    assert verdicts.tally([verdicts.Verdict(*run) for run in runs])[:5] == [4, 2, 1, 2, 1]
