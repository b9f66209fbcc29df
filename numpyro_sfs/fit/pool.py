"""Weigh fresh points and walkers together, so that every evaluated point serves several refits.

Each point has the multiple importance weight μ / Σ (count × density), summed over all that drew
points (Veach and Guibas, 1995). Walkers count as draws from μ itself, within each component. So
no weight is large where a walker has been, however poor the mixture is there.
"""

import dataclasses
import weakref
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.mixture.reference import Reference, log_sum

# The masses and the weights depend on each other. This many damped rounds settle both.
_ROUNDS = 8
# Points for each component and dimension, past which more cost time and add little.
_ENOUGH_POINTS = 64
# Walkers that no fresh point comes near may just be stuck, so they raise a mass by this at most.
_MAX_UNSEEN = 300.0
# Stands for zero under a logarithm or a division.
_TINY = 1e-290


@dataclasses.dataclass(eq=False)
class Batch:
    """The points of one generation: first the fresh ones, then the walkers."""

    proposal: Reference
    num_fresh: int
    points: Points

    def __post_init__(self) -> None:
        self._offers: weakref.WeakKeyDictionary[Batch, np.ndarray] = weakref.WeakKeyDictionary()

    def log_offer(self, source: "Batch") -> np.ndarray:
        """At these points, the log of `source`'s count times its density."""
        if source not in self._offers:
            density = mixtures.log_density(source.proposal, self.points.positions, tempered=True)
            self._offers[source] = density + np.log(source.num_fresh)
        return self._offers[source]


class Weighted(NamedTuple):
    """Points weighted toward the target."""

    points: Points
    weights: np.ndarray  # normalised
    shares: np.ndarray  # each component's share of each point
    log_z: float

    @property
    def masses(self) -> np.ndarray:
        """Each component's share of the target."""
        return np.maximum(self.shares @ self.weights, _TINY)

    def thinned(self, rng: np.random.Generator, components: np.ndarray) -> "Weighted":
        """Fewer points that say as much of these components: the light ones play roulette."""
        importance = (1 / self.masses[components]) @ self.shares[components] * self.weights
        chances = np.minimum(importance * _ENOUGH_POINTS * self.points.positions.shape[1], 1)
        rows = np.flatnonzero(rng.random(len(chances)) < chances)
        weights = self.weights[rows] / chances[rows]
        return Weighted(
            self.points.take(rows), weights / weights.sum(), self.shares[:, rows], self.log_z
        )


def weigh(batches: list[Batch], mixture: Reference) -> Weighted:
    """The points of all batches. Each component's mass is a bridge estimate (Meng and Wong, 1996)."""
    points = Points.joined([batch.points for batch in batches])
    offers = [
        log_sum(np.array([batch.log_offer(source) for source in batches])) for batch in batches
    ]
    fresh = np.concatenate([np.arange(batch.points.size) < batch.num_fresh for batch in batches])
    log_ratios = points.values - np.concatenate(offers)
    shift = log_ratios[fresh].max() if np.isfinite(log_ratios[fresh]).any() else log_ratios.max()
    inverse_ratios = np.maximum(np.exp(shift - log_ratios), _TINY)
    shares = mixtures.shares_of(mixtures.log_terms(mixture, points.positions))
    counts, weights = shares @ ~fresh, 1 / inverse_ratios
    masses = shares @ (weights * fresh) + _TINY
    ceiling = _MAX_UNSEEN * masses
    for _ in range(0 if fresh.all() else _ROUNDS):
        weights = 1 / (inverse_ratios + (counts / masses) @ shares)
        # The share of a component's mass that fresh points account for, as its walkers see it.
        seen = shares @ np.where(fresh, 0, weights * inverse_ratios) + np.maximum(1 - counts, 0)
        estimate = (shares @ (weights * fresh) + _TINY) / (seen / np.maximum(counts, 1) + _TINY)
        masses = np.minimum(np.sqrt(masses) * np.sqrt(estimate), ceiling)
    return Weighted(points, weights / weights.sum(), shares, float(shift + np.log(weights.sum())))
