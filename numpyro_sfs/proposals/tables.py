"""The reference q of a model with whole-number unknowns: a mixture of tables.

Within a component the whole coordinates are independent, each with a table of chances over its
bins. Each real coordinate has one of them as its driver, as an effect has its indicator, and a line
and a spread in each of the driver's bins. What is left, the residual, is Gaussian.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs.proposals.scales import LowRankScale

# A larger range than this gets so many bins, of which some hold several values.
MAX_BINS = 32
# Among this many rows, selecting is several times faster than gathering.
_MAX_SELECTED = 6
# A residual's square is capped here, so that a point far beyond every component gives no NaN.
_FAR_AWAY = 1e30


def _at(table: Array, bins: Array) -> Array:
    """For each column of a table whose rows are bins, the entry in its own."""
    if table.shape[-2] > _MAX_SELECTED:
        rows = bins.reshape((1,) * (table.ndim - 1) + bins.shape)
        return jnp.take_along_axis(table, rows, axis=-2, mode="clip")[..., 0, :]
    found = table[..., 0, :]
    for row in range(1, table.shape[-2]):
        found = jnp.where(bins == row, table[..., row, :], found)
    return found


class Tables(NamedTuple):
    """One component, or a stack of them. It has n whole coordinates, and m real ones."""

    log_weight: Any
    edges: Any  # (bins + 1, n): the lowest value in each bin, and one past the highest of all
    cumulative: Any  # (bins + 1, n): the chance of a value below each edge
    log_chances: Any  # (bins, n): that of any one value in the bin
    drivers: Any  # (m,)
    lines: Any  # (4, bins, m): a value of the driver, the mean there, its slope, and the sd
    scale: LowRankScale  # of the residual
    # The rest only tunes the moves.
    metric: LowRankScale  # of the residual while the whole coordinates are held
    step_size: Any
    strides: Any  # (n,): one more than the longest step
    focus: Any  # (n,): the cumulative chances of being the one that steps, at usual values
    partners: Any  # (n, a few): those that it is most correlated with
    whole_ridge: Any  # (n,) and (m,): one sd along the main axis of all the coordinates
    real_ridge: Any

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Tables":
        """The inverse of `to_dict`."""
        return cls(**stored | {name: LowRankScale(**stored[name]) for name in ("scale", "metric")})

    def to_dict(self) -> dict[str, Any]:
        """The plain dictionaries that a state holds."""
        return self._asdict() | {"scale": self.scale._asdict(), "metric": self.metric._asdict()}

    @property
    def size(self) -> int:
        """The number of components in a stack."""
        return len(self.log_weight)

    @property
    def num_uniforms(self) -> int:
        """Those that `draw_whole` needs for each coordinate: one, if no bin has several values."""
        return 1 + (self.edges.shape[-2] > MAX_BINS)

    def component(self, index: Any) -> "Tables":
        """One of a stack, or several."""
        return jax.tree.map(lambda x: x[0 if self.size == 1 else index], self)

    def log_terms(self, whole: Array, real: Array) -> Array:
        """For each of a stack, the log of its weight times its density at one point."""
        return self.log_weight + jax.vmap(lambda one: one.log_density(whole, real))(self)

    def bins_of(self, whole: Array) -> Array:
        """The bin of each whole coordinate."""
        return (whole >= self.edges[1:-1]).sum(axis=0)

    def log_chances_of(self, whole: Array) -> Array:
        """Those of each whole coordinate."""
        return _at(self.log_chances, self.bins_of(whole))

    def spread(self, whole: Array) -> tuple[Array, Array]:
        """The mean and the sd of each real coordinate, given the whole ones."""
        centre, mean, slope, sd = _at(self.lines, self.bins_of(whole)[self.drivers])
        if self.num_uniforms == 1:
            return mean, sd
        return mean + slope * (whole[self.drivers] - centre), sd

    def log_density(self, whole: Array, real: Array) -> Array:
        """Of one point."""
        mean, sd = self.spread(whole)
        radius = jnp.fmin((self.scale.whiten((real - mean) / sd) ** 2).sum(), _FAR_AWAY)
        volume = jnp.log(sd).sum() + self.scale.log_det + len(real) / 2 * math.log(2 * math.pi)
        return self.log_chances_of(whole).sum() - radius / 2 - volume

    def draw_whole(self, uniforms: Array) -> Array:
        """From rows of uniform numbers: one chooses the bins, and one the values in them."""
        bins = (uniforms[0] > self.cumulative[1:-1]).sum(axis=0)
        if self.num_uniforms == 1:
            return self.edges[0] + bins
        low, high = _at(self.edges, bins), _at(self.edges, bins + 1)
        return jnp.minimum(low + jnp.floor(uniforms[1] * (high - low)), high - 1)

    def draw(self, uniforms: Array, normals: Array) -> tuple[Array, Array]:
        """One point."""
        whole = self.draw_whole(uniforms)
        mean, sd = self.spread(whole)
        return whole, mean + sd * self.scale.color(normals)

    def noise_behind(self, whole: Array, real: Array, uniforms: Array) -> tuple[Array, Array]:
        """Arguments that `draw` would make this point of, at random among all that would."""
        bins, (mean, sd) = self.bins_of(whole), self.spread(whole)
        low, high = _at(self.edges, bins), _at(self.edges, bins + 1)
        below, above = _at(self.cumulative, bins), _at(self.cumulative, bins + 1)
        shares = below + uniforms[0] * (above - below), (whole - low + uniforms[-1]) / (high - low)
        return jnp.stack(shares), self.scale.whiten((real - mean) / sd)
