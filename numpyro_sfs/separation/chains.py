"""Group Markov chains by where they settled, and join regions that a chain crosses freely."""

from collections.abc import Callable

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.spatial.distance import cdist

from numpyro_sfs.separation.passes import MIN_DEPTH
from numpyro_sfs.separation.valleys import spread_out, with_main_axes

# Chains are in one mode if no coordinate's means differ by this many sds of their difference, and
# the typical coordinate's by less than one.
_APART = 2.5
# Whole numbers are spread this far, so that walkers which keep to neighbouring values are apart.
_SHARE_OF_A_CELL = 0.5
# Chains cross freely if they do so at this share of the rate of independent draws, and at least
# this often each way.
_FREE_CROSSING, _MIN_CROSSINGS = 0.2, 3
# Lines are drawn from a group's centre to this many nearest others, and probed at so many points.
_NEIGHBOURS, _PROBES = 3, 17
# Within one mode, a line keeps this share of the curvature of its flatter end all along.
_ARCH_SHARE = 0.5


def apartness(first: np.ndarray, second: np.ndarray, dimension: int) -> np.ndarray:
    """Above one for different modes. Each argument holds means and variances on its first axis.

    After the coordinates come the places on lines that are known to have several peaks. There a
    narrow mode is apart from a broad one that spans it.
    """
    squares = ((first[0] - second[0]) ** 2 / (first[1] + second[1] + 1e-300))[..., :dimension]
    gaps = (first[0] - second[0]) ** 2 + (first[1] ** 0.5 - second[1] ** 0.5) ** 2
    on_lines = (gaps / (2 * np.minimum(first[1], second[1]) + 1e-300))[..., dimension:]
    widest = np.concatenate([squares, on_lines], axis=-1).max(axis=-1)
    return np.maximum(widest / _APART**2, squares.mean(axis=-1))


def group_chains(paths: np.ndarray, dimension: int) -> list[list[int]]:
    """Closest first, from (stop, chain, column) places. Any that stood still is left out."""
    groups = [[int(c)] for c in np.flatnonzero((paths.std(axis=0) > 0).all(axis=1))]

    def moments_of(members: list[int]) -> np.ndarray:
        return np.stack([f(paths[:, members], axis=(0, 1)) for f in (np.mean, np.var)])

    if not groups:
        return []
    moments = np.stack([moments_of(group) for group in groups], axis=1)
    apart = np.stack([apartness(moments[:, [i]], moments, dimension) for i in range(len(groups))])
    np.fill_diagonal(apart, np.inf)
    while apart.min() < 1:
        stays, goes = np.unravel_index(apart.argmin(), apart.shape)
        groups[stays], groups[goes] = groups[stays] + groups[goes], []
        moments[:, stays] = moments_of(groups[stays])
        others = [bool(group) and i != stays for i, group in enumerate(groups)]
        distances = apartness(moments[:, [stays]], moments, dimension)
        apart[stays] = apart[:, stays] = np.where(others, distances, np.inf)
        apart[goes] = apart[:, goes] = np.inf
    return [group for group in groups if group]


def _sag(heights: np.ndarray) -> np.ndarray:
    """For each row of evenly spaced values, the most by which one lies below a chord.

    Part of the arch that both ends show is taken off first. It comes from the other coordinates.
    """
    arch = np.diff(heights, 2)[:, [0, -1]].max(axis=1, keepdims=True).clip(max=0)
    heights = heights - _ARCH_SHARE * arch * np.arange(heights.shape[1]) ** 2 / 2
    gaps = (
        (heights[:, : -2 * k] + heights[:, 2 * k :]) / 2 - heights[:, k:-k]
        for k in range(1, (heights.shape[1] + 1) // 2)
    )
    return np.max([gap.max(axis=1) for gap in gaps], axis=0)


def joined_by_lines(
    log_density: Callable[[np.ndarray], np.ndarray], centres: np.ndarray
) -> np.ndarray:
    """A number for each centre, shared by those between which the log density is concave.

    Slow chains settle apart within one mode. In many dimensions the line between two of them rises
    in the middle even across a valley, so it is not enough that it has no dip.
    """
    scaled = centres / (centres.std(axis=0) + 1e-300)
    nearest = np.argsort(cdist(scaled, scaled), axis=1)[:, 1 : _NEIGHBOURS + 1]
    pairs = np.c_[np.repeat(np.arange(len(centres)), nearest.shape[1]), nearest.ravel()]
    first, second = np.unique(np.sort(pairs), axis=0).T
    lines = np.linspace(centres[first], centres[second], _PROBES, axis=1)
    heights = log_density(np.concatenate(lines)).reshape(-1, _PROBES)
    is_open = np.zeros((len(centres),) * 2, bool)
    is_open[first, second] = np.isfinite(heights).all(axis=1) & (_sag(heights) < MIN_DEPTH)
    return connected_components(is_open, directed=False)[1]


def group_walkers(paths: np.ndarray, is_whole: np.ndarray) -> list[list[int]]:
    """The same for (walker, stop, d) positions that hold whole numbers, which may never change.

    Modes along no axis, such as those of a magnet, show along the main axes.
    """
    places = spread_out(np.concatenate(paths), _SHARE_OF_A_CELL * is_whole)
    places = with_main_axes(places, places[:0])[0].reshape(*paths.shape[:2], -1)
    return group_chains(places.swapaxes(0, 1), places.shape[2]) or [list(range(len(paths)))]


def joined_by_crossings(labels: np.ndarray, is_local: np.ndarray) -> np.ndarray:
    """New numbers for (chain, draw) labels, shared by those between which local moves go freely.

    Such a path can be one that no straight line could follow. `is_local` is said of each draw
    after the first.
    """
    before, after = labels[:, :-1][is_local], labels[:, 1:][is_local]
    shares, size = np.bincount(labels.ravel()) / labels.size, labels.max() + 1
    crossings = np.bincount(before * size + after, minlength=size**2).reshape(size, size)
    due = np.maximum(_FREE_CROSSING * len(before) * np.outer(shares, shares), _MIN_CROSSINGS)
    is_open = crossings + crossings.T >= 2 * due
    return connected_components(is_open, directed=False)[1][labels]
