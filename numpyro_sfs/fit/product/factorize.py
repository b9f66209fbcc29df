"""Fit a `Product` to draws, by giving each block a mixture."""

import itertools
from collections.abc import Sequence

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.em import cluster, frame_of
from numpyro_sfs.fit.numerics.refit import refit
from numpyro_sfs.fit.numerics.weights import normalized
from numpyro_sfs.proposals.product import Block, Product
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.proposals.scales import DenseScale

# Components of a block, beside its peaks: for a few modes, and several for the shape of each.
_NUM_CLUSTERS = 8
# This share of the weight goes to the peaks, by their masses with all else held; and this one while
# the points are only rough draws.
_PEAK_WEIGHT, _FIRST_PEAK_WEIGHT = 0.1, 0.8
# Those masses are taken to this power.
_FLATTENING = 0.7
# A peak's own shape counts as this many points, among those of more than this relative weight.
_PEAK_INERTIA, _LIGHT = 8.0, 1e-2
# A last component has this many times the block's sds, and all of those together this weight.
_WIDENING, _WIDE_WEIGHT = 2.0, 0.15
# A spike forms within these steps of EM, since its variance falls geometrically.
_EM_STEPS = 20


def _reweighted(mixture: Reference, values: np.ndarray, weights: np.ndarray) -> Reference:
    """Some steps of EM on the weights alone."""
    shares, factors = mixtures.responsibilities(mixture, values), np.ones(mixture.size)
    for _ in range(_EM_STEPS):
        masses = factors * (shares @ (weights / (factors @ shares))) + 1e-12
        factors = masses / np.exp(mixture.log_weights)
    return mixture.with_weights(np.log(masses))


def _beside_peaks(
    peaks: Reference, clusters: Reference, values: np.ndarray, weights: np.ndarray, share: float
) -> Reference:
    """Both, weighted for these points. No peak is lost because the walkers have left it."""
    parts = peaks.components() + clusters.components()
    both = Reference.of(parts, np.r_[peaks.log_weights, clusters.log_weights], 1.0)
    masses = (1 - share) * np.exp(_reweighted(both, values, weights).log_weights)
    # With all else held at its best, the light ones seem lighter than they are.
    masses[: peaks.size] += share * normalized(_FLATTENING * peaks.log_weights)
    return both.with_weights(np.log(masses))


def _widened(peaks: Reference, values: np.ndarray, weights: np.ndarray) -> Reference:
    """From their shapes with all else held, toward those of their own points."""
    parts = [
        refit(part, values, None, own * (own > _LIGHT * own.max()), _PEAK_INERTIA)
        for part, own in zip(peaks.components(), weights, strict=True)
    ]
    return Reference.of(parts, peaks.log_weights, 1.0)


def _fit_block(
    rng: np.random.Generator,
    positions: np.ndarray,
    coordinates: np.ndarray,
    peaks: Reference | None,
    size: int,
    share: float,
) -> Block:
    # Walkers repeat their values, and each repeat would pass for one more point.
    values, counts = np.unique(positions[:, coordinates], axis=0, return_counts=True)
    weights = counts / counts.sum()
    frame = frame_of(values, weights)
    found = cluster(rng, frame, values, weights, _NUM_CLUSTERS, _EM_STEPS)
    if peaks is not None:
        # The clusters are then spent on what the peaks leave: tails, and the lightest modes.
        shares = mixtures.responsibilities(
            _beside_peaks(peaks, found, values, weights, share), values
        )
        left = weights * (shares[peaks.size :].sum(axis=0) + 1e-6)
        peaks = _widened(peaks, values, weights * shares[: peaks.size])
        found = cluster(rng, frame, values, left / left.sum(), _NUM_CLUSTERS, _EM_STEPS)
        found = _beside_peaks(peaks, found, values, weights, share)
    # Every block has equally many components, so one with fewer repeats some.
    repeated = np.arange(size) % found.size
    found = found.subset(repeated)
    found = found.with_weights(found.log_weights - np.log(np.bincount(repeated))[repeated])
    assert isinstance(found.scales, DenseScale) and isinstance(frame.scale, DenseScale)
    factors = np.concatenate([found.scales.factor, [_WIDENING * frame.scale.factor]])
    triangles = np.linalg.qr(factors.mT, mode="r").mT
    wide = _WIDE_WEIGHT * len(coordinates) / positions.shape[1]
    return Block(
        coordinates,
        np.append(found.log_weights + np.log1p(-wide), np.log(wide)),
        np.vstack([found.means, frame.mean]),
        triangles * np.sign(np.diagonal(triangles, axis1=1, axis2=2))[:, None],
    )


def factorize(
    rng: np.random.Generator,
    positions: np.ndarray,
    blocks: list[np.ndarray],
    peaks: Sequence[Reference | None] = (),
    are_rough: bool = False,
) -> Product:
    """The product of the blocks' marginals. The peaks of each may be given."""
    size = _NUM_CLUSTERS + max((x.size for x in peaks if x is not None), default=0)
    share = _FIRST_PEAK_WEIGHT if are_rough else _PEAK_WEIGHT
    pairs = itertools.zip_longest(blocks, peaks)
    return Product.of([_fit_block(rng, positions, block, own, size, share) for block, own in pairs])
