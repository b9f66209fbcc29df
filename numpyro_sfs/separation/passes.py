"""Join summits by the passes between them, as persistence-based clustering does.

See Chazal et al., J. ACM 2013. A ring or a funnel is then one mode, however many summits it has.
"""

import itertools
from collections.abc import Callable

import numpy as np
from scipy.cluster.hierarchy import DisjointSet

from numpyro_sfs.proposals.product import Block
from numpyro_sfs.proposals.reference import LOG_NOTHING, log_sum

# Summits are separate modes if the pass is this many nats below the lower one: for two equal
# Gaussians, a distance of 3.7 sds.
MIN_DEPTH = 1.0
# Where the line between two components is probed: finely, as a valley can be narrow.
_FRACTIONS = np.linspace(0, 1, 65)[:, None]


class Summits:
    """Points of known log density, in groups that no valley is known to part."""

    def __init__(self, heights: np.ndarray) -> None:
        self._tops, self._groups = heights.copy(), DisjointSet(range(len(heights)))

    @property
    def roots(self) -> np.ndarray:
        """For each point, one that stands for its group."""
        return np.array([self._groups[i] for i in range(len(self._tops))])

    def merge(self, first: int, second: int) -> None:
        """Make one group of those of two points."""
        top = self._tops[[self._groups[first], self._groups[second]]].max()
        self._groups.merge(first, second)
        self._tops[self._groups[first]] = top

    def join(self, links: np.ndarray, levels: np.ndarray, slack: float = 0.0) -> bool:
        """From the highest pass down. Returns whether any two groups were joined.

        A link is a pair of points, and its level the lowest log density between them. A valley may
        be deeper by `slack` over the number of points in the lower group.
        """
        before = self._groups.n_subsets
        for link in np.argsort(-levels):
            roots = [self._groups[point] for point in links[link]]
            lower = min(roots, key=self._tops.__getitem__)
            allowed = MIN_DEPTH + slack / self._groups.subset_size(lower)
            if self._tops[lower] - levels[link] < allowed:
                self.merge(*roots)
        return self._groups.n_subsets < before


def component_modes(
    block: Block, log_density: Callable[[np.ndarray], np.ndarray] | None = None
) -> np.ndarray:
    """An arbitrary number for each component's mode, in the mixture or in another density."""
    heights, means = log_density or (lambda values: log_sum(block.log_terms(values))), block.means
    # Two that are far apart by both their measures can only join through a third.
    radii = block.log_peaks[:, None] - block.log_terms(means)
    is_near = np.minimum(radii, radii.T) < LOG_NOTHING
    links = [pair for pair in itertools.combinations(range(len(means)), 2) if is_near[pair]]
    summits = Summits(heights(means))
    levels = [heights(means[a] + _FRACTIONS * (means[b] - means[a])).min() for a, b in links]
    summits.join(np.array(links), np.array(levels))
    return summits.roots
