"""A plain call compiles only the objective, and returns what the compiled solver does."""

import itertools
import re
from concurrent.futures import ThreadPoolExecutor

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import qnvar_jax as qnvar
from qnvar_jax._frontends import minimize
from qnvar_jax._math.numpy_library import NUMPY
from tests.helpers import METHODS, assert_same_run, name_of, rosenbrock

START, TIMES = np.array([-1.2, 1.0]), np.linspace(0, 4, 12)
DISC = qnvar.Constraint(lambda x: x @ x, upper=1)


def decay(x):
    return x[0] * jnp.exp(-x[1] * TIMES.astype(x.dtype)) - (2 / (1 + TIMES)).astype(x.dtype)


def test_nothing_but_the_objective_is_compiled(caplog):
    with jax.log_compiles():
        runs = [
            qnvar.minimize(lambda x: rosenbrock(x) + 17, START, history=3, trace=3, maximize=False),
            qnvar.minimize(lambda x: -rosenbrock(x), [0.5, 0.5], constraints=DISC, log_scale=True, maximize=True),
            qnvar.curve_fit(lambda t, a, b: a * jnp.exp(-b * t), TIMES, 2 / (1 + TIMES), nan_policy="omit"),
            qnvar.minimize_blackbox(lambda x: np.sum((x - 3) ** 2), START, points_per_round=4),
        ]
    assert all(int(run.status) == qnvar.Status.CONVERGED for run in runs)
    assert re.findall(r"Compiling (?:jit\()?(\w+)", caplog.text) == ["objective"] * 6  # A point, and the probes.


def test_the_probes_go_in_one_vmap():
    shapes = []

    def on_host(x):
        shapes.append(x.shape)
        return np.sum((x - 1) ** 2, axis=-1)

    def fun(x):
        return jax.pure_callback(on_host, jax.ShapeDtypeStruct((), x.dtype), x, vmap_method="expand_dims")

    assert qnvar.minimize(fun, np.zeros(3)).success
    assert set(shapes) == {(3,), (3, 3)}


@pytest.mark.parametrize("options", [{}, {"loss": "squares", "constraints": DISC}], ids=["plain", "constrained fit"])
def test_results_have_the_types_of_the_compiled_solver(options):
    def solve(x0):
        fun = decay if options else rosenbrock
        return qnvar.minimize(lambda x: fun(x["a"]), x0, max_evals=20, history=2, trace=2, **options | constraints)

    constraints = {"constraints": DISC._replace(fun=lambda x: x["a"] @ x["a"])} if options else {}
    result = solve(x0 := {"a": np.ones(2, np.float32)})
    chex.assert_trees_all_equal_shapes_and_dtypes(result, jax.eval_shape(solve, x0))
    assert all(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves(result))


@pytest.mark.slow
def test_both_ways_take_the_same_steps_and_draw_the_same_keys():
    def noisy(x, key):
        return rosenbrock(x) * (1 + 1e-3 * jax.random.normal(key))

    plain, compiled = (
        qnvar.minimize(noisy, START, key=jax.random.key(1), max_steps=5, trace=20, compiled=way) for way in (None, True)
    )
    chex.assert_trees_all_close(plain.trace, compiled.trace, rtol=1e-6)


@pytest.mark.parametrize(
    "options",
    [
        *({"method": method} for method in (*METHODS, qnvar.FullModel("broyden", solver="gmres"))),
        *({"loss": loss} for loss in ("cauchy", "max")),
        {"constraints": [DISC, qnvar.LinearConstraint([1, 1], upper=1)]},
    ],
    ids=lambda options: name_of(options["method"]) if "method" in options else options.get("loss", "constraints"),
)
def test_float32_is_never_promoted(options, monkeypatch):
    def watch(function):
        def watched(*arguments, **more):
            result = function(*arguments, **more)
            dtypes.update(str(getattr(each, "dtype", "")) for each in (*arguments, result))
            return result

        return watched

    dtypes = set()
    for name, function in NUMPY.items():
        if callable(function) and not isinstance(function, type):
            monkeypatch.setitem(NUMPY, name, watch(function))
    fun = decay if "loss" in options else rosenbrock
    qnvar.minimize(fun, np.ones(2, np.float32) / 2, bounds=(0, 0.9), max_evals=150, **options)
    assert "float32" in dtypes and "float64" not in dtypes


def test_the_objective_keeps_the_callers_settings_and_may_compile_a_solve():
    with np.errstate(divide="raise"), pytest.raises(FloatingPointError):
        qnvar.minimize_blackbox(lambda x: np.sum(1 / (x * (x == START))), START)

    def traces_a_step(x):
        model = qnvar.Model(x, np.eye(2))
        return -jax.jit(lambda model: qnvar.newton_step(model))(model) @ x + 1

    assert qnvar.minimize_blackbox(traces_a_step, START).fun == pytest.approx(1)


def test_threads_on_numpy_do_not_disturb_one_that_traces():
    def solve(_):
        return qnvar.minimize(rosenbrock, START)

    with ThreadPoolExecutor(2) as pool:
        runs = pool.map(solve, range(4))
        solver = qnvar.make_solver(np.zeros(7))
        assert jax.eval_shape(solver.init, np.zeros(7)).best.x.shape == (7,)
        for run in runs:
            assert_same_run(run, solve(None))


@pytest.mark.parametrize("transform", [jax.jit, jax.jacfwd])
def test_compiled_false_is_refused_under_a_transformation(transform):
    with pytest.raises(ValueError, match="compiled=False runs the solver on NumPy"):
        transform(lambda x: qnvar.minimize(rosenbrock, x, compiled=False).x)(START)


def test_compiled_is_refused_where_it_cannot_hold():
    with pytest.raises(ValueError, match="always compiled"):
        qnvar.minimize_batch(rosenbrock, START[None], compiled=False)
    with pytest.raises(TypeError, match="True, False or None"):
        qnvar.minimize(rosenbrock, START, compiled="yes")


def test_a_long_loop_is_told_once(caplog, monkeypatch):
    monkeypatch.setattr(minimize, "_plain_calls", itertools.count(1))
    for count in range(1, minimize.LONG_LOOP + 10):
        qnvar.minimize(rosenbrock, START, max_evals=1)
        assert len(caplog.records) == (count >= minimize.LONG_LOOP)
    assert all(word in caplog.text for word in ("jit", "compiled=True", "minimize_batch"))


@pytest.mark.parametrize("progress", [False, True])
def test_ctrl_c_inside_the_solver_loses_nothing(progress, monkeypatch):
    def interrupt_later(*arguments):
        if next(calls) == 400:
            raise KeyboardInterrupt
        return np.sqrt(*arguments)

    calls = itertools.count()
    monkeypatch.setitem(NUMPY, "sqrt", interrupt_later)
    try:
        result = qnvar.minimize(rosenbrock, START, constraints=DISC, progress=progress)
        assert progress
    except KeyboardInterrupt as error:
        result = error.partial_result
        assert not progress
    assert result.status == int(qnvar.Status.STOPPED)
    assert result.fun == qnvar.minimize(rosenbrock, START, constraints=DISC, max_evals=result.num_evals).fun
