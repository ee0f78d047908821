"""The limited-memory step is the Newton step of the factored model."""

import numpy as np

import qnvar_jax as qnvar
from qnvar_jax._math.limited_memory import Pairs, limited_newton_step, remember


def test_pairs_give_the_step_of_the_factor_updates():
    generator = np.random.default_rng(0)
    gradient = generator.normal(size=6)
    model, pairs = qnvar.Model(gradient, np.eye(6)), Pairs(np.zeros((5, 6)), np.zeros((5, 6)))
    for sign, step in zip([1, -1, 1, 1], generator.normal(size=(4, 6)), strict=True):
        change = sign * np.arange(1, 7) * step
        pairs = remember(pairs, step, change)
        model = qnvar.update_factor(model, np.linalg.solve(model.factor, step), model.factor.T @ change)
    np.testing.assert_allclose(limited_newton_step(gradient, pairs), qnvar.newton_step(model))
