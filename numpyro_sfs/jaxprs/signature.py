"""Prove that two traced programs compute the same, or decline to.

A signature lists every equation, with every number that it holds at any depth. It is built from
kinds of value that are known to be harmless, so a program with anything else in it has none.
"""

import enum
import functools
import hashlib
import sys
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal, Primitive

from numpyro_sfs.core.noise import is_typed_key

# JAX's rules for derivatives, which a program never uses: its gradient is traced as a part of it.
_DERIVATIVE_RULES = frozenset(
    {"jvp_jaxpr_fun", "jvp_jaxpr_thunk", "fwd_jaxpr_thunk", "bwd", "out_trees", "policy"}
)


class _UnprovableError(Exception):
    """The program holds something whose behaviour cannot be read from it."""


def _is_of_jax(module: Any) -> bool:
    return isinstance(module, str) and module.split(".")[0] in ("jax", "jaxlib")


@functools.cache
def _own_primitives() -> frozenset[Primitive]:
    """Those of JAX itself. Another library's may read data that no equation shows."""
    modules = [module for name, module in list(sys.modules.items()) if _is_of_jax(name)]
    values = (value for module in modules for value in list(vars(module).values()))
    return frozenset(value for value in values if issubclass(type(value), Primitive))


def _is_library_function(function: Any) -> bool:
    """Whether JAX defines it at the top of a module, so that it has captured nothing."""
    module, name = getattr(function, "__module__", ""), getattr(function, "__name__", "")
    return _is_of_jax(module) and getattr(sys.modules.get(module), name, None) is function


def _is_description(value: Any) -> bool:
    """Whether it is one of JAX's immutable accounts of a shape, a sharding or the like."""
    is_inert = isinstance(value, jax.sharding.Mesh) or not callable(value)
    return is_inert and _is_of_jax(type(value).__module__) and type(value).__hash__ is not None


def _of_numbers(value: Any) -> tuple:
    if is_typed_key(value):
        return value.dtype, _of_numbers(jax.random.key_data(value))
    array = np.asarray(value)
    if array.dtype.hasobject:
        raise _UnprovableError
    return array.shape, array.dtype, hashlib.sha256(array.tobytes()).digest()


def _of_parameter(value: Any, seen: dict[int, tuple]) -> Any:
    if isinstance(value, Jaxpr | ClosedJaxpr):
        if id(value) not in seen:
            constants = tuple(map(_of_numbers, getattr(value, "consts", ())))
            seen[id(value)] = _of_jaxpr(getattr(value, "jaxpr", value), seen), constants
        return seen[id(value)]
    if value is None or isinstance(value, int | str | bytes | enum.Enum | np.dtype):
        return type(value), value
    if isinstance(value, tuple | list):
        return type(value), tuple(_of_parameter(part, seen) for part in value)
    if isinstance(value, frozenset) and all(isinstance(part, int | str) for part in value):
        return value
    if isinstance(value, float | complex | np.generic) or hasattr(value, "__array__"):
        return _of_numbers(value)
    if _is_library_function(value) or _is_description(value):
        return type(value), value
    raise _UnprovableError


def _of_jaxpr(jaxpr: Jaxpr, seen: dict[int, tuple]) -> tuple:
    numbers: dict[Any, int] = {}

    def defined(variables: Any) -> tuple:
        for variable in variables:
            numbers.setdefault(variable, len(numbers))
        return tuple(variable.aval for variable in variables)

    def used(atoms: Any) -> tuple:
        return tuple(
            (x.aval, _of_numbers(x.val)) if isinstance(x, Literal) else numbers[x] for x in atoms
        )

    parts: list[Any] = [defined(jaxpr.constvars), defined(jaxpr.invars)]
    for equation in jaxpr.eqns:
        if equation.primitive not in _own_primitives():
            raise _UnprovableError
        parameters = {
            name: _of_parameter(value, seen)
            for name, value in equation.params.items()
            if name not in _DERIVATIVE_RULES
        }
        inputs, outputs = used(equation.invars), defined(equation.outvars)
        parts.append((equation.primitive, parameters, repr(equation.ctx), inputs, outputs))
    return (*parts, used(jaxpr.outvars))


def signature_of(jaxpr: Jaxpr) -> tuple | None:
    """Equal for programs that differ at most in the values of their outermost constants."""
    try:
        return _of_jaxpr(jaxpr, {})
    except (_UnprovableError, TypeError):  # the second for numbers that are traced
        return None
