"""A checksum that tells, inside compiled code, whether a problem's data have changed."""

import zlib
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array


def fingerprint(program: str, arrays: Any) -> Array:
    """Return a 32-bit hash of some text and of every bit of a pytree of arrays."""
    digest = jnp.uint32(zlib.crc32(program.encode()))
    for array in jax.tree.leaves(arrays):
        words = _words(jnp.asarray(array))
        positions = _mix(jnp.arange(1, words.size + 1, dtype=jnp.uint32))
        digest = _mix(digest + jnp.sum(_mix(words ^ positions), dtype=jnp.uint32))
    return digest


def _words(array: Array) -> Array:
    """Return the bits of an array as a vector of 32-bit words."""
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    if jnp.iscomplexobj(array):
        array = jnp.stack([array.real, array.imag])
    if array.dtype.itemsize < 4:
        array = array.astype(jnp.float32)
    return jax.lax.bitcast_convert_type(array, jnp.uint32).reshape(-1)


def _mix(words: Array) -> Array:
    """Scramble each word one-to-one, by the last stage of MurmurHash3."""
    words = (words ^ (words >> 16)) * jnp.uint32(0x85EBCA6B)
    words = (words ^ (words >> 13)) * jnp.uint32(0xC2B2AE35)
    return words ^ (words >> 16)
