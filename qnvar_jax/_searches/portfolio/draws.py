"""Random numbers from a hash, which are the same on NumPy and compiled, and need no key."""

import math
from typing import Any

from jax import Array

from qnvar_jax._math.library import xp


def mixed(seed: Array, number: Any) -> Array:
    """Return a new seed, by the last stage of MurmurHash3."""
    bits = seed ^ ((xp.asarray(number).astype(xp.uint32) + 1) * xp.uint32(0x9E3779B9))
    bits = (bits ^ (bits >> 16)) * xp.uint32(0x85EBCA6B)
    bits = (bits ^ (bits >> 13)) * xp.uint32(0xC2B2AE35)
    return bits ^ (bits >> 16)


def uniform(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Draw from the open interval between 0 and 1."""
    bits = mixed(seed, xp.arange(math.prod(shape), dtype=xp.uint32))
    return (((bits >> 9).astype(dtype) + 0.5) / 2**23).reshape(shape)


def normal(seed: Array, shape: tuple[int, ...], dtype: Any) -> Array:
    """Draw from the standard normal distribution, as Box and Muller do."""
    radius, angle = uniform(seed, (2, *shape), dtype)
    return xp.sqrt(-2 * xp.log(radius)) * xp.cos(2 * math.pi * angle)
