"""The path of densities from a broad base to the target."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.density import Density
from numpyro_sfs.staging import Scalar

# The 84 % quantile of a standard logistic.
_LOGISTIC_QUANTILE = math.log(84 / 16)


class Base(NamedTuple):
    """Where annealing starts: independent logistics, with 16 and 84 % quantiles at mean ± sd.

    A uniform prior is logistic in unconstrained coordinates. A Gaussian's thinner tails would
    starve the modes that lie against a bound.
    """

    mean: Array
    sd: Array

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        rate = _LOGISTIC_QUANTILE / self.sd
        standard = (points - self.mean) * rate
        terms = jnp.log(rate) - jnp.abs(standard) - 2 * jnp.log1p(jnp.exp(-jnp.abs(standard)))
        return terms.sum(axis=-1), -rate * jnp.tanh(standard / 2)

    def draw(self, normals: Array) -> Array:
        """Points from the base, given standard normal ones."""
        # The factor keeps the inverse finite where the error function rounds to 1.
        standard = 2 * jnp.arctanh(lax.erf(normals / math.sqrt(2)) * (1 - 1e-6))
        return self.mean + self.sd * standard / _LOGISTIC_QUANTILE


class Tempered(NamedTuple):
    """base^(1 - power) μ^power. At power 1 it is the target, and shares its compiled moves."""

    target: Density
    base: Base
    power: Scalar

    @property
    def differentiable(self) -> bool:
        """Whether there are gradients."""
        return self.target.differentiable

    def blend(self, of_base: Array, of_target: Array) -> Array:
        """Mix log densities or gradients."""
        return jnp.where(self.power < 1, (1 - self.power) * of_base, 0) + self.power * of_target

    def values(self, points: Array) -> Array:
        """The log density."""
        return self.blend(self.base.values_and_scores(points)[0], self.target.values(points))

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        parts = self.base.values_and_scores(points), self.target.values_and_scores(points)
        return jax.tree.map(self.blend, *parts)
