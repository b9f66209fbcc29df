"""Evaluate a mixture on many points, and draw from it."""

import numpy as np

from numpyro_sfs.fit.weights import resample
from numpyro_sfs.mixture.reference import LOG_NOTHING, Gaussian, Reference, log_sum
from numpyro_sfs.mixture.scales import DenseScale

# Numbers in one intermediate array: few enough to stay in the processor's cache.
_CACHED_NUMBERS = 2**16
# Fewer points than this would leave the matrix products to wait on memory.
_MIN_CHUNK = 64
# Up to this dimension, a matrix for each point beats a loop over the components.
_MAX_GATHER_DIMENSION = 16


def log_terms(mixture: Reference, positions: np.ndarray, tempered: bool = False) -> np.ndarray:
    """`Reference.log_terms`, a few points at a time."""
    step = max(_CACHED_NUMBERS // mixture.means.size, _MIN_CHUNK)
    chunks = (np.asfortranarray(positions[i : i + step]) for i in range(0, len(positions), step))
    return np.concatenate([mixture.log_terms(chunk, tempered) for chunk in chunks], axis=1)


def log_density(mixture: Reference, positions: np.ndarray, tempered: bool = False) -> np.ndarray:
    """The mixture's log density."""
    return log_sum(log_terms(mixture, positions, tempered))


def shares_of(terms: np.ndarray) -> np.ndarray:
    """Each component's share of each point, from `log_terms`."""
    relative = terms - terms.max(axis=0)
    shares = np.exp(np.maximum(relative, -LOG_NOTHING)) * (relative > -LOG_NOTHING)
    return shares / shares.sum(axis=0)


def draw_labels(rng: np.random.Generator, terms: np.ndarray) -> np.ndarray:
    """A component for each point, in proportion to its share of the point."""
    below = np.cumsum(shares_of(terms), axis=0) < rng.random(terms.shape[1])
    return np.minimum(below.sum(axis=0), len(terms) - 1)


class Frames:
    """For each of many points, the whitened coordinates of its own component."""

    def __init__(self, mixture: Reference, labels: np.ndarray) -> None:
        self.means = mixture.means[labels]
        self._factors, self._groups = None, []
        if isinstance(mixture.scales, DenseScale) and self.means.shape[1] <= _MAX_GATHER_DIMENSION:
            self._factors = mixture.scales.factor[labels]
        else:
            self._groups = [(labels == k, mixture.component(k).scale) for k in np.unique(labels)]

    def _apply(self, method: str, subscripts: str, vectors: np.ndarray) -> np.ndarray:
        if self._factors is not None:
            return np.einsum(subscripts, self._factors, vectors)
        result = np.empty_like(vectors)
        for rows, scale in self._groups:
            result[rows] = getattr(scale, method)(vectors[rows])
        return result

    def color(self, vectors: np.ndarray) -> np.ndarray:
        """L v, with each row's own L."""
        return self._apply("color", "nij,nj->ni", vectors)

    def whiten_score(self, scores: np.ndarray) -> np.ndarray:
        """Lᵀ s, with each row's own L."""
        return self._apply("whiten_score", "nij,ni->nj", scores)


def draw(
    rng: np.random.Generator, mixture: Reference, size: int, tempered: bool = False
) -> np.ndarray:
    """Points in random order, of which each component gives its due to within one."""
    frames = Frames(mixture, resample(rng, np.exp(mixture.log_weights), size))
    normals = rng.standard_normal(frames.means.shape)
    if tempered:
        normals *= mixture.draw_width(rng.random((size, 1)))
    return rng.permutation(frames.means + frames.color(normals))


def graininess(gaussian: Gaussian, epsilon: float) -> float:
    """The spacing of floats around a Gaussian, in its own sds: about 1 if it is a blur."""
    scale = gaussian.scale
    spacing = epsilon * (np.abs(gaussian.mean) + scale.sds())
    if isinstance(scale, DenseScale):
        return float(np.linalg.norm(scale.inverse * spacing, axis=0).max())
    return float((spacing / scale.diagonal).max() / scale.stretch.min())
