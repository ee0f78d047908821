"""Directions that look random and need no key."""

import jax.numpy as jnp
from jax import Array


def scatter(like: Array, seed: Array) -> Array:
    """Return a vector with entries of either sign and of size 1/2 to 1, which differs from one seed to the next."""
    uniform = _uniform(like, seed)
    return jnp.where(uniform < 0.5, uniform - 1, uniform)


def spread(like: Array, seed: Array) -> Array:
    """Return a vector with entries of mean 0 and variance 1, most of them small."""
    centred = 2 * _uniform(like, seed) - 1
    return centred * (1 + centred * centred) * (105 / 92) ** 0.5


def _uniform(like: Array, seed: Array) -> Array:
    """Hash each index with the seed, into the open interval from 0 to 1."""
    bits = (jnp.arange(1, like.size + 1, dtype=jnp.uint32) + seed.astype(jnp.uint32) * 7919) * jnp.uint32(2654435761)
    bits = (bits ^ (bits >> 15)) * jnp.uint32(2246822519)
    bits = (bits ^ (bits >> 13)) * jnp.uint32(3266489917)
    return ((bits >> 12).astype(like.dtype) + 0.5) / 2**20
