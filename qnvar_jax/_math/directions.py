"""Directions that look random and need no key."""

from jax import Array

from qnvar_jax._math.library import xp


def random_direction(like: Array, seed: Array) -> Array:
    """Return a vector with entries of either sign and of size 1/2 to 1, which differs from one seed to the next."""
    uniform = _uniform(like, seed)
    return xp.where(uniform < 0.5, uniform - 1, uniform)


def spread(like: Array, seed: Array) -> Array:
    """Return a vector with entries of mean 0 and variance 1, most of them small."""
    centred = 2 * _uniform(like, seed) - 1
    return centred * (1 + centred * centred) * (105 / 92) ** 0.5


def _uniform(like: Array, seed: Array) -> Array:
    """Hash each index with the seed, into the open interval from 0 to 1."""
    bits = (xp.arange(1, like.size + 1, dtype=xp.uint32) + seed.astype(xp.uint32) * 7919) * xp.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * xp.uint32(2246822519)
    bits = (bits ^ (bits >> 13)) * xp.uint32(3266489917)
    return ((bits >> 12).astype(like.dtype) + 0.5) / 2**20
