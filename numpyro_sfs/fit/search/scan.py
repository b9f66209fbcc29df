"""A scout for modes that differ in a few coordinates of a larger model, such as a period.

It holds all else at a known mode, moves along each uneven line over a fine grid, and ascends from
the best places. It then does so again from the best of what it has found.
"""

import functools
import itertools
from typing import NamedTuple

import numpy as np
from scipy.spatial.distance import cdist

from numpyro_sfs.fit.numerics.weights import normalized
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.lbfgs import ascend
from numpyro_sfs.fit.search.lines import Line, Profile, profile, summits, uneven_lines
from numpyro_sfs.fit.search.reports import Optima, Scanned
from numpyro_sfs.fit.search.scout import Mission
from numpyro_sfs.fit.stages import Restart
from numpyro_sfs.proposals.reference import Gaussian

# A line is dropped if it shows one peak and no steps at this many points.
_SECOND_POINTS = 64
# A grid has this many points for each of its peaks, which on a log scale crowd at one end.
_POINTS_PER_PEAK = 16
# However few the peaks, the lines share this part of a scout's points, up to this many each.
_SPARE_SHARE, _SPARE_POINTS = 1 / 8, 2048
# Ascents from the best places of a line, by their values and again by their hopes.
_ASCENTS_PER_LINE = 12
# Ascents with all the lines' places drawn anew, for modes that no one line leads to.
_JOINT_ASCENTS = 64
# A scan of fewer points than this, as a slow model gets, has fewer ascents too, down to this share.
_FULL_SIZE, _FEWEST_SHARE = 16_000, 1 / 4
# Combinations of the lines' finds that are drawn: more than a mixture has room for. Their odds are
# taken to this power, since a height is only a rough guide to a mass.
_COMBINATIONS, _FLATTENING = 256, 0.6
# It scans from this many points at most, and for this many times its size in all.
_MAX_ORIGINS, _SPENDING = 6, 4
# Ascents begin with steps of a tenth of the mode's sds, and end within a tenth of one.
_UNIT, _TOLERANCE = 10.0, 5e-3
# One that takes longer has left for a place of no note.
_MAX_ITERATIONS = 40
# Ends are the same if they are within this many sds on every line.
_SAME = 3.0
# An end this many nats below the best is still scanned from: its steps may be out of place.
_PROMISING = 12.0
# Steps are also looked for through so many places, each as far as can be from those before it.
_OTHER_ORIGINS = 2
# That look spares the axes of a site with more entries than this, which are a plate's effects.
_MAX_STEPPED_SITE = 64
# The lightest ends are left out, up to this share in all. Since a mass is only a rough guess, the
# first few are kept down to a far smaller one.
_LEFT_OUT_SHARE, _ALWAYS_KEPT, _NO_SHARE = 1e-3, 4, 1e-7


class _Grid(NamedTuple):
    line: Line
    size: int
    has_steps: bool


def _points_for(shape: Profile) -> int:
    return _POINTS_PER_PEAK * len(summits(shape.values))


def _look(
    problem: Problem, rng: np.random.Generator, mode: Gaussian, line: Line, size: int
) -> Profile:
    return profile(problem, mode, line, mode.mean, line.grid(rng, mode.mean, size))


