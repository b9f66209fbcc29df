"""Keep the gradient of a model in which a discrete site switches a count's rate to zero.

A Poisson or a binomial has an infinite slope there. That value of the site has no weight, or the
rate no slope, and zero times infinity would make the whole gradient NaN.
"""

import copy
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from numpyro.primitives import Messenger

from numpyro_sfs.jaxprs.compiling import has_tracer
from numpyro_sfs.model.sites import Site, is_data


@jax.custom_vjp
def _guarded(parameter: Array) -> Array:
    return parameter


_guarded.defvjp(lambda x: (x, None), lambda _, slope: (jnp.where(jnp.isfinite(slope), slope, 0),))


def _with_guards(distribution: Any) -> Any:
    other = copy.copy(distribution)
    for name, part in vars(distribution).items():
        if name == "base_dist" and part is not None:
            other.base_dist = _with_guards(part)
        elif name in ("probs", "rate") and has_tracer(part) and part.dtype.kind == "f":
            is_of_counts = getattr(distribution.support, "is_discrete", False)
            setattr(other, name, _guarded(part) if is_of_counts else part)
    return other


class FiniteSlopes(Messenger):
    """The density is unchanged."""

    def process_message(self, msg: Site) -> None:
        if is_data(msg):
            msg["fn"] = _with_guards(msg["fn"])
