"""The trust-region step of More and Sorensen (1983), in the eigenvectors and with an active set for the box."""

import numpy as np


def ball_step(gradient: np.ndarray, hessian: np.ndarray, radius: float) -> np.ndarray:
    """Minimise ``g.z + z' G z / 2`` over ``|z| <= radius``, by Newton's method on the shift of the eigenvalues."""
    values, vectors = np.linalg.eigh(hessian)
    slopes = gradient @ vectors
    shift = max(-values[0], 0) + 1e-13 * (np.abs(values).max() + np.linalg.norm(slopes) / radius) + 1e-300
    for _ in range(40):
        step = -slopes / (values + shift)
        length = np.linalg.norm(step)
        if not length > 1.01 * radius:
            break
        shift += (length / radius - 1) * length**2 / np.sum(step**2 / (values + shift))
    if values[0] < 0 and length < radius:  # The hard case: no slope leads along the most negative curvature.
        step[0] = np.copysign(np.sqrt(radius**2 - step[1:] @ step[1:]), step[0])
    return vectors @ step


def boxed_step(
    gradient: np.ndarray, hessian: np.ndarray, radius: float, x: np.ndarray, factor: np.ndarray, box: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return a step in z and its end ``x + factor z``. A variable that meets a bound is held there for good."""
    step, held, free = np.zeros_like(x), np.full_like(x, np.nan), np.eye(x.size)
    while free.size:
        along = free @ (step @ free)
        across = step - along
        left = np.sqrt(max(radius**2 - across @ across, 1e-20 * radius**2))
        onward = free @ ball_step((gradient + hessian @ across) @ free, free.T @ hessian @ free, left) - along
        move = np.where(np.isnan(held), factor @ onward, 0)
        bound = np.where(move > 0, box[1], box[0])
        room = np.where(move == 0, np.inf, np.maximum((bound - x - factor @ step) / move, 0))
        first = np.argmin(room)
        step = step + min(room[first], 1) * onward
        if not room[first] < 1:
            break
        held[first] = bound[first]
        free = free @ np.linalg.svd(factor[[first]] @ free)[2][1:].T
    return step, np.where(np.isnan(held), np.clip(x + factor @ step, *box), held)
