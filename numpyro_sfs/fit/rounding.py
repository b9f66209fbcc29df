"""Keep the search, and the draws, out of mass that is only rounding.

A difference of `lgamma`s is noise once its arguments pass about 10⁵ in float32. A search takes the
luckiest rounding for the highest mode. So what the search values most must prove smooth. If it does
not, the search starts again, in one of two ways. Noise in a tail gets a bound where it begins. Any
other gets a ceiling: no value counts that is much above the highest one to have proved smooth. A
step or an adaptive solver is rough too, but only on an edge or only a little, and is left alone.
"""

import dataclasses
import math

import numpy as np

from numpyro_sfs.fit.problem import History, Points, Problem
from numpyro_sfs.fit.search.lbfgs import ascend
from numpyro_sfs.fit.search.starts import Base, Starts
from numpyro_sfs.fit.stages import Restart, optional

# A point's neighbours lie on a line, this many floats apart: far enough to be rounded anew.
NEIGHBOURS, _SPACING = 16, 32
# An edge or a spike among them spoils up to this many third differences.
_SPOILT = 4
# In nats of noise: a point that is not to be believed, and one that is, whose weight is a few per
# cent too high on average.
ROUGH, _SMOOTH = 1.0, 0.25
# Rounding grows without end, by a factor of e for each unit of a log scale. So within this many
# units beyond a point it reaches this many nats.
_BEYOND, _RUNAWAY = 6.0, 10.0
# The coordinates that are tried, from the furthest out; how far past the prior's centre, in its
# sds; and at how many places on the way.
_SUSPECTS, _PAST_THE_CENTRE, _PLACES = 16, 12.0, 96
# A long sum is rounded by up to this many units in its last place.
_HARMLESS_UNITS = 64
# A value is believed but for this many times its noise. The ceiling lies this many nats higher:
# ascents have been at the top, and whatever noise stays below the ceiling gains weight by it.
_LUCKIEST, _HEADROOM = 30.0, 1.0
# Ascents under the ceiling, which show where a bound must not lie.
_ASCENTS = 16
# The distances beyond a bound at which it must hide no mass: no value within this many nats of the
# best, with less than this much noise.
_DISTANCES, _NOTABLE_NATS, _FLAWLESS = np.geomspace(1e-3, 1e2, 32), 12.0, _SMOOTH / 10
# Each bounds one site, and a model seldom has more that can run away.
_MAX_RESTARTS = 4


def _bare(problem: Problem) -> Problem:
    """With no ceiling, which would hide the luckier half of the noise."""
    return dataclasses.replace(problem, history=History())


