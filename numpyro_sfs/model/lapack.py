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
from jax.extend.core import ClosedJaxpr, Jaxpr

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


def _looped(equation: Any) -> Any:
    """An equation with the same inputs and outputs, which calls LAPACK in a loop."""
    shapes = [jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in equation.invars]
    if not all(math.prod(shape.shape) for shape in shapes):
        return equation
    batch_axes = range(shapes[0].ndim - _CORE_AXES[equation.primitive.name])
    call = functools.reduce(lambda inner, _: jax.vmap(inner), batch_axes, _call_of(equation))
    (looped,) = jax.make_jaxpr(jax.jit(lambda *operands: call(*operands)))(*shapes).eqns
    return looped.replace(invars=equation.invars, outvars=equation.outvars)


def one_matrix_at_a_time(node: Any) -> Any:
    """Rewrite a jaxpr, or an equation's parameter that may hold some. Not for differentiating."""
    if isinstance(node, Jaxpr):
        equations = [_rewritten(equation) for equation in node.eqns]
        return node if _unchanged(equations, node.eqns) else node.replace(eqns=equations)
    if isinstance(node, ClosedJaxpr):
        inner = one_matrix_at_a_time(node.jaxpr)
        return node if inner is node.jaxpr else ClosedJaxpr(inner, node.consts)
    if isinstance(node, tuple):
        parts = [one_matrix_at_a_time(part) for part in node]
        if not _unchanged(parts, node):
            return type(node)(*parts) if hasattr(node, "_fields") else tuple(parts)
    return node


def _rewritten(equation: Any) -> Any:
    if equation.primitive.name in _CORE_AXES:
        return _looped(equation)
    params = {name: one_matrix_at_a_time(value) for name, value in equation.params.items()}
    if _unchanged(params.values(), equation.params.values()):
        return equation
    return equation.replace(params=params)


def _unchanged(new: Any, old: Any) -> bool:
    return all(a is b for a, b in zip(new, old, strict=True))
