"""Fit a `Product` to draws: group the coordinates into blocks, and give each a mixture."""

import numpy as np
from scipy import special, stats
from scipy.sparse.csgraph import connected_components

from numpyro_sfs.fit import mixtures
from numpyro_sfs.mixture.product import Block, Product

# Components of a block: a few modes, and several for the shape of each. The last is a wide one.
_NUM_COMPONENTS = 10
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
_EM_STEPS = 12
# A component is steadied by this many points of its last shape, and this share of the block's.
_INERTIA, _JITTER = 4.0, 1e-10
# Walkers repeat their values, which EM would fit too closely. So components are widened by this.
_SMOOTHING = 1.1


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


def _seeds(rng: np.random.Generator, values: np.ndarray, count: int) -> np.ndarray:
    """Which points each component starts with: the neighbours of a seed, as in k-means++."""
    standard, shares = values / (values.std(axis=0) + 1e-300), np.zeros((count, len(values)))
    nearest = np.full(len(values), np.inf)
    for k, members in enumerate(shares):
        # Half of the seeds go where the points are dense, or a spike would get none.
        chances = np.minimum(nearest, 1) + 1e-12 if k % 2 else np.ones(len(values))
        seed = standard[rng.choice(len(values), p=chances / chances.sum())]
        distances = ((standard - seed) ** 2).sum(axis=1)
        members[np.argsort(distances)[: len(values) // count]] = 1
        nearest = np.minimum(nearest, distances)
    return shares


def _fit_block(rng: np.random.Generator, positions: np.ndarray, coordinates: np.ndarray) -> Block:
    values = positions[:, coordinates]
    spread = np.atleast_2d(np.cov(values.T))
    floor = np.diag(_JITTER * np.diag(spread) + 1e-200)
    shares, covariances = _seeds(rng, values, _NUM_COMPONENTS - 1), spread / _NUM_COMPONENTS**2
    for _ in range(_EM_STEPS):
        members = shares.sum(axis=1) + 1e-9
        means = shares @ values / members[:, None]
        offsets = values.T - means[..., None]
        scatter = (offsets * shares[:, None]) @ offsets.mT
        covariances = (scatter + _INERTIA * covariances) / (members + _INERTIA)[:, None, None]
        factors = np.linalg.cholesky(covariances + floor)
        block = Block(coordinates, np.log(members / members.sum()), means, factors)
        shares = mixtures.shares_of(block.log_terms(values))
    wide = _WIDE_WEIGHT * len(coordinates) / positions.shape[1]
    return Block(
        coordinates,
        np.append(block.log_weights + np.log1p(-wide), np.log(wide)),
        np.vstack([means, values.mean(axis=0)]),
        np.concatenate([_SMOOTHING * factors, [_WIDENING * np.linalg.cholesky(spread + floor)]]),
    )


def factorize(rng: np.random.Generator, positions: np.ndarray, blocks: list[np.ndarray]) -> Product:
    """The product of the blocks' marginals."""
    return Product.of([_fit_block(rng, positions, block) for block in blocks])
