"""Fit a Gaussian to weighted points, from their moments and, if there are any, their gradients.

With positions u and gradients s, the S that solves S Cov(s) S = Cov(u) and the mean
mean(u) + S mean(s) are exact for a Gaussian from any d + 1 points. For other shapes the sample
moments make the better reference, but need many more points. So the fit from gradients is moved
toward the moments as far as these differ from it by more than noise.

Everything happens in the old Gaussian's whitened coordinates.
"""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.numerics.weights import effective_size
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.scales import DenseScale, LowRankScale, diagonal_scale
from numpyro_sfs.proposals.straightening import Straightening
from numpyro_sfs.proposals.warp import Warp

# Eigenvalues below this fraction of the largest are rounding error.
_EIGENVALUE_FLOOR = 1e-13
# The most that one refit may widen a Gaussian: a flat direction would widen it without end.
_MAX_GROWTH = 30.0
# The longest move of the mean that gradients may ask for, in new standard deviations a coordinate.
_MAX_NEWTON_STEP = 5.0
# Walkers share ancestors, so this many count as one independent point.
_WALKERS_PER_POINT = 2.0
# A larger whitened gradient would drown all others in rounding.
_MAX_SCORE = 1e12
# Power iterations for the low-rank directions, which start from the last ones found.
_POWER_ITERATIONS = 3


class _Sample(NamedTuple):
    """Weighted points in whitened coordinates, and how far to believe them."""

    points: np.ndarray
    scores: np.ndarray | None
    weights: np.ndarray  # normalised
    size: float  # effective
    inertia: float  # the old Gaussian counts as this many points
    use_moments: bool

    def covariance(self, vectors: np.ndarray) -> np.ndarray:
        centred = (vectors - self.weights @ vectors) * np.sqrt(self.weights)[:, None]
        total = self.size * (centred.T @ centred) + self.inertia * np.eye(vectors.shape[1])
        return total / (self.size + self.inertia)

    def variances(self, vectors: np.ndarray) -> np.ndarray:
        own = self.weights @ (vectors - self.weights @ vectors) ** 2
        return (self.size * own + self.inertia) / (self.size + self.inertia)


