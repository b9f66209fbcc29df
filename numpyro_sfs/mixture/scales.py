"""Square roots L of a covariance L Lᵀ. Vectors are rows, with any leading axes."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

# Past this dimension a dense factor costs more than most models, and the walkers cannot fit it.
MAX_DENSE_DIMENSION = 200
# Room for 16 directions that are longer than the diagonal says, and 16 that are shorter.
LOW_RANK = 32
# On a CPU a short sum runs several times faster written out than as a reduction.
_MAX_UNROLLED = 16


def matmul(left: Array, right: Array) -> Array:
    """A product in full precision: accelerators round by default, which breaks whitening."""
    return jnp.matmul(left, right, precision="highest")


class DenseScale(NamedTuple):
    """Any invertible L, with its inverse."""

    factor: Array
    inverse: Array
    log_det: Array

    def color(self, vectors: Array) -> Array:
        """L v: from whitened coordinates to the target's."""
        return matmul(vectors, self.factor.T)

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ v."""
        return matmul(vectors, self.inverse.T)

    def whiten_score(self, scores: Array) -> Array:
        """Lᵀ s: a gradient in whitened coordinates."""
        return matmul(scores, self.factor)

    def color_score(self, scores: Array) -> Array:
        """L⁻ᵀ s."""
        return matmul(scores, self.inverse)

    def radii_and_pulls(self, columns: Array) -> tuple[Array, Array]:
        """For each column v of a (d, n) array, |L⁻¹ v|² and Σ⁻¹ v."""
        whitened = matmul(self.inverse, columns)
        few = len(columns) <= _MAX_UNROLLED
        radii = sum(row**2 for row in whitened) if few else (whitened**2).sum(axis=0)
        return jnp.asarray(radii), matmul(self.inverse.T, whitened)

    def then(self, inner: "DenseScale") -> "DenseScale":
        """The scale that is `inner` in this one's whitened coordinates."""
        return DenseScale(
            matmul(self.factor, inner.factor),
            matmul(inner.inverse, self.inverse),
            self.log_det + inner.log_det,
        )


class LowRankScale(NamedTuple):
    """L = diag(diagonal) (I + basis diag(stretch - 1) basisᵀ), with orthonormal `basis`."""

    diagonal: Array
    basis: Array
    stretch: Array
    log_det: Array

    def _stretched(self, vectors: Array, stretch: Array) -> Array:
        return vectors + matmul(matmul(vectors, self.basis) * (stretch - 1), self.basis.T)

    def color(self, vectors: Array) -> Array:
        """L v."""
        return self._stretched(vectors, self.stretch) * self.diagonal

    def whiten(self, vectors: Array) -> Array:
        """L⁻¹ v."""
        return self._stretched(vectors / self.diagonal, 1 / self.stretch)

    def whiten_score(self, scores: Array) -> Array:
        """Lᵀ s."""
        return self._stretched(scores * self.diagonal, self.stretch)

    def color_score(self, scores: Array) -> Array:
        """L⁻ᵀ s."""
        return self._stretched(scores, 1 / self.stretch) / self.diagonal

    def radii_and_pulls(self, columns: Array) -> tuple[Array, Array]:
        """For each column v of a (d, n) array, |L⁻¹ v|² and Σ⁻¹ v."""
        whitened = self.whiten(columns.T)
        return (whitened**2).sum(axis=1), self.color_score(whitened).T


Scale = DenseScale | LowRankScale


def diagonal_scale(sds: Array) -> Scale:
    """Independent coordinates, in the form that suits their number."""
    log_det = jnp.log(sds).sum()
    if len(sds) <= MAX_DENSE_DIMENSION:
        return DenseScale(jnp.diag(sds), jnp.diag(1 / sds), log_det)
    return LowRankScale(sds, jnp.eye(len(sds), LOW_RANK), jnp.ones(LOW_RANK), log_det)
