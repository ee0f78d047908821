"""A quadratic model of the re-solved values over the grid, and its lowest grid points."""

import numpy as np

from qnvar_jax._math.quadratic_program import Terms, solve_program

BEAM = 150  # Partial points that the enumeration keeps.
MOST_COUPLED = 20  # With more whole variables, the model has no couplings.


def num_terms(size: int) -> int:
    return (size + 1) * (size + 2) // 2 if size <= MOST_COUPLED else 2 * size + 1


def fit(moves: np.ndarray, rises: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the gradient and the Hessian of a quadratic in the moves, which are in units of the spacing.

    It is fitted to the nearest points, with the least couplings that agree with them. Once there are points to spare,
    it is fitted to whichever rising function of the values is most like a quadratic, so that a cone becomes a bowl.
    """
    size, distances = moves.shape[1], np.linalg.norm(moves, axis=1)
    nearest = np.argsort(distances, kind="stable")[: num_terms(size) + 2 * size + 2]
    moves, rises, distances = moves[nearest], rises[nearest], distances[nearest]
    first, second = np.triu_indices(size) if size <= MOST_COUPLED else np.diag_indices(size)
    design = np.column_stack(
        [np.ones(len(moves)), moves, moves[:, first] * moves[:, second] / np.where(first == second, 2, 1)]
    )
    weights = 1 / (0.5 + distances**2) ** 1.5
    # Of fits that are equally good, the pseudo-inverse takes the one with the least |coefficients / priors|.
    priors = np.concatenate([np.full(size + 1, 100), np.where(first == second, 10, 1)])
    solve = priors[:, None] * np.linalg.pinv(weights[:, None] * design * priors, rcond=1e-10) * weights
    misses = weights[:, None] * (np.eye(len(moves)) - design @ solve)
    if np.sum(1 - np.einsum("ij,ji->i", design, solve)) > 1.5 and rises.max() > 0:
        rises = _straightened(rises, misses, weights)
    coefficients, hessian = solve @ rises, np.zeros((size, size))
    hessian[first, second] = hessian[second, first] = coefficients[size + 1 :]
    return coefficients[1 : size + 1], hessian


def _straightened(rises: np.ndarray, misses: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Choose the Box-Cox transform ``((1 + rise / s)^p - 1) s / p``, p = 1, 2 or 1/4, that the fit misses least."""
    typical, best, least = np.median(rises[rises > 0]), rises, np.inf
    for power in (1, 2, 0.25):
        scales = typical * np.geomspace(1e-4, 1e3, 29)
        for width in (1.8, 1.05, 1.005)[: 1 if power == 1 else None]:
            shapes = scales / power * np.expm1(power * np.log1p(rises[:, None] / scales))
            errors = np.linalg.norm(misses @ shapes, axis=0) / np.linalg.norm(weights[:, None] * shapes, axis=0)
            index = int(np.argmin(errors))
            scales = scales[index] * np.geomspace(1 / width, width, 29)
        if errors[index] < least / 2:
            best, least = shapes[:, index], errors[index]
    return best


def lowest_moves(gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> np.ndarray:
    """Return whole moves within limits, a row each, with the lowest by the model first.

    This is a beam search down the Cholesky factor, as in Schnorr and Euchner's enumeration of a lattice. Curvature is
    made positive, and variables that the continuous minimiser puts on a limit are chosen first.
    """
    values, vectors = np.linalg.eigh(hessian)
    reach = np.linalg.norm(np.maximum(-lower, upper))
    least = np.maximum(np.abs(gradient @ vectors) / (10 * reach), 1e-9 * np.abs(values).max() + 1e-300)
    convex = vectors * np.maximum(np.abs(values), least) @ vectors.T
    centre, slope = _relaxed(gradient, convex, lower, upper)
    order = np.argsort(np.where(slope != 0, np.inf, -np.diag(np.linalg.inv(convex))), kind="stable")
    factor = np.linalg.cholesky(convex[np.ix_(order, order)]).T
    chosen, costs = np.zeros((1, 0)), np.zeros(1)  # The offsets from the centre, of the last few variables.
    for level, variable in reversed(list(enumerate(order))):
        shift = chosen @ factor[level, level + 1 :]
        middle = np.clip(np.round(centre[variable] - shift / factor[level, level]), lower[variable], upper[variable])
        offsets = middle[:, None] + np.arange(-2, 3) - centre[variable]
        is_inside = (
            np.abs(offsets + centre[variable] - np.clip(offsets + centre[variable], lower[variable], upper[variable]))
            < 0.5
        )
        totals = costs[:, None] + (factor[level, level] * offsets + shift[:, None]) ** 2 / 2 + slope[variable] * offsets
        rows, columns = np.unravel_index(
            np.argsort(np.where(is_inside, totals, np.inf), axis=None)[: min(BEAM, is_inside.sum())], totals.shape
        )
        chosen, costs = np.column_stack([offsets[rows, columns], chosen[rows]]), totals[rows, columns]
    moves = np.round(chosen[:, np.argsort(order)] + centre)
    return moves[np.argsort(moves @ gradient + np.sum(moves @ hessian * moves, axis=1) / 2, kind="stable")]


def _relaxed(
    gradient: np.ndarray, hessian: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the real minimiser within the limits, and the slope there in each variable that a limit holds."""
    columns = np.linalg.inv(np.linalg.cholesky(hessian)).T * np.sqrt(scale := np.abs(hessian).max())
    z, multipliers, _ = solve_program(Terms(columns, lower, upper), gradient @ columns / scale)  # type: ignore[arg-type]
    return np.clip(columns @ z, lower, upper), -scale * np.asarray(multipliers)
