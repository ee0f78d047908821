"""Each example runs, in its quick mode if it has one, and gets the right answer."""

import runpy
from pathlib import Path

import jax
import numpy as np
import pytest
from scipy import optimize

EXAMPLES = Path(__file__).parents[1] / "examples"

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("as_a_user")]


def load(name):
    return runpy.run_path(str(EXAMPLES / f"{name}.py"))


def test_nist_fit_matches_the_certified_values(capsys):
    load("fit_nist")["main"]()
    fitted, certified, *errors = np.loadtxt(capsys.readouterr().out.splitlines()[-3:], usecols=(1, 2, 3, 4)).T
    np.testing.assert_allclose(fitted, certified, rtol=1e-6)
    np.testing.assert_allclose(*errors, rtol=1e-4)


def test_robust_fit_matches_linear_programming():
    example = load("robust_fit")
    constraints = {"A_eq": np.hstack([example["INPUTS"], np.eye(21), -np.eye(21)]), "b_eq": example["STACK_LOSS"]}
    exact = optimize.linprog([0] * 4 + [1] * 42, bounds=[(None, None)] + [(0, None)] * 45, **constraints)
    fit = example["main"]()
    np.testing.assert_allclose(fit.x, exact.x[:4], atol=1e-6)
    assert fit.active_bounds.tolist() == [0, 0, 0, -1]
    assert Path("robust_fit.png").exists()


def test_tuned_policy_beats_the_baselines(request):
    request.addfinalizer(lambda: jax.config.update("jax_disable_most_optimizations", True))
    jax.config.update("jax_disable_most_optimizations", False)  # Here the simulations take longer than compiling.
    costs = load("tune_policy")["main"](quick=True)
    assert costs["qnvar_jax"] == min(costs.values()) < 0.85 * costs["Textbook lot sizes"]


def test_the_truss_has_its_published_weight():
    designs = load("truss")["main"](quick=True)
    assert designs.success.all() and designs.fun[0] == pytest.approx(1593.2, abs=0.05)


def test_the_calibration_ends_lowest():
    losses = load("calibrate_ode")["main"](quick=True)
    assert losses["qnvar_jax"].min() == min(map(np.nanmin, losses.values()))


def test_many_fits_recover_the_lifetimes():
    assert load("many_fits")["main"](quick=True) < 0.04


def test_all_six_minima_are_found():
    values = [float(minimum.fun) for minimum in load("all_minima")["main"]()]
    np.testing.assert_allclose(values, np.repeat([-1.03163, -0.21546, 2.10425], 2), atol=1e-5)


def test_descent_through_a_solve_lowers_the_held_out_error():
    losses = load("solve_as_layer")["main"](quick=True)
    assert losses[-1] < 0.8 * losses[0]


def test_external_program_is_resumed_and_tuned():
    result, calls, error = load("external_program")["main"](quick=True)
    assert result.success and result.fun < 17.0034 and error < 0.02
    assert calls <= result.num_evals + 6


def test_oxygen_demand_has_the_published_intervals():
    np.testing.assert_allclose(load("oxygen_demand")["main"]().intervals.upper, [38.456, 1.8082], rtol=1e-4)
    assert Path("oxygen_demand.png").exists()


def test_the_pressure_vessel_has_its_published_cost(capsys):
    assert load("pressure_vessel")["main"]().success
    assert capsys.readouterr().out.startswith("Cost    6059.71\nShell   13/16 in")
