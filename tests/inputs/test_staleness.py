"""Data that change between calls are read afresh, and compile nothing."""

import dataclasses
import functools
import sys
import types

import equinox.internal
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import qnvar_jax as qnvar

START, OLD, NEW = np.zeros(2), (1.0, 2.0), (-3.0, 0.5)
GLOBAL = np.array(OLD)
SETTINGS = types.ModuleType("settings")


@dataclasses.dataclass
class Plain:
    centre: np.ndarray


class Model:
    def __init__(self, centre):
        self.centre = centre

    def loss(self, x):
        return distance(x, self.centre)


def distance(x, centre):
    return jnp.sum((x - centre) ** 2)


def from_attribute(x, holder):
    return distance(x, holder.centre)


def from_global(x):
    return distance(x, GLOBAL)


def from_module(x):
    return distance(x, SETTINGS.centre)


def from_getter(x, get):
    return distance(x, get())


def cases():
    """Yield a function, its arguments, and what holds the centre that it reads."""
    yield from_attribute, (holder := Plain(None),), holder
    yield from_attribute, (holder := Model(None),), holder
    yield from_getter, (functools.partial(getattr, holder := Plain(None), "centre"),), holder
    yield (holder := Model(None)).loss, (), holder
    yield functools.partial(from_attribute, holder=(holder := Plain(None))), (), holder
    yield (lambda x: from_attribute(x, closed)), (), (closed := Plain(None))
    yield from_module, (), SETTINGS


def single(fun, args):
    return qnvar.minimize(fun, START, args).x


def batch(fun, args):
    return qnvar.minimize_batch(fun, START[None], args).x[0]


@pytest.mark.parametrize("solve", [pytest.param(single, marks=pytest.mark.portable), batch])
def test_rebinding_and_writing_in_place_are_both_seen_without_compiling(solve, caplog):
    solve(from_global, ())
    with jax.log_compiles():
        for fun, args, holder in cases():
            for centre in (OLD, NEW):
                holder.centre = np.array(centre)
                np.testing.assert_allclose(solve(fun, args), centre, atol=1e-7)
            holder.centre[0] = 7
            np.testing.assert_allclose(solve(fun, args), holder.centre, atol=1e-7)
    assert "Compiling" not in caplog.text


def test_a_global_is_seen_by_a_solve_and_by_a_step(monkeypatch):
    solver = qnvar.make_solver(START)
    for centre in (OLD, NEW):
        monkeypatch.setitem(globals(), "GLOBAL", np.array(centre))
        np.testing.assert_allclose(single(from_global, ()), centre, atol=1e-7)
        assert solver.step(solver.init(START), from_global).best.value == np.sum(np.square(centre))


def reads_its_attribute(x):
    return distance(x, reads_its_attribute.centre)


def imports_inside(x):
    import settings

    return distance(x, settings.centre)


@dataclasses.dataclass(frozen=True)
class AlwaysEqual:
    centre: np.ndarray = dataclasses.field(compare=False)

    def __call__(self, x):
        return distance(x, self.centre)


@pytest.mark.parametrize("solve", [single, batch])
def test_whatever_the_objective_reads_is_read_afresh(solve, monkeypatch):
    monkeypatch.setitem(sys.modules, "settings", SETTINGS)
    masked, objects = np.ma.array(OLD), np.array(OLD, object)
    readers = [lambda x: distance(x, masked.filled(0.0)), lambda x: distance(x, objects.astype(float))]
    for centre in map(np.array, (OLD, (OLD[0], 0))):
        reads_its_attribute.centre = SETTINGS.centre = centre
        objects[1], masked[1] = centre[1], centre[1] or np.ma.masked
        for fun in (reads_its_attribute, imports_inside, AlwaysEqual(centre), *readers):
            np.testing.assert_allclose(solve(fun, ()), centre, atol=1e-7)


def test_a_large_array_inside_an_inner_jit_is_read_afresh():
    data = np.zeros(2000)
    for data[:] in (1, 5):
        assert qnvar.minimize(lambda x: jax.jit(lambda y: jnp.sum((y - data) ** 2))(x), 0.0).x == pytest.approx(data[0])


def on_host(function):
    return lambda x: jax.pure_callback(function, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="sequential")


def test_host_callbacks_that_could_differ_share_no_compilation():
    def loop():
        for centre in (1, 5):
            yield single(on_host(lambda x: np.sum((np.asarray(x) - centre) ** 2)), ())[0]  # noqa: B023

    np.testing.assert_allclose([*loop(), *loop()], [1, 5, 1, 5], atol=1e-7)
    for centre in (OLD, NEW):
        np.testing.assert_allclose(single(on_host(AlwaysEqual(np.array(centre))), ()), centre, atol=1e-7)


@pytest.mark.portable
def test_the_same_callback_and_equinoxs_checks_compile_once(caplog):
    def bowl(x):
        return np.sum((np.asarray(x) - 1) ** 2)

    def fun(x):
        return equinox.internal.error_if(on_host(bowl)(x), x[0] > 1e9, "too far")

    single(fun, ())
    with jax.log_compiles():
        np.testing.assert_allclose(single(lambda x: fun(x), ()), 1, atol=1e-7)
    assert "Compiling" not in caplog.text


def test_a_changed_number_is_seen():
    holder = Plain(1.0)
    for holder.centre in (1.0, 2.0):
        assert qnvar.minimize(from_attribute, START, holder, max_evals=1).fun == 2 * holder.centre**2


@pytest.mark.slow
def test_a_new_rule_for_a_derivative_is_seen():
    def slope_with(gain):
        identity = jax.custom_jvp(lambda a: a)
        identity.defjvps(lambda tangent, *_: gain * tangent)
        return jax.grad(lambda a: qnvar.minimize(lambda x, a: distance(x, identity(a)), START, a).x[0])(1.0)

    np.testing.assert_allclose([slope_with(1.0), slope_with(3.0)], [1, 3])


@pytest.mark.portable
def test_optax_follows_what_its_loss_closes_over_without_compiling(caplog):
    def loss(x):
        return jnp.sum(jax.nn.relu(x - centre) + jax.nn.relu(centre - x)) + distance(x, centre) + offset

    optimizer, x = qnvar.as_optax(loss), jnp.zeros(2)
    state = optimizer.init(x)
    for is_repeat, centre, offset in [(False, np.array(OLD), 1.0), (True, np.array(NEW), 5.0)]:
        with jax.log_compiles(is_repeat):
            for _ in range(60):
                step, state = optimizer.update(x, state, x)
                x = optax.apply_updates(x, step)
        np.testing.assert_allclose([*x, state.value], [*centre, offset], atol=1e-5)
    assert "Compiling" not in caplog.text
