"""Learn a `Warp` from weighted points and their gradients.

A coordinate's gradient is about minus its offset over its variance, given all the others. So its
size shows which coordinates set that variance, and its value gives a regression with little noise.
"""

from collections.abc import Iterator

import numpy as np

from numpyro_sfs.fit.numerics.refit import fit_anew
from numpyro_sfs.fit.numerics.weights import effective_size
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.warp import MAX_DRIVERS, Warp

# A driver must promise this many nats.
_MIN_GAIN = 0.03
# So many coordinates stay in the running. A scale that all share can show nothing at first, and
# much once the scales of single coordinates are known.
_CANDIDATES = 128
# Gradients of less than this share of their mean size count as alike: their logs are mostly noise.
_SMALL_SIZE = 0.1
# A slope this many standard errors from the others' is believed as it stands.
_SIGNIFICANT = 4.0
# Drivers of location alone, such as a group's mean: how many, and the share of their gradient
# that the driven coordinates must explain.
_MAX_LOCATIONS, _MIN_EXPLAINED = 3, 0.3
# Gauss-Newton steps. The first corrects the slopes and the next ones the centre.
_STEPS = 3
# The prior sds of one step's change to a slope, a shift and the centre, all in sds.
_SLOPE_SD, _SHIFT_SD, _CENTRE_SD = 0.1, 0.3, 2.0
# The longest step in a slope that the linearisation can be trusted for.
_MAX_SLOPE_STEP = 0.3
# A coordinate is left unwarped if it would become this many times stiffer, which is past noise.
_MAX_STIFFENING = 1.2
# Coordinates whose regressions are held in memory at once.
_CHUNK = 32


def _shrunk(slopes: np.ndarray, noise: np.ndarray) -> np.ndarray:
    """Pull each row toward its mean, and that toward zero, as far as noise explains them."""
    usual = np.abs(slopes - np.median(slopes, axis=1, keepdims=True)) < _SIGNIFICANT * noise
    count, variance = np.maximum(usual.sum(axis=1, keepdims=True), 1), (noise**2).mean()
    mean = (slopes * usual).sum(axis=1, keepdims=True) / count
    spread = ((slopes - mean) ** 2 * usual).sum(axis=1, keepdims=True) / count
    # Twice the noise, since the best of many rows is chosen.
    pooled = mean * np.maximum(1 - _SIGNIFICANT**2 * variance / count / (mean**2 + 1e-300), 0)
    own = (slopes - mean) * np.maximum(1 - 2 * variance / (spread + 1e-300), 0)
    return np.where(usual, pooled + own, slopes)


