"""Call the host from a compiled program, without waiting for a thread that may never be free.

JAX copies a callback's arguments. On a CPU, some versions leave a large copy to the threads that
run programs, and so wait for ever once there is a program on each core. Small pieces are copied on
the spot, and an aligned array needs no copy.

A callback may also run on one of those threads, where a `with enable_x64()` of the caller does not
hold, and JAX would narrow its numbers. So wide ones cross as pairs of words.
"""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_batching import custom_vmap

from numpyro_sfs.jaxprs.compiling import with_this_threads_settings

# XLA's own limits, in bytes: a copy is large from this size on, and this alignment spares it.
LARGE_COPY, _ALIGNMENT = 100 * 1024, 64


def _is_wide(like: Any) -> bool:
    return like.dtype in (np.float64, np.int64, np.uint64)


def _pieces(array: Array) -> list[Array]:
    array = lax.bitcast_convert_type(array, np.uint32) if _is_wide(array) else array
    size = (LARGE_COPY - 1) // array.dtype.itemsize
    return jnp.split(array.ravel(), list(range(size, array.size, size)))


@dataclasses.dataclass(frozen=True, eq=False)
class Joining:
    """The callback that JAX is given. It hands `function` whole NumPy arrays of its own."""

    function: Callable
    arguments_like: Any
    result_like: Any

    def __call__(self, pieces: Any) -> Any:
        def joined(like: Any, own: list[Array]) -> np.ndarray:
            return np.concatenate(own).view(like.dtype).reshape(like.shape)

        def narrow(like: Any, result: Any) -> Any:
            return (
                np.asarray(result, like.dtype)[..., None].copy().view(np.uint32)
                if _is_wide(like)
                else result
            )

        results = self.function(*jax.tree.map(joined, self.arguments_like, pieces))
        return jax.tree.map(narrow, self.result_like, results)


def call_host(function: Callable, result_like: Any, *arguments: Any) -> Any:
    """A `pure_callback`, which under `vmap` is made once for each member of the batch."""

    def narrow(like: Any) -> Any:
        return jax.ShapeDtypeStruct((*like.shape, 2), np.uint32) if _is_wide(like) else like

    def wide(like: Any, result: Array) -> Array:
        return lax.bitcast_convert_type(result, like.dtype) if _is_wide(like) else result

    arguments = jax.tree.map(jnp.asarray, arguments)
    likes = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape, x.dtype), (arguments, result_like))
    callback = Joining(with_this_threads_settings(function), *likes)
    results = jax.pure_callback(
        callback,
        jax.tree.map(narrow, likes[1]),
        jax.tree.map(_pieces, arguments),
        vmap_method="sequential",
    )
    return jax.tree.map(wide, likes[1], results)


def call_host_on_batches(function: Callable, result_like: Any, *arrays: Array) -> Any:
    """The same, made once for a batch. Every array gets a leading axis, of one if it is shared."""

    @custom_vmap
    def call(*given: Array) -> Any:
        return call_host(function, result_like, *given)

    # Only now is the size of the batch known, and so how many pieces it takes.
    @call.def_vmap
    def on_a_batch(size: int, batched: list[bool], *given: Array) -> tuple:
        like = jax.tree.map(lambda x: jax.ShapeDtypeStruct((size, *x.shape), x.dtype), result_like)
        expanded = (x if b else x[None] for x, b in zip(given, batched, strict=True))
        return call_host_on_batches(function, like, *expanded), jax.tree.map(lambda _: True, like)

    return call(*arrays)


def as_jax_array(array: np.ndarray) -> Array:
    """`jax.device_put`, for use inside a callback."""
    memory = np.empty(array.nbytes + _ALIGNMENT, np.uint8)
    aligned = np.ndarray(array.shape, array.dtype, memory, -memory.ctypes.data % _ALIGNMENT)
    aligned[...] = array
    return jax.device_put(aligned)


def can_call_the_host() -> bool:
    """Every callback runs on JAX's CPU, which `numpyro.set_platform("cuda")` takes away."""
    try:
        return bool(jax.local_devices(backend="cpu"))
    except RuntimeError:
        return False


def require_the_host(user: str) -> None:
    """Raises if there can be no callback. The `user` of one is named in the error."""
    if not can_call_the_host():
        raise ValueError(
            f"{user} calls back to Python, for which JAX needs the CPU among its platforms. In "
            'place of `numpyro.set_platform("cuda")`, start with '
            '`jax.config.update("jax_platforms", "cuda,cpu")`.'
        )
