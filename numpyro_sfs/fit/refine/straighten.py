"""Learn a `Straightening` from the values of the log density alone.

The component's own log density is fitted to them, up to a constant, by a robust regression. That
is exact, for a mode of this form, from a few points for each number in the map. Moments would
take a hundred times as many.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.optimize import Bounds, minimize

from numpyro_sfs.fit.numerics.weights import effective_size
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.scales import DenseScale
from numpyro_sfs.proposals.straightening import Straightening, squared_drivers
from numpyro_sfs.proposals.warp import MAX_DRIVERS, REACH

# A later generation goes on from where these steps end, with better points.
_ITERATIONS = 250
# The least power suits a Cauchy law within a hundred of its widths. No tail is made lighter.
POWERS = 0.3, 1.0
# More points than this, for each number in the map, cost time and add little.
_POINTS_PER_NUMBER, _FEWEST_POINTS = 6, 2000
# A map that goes astray beyond its points is learned again, nearer to the last one.
_CAUTIONS = 1, 30, 300


class _Numbers(NamedTuple):
    """Those of a map, in the coordinates of the last one's axes."""

    centre: np.ndarray
    axes: np.ndarray
    bends: np.ndarray  # without the drivers' own columns
    skews: np.ndarray
    powers: np.ndarray
    log_precisions: np.ndarray  # of the Gaussian on each axis, after the map
    height: np.ndarray

    def flat(self) -> np.ndarray:
        return np.concatenate([np.ravel(part) for part in self])

    def filled_from(self, flat: np.ndarray) -> "_Numbers":
        parts = np.split(flat, np.cumsum([part.size for part in self])[:-1])
        return _Numbers(*(new.reshape(old.shape) for new, old in zip(parts, self, strict=True)))


def _misfit(
    numbers: _Numbers, starts: np.ndarray, values: np.ndarray, weights: np.ndarray
) -> tuple[float, _Numbers]:
    """The weighted pseudo-Huber loss of the log ratios, and its gradient."""
    count, offsets = len(numbers.bends), starts - numbers.centre
    straight = offsets @ numbers.axes
    squares = squared_drivers(straight, count)
    straight[:, count:] -= squares @ numbers.bends
    radii, angles = np.sqrt(1 + straight**2), np.arcsinh(straight)
    growth = np.exp(numbers.powers * angles - numbers.skews)
    even, stretch = (growth - 1 / growth) / 2, (growth + 1 / growth) / 2
    energies = np.exp(numbers.log_precisions) * even**2 / 2
    errors = values - numbers.height + (energies - np.log(stretch / radii)).sum(axis=1)
    losses = np.sqrt(1 + errors**2)

    pulls = weights * errors / losses
    by_angle = pulls[:, None] * even * (np.exp(numbers.log_precisions) * stretch - 1 / stretch)
    by_place = (by_angle * numbers.powers + pulls[:, None] * straight / radii) / radii
    drivers, by_driven = straight[:, :count], by_place[:, count:]
    by_place[:, :count] -= 2 * drivers * (np.abs(drivers) < REACH) * (by_driven @ numbers.bends.T)
    return float(weights @ losses.astype(float)), _Numbers(
        -numbers.axes @ by_place.sum(axis=0),
        offsets.T @ by_place,
        -squares.T @ by_driven,
        -by_angle.sum(axis=0),
        (by_angle * angles).sum(axis=0),
        pulls @ energies,
        -pulls.sum(),
    )


def _first_map(current: Gaussian) -> Straightening:
    """Its own, or else the identity on the axes that whiten it."""
    assert isinstance(current.scale, DenseScale)
    if isinstance(current.warp, Straightening) and current.warp.centre.any():
        return current.warp
    d, (factor, inverse, _) = len(current.mean), current.scale
    blank = Straightening.none(d).padded(min(d // 2, MAX_DRIVERS))
    return blank._replace(centre=current.mean, axes=inverse.T, inverse=factor.T)


def straightened(
    rng: np.random.Generator,
    current: Gaussian,
    points: Points,
    weights: np.ndarray,
    caution: float = 1,
) -> Gaussian:
    """The component whose log density is nearest to these values, where the weights are.

    The last map counts as `caution` points for each of its numbers.
    """
    old, d = _first_map(current), len(current.mean)
    assert isinstance(current.scale, DenseScale)
    count, variances = old.num_drivers, ((current.scale.factor.T @ old.axes) ** 2).sum(axis=0)
    shapes = old.bends[:, count:], old.skews, old.powers, -np.log(variances)
    first = _Numbers(np.zeros(d), np.eye(d), *shapes, np.zeros(()))
    # The light points play roulette. Without them, nothing would show where the density falls off.
    most = max(_POINTS_PER_NUMBER * len(first.flat()), _FEWEST_POINTS)
    chances = np.minimum(most * weights / weights.sum(), 1)
    rows = np.flatnonzero(rng.random(len(chances)) < chances)
    (positions, values, _), weights = points.take(rows), weights[rows] / chances[rows]
    weights /= weights.sum()
    size, origin = effective_size(weights) / caution, first.flat()
    # Single precision is ample for a fit, and takes half of the time.
    seen = (positions - old.centre) @ old.axes, values - weights @ values - d / 2, weights
    seen = tuple(part.astype(np.float32) for part in seen)

    def objective(flat: np.ndarray) -> tuple[float, np.ndarray]:
        loss, slope = _misfit(first.filled_from(flat.astype(np.float32)), *seen)
        change = flat - origin
        return loss + change @ change / size / 2, slope.flat() + change / size

    unbounded = first.filled_from(np.full(len(origin), np.inf))
    low, high = (unbounded._replace(powers=np.full(d, x)).flat() for x in (-POWERS[0], POWERS[1]))
    found = minimize(
        objective, origin, jac=True, bounds=Bounds(-low, high), options={"maxiter": _ITERATIONS}
    )
    new = first.filled_from(found.x)
    warp = Straightening(
        old.centre + new.centre @ old.inverse,
        old.axes @ new.axes,
        np.linalg.solve(new.axes, old.inverse),
        np.pad(new.bends, ((0, 0), (count, 0))),
        new.skews,
        new.powers,
    )
    sds = np.exp(-new.log_precisions / 2)
    factor = warp.inverse.T * sds
    scale = DenseScale(factor, (warp.axes / sds).T, np.linalg.slogdet(factor)[1])
    return Gaussian(np.zeros(d), scale, warp)


def straightenings(
    rng: np.random.Generator, current: Gaussian, points: Points, weights: np.ndarray
) -> Iterator[Gaussian]:
    """The boldest first."""
    return (straightened(rng, current, points, weights, caution) for caution in _CAUTIONS)
