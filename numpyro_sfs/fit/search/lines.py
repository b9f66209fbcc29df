"""The density along straight lines through a point, and which lines can hold more than one mode.

A line is a coordinate's axis, or one of the stiffest directions of a mode. Its points follow the
prior, so what a grid can find does not depend on how many other coordinates there are.
"""

from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy.special import expit, logit

from numpyro_sfs.fit.numerics.weights import normalized
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.starts import Starts
from numpyro_sfs.proposals.reference import Gaussian

# The prior along a line is interpolated between its quantiles at these log odds.
_KNOTS = np.linspace(-4, 4, 33)
# Half of the slopes on a periodogram point the wrong way, so a first look needs few points.
_FIRST_POINTS = 6
# A grid also has points at growing distances from its origin, for modes that are close beside a
# vague prior: from this many sds on, and one on each side for so many of the others.
_NEAREST, _POINTS_PER_NEAR_ONE = 3.0, 16
# A cubic is monotone if its end slopes are within this many times its secant (Fritsch and Carlson,
# 1980). Heavy tails keep them above this share of it, and a peak on a plateau does not.
_STEEPEST, _FLATTEST = 3.0, 0.5
# A dip or a step of fewer nats is no feature. Far below the top it must be larger in proportion,
# from this depth on, since floats are coarser there.
_FEATURE, _DEEP = 0.5, 1000.0
# Steps count if they lie within this many nats of the top, are this many times what the bending of
# the gradient could explain, and add up to this many nats.
_STEP_DEPTH, _STEP_EXCESS, _MIN_STEPS = 6.0, 10.0, 2.0
# A constraint on a sum or a contrast makes one stiff direction, and models seldom have many.
_NUM_STIFF, _POWER_ITERATIONS = 4, 6
# Coordinates that are held in memory at once.
_CHUNK = 2**19


class Line(NamedTuple):
    """A point's place on it is `point @ dual`, and it moves along `direction`."""

    direction: np.ndarray
    dual: np.ndarray
    knots: np.ndarray
    sd: float  # of the mode, with all else held

    @property
    def is_axis(self) -> bool:
        """Whether it moves one coordinate alone."""
        return np.count_nonzero(self.direction) == 1

    def moved(self, point: np.ndarray, places: np.ndarray) -> np.ndarray:
        """The point, at each of these places."""
        return point + np.outer(places - point @ self.dual, self.direction)

    def quantiles(self, shares: np.ndarray) -> np.ndarray:
        """Those of the prior, with logistic tails."""
        odds = logit(shares)
        beyond = odds - odds.clip(_KNOTS[0], _KNOTS[-1])
        return np.interp(odds, _KNOTS, self.knots) + beyond * np.ptp(self.knots) / np.ptp(_KNOTS)

    def grid(self, rng: np.random.Generator, point: np.ndarray, size: int) -> np.ndarray:
        """Ascending places: one in each of `size` equal parts of the prior, and some nearby."""
        count, nearest = 2 + size // _POINTS_PER_NEAR_ONE, _NEAREST * self.sd
        growth = max(np.ptp(self.knots) / 2 / nearest, 1) ** (_strata(rng, count))
        near = point @ self.dual + nearest * np.r_[-growth, 0, growth]
        return np.sort(np.r_[self.quantiles(_strata(rng, size)), near])


def _strata(rng: np.random.Generator, size: int) -> np.ndarray:
    """Uneven, or a grid could keep step with a periodic density."""
    return (np.arange(size) + rng.uniform(0.1, 0.9, size)) / size


def summits(heights: np.ndarray) -> np.ndarray:
    """The indices of the local maxima that a dip sets apart, the highest first."""
    # It takes a fifth of a second to import, and most models never come here.
    from scipy.signal import find_peaks

    finite = np.isfinite(heights)
    depths = np.where(finite, heights[finite].max(initial=-np.inf) - heights, np.finfo(float).max)
    levels = -_DEEP * np.log1p(depths / _DEEP)
    found = find_peaks(np.pad(levels, 1, constant_values=-np.inf), prominence=_FEATURE)[0] - 1
    return found[np.argsort(-levels[found])][: finite.sum()]


class Profile(NamedTuple):
    """The log density along a line."""

    places: np.ndarray
    values: np.ndarray
    slopes: np.ndarray
    hopes: np.ndarray  # what one Newton step of all else promises

    @property
    def width(self) -> float:
        """The sd of a Gaussian that is as concentrated."""
        lengths = np.gradient(self.places)
        masses = normalized(self.values + np.log(lengths))
        return float(1 / np.nansum(masses**2 / lengths) / (2 * np.pi**0.5))

    @property
    def has_steps(self) -> bool:
        """Whether its mass lies among jumps that no gradient shows, as at a change point."""
        lengths, rises = np.diff(self.places), np.diff(self.values)
        unexplained = np.abs(rises - lengths * (self.slopes[1:] + self.slopes[:-1]) / 2)
        bending = lengths * (np.abs(self.slopes[1:]) + np.abs(self.slopes[:-1]))
        is_high = np.maximum(self.values[1:], self.values[:-1]) > self.values.max() - _STEP_DEPTH
        is_step = (unexplained > _FEATURE + _STEP_EXCESS * bending) & np.isfinite(rises)
        return bool(unexplained[is_step & is_high].sum() > _MIN_STEPS)


