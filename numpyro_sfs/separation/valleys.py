"""Group draws by the valleys in their histograms, where no density can be evaluated between them.

That is so among whole numbers, and for some of a model's sites without the others.
"""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.separation.passes import MIN_DEPTH

# The density is read off from the width of this many draws in a row, and of ever twice as many. So
# fewer draws than this are never a mode.
FEWEST_DRAWS = 12
# A valley must be `MIN_DEPTH` deep, and this many standard errors: very many places are tried.
_STANDARD_ERRORS = 7.0
# Seen from the side, a thin ring has a valley up to this deep. So many draws in it show the arcs.
_RING_DEPTH, _SLAB = 3.5, 200
# Within one region, both sides must be entered this often. A tail is entered seldom, for long.
_MIN_VISITS = 5
# Modes along no axis show along these many main axes of the draws.
_NUM_AXES = 3
# The tenth percentile of a gap over its median: 0.19 if two Gaussians coincide, and this if they
# are 3.7 sds apart, which is a valley of `MIN_DEPTH`.
_APART = 0.34
# They give an axis that stands out, and no other is of any use.
_POWER_ITERATIONS = 10
# Each cut looks at all the columns again.
_MAX_CUTS = 127


class Valley(NamedTuple):
    """The lowest place between two peaks of one column."""

    excess: float  # nats by which it is deeper than it has to be
    place: float
    depth: float


def deepest_valley(values: np.ndarray) -> Valley:
    """Its excess is positive if it is real. A draw that was repeated counts once."""
    ordered, best, size = np.unique(values), Valley(0.0, np.nan, 0.0), FEWEST_DRAWS
    while 3 * size <= len(ordered):
        heights = -np.log(ordered[size:] - ordered[:-size])
        before, after = np.maximum.accumulate(heights), np.maximum.accumulate(heights[::-1])[::-1]
        depths = np.minimum(before, after) - heights
        excess = depths.max() - max(MIN_DEPTH, _STANDARD_ERRORS * np.sqrt(2 / size))
        if excess > best.excess:
            window = ordered[depths.argmax() :][: size + 1]
            best = Valley(excess, window[np.diff(window).argmax() :][:2].mean(), depths.max())
        size *= 2
    return best


def are_apart(gaps: np.ndarray) -> np.ndarray:
    """Whether a valley lies between two sides, given each draw's distance from where they meet."""
    low, middle = np.quantile(np.abs(gaps), [0.1, 0.5], axis=0)
    return low > _APART * middle


def are_one_cloud(first: np.ndarray, second: np.ndarray) -> bool:
    """Whether two sets of draws touch, along the direction that parts them best."""
    fewer, more = sorted((first, second), key=len)
    both = np.vstack([more, fewer])
    both = (both - both.mean(axis=0)) / (both.std(axis=0) + 1e-30)
    places = both @ np.linalg.lstsq(both, 1.0 * (np.arange(len(both)) >= len(more)))[0]
    border = np.sort(places)[len(more) - 1 : len(more) + 1].mean()
    return not are_apart(np.maximum(places[len(more) :] - border, 0))


def lie_amid(few: np.ndarray, others: np.ndarray) -> bool:
    """Whether the centre of a few draws is within the ellipsoid that just holds some others."""
    offsets = np.vstack([others, few.mean(axis=0)]) - others.mean(axis=0)
    *radii, own = (np.linalg.qr(offsets)[0] ** 2).sum(axis=1)
    return len(others) >= FEWEST_DRAWS and own < max(radii)


def main_axes(rng: np.random.Generator, centred: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` orthonormal columns, along which the rows vary most."""
    axes = rng.standard_normal((centred.shape[1], min(centred.shape[1], count)))
    for _ in range(_POWER_ITERATIONS):
        axes = np.linalg.qr(centred.T @ (centred @ axes))[0]
    return axes


def with_main_axes(draws: np.ndarray, visitors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both, with more columns for their places on the draws' main axes."""
    if draws.shape[1] == 1:
        return draws, visitors
    centre, unit = draws.mean(axis=0), draws.std(axis=0) + 1e-30
    scaled = (draws - centre) / unit
    axes = main_axes(np.random.default_rng(0), scaled, _NUM_AXES)
    return np.c_[draws, scaled @ axes], np.c_[visitors, (visitors - centre) / unit @ axes]


def spread_out(draws: np.ndarray, cells: np.ndarray) -> np.ndarray:
    """Each anywhere in a cell of its column's width, so that whole neighbours have no valley."""
    return draws + cells * (np.random.default_rng(0).random(draws.shape) - 0.5)


def _is_a_fold(draws: np.ndarray, column: int, valley: Valley) -> bool:
    """Whether the valley is only a curve seen from the side, which crosses it in several places."""
    slab = draws[np.argsort(np.abs(draws[:, column] - valley.place))[:_SLAB]]
    others = np.delete(slab, column, axis=1).T
    return valley.depth < _RING_DEPTH and any(deepest_valley(x).excess > 0 for x in others)


def _best_cut(draws: np.ndarray, is_connected: bool) -> tuple[int, float] | None:
    valleys = [deepest_valley(column) for column in draws.T]
    for column in np.argsort([-valley.excess for valley in valleys]).tolist():
        if (valley := valleys[column]).excess <= 0:
            break
        visits = np.count_nonzero(np.diff(draws[:, column] > valley.place)) / 2
        if not ((is_connected and visits < _MIN_VISITS) or _is_a_fold(draws, column, valley)):
            return column, valley.place
    return None


def cut_at_valleys(
    draws: np.ndarray, visitors: np.ndarray | None = None, is_connected: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """An arbitrary number for the group of each row, and for that of each of the visitors.

    Draws that the joint density shows to be connected are cut only along their own coordinates.
    """
    visitors = draws[:0] if visitors is None else visitors
    labels, theirs, left = np.zeros(len(draws), int), np.zeros(len(visitors), int), [0]
    while left and labels.max() < _MAX_CUTS:
        label = left.pop(0)
        rows, guests = np.flatnonzero(labels == label), np.flatnonzero(theirs == label)
        own, other = draws[rows], visitors[guests]
        own, other = (own, other) if is_connected else with_main_axes(own, other)
        if (cut := _best_cut(own, is_connected)) is not None:
            new, (column, place) = labels.max() + 1, cut
            labels[rows[own[:, column] > place]] = new
            theirs[guests[other[:, column] > place]] = new
            left += [label, new]
    return labels, theirs
