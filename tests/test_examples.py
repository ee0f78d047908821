"""Each example runs, in its quick mode if it has one, and gets the right answer."""

import runpy
from pathlib import Path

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


def test_tuned_controller_parks_without_hitting_the_wall():
    costs = load("tune_controller")["main"](quick=True)
    assert costs["qnvar_jax"] < 0.5 < costs["Start"]


def test_many_fits_recover_the_lifetimes():
    assert load("many_fits")["main"](quick=True) < 0.04


def test_all_six_minima_are_found():
    values = [float(minimum.fun) for minimum in load("all_minima")["main"]()]
    np.testing.assert_allclose(values, np.repeat([-1.03163, -0.21546, 2.10425], 2), atol=1e-5)


def test_descent_through_a_solve_lowers_the_held_out_error():
    losses = load("solve_as_layer")["main"](quick=True)
    assert losses[-1] < 0.8 * losses[0]


def test_flax_model_improves_its_metric():
    before, after = load("flax_metric")["main"](quick=True)
    assert after > before + 0.1


def test_external_program_is_tuned():
    example = load("external_program")
    assert example["main"](quick=True).fun < example["energy"](np.full(6, 2.5), 0) - 1
