"""The inverse updates against the direct updates of the Hessian."""

import numpy as np
import pytest

from qnvar_jax._math.step_rules import bfgs_update, broyden_update

HESSIAN = np.array([[4.0, 1.0, 0.0], [1.0, 3.0, -1.0], [0.0, -1.0, 2.0]])
INVERSE = np.linalg.inv(HESSIAN)
STEP, CHANGE = np.array([1.0, -2.0, 0.5]), np.array([3.0, -1.0, 2.0])


def test_broyden_inverts_the_rank_one_update_of_an_unsymmetric_matrix():
    jacobian = HESSIAN + np.triu(HESSIAN, 1)
    expected = jacobian + np.outer(CHANGE - jacobian @ STEP, STEP) / (STEP @ STEP)
    np.testing.assert_allclose(broyden_update(np.linalg.inv(jacobian), STEP, CHANGE), np.linalg.inv(expected))


def test_bfgs_inverts_the_rank_two_update():
    bent = HESSIAN @ STEP
    expected = HESSIAN - np.outer(bent, bent) / (STEP @ bent) + np.outer(CHANGE, CHANGE) / (STEP @ CHANGE)
    np.testing.assert_allclose(bfgs_update(INVERSE, STEP, CHANGE), np.linalg.inv(expected))


@pytest.mark.parametrize("update", [broyden_update, bfgs_update])
@pytest.mark.parametrize("scale", [1e-15, 1.0, 1e15])
def test_the_secant_equation_holds_in_float32_at_any_scale(update, scale):
    updated = update(*(array.astype(np.float32) for array in (INVERSE, scale * STEP, scale * CHANGE)))
    assert updated.dtype == np.float32
    np.testing.assert_allclose(np.asarray(updated) @ CHANGE, STEP, rtol=1e-5)


@pytest.mark.parametrize("update", [broyden_update, bfgs_update])
@pytest.mark.parametrize("bad", [0.0, np.nan, np.inf])
def test_an_unusable_pair_changes_nothing(update, bad):
    np.testing.assert_array_equal(update(INVERSE, bad * STEP, CHANGE), INVERSE)
    np.testing.assert_array_equal(update(INVERSE, STEP, bad * CHANGE), INVERSE)


@pytest.mark.parametrize("update", [broyden_update, bfgs_update])
def test_a_denominator_lost_to_cancellation_changes_nothing(update):
    np.testing.assert_array_equal(update(np.eye(3), STEP, np.array([2 + 1e-12, 1, 0])), np.eye(3))


def test_bfgs_skips_negative_curvature():
    np.testing.assert_array_equal(bfgs_update(INVERSE, STEP, -CHANGE), INVERSE)
