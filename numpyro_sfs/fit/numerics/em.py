"""Fit a mixture to weighted points from scratch: k-means++ seeds, then EM.

scikit-learn's mixtures take no weights, and their one floor on a variance would blur a narrow mode.
"""

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.refit import refit
from numpyro_sfs.fit.numerics.weights import effective_size, resample
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import DenseScale, diagonal_scale

# More steps only overfit: the walkers move on before the mixture is used again.
_EM_STEPS = 3
# Keeps a covariance positive definite when its walkers coincide.
_JITTER = 1e-9
# A cluster takes this many walkers, and three for each of its parameters.
_MIN_MEMBERS = 32


def num_clusters(num_walkers: int, dimension: int) -> int:
    """As many components as the walkers can fit."""
    return max(1, num_walkers // max(_MIN_MEMBERS, 3 * dimension * (dimension + 3) // 2))


def _seed_shares(
    rng: np.random.Generator, columns: np.ndarray, weights: np.ndarray, count: int
) -> np.ndarray:
    distances: list[np.ndarray] = []
    chances, nearest = weights, np.full(len(weights), np.inf)
    while len(distances) < count and chances.any():
        distances.append(((columns - columns[:, resample(rng, chances, 1)]) ** 2).sum(axis=0))
        nearest = np.minimum(nearest, distances[-1])
        chances = weights * nearest
    return np.array(distances) == nearest


def _maximize(columns: np.ndarray, shares: np.ndarray, size: float) -> Reference:
    d = len(columns)
    masses = shares.sum(axis=1) + 1e-12
    means = shares @ columns.T / masses[:, None]
    offsets = columns - means[..., None]
    scatter = (offsets * shares[:, None]) @ offsets.mT
    pooled = scatter.sum(axis=0) + 1e-24 * np.eye(d)
    own, members = scatter / masses[:, None, None], (size * masses)[:, None, None]
    # Shrink toward the pooled shape at the cluster's own size, so a narrow mode stays narrow.
    extent = np.trace(own, axis1=1, axis2=2)[:, None, None] + np.trace(pooled) / (1 + members) ** 2
    prior = extent * pooled / np.trace(pooled)
    covariances = (members * own + (d + 2) * prior) / (members + d + 2)
    covariances += _JITTER * extent * np.eye(d)
    # Fitted to its own few walkers, a small cluster is too narrow to win them back.
    factors = np.linalg.cholesky(covariances * (1 + (d + 2) / (members + 1)))
    log_dets = np.log(np.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
    return Reference(
        np.log(masses), means, DenseScale(factors, np.linalg.inv(factors), log_dets), 1
    )


def frame_of(positions: np.ndarray, weights: np.ndarray) -> Gaussian:
    """One Gaussian through all the points."""
    diagonal = Gaussian(positions.mean(axis=0), diagonal_scale(positions.std(axis=0) + 1e-100))
    return refit(diagonal, positions, None, weights, inertia=1.0)


def cluster(
    rng: np.random.Generator,
    frame: Gaussian,
    positions: np.ndarray,
    weights: np.ndarray,
    count: int,
    num_steps: int = _EM_STEPS,
) -> Reference:
    """Cluster in the whitened coordinates of `frame`, a single Gaussian through all the walkers."""
    if count == 1 or not isinstance(frame.scale, DenseScale):
        return Reference.of([frame], [0.0], 1.0)
    points, weights = frame.whiten(positions[weights > 0]), weights[weights > 0]
    columns, size = np.ascontiguousarray(points.T), effective_size(weights)
    fitted = _maximize(columns, _seed_shares(rng, columns, weights, count) * weights, size)
    for _ in range(num_steps - 1):
        shares = mixtures.responsibilities(fitted, points)
        fitted = _maximize(columns, shares * weights, size)
    assert isinstance(fitted.scales, DenseScale)
    coloured = fitted._replace(
        means=frame.color(fitted.means), scales=frame.scale.then(fitted.scales)
    )
    return coloured.with_weights(fitted.log_weights)
