"""Multiple importance sampling, by which every evaluated point serves several fits.

A point's weight is the target over Σ (count × density), summed over all the sources that drew
points (Veach and Guibas, 1995). That sum is called the point's rate here.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.weights import log_mean, normalized
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.proposals.reference import TINY, Reference
from numpyro_sfs.separation.overlap import regions_of

# Points for each component and dimension, past which more cost time and add little.
_ENOUGH_POINTS = 64
# The records of a few chains: fewer points than this cannot carry a fit in many dimensions.
_MIN_CARRIERS = 64

Source = Callable[[Points], np.ndarray]
"""The log of how many points it drew, times its density at the given ones."""


class ImportanceSample:
    """Points from several sources, each with its log rate."""

    def __init__(self, points: Points, source: Source) -> None:
        self.points, self.log_rates = points, source(points)
        self._sources, self._origins = [source], np.zeros(points.size, int)
        self._by_source = self.log_rates[None]

    def add(self, points: Points, source: Source) -> None:
        """Take in the points that one more source drew."""
        of_new, at_old = (
            np.array([s(points) for s in (*self._sources, source)]),
            source(self.points),
        )
        self._by_source = np.hstack([np.vstack([self._by_source, at_old]), of_new])
        self.log_rates = np.r_[np.logaddexp(self.log_rates, at_old), np.logaddexp.reduce(of_new)]
        self._origins = np.r_[self._origins, np.full(points.size, len(self._sources))]
        self._sources.append(source)
        self.points = Points.joined([self.points, points])

    def keep(self, rows: np.ndarray) -> None:
        """Drop the other points. That biases nothing if they have no weight to speak of."""
        self.points, self.log_rates = self.points.take(rows), self.log_rates[rows]
        self._by_source, self._origins = self._by_source[:, rows], self._origins[rows]

    def keep_latest(self, count: int) -> None:
        """Forget all but the last few sources, and the points that they drew."""
        if (first := len(self._sources) - count) > 0:
            self.keep(self._origins >= first)
            self._sources, self._by_source = self._sources[first:], self._by_source[first:]
            self._origins, self.log_rates = (
                self._origins - first,
                np.logaddexp.reduce(self._by_source),
            )


class Weighted(NamedTuple):
    """Points weighted toward the target."""

    points: Points
    weights: np.ndarray  # normalised
    shares: np.ndarray  # each component's share of each point
    log_z: float

    @classmethod
    def of(cls, points: Points, log_weights: np.ndarray, mixture: Reference) -> "Weighted":
        """The points, shared among the components of `mixture`."""
        shares = mixtures.responsibilities(mixture, points.positions)
        log_z = log_mean(log_weights) + np.log(points.size)
        return cls(points, normalized(log_weights), shares, log_z)

    def shared_among(self, mixture: Reference) -> "Weighted":
        """The same points, with the components of another mixture."""
        return self._replace(shares=mixtures.responsibilities(mixture, self.points.positions))

    def regions(self) -> np.ndarray:
        """See `overlap.regions_of`."""
        return regions_of(self.shares, self.weights)

    @property
    def masses(self) -> np.ndarray:
        """Each component's share of the target."""
        return np.maximum(self.shares @ self.weights, TINY)

    def visits(self, allocation: np.ndarray) -> np.ndarray:
        """The points' weights, were the components visited in these proportions."""
        visits = self.weights * ((allocation / self.masses) @ self.shares)
        return visits / visits.sum()

    def truncated(self) -> "Weighted":
        """Cap the weights in each component, so that no handful of points carries its fit."""
        weights, owners = self.weights.copy(), self.shares.argmax(axis=0)
        for k in np.unique(owners):
            rows = np.flatnonzero((owners == k) & (weights > 0))
            if len(rows) > _MIN_CARRIERS:
                weights[rows] = np.minimum(weights[rows], np.sort(weights[rows])[-_MIN_CARRIERS])
        return self._replace(weights=weights / weights.sum())

    def thinned(self, rng: np.random.Generator, components: np.ndarray) -> "Weighted":
        """Fewer points that say as much of these components: the light ones play roulette."""
        importance = (1 / self.masses[components]) @ self.shares[components] * self.weights
        chances = np.minimum(importance * _ENOUGH_POINTS * self.points.positions.shape[1], 1)
        rows = np.flatnonzero(rng.random(len(chances)) < chances)
        weights = self.weights[rows] / chances[rows]
        return Weighted(
            self.points.take(rows), weights / weights.sum(), self.shares[:, rows], self.log_z
        )
