"""Fit one component of the tables to points."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.integers.residuals import metric_of, scale_of
from numpyro_sfs.proposals.tables import MAX_BINS, Tables
from numpyro_sfs.separation.valleys import main_axes
from numpyro_sfs.structure.shapes import SiteShape

# In a large range the outer two bins hold all that is left of it, the next two are tails, and the
# others share the points.
_OUTER_BINS = 4
# The outermost bins are in effect never drawn: the model need not make sense out there.
_NO_COUNT = 1e-20
# A chain would stick at a value that its table all but lacks. So in a small range, this share over
# the number of coordinates is spread evenly, and a draw has about half as many unlikely values.
_EVEN_SHARE, _FEW_COORDINATES = 0.6, 20
# A driver must explain this share of a real coordinate or of its size. Bins for a weaker one would
# add more noise than they take out. A twin with at most this many values needs no such proof.
_MIN_EXPLAINED, _FEW_VALUES = 0.1, 4
# What is known beforehand of a bin's line and spread counts as this many points.
_PRIOR_POINTS = 3
# No bin is narrower than this share of its coordinate's spread.
_NARROWEST = 1e-3
# A coordinate that never changed is still chosen for a step, as if it had this sd.
_LEAST_FOCUS = 0.02
_NUM_PARTNERS = 3
# A first step size, in the units of a metric that may be right.
FIRST_STEP = 0.5


class Grid(NamedTuple):
    """What the model's sites say of the tables."""

    is_whole: np.ndarray  # for each coordinate
    low: np.ndarray  # for each whole coordinate, its lowest value and one past its highest
    end: np.ndarray
    twins: np.ndarray  # for each real one, the like element of a discrete site of its shape, or -1
    real_sites: np.ndarray  # and the number of its own site
    colours: list[np.ndarray]  # the black and the white squares of each discrete site

    @classmethod
    def of(cls, sites: Sequence[SiteShape], is_whole: np.ndarray, ranges: np.ndarray) -> "Grid":
        """`ranges` has the lowest and the highest value of every coordinate."""
        places, twins = np.cumsum(is_whole) - 1, np.full(len(is_whole), -1)
        discrete = [x.indices for x in sites if x.indices.size and is_whole[x.indices].all()]
        numbers, colours = np.zeros(len(is_whole), int), []
        for number, site in enumerate(sites):
            alike = [x for x in discrete if x.shape == site.indices.shape and x.size > 1]
            numbers[site.indices], twins[site.indices] = number, places[alike[0]] if alike else -1
        for indices in (x for x in discrete if x.size > 2):
            is_black = np.indices(indices.shape).sum(axis=0) % 2 == 0
            colours.append(np.stack([places[indices].ravel(), is_black.ravel()]))
        low, high = ranges[:, is_whole].astype(float)
        return cls(is_whole, low, high + 1, twins[~is_whole], numbers[~is_whole], colours)

    @property
    def num_bins(self) -> int:
        """Of every whole coordinate. Some may be empty."""
        return int(np.clip((self.end - self.low).max(), 2, MAX_BINS))


def _edges(grid: Grid, whole: np.ndarray) -> np.ndarray:
    low, end, count = grid.low[:, None], grid.end[:, None], grid.num_bins
    edges = low + np.arange(count + 1)
    if (is_large := end - low > count).any():
        steps = np.arange(count - _OUTER_BINS + 1)
        marks = np.quantile(whole, steps / steps[-1], axis=0, method="nearest").T + (
            steps == steps[-1]
        )
        span = marks[:, -1:] - marks[:, :1]
        single = marks[:, :1] - (steps[-1] - span) // 2 + steps
        inner = np.where(span <= steps[-1], single, np.maximum.accumulate(marks - steps, 1) + steps)
        tails = inner[:, :1] - span, inner[:, -1:] + span
        edges = np.where(is_large, np.hstack([low, tails[0], inner, tails[1], end]), edges)
    return np.clip(edges, low, end)


def _sums(bins: np.ndarray, count: int, values: np.ndarray | None = None) -> np.ndarray:
    """Over the points in each bin of each column."""
    size, flat = bins.shape[1] * count, (bins + count * np.arange(bins.shape[1])).ravel()
    return np.bincount(flat, None if values is None else values.ravel(), size).reshape(-1, count)


def _standardised(points: np.ndarray) -> np.ndarray:
    return (points - points.mean(axis=0)) / (points.std(axis=0) + 1e-30)


def _ridge(rng: np.random.Generator, positions: np.ndarray) -> np.ndarray:
    """The regression of every coordinate on the first principal component."""
    standard = _standardised(positions)
    component = standard @ main_axes(rng, standard, 1)
    return (positions - positions.mean(axis=0)).T @ _standardised(component)[:, 0] / len(positions)


