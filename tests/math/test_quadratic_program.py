"""The active set method meets the conditions of optimality, with hard, elastic, dependent and two-sided rows."""

import jax
import numpy as np

from qnvar_jax._math.quadratic_program import Terms, solve_program


def test_random_programs_are_solved():
    generator, shape = np.random.default_rng(0), (500, 9)
    normals = generator.normal(size=(*shape, 4)) * 10 ** generator.uniform(-3, 3, (*shape, 1))
    normals[:, 8], normals[:, 7] = normals[:, 0], normals[:, 1] - normals[:, 2]
    lengths, is_hard = np.linalg.norm(normals, axis=2), generator.random(shape) < 0.6
    inside = np.einsum("bij,bj->bi", normals, generator.normal(size=(500, 4))) + ~is_hard * lengths
    lower, upper = (inside + side * lengths * generator.choice([0, 1, np.inf], shape) for side in (-1, 1))
    slopes, linear = np.where(is_hard, np.inf, 1 / lengths), 3 * generator.normal(size=(500, 4))

    solve = jax.vmap(lambda *rows: solve_program(Terms(*rows[:-1]), rows[-1]))
    z, multipliers, _ = map(np.asarray, jax.jit(solve)(normals, lower, upper, -slopes, slopes, linear))
    values, slack = np.einsum("bij,bj->bi", normals, z), 1e-7 * lengths
    np.testing.assert_allclose(z + linear + np.einsum("bi,bij->bj", multipliers, normals), 0, atol=1e-6)
    assert np.all(np.abs(multipliers) <= slopes * (1 + 1e-12))
    assert np.all((multipliers <= 0) | (values >= upper - slack)) and np.all(
        (multipliers >= 0) | (values <= lower + slack)
    )
    assert np.all(
        (np.abs(multipliers) >= slopes * (1 - 1e-12)) | ((lower - slack <= values) & (values <= upper + slack))
    )
