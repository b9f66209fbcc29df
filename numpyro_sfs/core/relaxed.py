"""Whole numbers as real ones, for the moves that know no others.

A whole number k stands for the cell from k to k + 1, over which its probability is spread evenly.
The cells of its range are then stretched over the line, as NumPyro stretches an interval. So every
real point is a valid one, and the evidence stays what it was.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.space import is_possible, largest_whole


class Relaxation(NamedTuple):
    """The map, from each coordinate's lowest and highest value: infinite for a real one."""

    ranges: Any

    def _parts(self, like: Any) -> tuple[Any, ...]:
        """Which are whole, which of those have a lower end, that end, and the number of cells."""
        xp, (low, high) = like.__array_namespace__(), self.ranges
        has_an_end = low > -largest_whole(self.ranges.dtype)
        ends = xp.where(has_an_end, low, 0), xp.where(has_an_end, high + 1 - low, 1)
        return low > -xp.inf, has_an_end, *ends

    def relaxed(self, positions: Any, uniforms: Any) -> Any:
        """Each whole coordinate at a random place in its cell. The fit uses this on NumPy too."""
        xp, (is_whole, has_an_end, low, count) = (
            positions.__array_namespace__(),
            self._parts(positions),
        )
        below = xp.where(has_an_end, positions - low, 0)
        stretched = xp.log(below + uniforms) - xp.log(count - below - uniforms)
        return xp.where(has_an_end, stretched, positions + is_whole * uniforms)

    def within_their_cells(self, positions: Array, uniforms: Array) -> Array:
        """The same, at the middle of its cell wherever rounding would lead into the next."""
        relaxed = self.relaxed(positions, uniforms)
        return jnp.where(
            self.restored(relaxed)[0] == positions, relaxed, self.relaxed(positions, 0.5)
        )

    def restored(self, relaxed: Array) -> tuple[Array, Array]:
        """The positions, and the log Jacobian that their densities need as relaxed ones."""
        is_whole, has_an_end, low, count = self._parts(relaxed)
        cells = jnp.minimum(jnp.floor(count * jax.nn.sigmoid(relaxed)), count - 1)
        positions = jnp.where(
            has_an_end, low + cells, jnp.where(is_whole, jnp.floor(relaxed), relaxed)
        )
        slopes = jnp.log(count) + jax.nn.log_sigmoid(relaxed) + jax.nn.log_sigmoid(-relaxed)
        return positions, jnp.where(has_an_end, slopes, 0).sum(axis=-1)


class Relaxed(NamedTuple):
    """Like a `Density`, for relaxed points. Its gradient is that of the real coordinates alone."""

    density: Density
    relaxation: Relaxation

    @property
    def differentiable(self) -> bool:
        """See `Density`."""
        return self.density.differentiable

    def values(self, points: Array) -> Array:
        """The log density at each point."""
        positions, log_slopes = self.relaxation.restored(points)
        return _possible(self.density.values(positions)) + log_slopes

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        positions, log_slopes = self.relaxation.restored(points)
        values, scores = self.density.values_and_scores(positions)
        return _possible(values) + log_slopes, scores


def _possible(values: Array) -> Array:
    return jnp.where(is_possible(values), values, -jnp.inf)
