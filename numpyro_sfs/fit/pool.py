"""Weigh fresh points and walkers together, so that every evaluated point serves several refits.

Each point has the multiple importance weight μ / Σ (count × density), summed over all that drew
points (Veach and Guibas, 1995). Walkers count as draws from μ itself, within each component. So
no weight is large where a walker has been, however poor the mixture is there.
"""

import weakref
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.weights import log_mean, normalized
from numpyro_sfs.mixture.reference import Reference, log_sum

# The masses and the weights depend on each other. This many damped rounds settle both.
_ROUNDS = 8
# Points for each component and dimension, past which more cost time and add little.
_ENOUGH_POINTS = 64
# Walkers that no fresh point comes near may just be stuck, so they raise a mass by this at most.
_MAX_UNSEEN = 300.0
# The records of a few chains: fewer points than this cannot carry a fit in many dimensions.
_MIN_CARRIERS = 64
# Stands for zero under a logarithm or a division.
_TINY = 1e-290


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


class Batch:
    """The points of one generation: first the fresh ones, then the walkers."""

    def __init__(self, proposal: Reference, fresh: Points, walkers: list[Points]) -> None:
        self.proposal, self.num_fresh = proposal, fresh.size
        self.points = Points.joined([fresh, *walkers])
        terms = mixtures.log_terms(proposal, self.points.positions, tempered=True)
        self.log_proposal, shares = log_sum(terms), mixtures.shares_of(terms)
        # For each component, the log of its walkers over its mass.
        self._log_crowding = np.full(proposal.size, -np.inf)
        if walkers:
            counts = shares[:, fresh.size :].sum(axis=1)
            self._log_crowding = np.log(counts + _TINY) - self._log_masses(shares, counts)
        self._rates: weakref.WeakKeyDictionary[Batch, np.ndarray] = weakref.WeakKeyDictionary()
        self._rates[self] = self._log_rate(self.points, terms)

    def _log_masses(self, shares: np.ndarray, counts: np.ndarray) -> np.ndarray:
        """For each component, a bridge between fresh points and walkers (Meng and Wong, 1996)."""
        fresh = np.arange(self.points.size) < self.num_fresh
        log_ratios = self.points.values - self.log_proposal - np.log(self.num_fresh)
        shift = log_ratios[fresh if np.isfinite(log_ratios[fresh]).any() else ...].max()
        inverse_ratios = np.clip(np.exp(shift - log_ratios), _TINY, 1 / _TINY)
        masses = shares @ (fresh / inverse_ratios) + _TINY
        ceiling = _MAX_UNSEEN * masses
        for _ in range(_ROUNDS):
            weights = 1 / (inverse_ratios + (counts / masses) @ shares)
            # The share of a component's mass that fresh points account for, as its walkers see it.
            seen = shares @ np.where(fresh, 0, weights * inverse_ratios) + np.maximum(1 - counts, 0)
            estimate = (shares @ (weights * fresh) + _TINY) / (seen / np.maximum(counts, 1) + _TINY)
            masses = np.minimum(np.sqrt(masses) * np.sqrt(estimate), ceiling)
        return shift + np.log(masses)

    def _log_rate(self, points: Points, terms: np.ndarray) -> np.ndarray:
        """The log of this batch's count times density at some points, over the target's."""
        log_proposal = log_sum(terms)
        rate = np.log(self.num_fresh) + log_proposal - points.values
        if np.isneginf(self._log_crowding).all():
            return rate
        return np.logaddexp(rate, log_sum(terms + self._log_crowding[:, None]) - log_proposal)

    def log_rate_of(self, source: "Batch") -> np.ndarray:
        """The same for any batch, at this one's points."""
        if source not in self._rates:
            terms = mixtures.log_terms(source.proposal, self.points.positions, tempered=True)
            self._rates[source] = source._log_rate(self.points, terms)
        return self._rates[source]


def weigh(batches: list[Batch], mixture: Reference) -> Weighted:
    """The points of all batches, shared among the components of `mixture`."""
    points = Points.joined([batch.points for batch in batches])
    rates = [
        np.logaddexp.reduce([batch.log_rate_of(source) for source in batches]) for batch in batches
    ]
    log_weights = -np.concatenate(rates)
    shares = mixtures.shares_of(mixtures.log_terms(mixture, points.positions))
    return Weighted(
        points, normalized(log_weights), shares, log_mean(log_weights) + np.log(points.size)
    )
