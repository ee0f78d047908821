"""A small run compiles to one CPU kernel, and any other still runs."""

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax._core import kernel
from qnvar_jax._inputs.objective import Call
from qnvar_jax._loops.single import run_alone

MARK = "xla_cpu_small_call"
MATRIX = np.random.default_rng(0).normal(size=(50, 50))
ELEMENTWISE = [
    *(jnp.tanh, jnp.arctan, jnp.cosh, jnp.sinh, jnp.tan, jnp.exp2, jnp.expm1, jnp.log1p, jnp.floor, jnp.ceil),
    *(jnp.round, jnp.cumsum, jnp.flip, jnp.prod, jnp.linalg.norm, jax.nn.sigmoid, jax.nn.softplus, jax.nn.logsumexp),
    *(jax.scipy.special.erf, jax.scipy.special.erfinv, lambda y: jnp.arctan2(y % 3, 2.0), lambda y: y[jnp.argmax(y)]),
    *(jnp.arcsin, jnp.arccos, jnp.arcsinh, jnp.arctanh, jnp.cbrt, jnp.cumprod, jax.lax.cummax, jax.lax.cummin),
    *(jax.scipy.special.erfc, lambda y: jnp.tile(jnp.arccosh(y + 2), 2), lambda y: jnp.polyval(y, y)),
    *(lambda y: jax.scipy.special.gammaln(y + 2), lambda y: jax.scipy.special.digamma(y + 2)),
]


def count_kernels(fun, **options):
    return jax.jit(lambda x: qnvar.minimize(fun, x, **options)).lower(np.ones(2)).as_text().count(MARK)


def middle_residual(x):
    return jnp.sum(jnp.sort(jnp.abs(MATRIX[:, :2] @ (x - 3)))[10:40])


@pytest.mark.portable
def test_every_kind_of_plain_operation_compiles_and_gives_the_true_value():
    def fun(x, unused):
        small = jnp.sin(x[:3]) / 10
        filtered = jax.lax.scan(lambda last, row: (0.9 * last + row @ small, last), x[0], MATRIX[:, :3])[1]
        rest = sum(jnp.sum(function(small)) for function in ELEMENTWISE) + jnp.sum(jnp.where(False, unused, 0))
        return jnp.sum((MATRIX @ x - 1) ** 2) + jnp.mean(filtered**2) + rest

    # Constant and unused arguments are those that XLA would drop from the kernel.
    lowered = jax.jit(lambda unused: qnvar.minimize(fun, np.ones(50), (unused,), max_evals=400)).lower(np.ones(3))
    result = lowered.compile()(np.ones(3))
    assert lowered.as_text().count(MARK) == 1
    np.testing.assert_allclose(result.fun, jax.jit(fun)(result.x, np.ones(3)), rtol=1e-12)
    assert result.fun < np.sum((MATRIX.sum(axis=1) - 1) ** 2) / 2


@pytest.mark.parametrize(
    "fun",
    [
        lambda x: jnp.sum(jnp.sort(x)),
        lambda x: jnp.sum(x.at[np.array([0, 0])].add(1)),
        lambda x: jnp.sum((x[0] * MATRIX) @ MATRIX),
        lambda x: jnp.sum(x[0] * np.arange(5000.0)),
        lambda x: jax.lax.cond(x[0] > 0, lambda: jnp.median(x), lambda: x[0]),
    ],
)
def test_objectives_that_need_a_library_are_left_out(fun):
    solver = qnvar.make_solver(np.ones(2))
    assert not kernel.is_plain(Call.of(fun).trace(solver.layout, np.ones(2)).program.jaxpr)


def test_kernels_hold_the_whole_run_or_surround_the_objective_or_are_turned_off():
    assert count_kernels(jnp.linalg.norm) == 1
    assert count_kernels(middle_residual) == 2
    assert count_kernels(jnp.linalg.norm, chunk_size=2) == 0


def test_kernels_round_an_objective_give_the_same_batch_as_none():
    starts = np.random.default_rng(0).uniform(1, 2, (5, 2))
    fused, plain = (qnvar.minimize_batch(middle_residual, starts, max_steps=4, chunk_size=size) for size in (None, 2))
    np.testing.assert_array_equal(fused.num_evals, plain.num_evals)
    np.testing.assert_allclose(fused.x, plain.x, rtol=1e-6)


def test_the_default_methods_own_work_is_plain():
    solver = qnvar.make_solver(np.ones(50), bounds=(0, 2), chunk_size=1)
    objective = Call.of(jnp.linalg.norm).trace(solver.layout, np.ones(50))
    program = jax.make_jaxpr(run_alone)(solver, objective, np.ones(50))
    assert kernel.is_plain(program.jaxpr)
