"""Group the coordinates into blocks that depend little on each other."""

import numpy as np
from scipy import special, stats
from scipy.sparse.csgraph import connected_components

from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.scales import DenseScale

# A block's few components could not fit a wider block.
_MAX_WIDTH = 6
# With fewer blocks the combinations are few, and the mixture, which has a corrector, fits better.
MIN_BLOCKS = 3
# Coordinates share a block if they, or their sizes, have this rank correlation: 0.06 nats.
_DEPENDENT = 0.35
# Rough draws hold few independent points, so only this much counts among them.
_PLAINLY_DEPENDENT = 0.6
# One coordinate acts on another if, at this many points, it changes its gradient by this share.
_NUM_EXCHANGES, _MIN_EFFECT = 8, 0.1


def _dependence(positions: np.ndarray) -> np.ndarray:
    scores = special.ndtri(stats.rankdata(positions, axis=0) / (len(positions) + 1))
    both = (np.corrcoef(x, rowvar=False) for x in (scores, np.abs(scores)))
    return np.triu(np.nan_to_num(np.fmax(*map(np.abs, both))), 1)


def _within_modes(peaks: list[Gaussian], dimension: int) -> np.ndarray:
    """The typical correlation of each pair of coordinates at some peaks, which ranks can hide."""
    roots = [
        x.scale.factor / x.scale.sds()[:, None] for x in peaks if isinstance(x.scale, DenseScale)
    ]
    squares = sum(((root @ root.T) ** 2 for root in roots), np.zeros((dimension, dimension)))
    return np.triu(np.sqrt(squares / max(len(roots), 1)), 1)


def _between_modes(rounds: list[np.ndarray]) -> np.ndarray:
    """How far coordinates move together, among the ends of each round of a scan."""
    shifts = np.vstack([np.abs(ends - np.median(ends, axis=0)) for ends in rounds])
    return np.triu(np.nan_to_num(np.corrcoef(shifts, rowvar=False)), 1)


def _interact(problem: Problem, draws: Points) -> np.ndarray:
    """For each pair, whether a new value of either changes the other's gradient."""
    first, others = draws.take(slice(_NUM_EXCHANGES)), draws.positions[-_NUM_EXCHANGES:]
    axes, sizes = np.eye(problem.dimension, dtype=bool), np.abs(draws.scores).mean(axis=0)
    changed = problem.at(np.vstack([np.where(axis, others, first.positions) for axis in axes]))
    effects = np.abs(changed.scores.reshape(len(axes), *first.scores.shape) - first.scores)
    acts = effects.mean(axis=1) > _MIN_EFFECT * sizes
    return acts | acts.T


def known_dependence(
    problem: Problem, draws: Points, peaks: list[Gaussian], rounds: list[np.ndarray]
) -> np.ndarray:
    """What peaks and scans show. Both are noisy, so only pairs that do interact count."""
    if not rounds:
        return np.zeros((problem.dimension,) * 2)
    shown = np.fmax(_within_modes(peaks, problem.dimension), _between_modes(rounds))
    return shown * _interact(problem, draws)


def seem_independent(positions: np.ndarray) -> bool:
    """Whether even rough draws fall into several small blocks."""
    owners = connected_components(_dependence(positions) > _PLAINLY_DEPENDENT, directed=False)[1]
    return bool(owners.max() + 1 >= MIN_BLOCKS and np.bincount(owners).max() <= _MAX_WIDTH)


def find_blocks(positions: np.ndarray | None, known: np.ndarray) -> list[np.ndarray]:
    """Sets of coordinates that depend little on each other, joined from the closest pair down."""
    dependence = known if positions is None else np.fmax(_dependence(positions), known)
    owners = np.arange(len(dependence))
    pairs = np.argwhere(dependence > _DEPENDENT)
    for pair in pairs[np.argsort(-dependence[*pairs.T])]:
        if (together := np.isin(owners, owners[pair])).sum() <= _MAX_WIDTH:
            owners[together] = owners[pair[0]]
    return [np.flatnonzero(owners == owner) for owner in np.unique(owners)]
