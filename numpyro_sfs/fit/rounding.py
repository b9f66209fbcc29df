"""Keep the search, and the draws, out of mass that is only rounding.

A difference of `lgamma`s is noise once its arguments pass about 10⁵ in float32, and a heavy prior
tail leads there. A search takes the luckiest rounding for the highest mode. So what the search
values most must prove smooth. If it is not, the coordinate that leads to it gets a bound where the
noise begins, and the search starts again. A step or an adaptive solver is rough too, but only on
an edge or only a little, and is left alone.
"""

import numpy as np

from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.search.starts import Base
from numpyro_sfs.fit.stages import Restart, optional

# A point's neighbours lie on a line, this many floats apart: far enough to be rounded anew.
_NEIGHBOURS, _SPACING = 16, 32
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
# No concentration cancels below this log, and the model's own account takes a while to compile.
_LARGE = 6.0
# Each bounds one site, and a model seldom has more that can run away.
_MAX_RESTARTS = 4


def roughness_at(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Roughly the sd of the log density's scatter, in nats, around each position."""
    rounded = positions.astype(problem.prior_draws.dtype)
    steps = _SPACING * np.spacing(rounded).astype(float)
    along = (np.arange(_NEIGHBOURS) - _NEIGHBOURS // 2)[:, None, None]
    neighbours = (rounded + along * steps).reshape(-1, problem.dimension)
    values = problem.at(neighbours).values.reshape(_NEIGHBOURS, -1)
    # A point far down has a large value, whose own last places promote nothing.
    harmless = (
        _HARMLESS_UNITS * problem.epsilon * np.abs(np.nan_to_num(values, neginf=0)).max(axis=0)
    )
    # They remove a narrow mode's own curve. Of independent noise, the one that is taken is about
    # as large as the sd of them all, which is √20 times its own.
    differences = np.abs(np.diff(values, 3, axis=0))
    differences = np.sort(np.where(np.isfinite(differences), differences, 0), axis=0)
    return np.maximum(differences[-_SPOILT - 1] / 20**0.5 - harmless, 0)


def noise_at(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """The nats of rounding that show there, or that the model is known to have."""
    seen = roughness_at(problem, positions)
    if problem.cancellation is None:
        return seen
    return np.fmax(seen, problem.cancellation(positions.astype(problem.prior_draws.dtype))[0])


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
        works = (noise_at(problem, tried) < _SMOOTH) & np.isfinite(problem.at(tried).values)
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


def restart_if_rough(problem: Problem, base: Base, draws: np.ndarray | None = None) -> None:
    """Bound the problem and raise `Restart`, if its highest point or one of these is rounding."""
    history = problem.history
    if history.restarts == _MAX_RESTARTS or problem.budget.is_spent:
        return
    with optional(problem, "the test of rounding", finds_modes=False):
        suspects = np.vstack([history.highest[1], *([] if draws is None else draws)])
        # An interval can be as wide as its user likes, so a large value need not show.
        is_far = np.abs(suspects).max() > _LARGE or any(site.is_interval for site in problem.sites)
        noise = (noise_at if is_far else roughness_at)(problem, suspects)
        if noise.max() > ROUGH:
            bounds = bounds_against(problem, suspects[noise.argmax()], base)
            if bounds is not None and not np.array_equal(bounds, problem.bounds):  # type: ignore[arg-type]
                problem.bounds, history.highest = bounds, (-np.inf, None)
                history.restarts += 1
                raise Restart


def unbounded(dimension: int) -> np.ndarray:
    """Bounds that keep nothing out."""
    return np.outer([-np.inf, np.inf], np.ones(dimension))


def share_at_the_bounds(problem: Problem, positions: np.ndarray, weights: np.ndarray) -> float:
    """The mass within a unit of a bound, which is about as much as a heavy tail has beyond it."""
    if problem.bounds is None:
        return 0.0
    unit = np.minimum(np.sqrt(weights @ (positions - weights @ positions) ** 2), 1)
    return float(weights @ (np.abs(positions[:, None] - problem.bounds) < unit).any(axis=(1, 2)))
