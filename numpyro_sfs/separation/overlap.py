"""Whether fitted Gaussians are one peak, and which of them hang together as a region."""

import numpy as np

from numpyro_sfs.proposals.reference import TINY, Gaussian

# Two groups are one region if the lighter shares this much of its mass with the other: for equal
# Gaussians, within about five sds.
_OVERLAP = 0.01
# Points within two sds are at the same peak; noise in the fit adds a little for each dimension.
_SAME_PEAK_RADIUS, _SLACK_PER_DIMENSION = 2.0, 0.1


def are_one_peak(new: Gaussian, old: Gaussian) -> bool:
    """Whether their centres and their volumes agree."""
    slack = _SLACK_PER_DIMENSION * len(new.mean)
    is_close = (new.whiten(old.mean) ** 2).sum() < _SAME_PEAK_RADIUS**2 + slack
    return is_close and abs(new.scale.log_det - old.scale.log_det) < 1 + slack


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
