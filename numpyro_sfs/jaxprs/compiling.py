"""Compile quickly, and tell whether JAX is tracing."""

import contextlib
import functools
from collections.abc import Callable
from typing import Any

import jax

from numpyro_sfs.core.device import is_on_a_cpu
from numpyro_sfs.interaction.precision import enable_x64, is_double

_probe = jax.jit(lambda: 0)


def has_tracer(tree: Any) -> bool:
    """Whether any leaf belongs to a JAX transformation."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(tree))


def is_traced(*values: Any) -> bool:
    """Whether a JAX transformation is recording, or any of `values` belongs to one."""
    return has_tracer((_probe(), values))


# For code that runs only briefly, compiling is all the wait.
_BRIEF = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# XLA hands a batch's sums to a library that is slow on short axes, such as a mixture's components.
_BATCHED = {"xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_INDIVIDUAL_DOT"}


@functools.cache
def _is_known(option: str, value: Any) -> bool:
    """Whether this is a CPU whose version of XLA has the option."""
    with contextlib.suppress(jax.errors.JaxRuntimeError):
        if is_on_a_cpu():
            jax.jit(lambda x: x, compiler_options={option: value}).lower(0).compile()
            return True
    return False


def _compiled(function: Callable, options: dict[str, Any]) -> Callable:
    nested = jax.jit(function)

    # Only an outermost program can have options, and asking about them starts JAX's backend.
    @functools.cache
    def alone() -> Callable:
        known = {name: value for name, value in options.items() if _is_known(name, value)}
        return jax.jit(function, compiler_options=known)

    def call(*arguments: Any) -> Any:
        return (nested if is_traced() else alone())(*arguments)

    call.alone = alone  # type: ignore[attr-defined]
    return functools.wraps(function)(call)


def outside_transformations(compiled: Any) -> Callable:
    """One of the functions made here, without the check that doubles a small call's time."""
    return compiled.alone()


def compile_quickly(function: Callable) -> Callable:
    """`jax.jit`, for a function that does little work."""
    return _compiled(function, _BRIEF)


def compile_for_batches(function: Callable) -> Callable:
    """`jax.jit`, for a function that evaluates the model at many points."""
    return _compiled(function, _BATCHED)


def with_this_threads_settings(function: Callable, device: Any = None) -> Callable:
    """The function, for another thread to call: JAX's context managers hold for one thread only."""
    double_precision = is_double()
    device = device or jax.config.jax_default_device

    def call(*arguments: Any) -> Any:
        with jax.default_device(device), enable_x64(double_precision):
            return function(*arguments)

    return call