def _drivers(grid: Grid, whole: np.ndarray, real: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each standardised real coordinate, its driver, and whether it has one."""
    forms, rows = (real, _standardised(np.abs(real))), np.arange(real.shape[1])
    explained = sum((x.T @ _standardised(whole) / len(whole)) ** 2 for x in forms)
    assert isinstance(explained, np.ndarray)
    # An indicator that is seldom on explains little of its effect, but cannot move without it.
    is_sure = (grid.twins >= 0) & ((grid.end - grid.low)[grid.twins] <= _FEW_VALUES)
    explained[rows, grid.twins] += is_sure * 2 * _MIN_EXPLAINED
    drivers = explained.argmax(axis=1)
    return drivers, explained[rows, drivers] > _MIN_EXPLAINED


def _lines(
    grid: Grid, drivers: np.ndarray, values: np.ndarray, bins: np.ndarray, real: np.ndarray
) -> np.ndarray:
    """For standardised real coordinates, given the values and the bins of their drivers."""
    count, rows = grid.num_bins, np.arange(real.shape[1])
    sizes = _sums(bins, count)

    def means_of(x: np.ndarray) -> np.ndarray:
        return _sums(bins, count, x) / np.maximum(sizes, 1)

    centres, means = means_of(values), means_of(real)
    across, up = values - centres[rows, bins], real - means[rows, bins]
    spans, products = means_of(across**2), means_of(across * up)
    slopes = products / (spans + 1e-30) * sizes / (sizes + _PRIOR_POINTS)
    left = (up - slopes[rows, bins] * across) ** 2
    log_variances = np.log(means_of(left) * sizes / np.maximum(sizes - 1, 1) + _NARROWEST**2)

    # A bin with few points is taken to be like the nearest with more, or like its site's others.
    is_known = sizes >= _PRIOR_POINTS
    distances = np.abs(np.subtract.outer(np.arange(count), np.arange(count)))
    nearest = (distances + count * ~is_known[:, None]).argmin(axis=2)
    usual = np.stack([means, log_variances])[:, rows[:, None], nearest]
    usual[1] = np.where(is_known, np.log(left.mean(axis=0) + _NARROWEST**2)[:, None], usual[1])
    is_twin = (drivers == grid.twins) & ((grid.end - grid.low)[drivers] <= _FEW_VALUES)
    for site in np.unique(grid.real_sites[is_twin]):
        own = is_twin & (grid.real_sites == site)
        for column in np.flatnonzero(is_known[own].any(axis=0)):
            known = np.stack([means, log_variances])[:, own & is_known[:, column], column]
            usual[:, own, column] = np.median(known, axis=1)[:, None]
    trust = np.maximum(sizes - 1, 0) / (np.maximum(sizes - 1, 0) + _PRIOR_POINTS)
    means = np.where(is_known, means, (means * sizes + usual[0]) / (sizes + 1))
    sds = np.exp((trust * log_variances + (1 - trust) * usual[1]) / 2)
    return np.stack([centres, means, slopes, sds], axis=-1)


def tabulate(
    grid: Grid,
    rng: np.random.Generator,
    positions: np.ndarray,
    scores: np.ndarray,
    walkers: np.ndarray | None,
) -> Tables:
    """`walkers` says whose each point is. Without them there is no metric to learn."""
    whole, real, count = positions[:, grid.is_whole], positions[:, ~grid.is_whole], grid.num_bins
    edges, is_small = _edges(grid, whole), grid.end - grid.low <= count
    bins = sum(whole >= edge for edge in edges.T[1:-1])
    assert isinstance(bins, np.ndarray)
    is_outermost = ~is_small[:, None] & np.isin(np.arange(count), (0, count - 1))
    widths = np.diff(edges)
    spread = np.where(is_small, len(whole) * _EVEN_SHARE / max(len(edges), _FEW_COORDINATES), 0)
    added = np.where(is_outermost, _NO_COUNT, (1 + spread[:, None]) / count)
    counts = (_sums(bins, count) + added) * (widths > 0)
    cumulative = np.pad(np.cumsum(counts, axis=1), ((0, 0), (1, 0)))
    total = cumulative[:, -1:]
    log_chances = np.log(np.maximum(counts, _NO_COUNT) / total / np.maximum(widths, 1))

    centre = real.mean(axis=0)
    unit = real.std(axis=0) + np.finfo(np.float32).eps * np.abs(centre) + 1e-20
    real = (real - centre) / unit
    drivers, is_driven = _drivers(grid, whole, real)
    values, own = whole[:, drivers], bins[:, drivers]
    lines = _lines(grid, drivers, values, own, real)
    lines[~is_driven] = 0, 0, 0, 1
    at, mean, slope, sd = np.moveaxis(lines[np.arange(len(drivers)), own], -1, 0)
    residuals = (real - mean - slope * (values - at)) / sd
    pulls = scores[:, ~grid.is_whole] * sd * unit
    lines[..., 1:] *= unit[:, None, None]
    lines[..., 1] += centre[:, None]

    sds, n = whole.std(axis=0), whole.shape[1]
    focus = np.cumsum(np.minimum(sds, 0.5) + _LEAST_FOCUS)
    standard = _standardised(whole).astype(np.float32)
    closest = np.argsort(-np.abs(standard.T @ standard), axis=1)
    ridge = _ridge(rng, positions)
    return Tables(
        log_weight=np.zeros(()),
        edges=edges.T,
        cumulative=(cumulative / total).T,
        log_chances=log_chances.T,
        drivers=drivers,
        lines=lines.T,
        scale=scale_of(rng, residuals, pulls),
        metric=metric_of(rng, residuals, pulls, walkers),
        step_size=np.array(FIRST_STEP),
        strides=np.where(is_small, grid.end - grid.low, 2 + 2 * sds),
        focus=focus / focus[-1],
        partners=closest[:, np.arange(1, _NUM_PARTNERS + 1) % n],
        whole_ridge=ridge[grid.is_whole],
        real_ridge=ridge[~grid.is_whole],
    )
