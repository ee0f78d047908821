"""``minimize`` and ``minimize_batch`` under each of JAX's transformations and debugging modes."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.sharding import PartitionSpec

import qnvar_jax as qnvar

CENTRE = np.array([1.0, -2.0])
CENTRES = np.stack([CENTRE, 3 * CENTRE])
MESH = jax.sharding.Mesh(jax.devices()[:1], ("rows",))
ROWS = PartitionSpec("rows")


def bowl(x, centre):
    return jnp.sum(jnp.cosh(x - centre))


def sorted_bowl(x, centre):
    """It misses the CPU's kernel, so that a batch runs in lanes."""
    return jnp.sum(jnp.sort(jnp.cosh(x - centre)))


def single(centre, x0=(0.5, 0.5)):
    return qnvar.minimize(bowl, jnp.asarray(x0), (centre,)).x


def batch(centre, x0=(0.5, 0.5)):
    return qnvar.minimize_batch(bowl, jnp.stack([jnp.asarray(x0)] * 3), (centre,)).x[2]


def lanes(centre, x0=(0.5, 0.5)):
    centres = jnp.stack([-centre, 0 * centre, centre])
    return qnvar.minimize_batch(sorted_bowl, jnp.stack([jnp.asarray(x0)] * 3), centres, args_axes=0, block_size=2).x[2]


def in_shard_map(function, rows):
    return jax.jit(jax.shard_map(lambda rows: function(rows[0])[None], mesh=MESH, in_specs=ROWS, out_specs=ROWS))(rows)


def under(mode):
    def transformed(solve):
        with mode(True):
            return solve(CENTRE), CENTRE

    return transformed


def summed(solve):
    return lambda centre: jnp.sum(solve(centre) ** 2)


TRANSFORMATIONS = {  # Each gives what it finds and what it should.
    "vmap": lambda solve: (jax.vmap(solve)(CENTRES), CENTRES),
    "jit and scan": lambda solve: (jax.jit(lambda rows: jax.lax.map(solve, rows))(CENTRES), CENTRES),
    "shard_map of args": lambda solve: (in_shard_map(solve, CENTRES[:1]), CENTRES[:1]),
    "shard_map of the start": lambda solve: (in_shard_map(lambda x0: solve(CENTRE, x0), CENTRES[1:]), CENTRES[:1]),
    "grad and checkpoint": lambda solve: (jax.jit(jax.grad(jax.checkpoint(summed(solve))))(CENTRE), 2 * CENTRE),
    "jacfwd": lambda solve: (jax.jacfwd(solve)(CENTRE), np.eye(2)),
    "debug_nans": under(jax.debug_nans),
    "disable_jit": under(jax.disable_jit),
}


CASES = [
    pytest.param(solve, name, marks=[pytest.mark.portable] if "shard_map" in name else [])
    for solve in (single, batch)
    for name in TRANSFORMATIONS
]
IN_LANES = [pytest.param(lanes, name, marks=pytest.mark.slow) for name in ("vmap", "shard_map of the start", "jacfwd")]


@pytest.mark.parametrize(("solve", "name"), CASES + IN_LANES)
def test_a_solve_works_under(solve, name):
    np.testing.assert_allclose(*TRANSFORMATIONS[name](solve), atol=1e-5)


def test_a_closure_over_sharded_data_has_its_gradient():
    def solve(centre):
        return qnvar.minimize(lambda x: bowl(x, centre), np.zeros(2), bounds=(-1, 4)).x

    gradient = jax.grad(lambda rows: jnp.sum(in_shard_map(solve, rows)))(CENTRES[:1])
    np.testing.assert_allclose(gradient, [[1, 0]], atol=1e-6)


@pytest.mark.portable
@pytest.mark.parametrize("compiled", [lambda function: function, jax.jit], ids=["plain", "jit"])
def test_optax_under_debug_nans(compiled):
    optimizer, x = qnvar.as_optax(bowl, history=3), jnp.zeros(2)
    with jax.debug_nans(True):
        state, update = compiled(optimizer.init)(x), compiled(optimizer.update)
        for _ in range(20):
            step, state = update(x, state, x, centre=CENTRE)
            x = optax.apply_updates(x, step)
    np.testing.assert_allclose(x, CENTRE, atol=1e-5)


@pytest.mark.portable
def test_a_black_box_under_debug_nans_keeps_the_check_for_its_own_code():
    with jax.debug_nans(True):
        assert qnvar.minimize_blackbox(lambda x: np.sum(np.cosh(x - CENTRE)), [0.5, 0.5]).success
        with pytest.raises(FloatingPointError):
            qnvar.minimize_blackbox(lambda x: jnp.log(x[0] - 1), [0.5, 0.5])


@pytest.mark.slow
def test_an_objective_may_print_and_may_hold_a_solve():
    seen = []

    def outer(centre):
        jax.debug.callback(seen.append, centre)
        return (qnvar.minimize(bowl, 0.0, centre).x - 2) ** 2

    result = qnvar.minimize(outer, 1.0)
    jax.effects_barrier()
    assert result.x == pytest.approx(2, abs=1e-4) and len(seen) == result.num_evals