def _scale_drivers(
    standard: np.ndarray, scores: np.ndarray, weights: np.ndarray, size: float
) -> dict[int, np.ndarray]:
    """Greedily, the coordinates that set others' scales, each with its slopes."""
    found: dict[int, np.ndarray] = {}
    candidates = np.arange(standard.shape[1])
    while len(found) < min(MAX_DRIVERS - _MAX_LOCATIONS, standard.shape[1] // 2):
        log_scales = sum((standard[:, [j]] * slopes for j, slopes in found.items()), 0 * scores)
        sizes = np.abs(scores) * np.exp(log_scales)
        sizes /= weights @ sizes + 1e-300
        # A few steep points would outweigh all others, unless sizes are taken by their logs.
        sizes = np.log(sizes + _SMALL_SIZE) / (weights @ (sizes / (sizes + _SMALL_SIZE)) + 1e-300)
        sizes -= weights @ sizes
        noise = np.sqrt(weights @ sizes**2 / size)
        slopes = _shrunk(-(standard[:, candidates].T * weights) @ sizes, noise)
        slopes[np.arange(len(candidates)), candidates] = slopes[:, list(found)] = 0
        # A slope of a, per sd, is worth a² nats. A driver gives up its own.
        gains = (slopes**2).sum(axis=1) - sum(old[candidates] ** 2 for old in found.values())
        best = gains.argmax()
        if not gains[best] > _MIN_GAIN:
            break
        for old in found.values():
            old[candidates[best]] = 0
        found[int(candidates[best])] = slopes[best]
        candidates = candidates[np.argsort(-gains)[1:_CANDIDATES]]
    return found


def _location_drivers(
    scores: np.ndarray, weights: np.ndarray, size: float, driven: np.ndarray
) -> np.ndarray:
    """Coordinates whose gradient mirrors that of many driven ones, and not of a single twin."""
    unit = scores / np.sqrt(weights @ scores**2 + 1e-300)
    squares = ((unit.T * weights) @ unit[:, driven]) ** 2
    squares[np.flatnonzero(driven), np.arange(driven.sum())] = 0
    explained = squares.sum(axis=1) - squares.max(axis=1) - driven.sum() / size
    best = np.argsort(-explained)[:_MAX_LOCATIONS]
    return best[explained[best] > _MIN_EXPLAINED]


def _polish(
    warp: Warp,
    drivers: np.ndarray,
    standard: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    size: float,
    rows: np.ndarray,
) -> None:
    """One Gauss-Newton step, in place, on the gradients of the coordinates `rows`.

    With v the non-centred coordinate, σ its scale and h the drivers, the gradient is
    proportional to v - 2 v δa·h - (δc + δb·h) / σ, plus terms that a Gaussian takes up.
    """
    # With the points on the last axis, the arithmetic vectorises.
    count, inverse_scales = len(drivers), np.exp(-warp.slopes[:, rows].T @ drivers)
    offsets = standard.T[rows] - warp.centre[rows, None] - warp.shifts[:, rows].T @ drivers
    factors = np.stack([offsets * inverse_scales, inverse_scales, np.ones_like(offsets)], axis=1)
    terms = np.r_[np.ones_like(drivers[:1]), drivers] * np.sqrt(weights)
    features = (factors[:, :, None] * terms).reshape(len(rows), -1, len(weights))
    targets = scores.T[rows] * np.sqrt(weights) / inverse_scales
    targets /= np.sqrt((targets**2).sum(axis=1, keepdims=True) + 1e-300)
    gram, moments = features @ features.mT, features @ targets[..., None]
    prior_sds = np.r_[
        1e3, [2 * _SLOPE_SD] * count, _CENTRE_SD, [_SHIFT_SD] * count, [1e3] * (count + 1)
    ]
    residual = np.ones((len(rows), 1, 1))
    for _ in range(3):
        fitted = np.linalg.solve(gram + residual / size * np.diag(prior_sds**-2), moments)
        residual = np.maximum(1 - 2 * fitted.mT @ moments + fitted.mT @ gram @ fitted, 1e-4)
    # Where the gradient does not pull back, it says nothing of a scale.
    changes = np.where(fitted[:, :1, 0] < 0, -fitted[..., 0] / fitted[:, :1, 0], 0).T
    warp.slopes[:, rows] += np.clip(changes[1 : count + 1] / 2, -_MAX_SLOPE_STEP, _MAX_SLOPE_STEP)
    warp.centre[rows] += changes[count + 1]
    warp.shifts[:, rows] += changes[count + 2 : 2 * count + 2]


def _where_it_helps(
    warp: Warp, points: np.ndarray, scores: np.ndarray, weights: np.ndarray
) -> Warp:
    """A coordinate that is flat up to a wall can send its regression astray, and spoil the rest."""

    def stiffness(places: np.ndarray, pulls: np.ndarray) -> np.ndarray:
        """One for an independent Gaussian coordinate, and more for any other."""
        return np.prod([weights @ (x - weights @ x) ** 2 for x in (places, pulls)], axis=0)

    after = stiffness(warp.noncentre(points)[0], warp.noncentre_score(points, scores))
    helps = after < _MAX_STIFFENING * stiffness(points, scores)
    return warp._replace(shifts=warp.shifts * helps, slopes=warp.slopes * helps)


def learn_warp(
    positions: np.ndarray, scores: np.ndarray, weights: np.ndarray, num_steps: int = _STEPS
) -> Warp | None:
    """The warp that these points suggest, if any. The weights sum to one."""
    mean, d = weights @ positions, positions.shape[1]
    sds = np.sqrt(weights @ (positions - mean) ** 2)
    standard, scores = (positions - mean) / sds, np.where(np.isfinite(scores), scores * sds, 0)
    # Walkers repeat themselves, so two count as one.
    size = effective_size(weights) / 2
    if not (sds > 0).all() or not (found := _scale_drivers(standard, scores, weights, size)):
        return None
    slopes = np.array(list(found.values()))
    steadied = scores * np.exp(standard[:, list(found)] @ slopes)
    extra = [
        j for j in _location_drivers(steadied, weights, size, slopes.any(axis=0)) if j not in found
    ]
    drivers, slopes = [*found, *extra], np.pad(slopes, ((0, len(extra)), (0, 0)))
    slopes[:, drivers] = 0
    warp = Warp(np.zeros(d), 1.0 * np.equal.outer(np.arange(d), drivers), 0 * slopes, slopes)
    driven = np.setdiff1d(np.arange(d), drivers)
    for _ in range(num_steps):
        for rows in np.array_split(driven, -(-len(driven) // _CHUNK)):
            _polish(warp, standard.T[drivers], standard, scores, weights, size, rows)
    warp = _where_it_helps(warp, standard, scores, weights)
    return Warp(
        mean + sds * warp.centre, warp.select / sds[:, None], warp.shifts * sds, warp.slopes
    )


def noncentred(
    points: Points, weights: np.ndarray, is_smooth: np.ndarray | bool
) -> Iterator[Gaussian]:
    """The component with that warp."""
    if (warp := learn_warp(points.positions, points.scores, weights)) is not None:
        # A coordinate that trajectories hold must not move with the drivers.
        warp = warp._replace(shifts=warp.shifts * is_smooth, slopes=warp.slopes * is_smooth)
        yield fit_anew(points.positions, points.scores, weights, warp)
