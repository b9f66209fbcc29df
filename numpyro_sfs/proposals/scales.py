"""Square roots L of a covariance L Lᵀ, for NumPy and JAX arrays alike.

The maps take one scale, and vectors as rows. `squared_radii` takes a stack of scales.
"""

from typing import Any, NamedTuple

import numpy as np

# Past this dimension a dense factor costs more than most models do, and takes too many points.
MAX_DENSE_DIMENSION = 200
# Room for 16 directions that are longer than the diagonal says, and 16 that are shorter.
LOW_RANK = 32


def times(matrix: Any, vectors: Any) -> Any:
    """M v for each row v. Given `M.T`, XLA would transpose M anew in every turn of a loop."""
    return vectors @ matrix.T if isinstance(vectors, np.ndarray) else (matrix @ vectors.T).T


class DenseScale(NamedTuple):
    """Any invertible L, with its inverse."""

    factor: Any
    inverse: Any
    log_det: Any

    def color(self, vectors: Any) -> Any:
        """L v: from whitened coordinates to the target's."""
        return times(self.factor, vectors)

    def whiten(self, vectors: Any) -> Any:
        """L⁻¹ v."""
        return times(self.inverse, vectors)

    def whiten_score(self, scores: Any) -> Any:
        """Lᵀ s: a gradient in whitened coordinates."""
        return scores @ self.factor

    def color_score(self, scores: Any) -> Any:
        """L⁻ᵀ s."""
        return scores @ self.inverse

    def squared_radii(self, columns: Any) -> Any:
        """|L⁻¹ v|² for each column v of a (scales, d, n) array."""
        whitened = self.inverse @ columns
        return (whitened * whitened).sum(axis=-2)

    def sds(self) -> Any:
        """The standard deviation of each coordinate."""
        return (self.factor**2).sum(axis=-1) ** 0.5

    def then(self, inner: "DenseScale") -> "DenseScale":
        """The scale that is `inner` in this one's whitened coordinates."""
        return DenseScale(
            self.factor @ inner.factor, inner.inverse @ self.inverse, self.log_det + inner.log_det
        )


class LowRankScale(NamedTuple):
    """L = diag(diagonal) (I + basis diag(stretch - 1) basisᵀ), with orthonormal `basis`."""

    diagonal: Any
    basis: Any
    stretch: Any
    log_det: Any

    def _stretched(self, vectors: Any, stretch: Any) -> Any:
        return vectors + times(self.basis, vectors @ self.basis * (stretch - 1))

    def color(self, vectors: Any) -> Any:
        """L v."""
        return self._stretched(vectors, self.stretch) * self.diagonal

    def whiten(self, vectors: Any) -> Any:
        """L⁻¹ v."""
        return self._stretched(vectors / self.diagonal, 1 / self.stretch)

    def whiten_score(self, scores: Any) -> Any:
        """Lᵀ s."""
        return self._stretched(scores * self.diagonal, self.stretch)

    def color_score(self, scores: Any) -> Any:
        """L⁻ᵀ s."""
        return self._stretched(scores, 1 / self.stretch) / self.diagonal

    def squared_radii(self, columns: Any) -> Any:
        """|L⁻¹ v|² for each column v of a (scales, d, n) array."""
        scaled = columns / self.diagonal[..., None]
        whitened = scaled + self.basis @ (
            self.basis.mT @ scaled * (1 / self.stretch - 1)[..., None]
        )
        return (whitened * whitened).sum(axis=-2)

    def sds(self) -> Any:
        """The standard deviation of each coordinate."""
        excess = self.basis**2 * (self.stretch**2 - 1)[..., None, :]
        return self.diagonal * (1 + excess.sum(axis=-1)) ** 0.5


Scale = DenseScale | LowRankScale


def diagonal_scale(sds: np.ndarray) -> Scale:
    """Independent coordinates, in the form that suits their number."""
    log_det = np.log(sds).sum()
    if len(sds) <= MAX_DENSE_DIMENSION:
        return DenseScale(np.diag(sds), np.diag(1 / sds), log_det)
    return LowRankScale(sds, np.eye(len(sds), LOW_RANK), np.ones(LOW_RANK), log_det)
