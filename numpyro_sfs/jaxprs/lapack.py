"""Make a program hand LAPACK one matrix at a time.

On a CPU, jaxlib spreads a batch of matrices over the thread pool that the call itself runs in, and
waits. As many such calls at once as there are cores wait for ever. A single matrix is never spread,
so each call becomes a loop over the model's own batch axes, and over any that `vmap` adds later.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_batching import custom_vmap
from jax.extend.core import Jaxpr

from numpyro_sfs.jaxprs.rewriting import rewrite

# For each primitive, how many trailing axes of its first operand are not batch axes.
_CORE_AXES = dict.fromkeys(
    "cholesky eig eigh geqp3 geqrf hessenberg householder_product lu ormqr qr schur svd "  # noqa: SIM905
    "triangular_solve tridiagonal".split(),
    2,
) | {"tridiagonal_solve": 1}


def _call_of(equation: Any) -> Callable[..., list[Array]]:
    """The equation's primitive on one matrix, which stays on one matrix under `vmap`."""
    primitive, params = equation.primitive, equation.params

    @custom_vmap
    def call(*operands: Array) -> list[Array]:
        outputs = primitive.bind(*operands, **params)
        return list(outputs) if primitive.multiple_results else [outputs]

    @call.def_vmap
    def loop(size: int, batched: list[bool], *operands: Array) -> tuple[list[Array], list[bool]]:
        if primitive.name == "triangular_solve" and not batched[0]:
            # One matrix and many right-hand sides need only one call.
            matrix, sides = operands
            sides = sides if params["left_side"] else sides.mT
            joined = jnp.moveaxis(sides, 0, 1).reshape(sides.shape[1], -1)
            (solved,) = call(matrix, joined if params["left_side"] else joined.T)
            solved = (solved if params["left_side"] else solved.T).reshape(len(joined), size, -1)
            solved = jnp.moveaxis(solved, 1, 0)
            return [solved if params["left_side"] else solved.mT], [True]
        pairs = list(zip(operands, batched, strict=True))
        outputs = lax.map(lambda i: call(*(x[i] if b else x for x, b in pairs)), jnp.arange(size))
        return outputs, [True] * len(outputs)

    return call


def _looped(equation: Any) -> Callable[..., list[Array]] | None:
    """A function with the equation's inputs and outputs, which calls LAPACK in a loop."""
    name, shapes = equation.primitive.name, (variable.aval.shape for variable in equation.invars)
    if name not in _CORE_AXES or not all(map(math.prod, shapes)):
        return None
    batch_axes = range(equation.invars[0].aval.ndim - _CORE_AXES[name])
    return functools.reduce(lambda inner, _: jax.vmap(inner), batch_axes, _call_of(equation))


def one_matrix_at_a_time(jaxpr: Jaxpr) -> Jaxpr:
    """The same program, which is then not for differentiating."""
    return rewrite(jaxpr, _looped)