def _resolved(mission: Mission, mode: Gaussian, lines: list[Line]) -> list[_Grid]:
    """The lines that have several peaks or steps, each with a grid that shows them."""
    problem, rng, _, budget, _, _ = mission
    look = functools.partial(_look, problem, rng, mode)
    tried = [lines[i] for i in rng.permutation(len(lines))[: budget // _SECOND_POINTS]]
    seen = [(line, look(line, _SECOND_POINTS)) for line in tried]
    seen = [(line, x) for line, x in seen if len(summits(x.values)) > 1 or x.has_steps]
    most, grids = budget // max(len(seen), 1), []
    for line, shape in seen:
        size, fewest = _SECOND_POINTS, min(int(_SPARE_SHARE * most), _SPARE_POINTS)
        while size < most and size < (wanted := max(_points_for(shape), fewest)):
            size = min(max(wanted, 2 * size), most)
            shape = look(line, size)
        line = line._replace(sd=float(np.fmin(line.sd, shape.width)))
        grids.append(_Grid(line, size, line.is_axis and shape.has_steps))
    return grids


def _blurred(problem: Problem, offset: np.ndarray) -> Problem:
    """The mean log density at two points a typical draw apart, which has no funnel's neck."""

    def evaluate(centres: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        _, values, scores = problem.at(np.vstack([centres + offset, centres - offset]))
        return values.reshape(2, -1).mean(axis=0), scores.reshape(2, *centres.shape).mean(axis=0)

    return problem.derived(evaluate)


class _Scan:
    """The distinct ends of one scout's ascents, the highest first."""

    def __init__(self, mission: Mission, mode: Gaussian, grids: list[_Grid]) -> None:
        self._problem, self._rng, self._mode, self._grids = *mission[:2], mode, grids
        d, self._effort = len(mode.mean), np.clip(mission.size / _FULL_SIZE, _FEWEST_SHARE, 1)
        self._directions = np.array([grid.line.direction for grid in grids])
        self._duals = np.array([grid.line.dual for grid in grids])
        self._units = _SAME * np.array([grid.line.sd for grid in grids])
        offset = mode.scale.color(self._rng.standard_normal(d))
        offset -= np.linalg.lstsq(self._duals, self._duals @ offset)[0]
        self._smooth = _blurred(self._problem, offset)
        self.ends, self.heights, self.sds = np.empty((0, d)), np.empty(0), mode.scale.sds()
        for line in (x.line for x in grids if x.line.is_axis):
            self.sds = np.where(line.dual != 0, line.sd, self.sds)
        self.rounds, self._origins, self._top = list[np.ndarray](), list[np.ndarray](), -np.inf

    def are_among(self, points: np.ndarray, others: np.ndarray) -> np.ndarray:
        """For each point and each other one, whether they are the same on every line."""
        places, known = (x @ self._duals.T / self._units for x in (points, others))
        return cdist(places, known, "chebyshev") < 1

    def _distinct(self, points: np.ndarray, heights: np.ndarray) -> np.ndarray:
        order = np.argsort(-heights)[: np.isfinite(heights).sum()]
        order = order[: 4 * _COMBINATIONS]
        return order[~np.tril(self.are_among(points[order], points[order]), -1).any(axis=1)]

    def climb(self, starts: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Ascend, and keep the ends. Also returns them, with their heights."""
        count = itertools.count()

        def is_over(points: Points) -> np.ndarray:
            is_late = next(count) == _MAX_ITERATIONS or self._problem.budget.is_spent
            return np.full(points.size, is_late)

        found = ascend(self._smooth, starts, _UNIT * self.sds, is_over, _TOLERANCE)
        ends, heights = np.r_[self.ends, found.positions], np.r_[self.heights, found.values]
        rows = self._distinct(ends, heights)
        self.ends, self.heights = ends[rows], heights[rows]
        return found.positions, found.values

    def anywhere(self) -> np.ndarray:
        """Copies of the mode, with its place on each line drawn from the prior."""
        count = int(self._effort * _JOINT_ASCENTS)
        places = np.array([x.line.quantiles(self._rng.random(count)) for x in self._grids]).T
        return self._mode.mean + (places - self._duals @ self._mode.mean) @ self._directions

    def from_(self, origin: np.ndarray) -> None:
        """Scan every line through a point, and try the finds of several lines together."""
        starts, owners, top = [origin[None]], [-1], self._top
        count = int(self._effort * _ASCENTS_PER_LINE)
        for i, (line, size, has_steps) in enumerate(self._grids):
            places = line.grid(self._rng, origin, size)
            shape = profile(self._problem, self._mode, line, origin, places)
            best = np.union1d(*(summits(x)[:count] for x in (shape.values, shape.hopes)))
            starts, owners = [*starts, line.moved(origin, places[best])], owners + [i] * len(best)
            if has_steps and shape.values.max() > self._top:
                self.sds = np.where(line.dual != 0, shape.width, self.sds)
            top = max(top, shape.values.max())
        self._origins.append(origin)
        ends, heights = self.climb(np.vstack(starts))
        self.rounds, self._top = [*self.rounds, ends], top
        self._combine(ends, heights, np.array(owners))

    def _combine(self, ends: np.ndarray, heights: np.ndarray, owners: np.ndarray) -> None:
        rows = self._distinct(ends, np.where(owners < 0, np.finfo(float).max, heights))
        choices = []
        for i in np.unique(owners[rows[1:]]):
            own = np.r_[0, rows[owners[rows] == i]]
            noise = self._rng.gumbel(size=(_COMBINATIONS, len(own)))
            choices.append(own[(_FLATTENING * heights[own] + noise).argmax(axis=1)])
        if len(choices) > 1:
            chosen = np.unique(np.transpose(choices), axis=0)
            chosen = chosen[np.count_nonzero(chosen, axis=1) > 1]
            starts = ends[0] + sum(ends[column] - ends[0] for column in chosen.T)
            if len(starts := starts[~self.are_among(starts, self.ends).any(axis=1)]):
                self.climb(starts)

    def next_origin(self) -> np.ndarray | None:
        """The highest end that has not been scanned from, if that is worth doing."""
        is_open = self.heights > self.heights.max(initial=-np.inf) - _PROMISING
        if self._origins:
            is_open &= ~self.are_among(self.ends, np.array(self._origins)).any(axis=1)
        goes_on = is_open.any() and len(self._origins) < _MAX_ORIGINS
        return self.ends[is_open.argmax()] if goes_on else None

    def notable(self) -> tuple[np.ndarray, np.ndarray]:
        """The ends that may hold mass, and their shares by their heights and widths."""
        ends, log_masses = self.ends, self.heights.copy()
        for line in (grid.line for grid in self._grids if not grid.has_steps):
            slopes = self._smooth.at(ends + line.sd * line.direction).scores @ line.direction
            log_masses -= np.log(np.fmax(-slopes / line.sd, np.ptp(line.knots) ** -2)) / 2
        order = np.argsort(-log_masses)
        shares = normalized(log_masses[order])
        is_sure = (np.arange(len(order)) < _ALWAYS_KEPT) & (shares > _NO_SHARE)
        is_kept = is_sure | (np.cumsum(shares[::-1])[::-1] > _LEFT_OUT_SHARE)
        return ends[order[is_kept]], shares[is_kept]


def _steps_elsewhere(mission: Mission, mode: Gaussian, draws: Points) -> list[_Grid]:
    """A step is as high as the change that it switches on, which at the centre may be none."""
    # With a stream of its own, a look that finds nothing changes nothing.
    problem, rng, starts, budget, table, _ = mission = mission._replace(rng=mission.rng.spawn(1)[0])
    others = problem.at(np.vstack([mode.mean, *(x.gaussian.mean for x in table.peaks.heavy())]))
    places = Points.joined([table.settled_chains() or others, draws])
    origins = places.positions[places.values >= np.median(draws.values) - _PROMISING]
    whitened, grids = mode.whiten(origins), []
    distances = (whitened**2).sum(axis=1)
    small = [x.indices.ravel() for x in problem.sites if x.indices.size <= _MAX_STEPPED_SITE]
    axes = np.concatenate(small) if small else None
    for _ in range(_OTHER_ORIGINS):
        there = mode._replace(mean=origins[furthest := distances.argmax()])
        distances = np.minimum(distances, ((whitened - whitened[furthest]) ** 2).sum(axis=1))
        lines = uneven_lines(problem, rng, starts, there, draws, axes)[: budget // _SECOND_POINTS]
        stepped = [x for x in lines if _look(problem, rng, there, x, _SECOND_POINTS).has_steps]
        grids += _resolved(mission, there, stepped)
    return grids


def _restart_if_stepped(problem: Problem, grids: list[_Grid]) -> None:
    """Until steps are known, they stop every ascent and every trajectory that meets them."""
    is_stepped = np.any([grid.has_steps * grid.line.dual for grid in grids], axis=0)
    # Where most coordinates seem to have steps, the density is only rough.
    if 0 < 2 * is_stepped.sum() <= problem.dimension:
        problem.is_stepped = is_stepped
        raise Restart


def _scan(mission: Mission, keeps_the_mode: bool) -> Optima | None:
    problem, rng, starts, size, table, _ = mission
    problem.show_progress("scanning", 0.0)
    if (leader := table.leader(problem, rng)) is None:
        return None
    mode, limit = leader[0], problem.evaluations + _SPENDING * size
    grids = _resolved(mission, mode, uneven_lines(problem, rng, starts, *leader))
    if problem.is_stepped is None:
        _restart_if_stepped(problem, grids + _steps_elsewhere(mission, *leader))
    if not grids:
        return None
    scan = _Scan(mission, mode, grids)
    if keeps_the_mode:
        scan.from_(mode.mean)
    scan.climb(scan.anywhere())
    while (origin := scan.next_origin()) is not None:
        scan.from_(origin)
        if problem.evaluations > limit or problem.budget.is_overdrawn:
            break
    if not len(scan.ends):
        return None
    # Each end counts twice, so that two scouts vouch for it.
    centres, shares = (np.repeat(x, 2, axis=0) for x in scan.notable())
    if keeps_the_mode and scan.are_among(centres, mode.mean[None]).all():
        return None
    ends, values, _ = problem.at(centres)
    duals = np.array([grid.line.dual for grid in grids])
    scanned = Scanned(min(grid.size for grid in grids), duals, shares, scan.rounds)
    sds, everywhere = np.tile(scan.sds, (len(ends), 1)), np.ones(len(ends), bool)
    return Optima(ends, values, sds, everywhere, np.full(len(ends), -1), scanned=scanned)


def from_the_heaviest_mode(mission: Mission) -> Optima | None:
    """A scan of `size` points a round. `None` if it finds no second mode."""
    return _scan(mission, keeps_the_mode=True)


def from_elsewhere(mission: Mission) -> Optima | None:
    """The same, but told nothing of where the mode lies on those lines. So it can vouch for it."""
    return _scan(mission, keeps_the_mode=False)
