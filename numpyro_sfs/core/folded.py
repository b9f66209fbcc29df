"""The density of a folded point and its copy. See `structure/symmetry.py`."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.core.density import Density
from numpyro_sfs.structure.symmetry import Symmetry


class Folded(NamedTuple):
    """Like a `Density`, for points in these copies. It is taken over the law that draws them."""

    density: Density
    symmetry: Symmetry
    copies: Array

    @property
    def is_held(self) -> Array | None:
        """See `Density`."""
        return self.density.is_held

    def values(self, points: Array) -> Array:
        """The log density at each point."""
        values = self.density.values(self.symmetry.unfold(points, self.copies))
        values += self.symmetry.log_factor(points, self.copies)
        return jnp.where(jnp.isfinite(values), values, -jnp.inf)

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""

        def unfold(folded: Array) -> tuple[Array, Array]:
            factors = self.symmetry.log_factor(folded, self.copies)
            return self.symmetry.unfold(folded, self.copies), factors

        (unfolded, factors), pull_back = jax.vjp(unfold, points)
        values, scores = self.density.values_and_scores(unfolded)
        (scores,) = pull_back((scores, jnp.ones_like(factors)))
        return jnp.where(jnp.isfinite(factors), values + factors, -jnp.inf), scores
