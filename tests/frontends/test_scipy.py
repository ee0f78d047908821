"""scipy_method, by itself and under SciPy's global optimisers."""

import functools

import jax
import numpy as np
import pytest
from scipy import optimize

import qnvar_jax as qnvar

minimize = functools.partial(optimize.minimize, method=qnvar.scipy_method)
solve = functools.partial(minimize, optimize.rosen, [-1.2, 1.0])
BOX = [(-3, 3), (-3, 3)]


def wells(x):
    return np.sum((x - 0.5) ** 2 + 2 * (1 - np.cos(2 * np.pi * (x - 0.5))))


def test_a_full_result_in_float64_with_x64_off():
    with jax.enable_x64(False):
        result = solve()
    assert isinstance(result, optimize.OptimizeResult) and result.success is True and result.status == 0
    assert result.x.dtype == np.float64 and result.fun < 1e-14 and result.nfev > result.nit > 0
    assert result.message == qnvar.Status.CONVERGED.message and result.hess_inv.shape == (2, 2)
    np.testing.assert_allclose(result.jac, 0, atol=1e-3)


@pytest.mark.parametrize(
    "bounds",
    [[(None, 0.5), (0, None)], np.array([[-2, 0.5], [0, 2]]), [(-2, 0.5)], optimize.Bounds(-2, [0.5, np.inf])],
)
def test_every_spelling_of_bounds(bounds):
    np.testing.assert_allclose(solve(bounds=bounds).x, [0.5, 0.25], atol=1e-5)


@pytest.mark.parametrize("bounds", [[(1, 0), (0, 1)], [(0, 1)] * 3, (0, 1)])
def test_bad_bounds(bounds):
    with pytest.raises(ValueError, match="bounds must"):
        solve(bounds=bounds)


def test_limits_and_tolerance():
    assert solve(options={"maxiter": 3}).nit == 3
    assert solve(options={"maxfev": 9}).nfev == 9
    loose = qnvar.minimize_blackbox(optimize.rosen, [-1.2, 1.0], ftol=1e-3, xtol=1e-3)
    tight = solve()
    assert tight.fun < solve(tol=1e-3).fun == loose.fun
    assert loose.success and loose.num_evals < tight.nfev
    np.testing.assert_allclose(loose.hess_inv, np.linalg.inv(optimize.rosen_hess([1, 1])), rtol=0.5)


@pytest.mark.portable
def test_no_iteration_gives_the_start():
    result = solve(options={"maxiter": 0})
    assert (result.nit, result.nfev, result.success, result.fun) == (0, 1, False, optimize.rosen([-1.2, 1.0]))


@pytest.mark.portable
@pytest.mark.parametrize("given", [{"bounds": []}, {"options": {"workers": -1}}, {"options": {"workers": map}}])
def test_spellings_that_change_nothing(given):
    np.testing.assert_array_equal(solve(**given).x, solve().x)


def test_unknown_options_are_tolerated_and_misspellings_named():
    assert solve(jac=optimize.rosen_der, options={"added_later": 1}).success
    with pytest.warns(optimize.OptimizeWarning, match="'maxfev'"):
        solve(options={"maxfevs": 5})


@pytest.mark.parametrize("name", ["maxfun", "max_nfev"])
def test_other_names_for_the_budget(name):
    assert solve(options={name: 10}).nfev == 10


def test_a_target_ends_the_run_with_success():
    result = solve(options={"f_target": 1})
    assert result.success and 1e-6 < result.fun <= 1 and "f_target" in result.message


@pytest.mark.parametrize(
    "constraints",
    [
        {"type": "ineq", "fun": lambda x: (x[0] - 1, x[1] - 2)},
        optimize.NonlinearConstraint(lambda x: (x[0], x[1]), np.array([1, 2]), [np.inf, 5]),
        {"type": "ineq", "fun": lambda x, a, b: x - [a, b], "args": np.array([1, 2])},
        [{"type": "eq", "fun": lambda x: np.zeros(0)}, {"type": "ineq", "fun": lambda x: x - [1, 2]}],
        [optimize.LinearConstraint(np.zeros((0, 2))), optimize.LinearConstraint(np.eye(2), [1, 2])],
    ],
)
def test_constraints_as_slsqp_takes_them(constraints):
    np.testing.assert_allclose(minimize(lambda x: x @ x, [3, 3], constraints=constraints).x, [1, 2], rtol=1e-6)


@pytest.mark.parametrize("empty", [(), [], np.zeros(0)])
def test_a_lone_constraint_with_no_entries(empty):
    result = minimize(lambda x: (x[0] - 1) ** 2, [3], constraints={"type": "ineq", "fun": lambda x: empty})
    assert result.success and result.x == pytest.approx(1) and result.maxcv == 0
    assert result.multipliers.shape == (0,)


def test_an_array_is_one_argument_of_a_constraint_that_takes_one():
    constraint = {"type": "ineq", "fun": lambda x, least: x - least, "args": np.array([1, 2])}
    np.testing.assert_allclose(minimize(lambda x: x @ x, [3, 3], constraints=constraint).x, [1, 2], rtol=1e-6)


def test_both_forms_of_callback():
    points, results = [], []
    result = solve(callback=points.append)
    solve(callback=lambda intermediate_result: results.append(intermediate_result))
    assert len(points) == result.nit
    np.testing.assert_array_equal(points, [entry.x for entry in results])


def test_stop_iteration():
    result = solve(callback=lambda x: next(iter(())))
    assert (result.status, result.success, result.nit) == (99, False, 1)


def test_ctrl_c_reaches_the_caller_with_the_result():
    def interrupt(x):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as caught:
        solve(callback=interrupt)
    assert caught.value.partial_result.num_steps == 1


def test_basinhopping():
    local = {"method": qnvar.scipy_method}
    result = optimize.basinhopping(wells, [2.4, -1.4], niter=30, stepsize=1, minimizer_kwargs=local, rng=0)
    assert result.fun < 1e-12


def test_dual_annealing():
    local = {"method": qnvar.scipy_method, "bounds": BOX}
    assert optimize.dual_annealing(wells, BOX, maxiter=50, minimizer_kwargs=local, rng=0).fun < 1e-12


def test_differential_evolution_polish():
    evolve = functools.partial(optimize.differential_evolution, optimize.rosen, BOX, maxiter=3, rng=0)
    assert evolve(polish=minimize).fun < 1e-12 < evolve(polish=False).fun
