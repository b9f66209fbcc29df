"""Group a mixture's components into regions: masses that hang together."""

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.proposals.reference import Reference

# Stands for zero under a logarithm or a division.
TINY = 1e-290
# Two groups are one region if the lighter shares this much of its mass with the other: for equal
# Gaussians, within about five sds.
_OVERLAP = 0.01


def regions_of(shares: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A number for each component, shared by those that overlap at some weighted points."""
    shared, masses = shares * weights @ shares.T, np.maximum(shares @ weights, TINY)
    groups = np.arange(len(masses))
    # Closest first, and by the mass of whole groups: one light, broad component must join no modes.
    while True:
        np.fill_diagonal(shared, 0)
        overlaps = shared / np.minimum.outer(masses, masses)
        stays, goes = np.unravel_index(overlaps.argmax(), overlaps.shape)
        if overlaps[stays, goes] < _OVERLAP:
            return np.unique(groups, return_inverse=True)[1]
        groups[groups == goes], masses[stays] = stays, masses[stays] + masses[goes]
        shared[stays] = shared[:, stays] = shared[stays] + shared[goes]
        shared[goes] = shared[:, goes] = 0


def regions_at(mixture: Reference, draws: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By equally weighted draws, the region of each component and that of each draw."""
    shares = mixtures.responsibilities(mixture, draws)
    regions = regions_of(shares, np.full(len(draws), 1 / len(draws)))
    return regions, regions[shares.argmax(axis=0)]
