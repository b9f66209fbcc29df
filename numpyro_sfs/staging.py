"""Control flow that runs stage by stage on concrete values, and as one program when traced.

On small models compiling is most of the wait. Stage by stage, each piece is compiled once however
many places call it, a piece that is never needed is never compiled, and Python can report
progress and take an interrupt in between. Under `jit`, `vmap` or `pmap` the same source lowers to
`lax` loops.
"""

import contextlib
import functools
from collections.abc import Callable
from typing import Any, ParamSpec, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from numpyro_sfs import interrupt, noise

P = ParamSpec("P")
T = TypeVar("T")

# A NumPy scalar between stages, a tracer inside one.
Scalar = Any

_probe = jax.jit(lambda: 0)


def is_traced(*values: Any) -> bool:
    """Whether a JAX transformation is recording, or any of `values` belongs to one."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves((_probe(), values)))


def _strongly_typed(leaf: Any) -> Any:
    # A weakly typed Python scalar would compile the stage a second time.
    return np.asarray(leaf) if isinstance(leaf, bool | int | float) else leaf


def _scalar_to_host(leaf: jax.Array) -> Any:
    # Arithmetic on a JAX scalar would compile one program for each operator.
    is_number = leaf.ndim == 0 and not noise.is_typed_key(leaf)
    return np.asarray(leaf)[()] if is_number else leaf


@functools.cache
def _compiler_options(optimization_level: int, simple_kernels: bool) -> dict[str, Any]:
    """Options that shorten compiling on a CPU, as far as this version of XLA knows them."""
    if jax.default_backend() != "cpu":
        return {}
    level = {"xla_backend_optimization_level": optimization_level}
    for options in (level | {"xla_cpu_use_fusion_emitters": not simple_kernels}, level):
        with contextlib.suppress(jax.errors.JaxRuntimeError):
            jax.jit(lambda x: x, compiler_options=options).lower(0).compile()
            return options
    return {}


def _staged(
    function: Callable[P, T], optimization_level: int, simple_kernels: bool
) -> Callable[P, T]:
    static = _keyword_only_names(function)
    nested = jax.jit(function, static_argnames=static)

    @functools.cache
    def alone() -> Callable[..., T]:
        options = _compiler_options(optimization_level, simple_kernels)
        return jax.jit(function, static_argnames=static, compiler_options=options)

    @functools.wraps(function)
    def run(*args: P.args, **kwargs: P.kwargs) -> T:
        interrupt.check()
        arrays = jax.tree.map(_strongly_typed, args)
        if is_traced(arrays):
            return nested(*arrays, **kwargs)
        return jax.tree.map(_scalar_to_host, alone()(*arrays, **kwargs))

    return run


def _keyword_only_names(function: Callable[..., Any]) -> tuple[str, ...]:
    code = function.__code__
    return code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]


def stage(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function that runs often. Its keyword-only arguments are static."""
    return _staged(function, optimization_level=1, simple_kernels=True)


def heavy_stage(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function whose running time matters most, such as one that holds the model."""
    return _staged(function, optimization_level=1, simple_kernels=False)


def light_stage(function: Callable[P, T]) -> Callable[P, T]:
    """Compile a function that does little work: quicker to compile, slower to run."""
    return _staged(function, optimization_level=0, simple_kernels=True)


def _cast_like(new: T, old: T) -> T:
    return jax.tree.map(lambda a, b: jnp.asarray(a, jnp.result_type(b)), new, old)


def while_loop(keep_going: Callable[[T], Scalar], body: Callable[[T], T], state: T) -> T:
    """`lax.while_loop`, or a Python loop when nothing is traced."""
    if is_traced(state):
        return lax.while_loop(keep_going, lambda s: _cast_like(body(s), s), state)
    while keep_going(state):
        state = body(state)
    return state


def repeat(count: Scalar, body: Callable[[Scalar, T], T], state: T) -> T:
    """`lax.fori_loop` from zero, or a Python loop when nothing is traced."""
    return while_loop(lambda s: s[0] < count, lambda s: (s[0] + 1, body(*s)), (0, state))[1]


def when(condition: Scalar, update: Callable[[T], T], state: T) -> T:
    """Apply `update` if `condition` holds. Unlike `cond`, `vmap` skips it if no lane needs it."""
    return repeat(1 * condition, lambda _, s: update(s), state)


def select(condition: Scalar, if_true: T, if_false: T) -> T:
    """Choose between two pytrees of one structure."""
    if isinstance(condition, jax.core.Tracer):
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), if_true, if_false)
    return if_true if condition else if_false


def negate(condition: Scalar) -> Scalar:
    """Logical not of a Python, NumPy or traced flag."""
    return condition ^ True
