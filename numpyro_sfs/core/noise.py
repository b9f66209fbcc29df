"""Random numbers from one call of the generator.

On a CPU every call of `jax.random` compiles to a loop of its own, which costs more than the
arithmetic around it. So each consumer asks once, for all it needs and for its next key.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

# The raw words of a Threefry key.
Stream = Array
_KEY_WORDS = 2
# Up to this length, a product with a triangle of ones compiles much faster than `cumsum`.
_MAX_TRIANGLE = 128


def is_typed_key(array: Any) -> bool:
    """Whether this is a new-style key, or an array of them."""
    return jax.dtypes.issubdtype(getattr(array, "dtype", float), jax.dtypes.prng_key)


def stream_of(key: Array) -> Stream:
    """The stream that an old- or new-style key starts."""
    return jax.random.key_data(key)[:_KEY_WORDS]


def key_of(stream: Any) -> Array:
    """A key for `jax.random`."""
    return jax.random.wrap_key_data(stream, impl="threefry2x32")


def key_like(stream: Stream, key: Array) -> Array:
    """A key of the same style as `key` that continues `stream`."""
    words = jnp.resize(stream, jax.random.key_data(key).shape)
    if is_typed_key(key):
        return jax.random.wrap_key_data(words, impl=jax.random.key_impl(key))
    return words


def uniforms(stream: Stream, shape: tuple[int, ...]) -> tuple[Stream, Array]:
    """The next stream, and uniform numbers strictly between 0 and 1."""
    info = jnp.finfo(jnp.result_type(float))
    bits = jax.random.bits(key_of(stream), (_KEY_WORDS + math.prod(shape),), f"uint{info.bits}")
    mantissas = bits[_KEY_WORDS:].reshape(shape) >> (info.bits - info.nmant)
    values = (mantissas.astype(info.dtype) + 0.5) * 2.0**-info.nmant
    return bits[:_KEY_WORDS].astype(jnp.uint32), values


def to_normal(uniform: Array) -> Array:
    """Standard normal numbers from uniform ones."""
    return math.sqrt(2) * lax.erf_inv(2 * uniform - 1)


def to_log_uniform(ends: tuple[float, float], uniform: Any) -> Any:
    """Numbers between two ends, even in their logarithm. The fit uses this on NumPy arrays too."""
    return ends[0] * (ends[1] / ends[0]) ** uniform


def to_category(weights: Array, uniform: Array) -> Array:
    """Indices along the last axis of `weights`, with probability proportional to them."""
    size = weights.shape[-1]
    if size <= _MAX_TRIANGLE:
        cumulative = jnp.matmul(weights, np.tri(size, dtype=weights.dtype).T, precision="highest")
    else:
        cumulative = jnp.cumsum(weights, axis=-1)
    # Rounding in the sum must not hand a draw to an entry of weight zero.
    reached = (cumulative >= uniform[..., None] * cumulative[..., -1:]) & (weights > 0)
    return jnp.argmax(reached, axis=-1)
