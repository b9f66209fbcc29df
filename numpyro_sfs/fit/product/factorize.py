"""Fit a `Product` to draws: group the coordinates into blocks, and give each a mixture."""

import numpy as np
from scipy import special, stats
from scipy.sparse.csgraph import connected_components

from numpyro_sfs.fit.numerics.em import cluster, frame_of
from numpyro_sfs.mixture.product import Block, Product
from numpyro_sfs.mixture.scales import DenseScale

# Components of a block: a few modes, and several for the shape of each. The last is a wide one.
_NUM_COMPONENTS = 9
# That one has this many times the block's sds, and all of them together this weight.
_WIDENING, _WIDE_WEIGHT = 2.0, 0.15
# So few components could not fit a wider block.
_MAX_WIDTH = 6
# With fewer blocks the combinations are few, and the mixture, which has a corrector, fits better.
MIN_BLOCKS = 3
# Coordinates share a block if they, or their sizes, have this rank correlation: 0.06 nats.
_DEPENDENT = 0.35
# Rough draws hold few independent points, so only this much counts among them.
_PLAINLY_DEPENDENT = 0.6
# A spike forms within these steps of EM, since its variance falls geometrically.
_EM_STEPS = 20


def _dependence(positions: np.ndarray) -> np.ndarray:
    scores = special.ndtri(stats.rankdata(positions, axis=0) / (len(positions) + 1))
    both = (np.corrcoef(x, rowvar=False) for x in (scores, np.abs(scores)))
    return np.triu(np.nan_to_num(np.fmax(*map(np.abs, both))), 1)


def seem_independent(positions: np.ndarray) -> bool:
    """Whether even rough draws fall into several small blocks."""
    owners = connected_components(_dependence(positions) > _PLAINLY_DEPENDENT, directed=False)[1]
    return bool(owners.max() + 1 >= MIN_BLOCKS and np.bincount(owners).max() <= _MAX_WIDTH)


def find_blocks(positions: np.ndarray) -> list[np.ndarray]:
    """Sets of coordinates that depend little on each other, joined from the closest pair down."""
    dependence = _dependence(positions)
    owners = np.arange(positions.shape[1])
    pairs = np.argwhere(dependence > _DEPENDENT)
    for pair in pairs[np.argsort(-dependence[*pairs.T])]:
        if (together := np.isin(owners, owners[pair])).sum() <= _MAX_WIDTH:
            owners[together] = owners[pair[0]]
    return [np.flatnonzero(owners == owner) for owner in np.unique(owners)]


def _fit_block(rng: np.random.Generator, positions: np.ndarray, coordinates: np.ndarray) -> Block:
    # Walkers repeat their values, and each repeat would pass for one more point.
    values, counts = np.unique(positions[:, coordinates], axis=0, return_counts=True)
    weights = counts / counts.sum()
    frame = frame_of(values, weights)
    found = cluster(rng, frame, values, weights, _NUM_COMPONENTS - 1, _EM_STEPS)
    # Every block has equally many components, so one with few distinct values repeats some.
    found = found.subset(np.arange(_NUM_COMPONENTS - 1) % found.size)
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


def factorize(rng: np.random.Generator, positions: np.ndarray, blocks: list[np.ndarray]) -> Product:
    """The product of the blocks' marginals."""
    return Product.of([_fit_block(rng, positions, block) for block in blocks])
