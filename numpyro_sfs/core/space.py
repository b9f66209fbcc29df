"""A density on vectors of which some coordinates are whole numbers."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.core.density import Density

# The log density of an entry that the model rules out. Its multiples are exact in float32, so a
# point with fewer such entries is a higher one, however low its others are.
IMPOSSIBLE = -(2.0**66)


def is_possible(values: Any) -> Any:
    """Whether each log density is that of a point which the model allows."""
    return values > IMPOSSIBLE / 2


def largest_whole(dtype: Any) -> float:
    """Up to here, floats of this type hold every whole number and its neighbours."""
    return 2.0 ** jnp.finfo(dtype).nmant


def ruled_out(log_ratios: Any) -> np.ndarray:
    """With minus infinity for any that has a share of `IMPOSSIBLE` in it, however small."""
    return np.where(log_ratios < 1e-9 * IMPOSSIBLE, -np.inf, np.asarray(log_ratios, float))


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Space:
    """The density, as a whole and entry by entry, and where its two kinds of coordinate lie."""

    density: Density
    terms: Any  # a callable pytree, whose results at one point add up to the log density
    # For each site, its size and whether it is discrete.
    runs: tuple[tuple[int, bool], ...] = dataclasses.field(metadata={"static": True})
    ranges: Any = None  # see `Relaxation`

    @property
    def is_whole(self) -> np.ndarray:
        """For each coordinate."""
        sizes, kinds = zip(*self.runs, strict=True)
        return np.repeat(kinds, sizes)

    def split(self, position: Array) -> tuple[Array, Array]:
        """The whole and the real coordinates."""
        parts: dict[bool, list[Any]] = {True: [position[:0]], False: [position[:0]]}
        ends = np.cumsum([size for size, _ in self.runs])
        for (size, is_whole), end in zip(self.runs, ends, strict=True):
            parts[is_whole].append(position[end - size : end])
        return jnp.concatenate(parts[True]), jnp.concatenate(parts[False])

    def join(self, whole: Array, real: Array) -> Array:
        """The inverse of `split`."""
        left, parts = {True: whole, False: real}, []
        for size, is_whole in self.runs:
            parts.append(left[is_whole][:size])
            left[is_whole] = left[is_whole][size:]
        return jnp.concatenate(parts)

    def value(self, whole: Array, real: Array) -> Array:
        """The log density of one point."""
        return self.density.values(self.join(whole, real)[None])[0]
