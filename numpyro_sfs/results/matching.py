"""Give exchangeable components their labels by each mode's own centre (Stephens, 2000).

One sort key cannot serve where a vague component crosses the others in it. The order then cuts a
mode into parts, and gives a label to one component in some draws and to another in the rest.
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import linear_sum_assignment
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from numpyro_sfs.results.copies import MIN_DRAWS
from numpyro_sfs.separation.passes import MIN_DEPTH
from numpyro_sfs.separation.valleys import are_apart
from numpyro_sfs.structure.relabelling import Relabelling

# The draws that lie nearest to a tie of two keys vote on what lies across it: this share of a
# region, up to so many.
_VOTING_SHARE, _MAX_VOTERS = 0.1, 32
# Turns of matching the draws to a centre, and the centre to the draws.
_ROUNDS = 3
# Every draw is tried against each centre, so only so many of the heaviest modes have one.
_MAX_CENTRES = 16


def joined_across_ties(group: Relabelling, points: np.ndarray, regions: np.ndarray) -> np.ndarray:
    """New numbers for the regions of points in the order of their keys, which no tie parts."""
    size, gaps = regions.max() + 1, np.diff(group.keys(points), axis=1)
    centres = np.stack([points[regions == region].mean(axis=0) for region in range(size)])
    unit, links = (points - centres[regions]).std(axis=0) + 1e-30, np.zeros((size, size), bool)
    for region in np.flatnonzero(np.bincount(regions) >= MIN_DRAWS):
        rows = np.flatnonzero(regions == region)
        for pair in np.flatnonzero(~are_apart(gaps[rows])):
            count = min(int(_VOTING_SHARE * len(rows)), _MAX_VOTERS)
            voters, swap = rows[np.argsort(gaps[rows, pair])[:count]], group.identity()
            swap[[pair, pair + 1]] = pair + 1, pair
            across = group.unfold(points[voters], np.tile(swap, (count, 1)))
            votes = regions[cdist(across / unit, points / unit).argmin(axis=1)]
            links[region] |= np.bincount(votes, minlength=size) > count / 2
    return connected_components(links, directed=False)[1][regions]


class _Centre(NamedTuple):
    """Of shape (label, feature)."""

    means: np.ndarray
    precisions: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray) -> "_Centre":
        """By quantiles, which a few draws with the wrong labels do not move."""
        low, middle, high = np.quantile(values, [0.16, 0.5, 0.84], axis=0)
        return cls(middle, 4 / ((high - low) ** 2 + 1e-30))

    def match(self, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """For each draw, the component that takes each label, and the nats that it is off by."""
        offsets = (values - mean for mean in self.means)
        costs = (
            np.stack([x**2 @ own for x, own in zip(offsets, self.precisions, strict=True)], 1) / 2
        )
        orders = np.array([linear_sum_assignment(cost)[1] for cost in np.nan_to_num(costs)])
        best = np.take_along_axis(costs, orders[..., None], axis=2).sum(axis=(1, 2))
        # Components that nothing else tells apart keep the order of their keys.
        orders[np.trace(costs, axis1=1, axis2=2) < best + MIN_DEPTH] = np.arange(len(self.means))
        return orders, best - np.log(self.precisions).sum() / 2


class Matching:
    """The centres of some modes, each with its components in the order of their keys."""

    def __init__(
        self,
        group: Relabelling,
        angles: np.ndarray,
        points: np.ndarray,
        regions: np.ndarray,
        modes: np.ndarray,
    ) -> None:
        """From points in the order of their keys. Each of the `modes` joins some `regions`."""
        self._group, self._is_used = group, ~np.isin(group.features, angles).any(axis=0)
        values, self._centres = self._values(points), []
        for mode in np.flatnonzero(np.bincount(modes) >= MIN_DRAWS)[:_MAX_CENTRES]:
            inside = modes == mode
            centre = _Centre.of(values[inside & (regions == np.bincount(regions[inside]).argmax())])
            for _ in range(_ROUNDS):
                orders, _ = centre.match(values[inside])
                centre = _Centre.of(np.take_along_axis(values[inside], orders[..., None], axis=1))
            keys = np.take_along_axis(group.keys(points[inside]), orders, axis=1)
            self._centres.append(_Centre(*(x[np.argsort(np.median(keys, axis=0))] for x in centre)))

    def _values(self, points: np.ndarray) -> np.ndarray:
        return self._group.feature_values(points)[..., self._is_used]

    def matched(self, points: np.ndarray, copies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Such points and their codes, with the labels of the centre that suits each best."""
        if not self._centres:
            return points, copies
        values = self._values(points)
        orders, costs = map(np.array, zip(*(x.match(values) for x in self._centres), strict=True))
        order = orders[costs.argmin(axis=0), np.arange(len(points))]
        return self._group.unfold(points, order), np.take_along_axis(order.argsort(), copies, 1)
