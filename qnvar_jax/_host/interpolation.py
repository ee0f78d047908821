"""Powell's least Frobenius norm update (2004): the model fits some past values, and its Hessian changes least."""

import numpy as np


class InterpolationSet:
    """Points and their values. `fit` works out where they lie in z, and the inverse of their system."""

    places: np.ndarray
    _inverse: np.ndarray

    def __init__(self, x: np.ndarray, value: float) -> None:
        self.points, self.values = x[None], np.array([value])

    @property
    def distances(self) -> np.ndarray:
        """Those from the lowest point, in z."""
        return np.linalg.norm(self.places, axis=1)

    def add(self, points: np.ndarray, values: np.ndarray | float) -> None:
        self.points, self.values = np.vstack([self.points, points]), np.append(self.values, values)

    def fit(self, factor: np.ndarray, hessian: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient at the lowest point and the changed Hessian, in the coordinates of the factor.

        It solves ``[[A, X], [X', 0]] (lambda, c, g) = (misfit, 0)``, where ``A_ij = (z_i.z_j)^2 / 2`` and
        ``X_i = (1, z_i)``. The Hessian changes by ``sum(lambda_i z_i z_i')``.
        """
        lowest, count = np.argmin(self.values), len(self.values)
        self.places = places = np.linalg.solve(factor, (self.points - self.points[lowest]).T).T
        affine = np.column_stack([np.ones(count), places])
        system = np.block([[(places @ places.T) ** 2 / 2, affine], [affine.T, np.zeros((affine.shape[1],) * 2)]])
        units = np.append(1 / np.maximum(np.sum(places**2, axis=1), 1), np.ones(affine.shape[1]))
        units = np.outer(units, units)  # So that far points do not swamp near ones.
        self._inverse = units * np.linalg.inv(units * system + np.diag(1e-14 * (np.arange(len(system)) < count)))
        misfit = self.values - self.values[lowest] - np.sum(places @ hessian * places, axis=1) / 2
        gradient, change = self.least_change(misfit)
        return gradient, hessian + change

    def least_change(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the gradient and the Hessian of the flattest quadratic with these values at the points."""
        count = len(values)
        weights = self._inverse[:, :count] @ values
        return weights[count + 1 :], self.places.T * weights[:count] @ self.places

    def take(self, point: np.ndarray, value: float, step: np.ndarray, radius: float, most: int) -> None:
        """Add the point at a step, or replace the one whose loss leaves the system best posed, far ones first.

        Replacing point t multiplies the determinant by Powell's ``sigma = alpha beta + tau^2``. Here alpha is the
        diagonal of the inverse, beta the novelty and tau the shares. The largest ``|sigma| distance^6`` leaves.
        """
        count, is_lowest = len(self.values), value < self.values.min()
        column = np.concatenate([(self.places @ step) ** 2 / 2, [1], step])
        shares = self._inverse @ column
        novelty = (step @ step) ** 2 / 2 - column @ shares
        if count < most and novelty > 1e-6 * (step @ step) ** 2:
            return self.add(point, value)
        distances = np.linalg.norm(self.places - step * is_lowest, axis=1) / radius
        scores = np.abs(np.diag(self._inverse)[:count] * novelty + shares[:count] ** 2) * np.maximum(distances, 1) ** 6
        if not is_lowest:
            scores[np.argmin(self.values)] = -1
        self.replace(int(np.argmax(scores)), point, value)

    def replace(self, index: int, point: np.ndarray, value: float) -> None:
        self.points[index], self.values[index] = point, value