def _around(problem: Problem, positions: np.ndarray, along: np.ndarray) -> np.ndarray:
    """The log density so many spacings from each position, of shape (neighbour, position)."""
    rounded = positions.astype(problem.prior_draws.dtype)
    steps = _SPACING * np.spacing(rounded).astype(float)
    neighbours = (rounded + (along[:, None] - NEIGHBOURS // 2) * steps).reshape(
        -1, problem.dimension
    )
    return _bare(problem).at(neighbours).values.reshape(NEIGHBOURS, -1)


def scatter_in(values: np.ndarray) -> np.ndarray:
    """Roughly the sd of the noise in each column, whose values lie evenly along a short line."""
    # Noise can make any of them impossible, so the others close up.
    values = np.take_along_axis(values, np.argsort(~np.isfinite(values), 0, stable=True), axis=0)
    # Third differences remove a narrow mode's own curve. Of independent noise, the one that is
    # taken is about as large as the sd of them all, which is √20 times its own.
    differences = np.abs(np.diff(values, 3, axis=0))
    differences = np.sort(np.where(np.isfinite(differences), differences, 0), axis=0)
    return differences[-_SPOILT - 1] / 20**0.5


def roughness_at(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Roughly the sd of the log density's scatter, in nats, around each position."""
    values = _around(problem, positions, np.arange(NEIGHBOURS)[:, None])
    # A point far down has a large value, whose own last places promote nothing.
    harmless = (
        _HARMLESS_UNITS * problem.epsilon * np.abs(np.nan_to_num(values, neginf=0)).max(axis=0)
    )
    return np.maximum(scatter_in(values) - harmless, 0)


def noise_at(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """The nats of rounding that show there, or that the model is known to have."""
    noise = np.zeros(len(positions))
    if problem.cancellation is not None:
        noise = np.fmax(noise, problem.cancellation(positions.astype(problem.prior_draws.dtype))[0])
    # Deep in the noise, a special function can take thousands of times as long as it should.
    if (rows := noise < _RUNAWAY).any():
        noise[rows] = np.maximum(noise[rows], roughness_at(problem, positions[rows]))
    return noise


def are_smooth(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Whether rounding hardly changes the weight of each."""
    return noise_at(problem, positions) < _SMOOTH


def _believed(problem: Problem, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """What is left of these values once the luckiest rounding is taken off."""
    return values - _LUCKIEST * np.maximum(noise_at(problem, positions) - _SMOOTH, 0)


def _moved(position: np.ndarray, axes: np.ndarray | int, places: np.ndarray) -> np.ndarray:
    points = np.tile(position, (len(places), 1))
    points[np.arange(len(places)), axes] = places
    return points


def _way_out(
    problem: Problem, rough: np.ndarray, base: Base
) -> tuple[np.ndarray, int, float] | None:
    """A point that is still rough, and one coordinate's value that makes it smooth."""
    offsets, point = np.abs(rough - base.mean), rough.copy()
    for axis in np.argsort(-offsets / np.minimum(base.sd, 1))[:_SUSPECTS]:
        ends = base.mean[axis] + np.array([0, -1, 1]) * _PAST_THE_CENTRE * base.sd[axis]
        tried = _moved(point, axis, ends)
        works = are_smooth(problem, tried) & np.isfinite(problem.at(tried).values)
        if works.any():
            return point, int(axis), float(ends[works.argmax()])
        # Several coordinates may each be in noise of their own.
        point[axis] = base.mean[axis]
    return None


def _alike(problem: Problem, axis: int, smooth: np.ndarray, far: float) -> np.ndarray:
    """The elements of its site that are as rough out there, such as other components' shapes."""
    site = next((x.indices.ravel() for x in problem.sites if axis in x.indices), np.array([axis]))
    tried = _moved(smooth, site, np.full(len(site), far))
    return np.union1d(site[noise_at(problem, tried) > ROUGH], axis)


def bounds_against(problem: Problem, rough: np.ndarray, base: Base) -> np.ndarray | None:
    """The problem's bounds, tightened to keep out this point, if runaway rounding made it."""
    if (found := _way_out(problem, rough, base)) is None:
        return None
    point, axis, end = found
    outward = np.sign(point[axis] - end)
    places = np.linspace(end, point[axis] + outward * _BEYOND, _PLACES)
    noise = noise_at(problem, _moved(point, axis, places))
    if not noise.max() > _RUNAWAY:
        return None
    # Noise is uneven, so the bound lies at the first of two noisy places in a row.
    is_noisy = noise > _SMOOTH
    first = max(int(np.argmax(is_noisy & np.append(is_noisy[1:], True))), 1)
    bound = (
        places[first]
        if (places[first] - point[axis]) * outward < 0
        else (point[axis] + places[first - 1]) / 2
    )
    smooth = _moved(point, axis, np.array([end]))[0]
    axes = _alike(problem, axis, smooth, places[np.argmax(noise > _RUNAWAY)])
    bounds = unbounded(problem.dimension) if problem.bounds is None else problem.bounds.copy()
    side, tighter = (1, np.minimum) if outward > 0 else (0, np.maximum)
    bounds[side, axes] = tighter(bounds[side, axes], bound)
    return bounds


def put_under_a_ceiling(problem: Problem, ceiling: float = -math.inf) -> None:
    """From now on a higher point counts only as far as it proves smooth, and then raises it."""
    history = problem.history
    scattered = np.random.default_rng(0).uniform(0, NEIGHBOURS, (NEIGHBOURS, problem.dimension))

    def appeal(positions: np.ndarray, values: np.ndarray) -> None:
        # If the highest is smooth, the others need no test.
        rows = np.flatnonzero(values + _HEADROOM > history.ceiling)
        for some in np.split(rows[np.argsort(-values[rows])], [1]):
            if len(some := some[values[some] + _HEADROOM > history.ceiling]):
                believed = _believed(problem, positions[some], values[some])
                if believed.max() + _HEADROOM > history.ceiling:
                    # Among thousands of noisy points, one will seem smooth along a line by chance.
                    around = _around(problem, positions[some[[believed.argmax()]]], scattered)
                    proved = around[np.isfinite(around)].min(initial=believed.max())
                    history.ceiling = max(history.ceiling, float(proved) + _HEADROOM)

    history.ceiling, history.appeal, history.highest = ceiling, appeal, (-math.inf, None)


def _hides_mass(problem: Problem, starts: Starts, bounds: np.ndarray) -> bool:
    """Whether the best smooth point lies beyond them, or some that are smooth and as high."""
    put_under_a_ceiling(trial := _bare(problem))
    first = starts.valid.positions[:_ASCENTS]
    ends = ascend(trial, first, starts.base.sd, lambda points: np.zeros(points.size, bool))
    believed = _believed(problem, ends.positions, ends.values)
    best, height = ends.positions[believed.argmax()], believed.max()
    if (best != best.clip(*bounds)).any():
        return True
    for side, axis in np.argwhere(np.isfinite(bounds)):
        beyond = _moved(best, axis, bounds[side, axis] + (2 * side - 1) * _DISTANCES)
        beyond = beyond[np.abs(problem.at(beyond).values - height) < _NOTABLE_NATS]
        if len(beyond) and noise_at(problem, beyond).min() < _FLAWLESS:
            return True
    return False


def restart_if_rough(problem: Problem, starts: Starts, draws: np.ndarray | None = None) -> None:
    """Limit the problem and raise `Restart`, if its highest point or one of these is rounding."""
    history = problem.history
    if history.restarts == _MAX_RESTARTS or problem.budget.is_spent:
        return
    with optional(problem, "the test of rounding", finds_modes=False):
        suspects = np.vstack([history.highest[1], *([] if draws is None else draws)])
        noise = noise_at(problem, suspects)
        if not noise.max() > ROUGH:
            return
        bounds = bounds_against(_bare(problem), suspects[noise.argmax()], starts.base)
        is_new = bounds is not None and not np.array_equal(bounds, problem.bounds)  # type: ignore[arg-type]
        if bounds is not None and is_new and not _hides_mass(_bare(problem), starts, bounds):
            problem.bounds, history.highest = bounds, (-np.inf, None)
        elif not history.has_noise and (is_new or noise.max() > _RUNAWAY):
            put_under_a_ceiling(problem)
        else:
            return
        history.restarts += 1
        raise Restart


def unbounded(dimension: int) -> np.ndarray:
    """Bounds that keep nothing out."""
    return np.outer([-np.inf, np.inf], np.ones(dimension))


def share_at_the_limits(problem: Problem, points: Points, weights: np.ndarray) -> float:
    """The mass that lies against the ceiling or a bound, which is about as much as they cut off."""
    positions, is_near = points.positions, points.values > problem.history.ceiling - _HEADROOM / 2
    if problem.bounds is not None:
        unit = np.minimum(np.sqrt(weights @ (positions - weights @ positions) ** 2), 1)
        is_near |= (np.abs(positions[:, None] - problem.bounds) < unit).any(axis=(1, 2))
    return float(weights @ is_near)