def _eigh(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    values, vectors = np.linalg.eigh(matrix)
    return np.maximum(values, _EIGENVALUE_FLOOR * values[-1]), vectors


def _significant(excess: np.ndarray, noise: float) -> np.ndarray:
    """The share of a squared difference that noise does not explain (James and Stein)."""
    return np.maximum(1 - noise / np.maximum(excess, 1e-300), 0)


def _fit_dense(seen: _Sample) -> tuple[np.ndarray, DenseScale]:
    """The new mean and scale, in coordinates where the old Gaussian is standard normal."""
    d, independent = seen.points.shape[1], seen.size / _WALKERS_PER_POINT
    covariance = seen.covariance(seen.points)
    if seen.scores is None:
        # The fallback is the old shape at the new overall size.
        information = covariance * (d / np.trace(covariance)) ** 2
    else:
        information = seen.covariance(seen.scores)
    variances, axes = _eigh(covariance)
    root = axes * np.sqrt(variances)
    products, rotation = _eigh(root.T @ information @ root)
    # Along the columns of root @ rotation the points have sd 1, and the gradients say 1 / spread.
    spread = products**0.25
    excess, noise = (spread - 1) ** 2, (d + 1) / independent
    overall = _significant(np.minimum(excess, 2 * noise).mean(), noise / 4)
    belief = seen.use_moments * np.maximum(overall, _significant(excess, noise))
    sds = np.minimum((1 + belief * (spread - 1)) / spread, _MAX_GROWTH)
    frame, coframe = root @ rotation, axes / np.sqrt(variances) @ rotation
    log_det = np.log(sds).sum() + np.log(variances).sum() / 2
    scale = DenseScale(frame * sds, (coframe / sds).T, log_det)

    shift = seen.weights @ seen.points
    if seen.scores is not None:
        newton = scale.whiten_score(seen.weights @ seen.scores)
        length = newton @ newton + 1e-300
        doubt = seen.use_moments * _significant(length, 2 * d / independent)
        shift += scale.color(newton) * (1 - doubt) * min(1, _MAX_NEWTON_STEP * np.sqrt(d / length))
    return shift * seen.size / (seen.size + min(seen.inertia, 1)), scale


def _fit_low_rank(old: LowRankScale, seen: _Sample) -> tuple[np.ndarray, LowRankScale]:
    """Fit the diagonal, then a dense scale in the directions where it is furthest off."""
    # Measured with the old low-rank part taken out, or a stiff direction would narrow every entry.
    growth = np.sqrt(seen.variances(seen.points))
    if seen.scores is not None:
        growth = np.sqrt(growth / np.sqrt(seen.variances(seen.scores)))
    diagonal = old.diagonal * np.minimum(growth, _MAX_GROWTH)
    offsets = old.color(seen.points)
    scores = None if seen.scores is None else old.color_score(seen.scores)

    # u + s vanishes where the diagonal is right, so its main directions are those to mend.
    misfit = offsets / diagonal + (0 if scores is None else scores * diagonal)
    misfit = (misfit - seen.weights @ misfit) * np.sqrt(seen.weights)[:, None]
    subspace = old.basis
    for _ in range(_POWER_ITERATIONS):
        subspace = np.linalg.qr(misfit.T @ (misfit @ subspace) + 1e-6 * subspace)[0]
    projected = seen._replace(
        points=offsets / diagonal @ subspace,
        scores=None if scores is None else scores * diagonal @ subspace,
        # The subspace was chosen for its extreme moments, so only gradients can judge it fairly.
        use_moments=scores is None,
    )
    _, inner = _fit_dense(projected)
    variances, axes = _eigh(inner.factor @ inner.factor.T)
    log_det = np.log(diagonal).sum() + np.log(variances).sum() / 2
    scale = LowRankScale(diagonal, subspace @ axes, np.sqrt(variances), log_det)

    shift = seen.weights @ offsets
    if scores is not None:
        newton = scale.whiten_score(seen.weights @ scores)
        # Outside the subspace the curvature is only known on average, so a long step may overshoot.
        shift += scale.color(newton) / max(
            1, np.sqrt((newton**2).mean() * seen.size) / _MAX_NEWTON_STEP
        )
    return shift, scale


def refit(
    old: Gaussian,
    positions: np.ndarray,
    scores: np.ndarray | None,
    weights: np.ndarray,
    inertia: float,
    use_moments: bool = True,
) -> Gaussian:
    """The old Gaussian counts as `inertia` points. Only draws of the target have moments."""
    used, size = weights > 0, effective_size(weights)
    if size <= 1:
        return old
    if scores is not None:
        finite = np.where(np.isfinite(scores[used]), scores[used], 0)
        scores = np.clip(old.whiten_score(positions[used], finite), -_MAX_SCORE, _MAX_SCORE)
    shares = weights[used] / weights.sum()
    seen = _Sample(old.whiten(positions[used]), scores, shares, size, inertia, use_moments)
    try:
        if isinstance(old.scale, LowRankScale):
            shift, scale = _fit_low_rank(old.scale, seen)
            new = Gaussian(old.mean + shift, scale, old.warp)
        else:
            shift, inner = _fit_dense(seen)
            new = Gaussian(old.mean + old.scale.color(shift), old.scale.then(inner), old.warp)
    except np.linalg.LinAlgError:  # the points overflowed
        return old
    return new if np.isfinite(new.mean.sum() + new.scale.log_det) else old


def fit_anew(
    positions: np.ndarray,
    scores: np.ndarray,
    weights: np.ndarray,
    warp: Warp | Straightening | None = None,
) -> Gaussian:
    """A first Gaussian for some draws, which falls back on independent coordinates."""
    noncentred, noncentred_scores = positions, scores
    if warp is not None:
        noncentred, noncentred_scores = (
            warp.noncentre(positions)[0],
            warp.noncentre_score(positions, scores),
        )
    mean, d = weights @ noncentred, positions.shape[1]
    variances = weights @ (noncentred - mean) ** 2, weights @ np.nan_to_num(noncentred_scores) ** 2
    sds = np.fmin((variances[0] / variances[1]) ** 0.25, variances[0] ** 0.5)
    fitted = Gaussian(mean, diagonal_scale(np.maximum(sds, 1e-100)), warp)
    # A low-rank fit finds its directions by iterating.
    for _ in range(1 if isinstance(fitted.scale, DenseScale) else 3):
        fitted = refit(fitted, positions, scores, weights, usual_inertia(d))
    return fitted


def completed(
    positions: np.ndarray, scores: np.ndarray, weights: np.ndarray, is_unknown: np.ndarray | None
) -> np.ndarray:
    """The gradients, where some columns are those of a Gaussian with the points' own moments."""
    if is_unknown is None or not is_unknown.any():
        return scores
    offsets, scores = positions - weights @ positions, np.where(is_unknown, 0, scores)
    covariances = offsets[:, is_unknown].T * weights @ offsets
    # The others follow these by a regression, and pull on them through it.
    pulls = offsets[:, is_unknown] + np.nan_to_num(scores) @ covariances.T
    scores[:, is_unknown] = -pulls @ np.linalg.pinv(np.nan_to_num(covariances[:, is_unknown]))
    return scores


def usual_inertia(dimension: int) -> float:
    """The old Gaussian steadies a component that has few points, the more so in many dimensions."""
    return 2 + dimension / 4
