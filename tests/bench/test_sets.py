from zlib import crc32

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from bench import sets
from bench.sets import cutest, nist
from bench.sets.nonsmooth import SCALABLE
from bench.sets.residuals import BUILDERS

pytestmark = pytest.mark.slow

needs_data = pytest.mark.skipif(not sets.DATA.is_dir(), reason="the reference data are absent")
needs_cutest = pytest.mark.skipif(not cutest.is_installed(), reason="optiprofiler is not installed")


def published(form):
    rows = [line.split() for line in (sets.DATA / "more-wild" / "testout.dat").read_text().splitlines()]
    return np.array([row[2:] for row in rows if row[1:2] == [form]], dtype=float)[:53]


@needs_data
@pytest.mark.parametrize("form", ["smooth", "nondiff", "wild3"])
def test_more_wild_values_match_the_published_table(form):
    found = [(problem.x0.size, problem.value(problem.x0)) for problem in sets.load(form)]
    np.testing.assert_allclose(found, published(form)[:, [0, 2]], rtol=1e-5)


@needs_data
def test_more_wild_residuals_and_slopes_match_the_published_table():
    definitions = np.loadtxt(sets.DATA / "more-wild" / "dfo.dat", dtype=int)
    for (number, n, m, _), problem, row in zip(definitions, sets.load("smooth"), published("smooth"), strict=True):
        x0, step = problem.x0, 1e-6
        residuals = BUILDERS[number - 1](n, m)[0](x0)
        gradient = [(problem.value(x0 + move) - problem.value(x0 - move)) / (2 * step) for move in step * np.eye(n)]
        assert residuals.shape == (m,)
        assert [abs(np.sin(residuals).sum()), np.linalg.norm(gradient) / 2] == pytest.approx(row[3:5], rel=1e-4)


@needs_data
@pytest.mark.parametrize("name", nist.MODELS)
def test_certified_parameters_give_the_certified_rss(name):
    dataset = nist.read(name)
    certified_rss = pytest.approx(dataset.certified_rss, rel=1e-9, abs=1e-20)  # Lanczos1 is at rounding level.
    assert dataset.rss(dataset.certified) == certified_rss
    assert jax.eval_shape(lambda b: dataset.rss(b, jnp), dataset.certified.astype("float32")).dtype == "float32"


def test_the_worst_parameter_decides_the_digits():
    assert nist.matching_digits(np.array([2.0, -5.005]), np.array([2.0, -5.0])) == pytest.approx(3)


@pytest.mark.parametrize(
    ("name", "start_value", "solution"),
    [
        ("maxq", 100, 0),
        ("mxhilb", 2.928968254, 0),
        ("chained_lq", 9, 0.5**0.5),
        ("chained_cb3_1", 180, 1),
        ("chained_cb3_2", 180, 1),
        ("active_faces", 2.397895273, 0),
        ("brown_2", 18, 0),
        ("chained_mifflin_2", 42.75, None),
        ("chained_crescent_1", 52.25, 0),
        ("chained_crescent_2", 52.25, 0),
    ],
)
def test_scalable_functions_match_the_published_values(name, start_value, solution):
    function, start, minimum = SCALABLE[name]
    assert function(start(10)) == pytest.approx(start_value)
    assert jax.jit(lambda x: function(x, jnp))(start(10)) == pytest.approx(start_value)
    if solution is not None:
        assert function(np.full(10, float(solution))) == pytest.approx(minimum(10))


def test_rotation_moves_the_start_and_keeps_its_value():
    for plain, rotated in zip(sets.load("nonsmooth"), sets.load("rotated"), strict=True):
        assert not np.allclose(plain.x0, rotated.x0)
        assert rotated.value(rotated.x0) == pytest.approx(plain.value(plain.x0))


@pytest.mark.parametrize("name", sets.SET_NAMES)
def test_sets_are_reproducible_and_well_posed(name):
    if reason := sets.why_unavailable(name):
        pytest.skip(reason)
    problems = sets.load(name)
    assert len({problem.name for problem in problems}) == len(problems)
    if name in sets.CUTEST_SETS:
        assert all(problem.held_out == crc32(problem.name.encode()) % 2 for problem in problems)
    else:
        assert np.mean([problem.held_out for problem in problems]) == pytest.approx(0.25, abs=0.02)
    for problem, again in zip(problems, sets.load(name), strict=True):
        lower, upper = problem.bounds or (-np.inf, np.inf)
        assert np.all((lower <= problem.x0) & (problem.x0 <= upper) & (problem.x0 == again.x0))
        assert (-np.inf if problem.minimum is None else problem.minimum) < problem.value(problem.x0) < np.inf
        for extreme in (0, 1e200, -1e200, np.inf, np.nan):
            assert isinstance(problem.objective(0)(np.full(problem.x0.size, extreme)), float)


@needs_data
@pytest.mark.parametrize(("name", "deviation"), [("relative_noise", 0.072), ("absolute_noise", 0.001)])
def test_noise_is_fresh_and_seeded(name, deviation):
    problem = sets.load(name)[0]
    fun = problem.objective(seed=1)
    values = [fun(problem.x0) for _ in range(1000)]
    assert np.std(values) == pytest.approx(deviation, rel=0.1)
    assert np.mean(values) == pytest.approx(problem.value(problem.x0), abs=deviation / 5)
    assert problem.objective(seed=1)(problem.x0) == values[0]


def test_an_unknown_set_is_named():
    with pytest.raises(ValueError, match="'rough'"):
        sets.load("rough")


@needs_cutest
@pytest.mark.filterwarnings("ignore")  # OptiProfiler's own imports and evaluations.
def test_cutest_problems_match_optiprofiler():
    from optiprofiler.problem_libs.s2mpj import s2mpj_load

    rng = np.random.default_rng(0)
    for problem in sets.load("cutest"):
        reference = s2mpj_load(problem.name)
        is_free = reference.xl < reference.xu
        assert reference.ptype in ("u", "b") and 2 <= problem.x0.size <= 15
        lower, upper = problem.bounds or (-np.inf, np.inf)
        assert np.all((lower == reference.xl[is_free]) & (upper == reference.xu[is_free]))
        assert np.array_equal(problem.x0, reference.x0.clip(reference.xl, reference.xu)[is_free])
        for spread in (0, 0.1, 1):
            x = (reference.x0 + spread * rng.standard_normal(reference.n)).clip(reference.xl, reference.xu)
            assert problem.value(x[is_free]) == pytest.approx(reference.fun(x), rel=1e-10, nan_ok=True), problem.name


@needs_cutest
def test_moving_a_problem_keeps_its_values():
    for plain, moved in zip(sets.load("cutest"), sets.load("cutest_moved"), strict=True):
        assert np.array_equal(moved.x0, plain.x0 + 1000)
        assert moved.value(moved.x0) == pytest.approx(plain.value(plain.x0)), plain.name
        for side, moved_side in zip(plain.bounds or (), moved.bounds or (), strict=True):
            assert np.array_equal(moved_side, side + 1000)
            corner = np.where(np.isfinite(side), side, plain.x0)
            assert np.isfinite(moved.value(corner + 1000)) == np.isfinite(plain.value(corner)), plain.name
