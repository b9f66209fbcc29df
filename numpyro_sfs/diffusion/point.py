"""Where a chain is."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.diffusion import noise
from numpyro_sfs.mixture.reference import log_sum


class Point(NamedTuple):
    """A position, with the log densities of the target and of each component there."""

    position: Array
    log_target: Array
    log_terms: Array

    @property
    def log_ratio(self) -> Array:
        """log(μ / q)."""
        return self.log_target - log_sum(self.log_terms)

    def draw_label(self, uniform: Array) -> Array:
        """A component k, with probability q(k | y)."""
        return noise.to_category(jnp.exp(self.log_terms - self.log_terms.max()), uniform)

    def or_else(self, condition: Array, other: "Point") -> "Point":
        """This point if the condition holds, and otherwise the other."""
        return jax.tree.map(lambda own, theirs: jnp.where(condition, own, theirs), self, other)