def profile(
    problem: Problem, mode: Gaussian, line: Line, point: np.ndarray, places: np.ndarray
) -> Profile:
    """Through a point. The mode's covariance says how all else would follow."""
    along, parts = mode.scale.whiten_score(line.dual), []
    for some in np.array_split(places, len(places) * len(point) // _CHUNK + 1):
        _, values, scores = problem.at(line.moved(point, some))
        pull = mode.scale.whiten_score(scores)
        gains = ((pull**2).sum(axis=1) - (pull @ along) ** 2 / (along @ along)) / 2
        parts.append((values, scores @ line.direction, values + gains))
    return Profile(places, *map(np.concatenate, zip(*parts, strict=True)))


def _are_uneven(places: np.ndarray, values: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """For each row, whether it dips, or some stretch is neither concave nor plainly monotone."""
    lengths, rises = np.diff(places), np.diff(values)
    first, last = slopes[:, :-1] * lengths, slopes[:, 1:] * lengths
    features = _FEATURE * (1 + (values.max(axis=1, keepdims=True) - values) / _DEEP)
    left, right = (np.maximum.accumulate(values[:, ::way], axis=1)[:, ::way] for way in (1, -1))
    dips = np.minimum(left, right) - values > np.where(np.isfinite(values), features, 0)
    is_convex = np.maximum(rises - first, last - rises) > features[:, 1:] + features[:, :-1]
    low, high = np.sort([first / rises, last / rises], axis=0)
    is_odd = is_convex & ((low < 0) | (high > _STEEPEST) | (high < _FLATTEST))
    return dips.any(axis=1) | is_odd.any(axis=1)


def _uneven(
    problem: Problem, rng: np.random.Generator, mode: Gaussian, lines: list[Line]
) -> list[Line]:
    if not lines:
        return []
    places = np.array([line.grid(rng, mode.mean, _FIRST_POINTS) for line in lines])
    pairs = zip(lines, places, strict=True)
    _, values, scores = problem.at(np.vstack([line.moved(mode.mean, x) for line, x in pairs]))
    directions = np.array([line.direction for line in lines])
    slopes = (scores.reshape(*places.shape, -1) @ directions[..., None])[..., 0]
    return list(compress(lines, _are_uneven(places, values.reshape(places.shape), slopes)))


def _stiffest(rng: np.random.Generator, scores: np.ndarray) -> np.ndarray:
    """The main directions of some gradients, as orthonormal rows."""
    if scores.shape[1] < 2:
        return np.zeros((0, 0))
    basis = rng.standard_normal((scores.shape[1], min(_NUM_STIFF, scores.shape[1] - 1)))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(scores.T @ (scores @ basis))[0]
    return basis.T


def uneven_lines(
    problem: Problem,
    rng: np.random.Generator,
    starts: Starts,
    mode: Gaussian,
    draws: Points,
    only_axes: np.ndarray | None = None,
) -> list[Line]:
    """Those through a mode's centre on which a few points hint at more than one peak."""
    d, sds = problem.dimension, mode.scale.sds()
    scores = np.nan_to_num(draws.scores, posinf=0, neginf=0)
    held_sds = np.fmin((scores**2).mean(axis=0) ** -0.5, sds)
    knots = starts.quantiles(expit(_KNOTS)).T
    found, wanted = list[Line](), np.arange(d) if only_axes is None else np.sort(only_axes)
    for axes in np.array_split(wanted, 2 * _FIRST_POINTS * len(wanted) * d // _CHUNK + 1):
        rows = 1.0 * np.equal.outer(axes, np.arange(d))
        found += _uneven(
            problem, rng, mode, list(map(Line, rows, rows, knots[axes], held_sds[axes]))
        )
    # A direction with a part along those axes would only show their peaks again.
    is_even = ~np.any([np.zeros(d), *(line.dual for line in found)], axis=0)
    stiff = []
    for unit in _stiffest(rng, (scores * sds)[:, is_even]):
        direction, dual = np.zeros((2, d))
        direction[is_even], dual[is_even] = unit * sds[is_even], unit / sds[is_even]
        sd = min(((scores @ direction) ** 2).mean() ** -0.5, 1)
        stiff.append(Line(direction, dual, np.quantile(starts.prior @ dual, expit(_KNOTS)), sd))
    return found + _uneven(problem, rng, mode, stiff)
