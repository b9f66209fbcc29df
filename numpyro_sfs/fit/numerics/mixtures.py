"""Evaluate a mixture on many points, and draw from it."""

import functools
from collections.abc import Callable

import numpy as np

from numpyro_sfs.fit.numerics.weights import resample
from numpyro_sfs.proposals.reference import LOG_NOTHING, Gaussian, Reference, log_sum, rough_exp
from numpyro_sfs.proposals.scales import DenseScale
from numpyro_sfs.separation.overlap import regions_of

# Numbers in one intermediate array: few enough to stay in the processor's cache.
_CACHED_NUMBERS = 2**16
# Fewer points than this would leave the matrix products to wait on memory.
_MIN_CHUNK = 64
# Up to this dimension, a matrix for each point beats a loop over the components.
_MAX_GATHER_DIMENSION = 16


def log_terms(mixture: Reference, positions: np.ndarray, with_tails: bool = False) -> np.ndarray:
    """`Reference.log_terms`, a few points at a time."""
    step = max(_CACHED_NUMBERS // mixture.means.size, _MIN_CHUNK)
    chunks = (np.asfortranarray(positions[i : i + step]) for i in range(0, len(positions), step))
    return np.concatenate([mixture.log_terms(chunk, with_tails) for chunk in chunks], axis=1)


def log_density(mixture: Reference, positions: np.ndarray, with_tails: bool = False) -> np.ndarray:
    """The mixture's log density."""
    return log_sum(log_terms(mixture, positions, with_tails))


def shares_of(terms: np.ndarray) -> np.ndarray:
    """Each component's share of each point, from `log_terms`."""
    relative = terms - terms.max(axis=0)
    shares = (rough_exp(relative) * (relative > -LOG_NOTHING)).astype(float)
    return shares / shares.sum(axis=0)


def responsibilities(mixture: Reference, positions: np.ndarray) -> np.ndarray:
    """Each component's share of each point: the E step of EM."""
    return shares_of(log_terms(mixture, positions))


def regions_at(mixture: Reference, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By equally weighted draws, the region of each component and that of each draw."""
    shares = responsibilities(mixture, draws)
    regions = regions_of(shares, np.full(len(draws), 1 / len(draws)))
    return regions, regions[shares.argmax(axis=0)]


def draw_labels(rng: np.random.Generator, terms: np.ndarray) -> np.ndarray:
    """A component for each point, in proportion to its share of the point."""
    below = np.cumsum(shares_of(terms), axis=0) < rng.random(terms.shape[1])
    return np.minimum(below.sum(axis=0), len(terms) - 1)


class Frames:
    """For each of many points, the coordinates of its own component. See `Gaussian`."""

    def __init__(self, mixture: Reference, labels: np.ndarray) -> None:
        self.means, self._is_warped = mixture.means[labels], mixture.warps is not None
        self._mixture, self._labels, self._factors = mixture, labels, None
        is_small = self.means.shape[1] <= _MAX_GATHER_DIMENSION and not self._is_warped
        if is_small and isinstance(mixture.scales, DenseScale):
            self._factors = mixture.scales.factor[labels]

    @functools.cached_property
    def _groups(self) -> list[tuple[np.ndarray, Gaussian]]:
        return [(self._labels == k, self._mixture.component(k)) for k in np.unique(self._labels)]

    def _each(self, function: Callable[..., np.ndarray], *arrays: np.ndarray) -> np.ndarray:
        if len(self._groups) == 1:
            return function(self._groups[0][1], *arrays)
        parts = [function(part, *(x[rows] for x in arrays)) for rows, part in self._groups]
        result = np.empty((len(self.means), *parts[0].shape[1:]))
        for (rows, _), part in zip(self._groups, parts, strict=True):
            result[rows] = part
        return result

    def noncentre(self, points: np.ndarray) -> np.ndarray:
        """The non-centred points."""
        return (
            self._each(lambda part, x: part.noncentre(x)[0], points) if self._is_warped else points
        )

    def log_volumes(self, points: np.ndarray) -> np.ndarray | float:
        """The log Jacobian of `recentre`."""
        return self._each(lambda part, x: part.noncentre(x)[1], points) if self._is_warped else 0.0

    @property
    def log_dets(self) -> np.ndarray:
        """The log Jacobian of `scaled`."""
        return self._mixture.scales.log_det[self._labels]

    def recentre(self, noncentred: np.ndarray) -> np.ndarray:
        """The inverse of `noncentre`."""
        return self._each(Gaussian.recentre, noncentred) if self._is_warped else noncentred

    def whiten(self, points: np.ndarray) -> np.ndarray:
        """The coordinates in which each point's component is standard normal."""
        return self._each(Gaussian.whiten, points)

    def color(self, whitened: np.ndarray) -> np.ndarray:
        """The inverse of `whiten`."""
        return self.recentre(self.means + self.scaled(whitened))

    def scaled(self, vectors: np.ndarray) -> np.ndarray:
        """L v: from whitened offsets to non-centred ones."""
        if self._factors is not None:
            return np.einsum("nij,nj->ni", self._factors, vectors)
        return self._each(lambda part, x: part.scale.color(x), vectors)

    def whiten_score(self, points: np.ndarray, scores: np.ndarray) -> np.ndarray:
        """The gradient of the whitened points' density."""
        if self._factors is not None:
            return np.einsum("nij,ni->nj", self._factors, scores)
        return self._each(Gaussian.whiten_score, points, scores)


def draw(
    rng: np.random.Generator, mixture: Reference, size: int, with_tails: bool = False
) -> np.ndarray:
    """Points in random order, of which each component gives its due to within one."""
    frames = Frames(mixture, resample(rng, np.exp(mixture.log_weights), size))
    normals = rng.standard_normal(frames.means.shape)
    if with_tails:
        normals *= mixture.draw_width(rng.random((size, 1)))
    return rng.permutation(frames.color(normals))


def marginal_sds(rng: np.random.Generator, mixture: Reference) -> np.ndarray:
    """Each component's standard deviations in the target's coordinates."""
    if mixture.warps is None:
        return mixture.scales.sds()
    # A few hundred draws give an sd to within a few per cent.
    normals = rng.standard_normal((256, mixture.means.shape[1]))
    return np.stack([part.color(normals).std(axis=0) for part in mixture.components()])


def graininess(gaussian: Gaussian, epsilon: float) -> float:
    """The spacing of floats around a Gaussian, in its own sds: about 1 if it is a blur."""
    scale = gaussian.scale
    spacing = epsilon * (np.abs(gaussian.recentre(gaussian.mean)) + scale.sds())
    if isinstance(scale, DenseScale):
        return float(np.linalg.norm(scale.inverse * spacing, axis=0).max())
    return float((spacing / scale.diagonal).max() / scale.stretch.min())
