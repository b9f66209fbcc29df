"""Count who found each region of mass, to tell whether the search has been lucky."""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.peaks import Find
from numpyro_sfs.fit.pool import Weighted
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.mixture.reference import Reference

# If a mode was reached this few times, one like it is missed at least once in twenty (e⁻³).
FEW_HITS = 3
# Less of the mass than this is no reason to search on.
NOTABLE_SHARE = 0.005
# The search is saturated when this many scouts in a row have found nothing new.
_QUIET_SCOUTS = 3
# Two groups are one region if the lighter shares this much of its mass with the other: for equal
# Gaussians, within about five sds.
_OVERLAP = 0.01


class Region(NamedTuple):
    """Mass that hangs together, and the finds that led to it. Their counts may still grow."""

    mass: float
    finds: list[Find]

    @property
    def scouts(self) -> set[int]:
        """Those who found any part of it."""
        return set().union(*(find.scouts for find in self.finds))

    @property
    def is_rare(self) -> bool:
        """Whether finding it took luck."""
        return len(self.scouts) < 2 or sum(find.hits for find in self.finds) <= FEW_HITS


def group_components(pool: Weighted) -> np.ndarray:
    """A number for each component, shared by those that overlap, directly or through others."""
    shared, masses = pool.shares * pool.weights @ pool.shares.T, pool.masses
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


def count_regions(mixture: Reference, draws: Points) -> int:
    """Roughly how many modes these draws show."""
    shares = mixtures.shares_of(mixtures.log_terms(mixture, draws.positions))
    pool = Weighted(draws, np.full(draws.size, 1 / draws.size), shares, 0.0)
    return int((np.bincount(group_components(pool), pool.masses) * draws.size > 1 / 2).sum())


def regions_of(pool: Weighted, origins: list[Find]) -> list[Region]:
    """The regions of a mixture whose components descend from these finds."""
    groups = group_components(pool)
    members = (np.flatnonzero(groups == group) for group in range(groups.max() + 1))
    return [Region(pool.masses[ks].sum(), list({origins[k]: 0 for k in ks})) for ks in members]


def lost_mass(pool: Weighted, kept: np.ndarray) -> float:
    """The mass of the regions in which no component is kept."""
    groups = group_components(pool)
    return float(pool.masses[~np.isin(groups, groups[kept])].sum())


def rare_mass(regions: list[Region]) -> float:
    """The share of the mass whose finding took luck."""
    return sum(r.mass for r in regions if r.is_rare) / sum(r.mass for r in regions)


def is_saturated(regions: list[Region], num_scouts: int) -> bool:
    """Whether the last scouts brought nothing new, and nothing notable rests on luck."""
    late = sum(r.mass for r in regions if min(r.scouts, default=0) >= num_scouts - _QUIET_SCOUTS)
    return max(late / sum(r.mass for r in regions), rare_mass(regions)) < NOTABLE_SHARE
