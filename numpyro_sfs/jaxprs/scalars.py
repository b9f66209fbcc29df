"""Make a program's scalars data, as its arrays are.

JAX writes a lone number into the code. A data set with a noise level or a prior's scale of its own
would then be a new program, and be compiled anew.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Literal

# Multiples of a half up to this are most likely part of a formula. The compiler simplifies those.
_LARGEST_PLAIN = 4


def _may_be_data(atom: Any) -> bool:
    aval = atom.aval
    if not (isinstance(atom, Literal) and aval.shape == ()):
        return False
    if aval.dtype != jnp.result_type(float) or not np.isfinite(value := float(atom.val)):
        return False
    return abs(value) > _LARGEST_PLAIN or not (2 * value).is_integer()


def with_scalars_as_data(jaxpr: Jaxpr, constants: tuple) -> tuple[Jaxpr, tuple]:
    """The same program, with one more constant that holds the scalars outside its loops."""
    atoms: list[Any] = [atom for equation in jaxpr.eqns for atom in equation.invars]
    found = [atom.val for atom in filter(_may_be_data, atoms)]
    if not found:
        return jaxpr, constants
    values = np.array(found, jnp.result_type(float))
    unpacking = _unpacking(len(values), values.dtype)
    variables = iter(unpacking.outvars)
    equations = [
        equation.replace(
            invars=[next(variables) if _may_be_data(x) else x for x in equation.invars]
        )
        for equation in jaxpr.eqns
    ]
    lifted = jaxpr.replace(
        constvars=[*jaxpr.constvars, *unpacking.invars], eqns=[*unpacking.eqns, *equations]
    )
    # From JAX 0.12.1 on, a variable counts as an input unless a value is attached to it.
    return ClosedJaxpr(lifted, [*constants, values]).jaxpr, (*constants, values)


def _unpacking(size: int, dtype: Any) -> Jaxpr:
    def entries(vector: jax.Array) -> list[jax.Array]:
        return [jax.lax.squeeze(part, [0]) for part in jax.lax.split(vector, [1] * size)]

    return jax.make_jaxpr(entries)(jax.ShapeDtypeStruct((size,), dtype)).jaxpr
