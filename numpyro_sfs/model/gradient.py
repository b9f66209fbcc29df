"""Trace a log density with its gradient, if JAX can give one."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.core import device
from numpyro_sfs.core.density import Density
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.interaction.caller import warn_caller
from numpyro_sfs.jaxprs.program import trace_program

# JAX's words for what it cannot differentiate by design. Anything else may be a bug in the model.
_KNOWN_REFUSALS = (
    "Reverse-mode differentiation does not work",
    "callbacks do not support JVP",
    "cannot be differentiated",
    "Differentiation rule for",
)


def trace_density(
    log_density: Callable[[Array], Array],
    dimension: int,
    use_gradient: bool | None,
    max_memory_mb: float,
    ledger: Ledger | None,
) -> Density:
    """The density of flat vectors. See `SFS` for two of the arguments."""
    point = jax.ShapeDtypeStruct((dimension,), jnp.result_type(float))

    def as_density(function: Callable, differentiable: bool) -> Density:
        program, _ = trace_program(function, point, ledger=ledger)
        size, code = program.batch_size(max_memory_mb), program.code
        is_bulky = device.is_bulky(program.bytes_per_call)
        return Density(program, differentiable, size, is_costly=code.is_costly, is_bulky=is_bulky)

    if use_gradient is False:
        return as_density(log_density, False)
    try:
        return as_density(jax.value_and_grad(log_density), True)
    except Exception as error:  # a user's own derivative rule can raise anything
        refusal = error
    # If this fails too, the fault is in the model and not in its derivative.
    density = as_density(log_density, False)
    if use_gradient:
        raise ValueError(
            "Gradients were asked for, but JAX cannot differentiate this model. Leave "
            "`use_gradient` and `drift` at their defaults, which need none."
        ) from refusal
    if not any(words in str(refusal) for words in _KNOWN_REFUSALS):
        warn_caller(
            "SFS goes on without gradients, which is slower and searches less far, because "
            f"differentiating the model failed with {type(refusal).__name__}: {refusal}\n"
            "Mend the derivative, or pass `use_gradient=False` if there is none."
        )
    return density
