"""What one evaluation of a program costs, by counting its operations.

A clock would say better, but the key alone must fix the draws. The unit is the time in which a
batch handles one byte of an intermediate array, so `fit.problem.CHEAP` of them take a microsecond.
"""

import math
from typing import Any

from jax.extend.core import Jaxpr

from numpyro_sfs.jaxprs.rewriting import bodies, equations_in, varying_equations

# A loop that ends by itself is taken to turn this often, as a solver does between two outputs.
_TURNS = 16
# An operation inside a loop costs this much however small it is, even when a batch shares it.
_DISPATCH = 40
# An element of these takes as long as this many of an addition.
_SLOW = dict.fromkeys("exp log log1p expm1 logistic tanh pow sin cos erf erfc".split(), 8)  # noqa: SIM905
_SLOW |= dict.fromkeys("lgamma digamma igamma igammac bessel_i0e bessel_i1e".split(), 24)  # noqa: SIM905
# Multiplications in a factorisation, over the cube of the matrix's side.
_FACTORISATIONS = {"cholesky": 1 / 3, "lu": 2 / 3, "qr": 4 / 3, "eigh": 10, "svd": 20, "eig": 25}
# A multiplication in a matrix product, and in LAPACK, which gets one matrix at a time.
_PRODUCT, _LAPACK, _LAPACK_CALL = 0.25, 0.15, 10_000


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _algebra(equation: Any) -> float:
    name = equation.primitive.name
    if name == "dot_general":
        (summed, _), _ = equation.params["dimension_numbers"]
        length = math.prod(equation.invars[0].aval.shape[axis] for axis in summed)
        return _PRODUCT * length * _size(equation.outvars[0])
    if name in _FACTORISATIONS or name == "triangular_solve":
        matrices, last = equation.invars[0], equation.invars[-1]
        side = matrices.aval.shape[-1]
        calls = math.prod(matrices.aval.shape[:-2])
        return _LAPACK * _FACTORISATIONS.get(name, 1) * side * _size(last) + _LAPACK_CALL * calls
    return 0.0


def price_of(jaxpr: Jaxpr, is_in_a_loop: bool = False) -> float:
    """That of all the operations that depend on the inputs."""
    total = 0.0
    for equation in varying_equations(jaxpr):
        name = equation.primitive.name
        sizes = (
            _size(v) * getattr(getattr(v.aval, "dtype", None), "itemsize", 0)
            for v in equation.outvars
        )
        total += _SLOW.get(name, 1) * sum(sizes) + _algebra(equation) + _DISPATCH * is_in_a_loop
        turns = _TURNS if name == "while" else equation.params.get("length", 1)
        is_loop = is_in_a_loop or name in ("while", "scan")
        total += turns * sum(price_of(body, is_loop) for body in bodies(equation))
    return total


def has_open_loop(jaxpr: Jaxpr) -> bool:
    """Whether the price depends on the point, as an adaptive solver's does."""
    return any(equation.primitive.name == "while" for equation in equations_in(jaxpr))
