"""The shape of the residuals: their covariance, and a metric for trajectories.

Where gradients s are known, the directions come from Cov(r) - Cov(s). For a Gaussian that is
C - C⁻¹, which has no sampling noise along the coordinates that are independent.
"""

import numpy as np

from numpyro_sfs.proposals.scales import LowRankScale

# So many directions are longer or shorter than the diagonal says, found among twice as many.
_RANK, _POWER_ITERATIONS = 16, 5
# Walkers that have not yet arrived are wild, and count as no more than this many usual sds.
_WILD = 6.0
# A direction is stretched or shrunk by at most this.
_MAX_STRETCH = 100.0


def _directions(
    rng: np.random.Generator, points: np.ndarray, pulls: np.ndarray | None
) -> np.ndarray:
    """Orthonormal columns, along which the two covariances differ most."""

    def times_the_difference(basis: np.ndarray) -> np.ndarray:
        other = basis if pulls is None else pulls.T @ (pulls @ basis) / len(pulls)
        return points.T @ (points @ basis) / len(points) - other

    basis = rng.standard_normal((m := points.shape[1], min(m, 2 * _RANK)))
    for _ in range(_POWER_ITERATIONS):
        basis = np.linalg.qr(times_the_difference(basis))[0]
    values, vectors = np.linalg.eigh(basis.T @ times_the_difference(basis))
    return basis @ vectors[:, np.argsort(-np.abs(values))[:_RANK]]


def _scale(diagonal: np.ndarray, basis: np.ndarray, stretch: np.ndarray) -> LowRankScale:
    stretch = np.nan_to_num(stretch, nan=1).clip(1 / _MAX_STRETCH, _MAX_STRETCH)
    return LowRankScale(diagonal, basis, stretch, np.log(diagonal).sum() + np.log(stretch).sum())


def _are_usable(pulls: np.ndarray) -> bool:
    return bool(pulls.size and np.isfinite(pulls).mean() > 0.5)


def _tamed(values: np.ndarray) -> np.ndarray:
    values = np.where(np.isfinite(values), values, 0)
    limit = _WILD * np.quantile(np.abs(values), 0.68, axis=0)
    return np.clip(values, -limit, limit)


def scale_of(rng: np.random.Generator, residuals: np.ndarray, pulls: np.ndarray) -> LowRankScale:
    """Of residuals that have unit variances. `pulls` are the gradients in their units."""
    basis = _directions(rng, residuals, _tamed(pulls) if _are_usable(pulls) else None)
    # A few points say little of any direction.
    spreads = ((residuals @ basis) ** 2).sum(axis=0) + basis.shape[1]
    return _scale(np.ones(len(basis)), basis, np.sqrt(spreads / (len(residuals) + basis.shape[1])))


def metric_of(
    rng: np.random.Generator, residuals: np.ndarray, pulls: np.ndarray, walkers: np.ndarray | None
) -> LowRankScale:
    """From each walker's own changes, since the walkers may be in different modes."""
    m = residuals.shape[1]
    if walkers is None or not m or not (is_same := walkers[1:] == walkers[:-1]).any():
        return _scale(np.ones(m), np.eye(m, min(m, _RANK)), np.ones(min(m, _RANK)))
    moves, changes = (np.diff(x, axis=0)[is_same] / 2**0.5 for x in (residuals, pulls))
    has_moved = moves.any(axis=1)
    if has_moved.sum() < 2:
        return metric_of(rng, residuals, pulls, None)
    moves, has_pulls = _tamed(moves[has_moved]), _are_usable(changes[has_moved])
    if not has_pulls:
        diagonal = moves.std(axis=0) + 1e-30
        diagonal = np.maximum(diagonal / diagonal.max(), 1 / _MAX_STRETCH)
        basis = _directions(rng, moves / (moves.std(axis=0) + 1e-30), None)
        return _scale(diagonal, basis, (moves / (moves.std(axis=0) + 1e-30) @ basis).std(axis=0))
    # For a Gaussian this is its sd, however little the walkers have moved.
    changes = _tamed(changes[has_moved])
    diagonal = np.sqrt(moves.std(axis=0) / changes.std(axis=0))
    diagonal = np.where(np.isfinite(diagonal) & (diagonal > 0), diagonal, 1)
    moves, changes = moves / diagonal, changes * diagonal
    basis = _directions(rng, moves, changes)
    return _scale(
        diagonal, basis, np.sqrt((moves @ basis).std(axis=0) / (changes @ basis).std(axis=0))
    )
