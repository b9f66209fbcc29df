"""Signs that a `Product` lacks some block's mode. Its combinations are too many to count."""

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.candidates import FEW_HITS
from numpyro_sfs.fit.search.known import MARGIN
from numpyro_sfs.proposals.product import Block, Product
from numpyro_sfs.proposals.reference import Gaussian, log_sum
from numpyro_sfs.separation.passes import component_modes

# Draws that weigh one block's missing mode. Their median needs only to tell its order of magnitude.
_NUM_TRIED = 16


def _modes_at(block: Block, positions: np.ndarray) -> np.ndarray:
    """The block's mode at each point, or -1 where only its wide component reaches."""
    modes = np.append(component_modes(block)[:-1], -1)
    return modes[block.log_terms(positions[:, block.coordinates]).argmax(axis=0)]


def rare_choices(
    product: Product, walkers: Points, sightings: np.ndarray, scouts: np.ndarray
) -> float:
    """The share of the mass in which some block is in a mode whose finding took luck."""
    common = 1.0
    for block in product.blocks():
        held, seen = _modes_at(block, walkers.positions), _modes_at(block, sightings)
        finders = {mode: scouts[seen == mode] for mode in np.unique(held[held >= 0])}
        rare = [k for k, own in finders.items() if len(set(own)) < 2 or len(own) <= FEW_HITS]
        common *= 1 - np.isin(held, rare).mean()
    return 1 - common


def _lacking_odds(
    problem: Problem, rng: np.random.Generator, block: Block, walkers: Points, drawn: np.ndarray
) -> float:
    """The mass where a block has these values, over that which its own mixture covers."""
    hosts = walkers.take(rng.integers(walkers.size, size=_NUM_TRIED))
    values, positions = drawn[:, block.coordinates], hosts.positions.copy()
    mean, spread = values.mean(axis=0), np.atleast_2d(np.cov(values.T))
    root = np.linalg.cholesky(spread + np.diag(1e-10 * np.diag(spread) + 1e-200))
    alone = Block(block.coordinates, np.zeros(1), mean[None], root[None])
    positions[:, block.coordinates] = tried = values[:_NUM_TRIED]
    before = log_sum(block.log_terms(hosts.positions[:, block.coordinates]))
    log_densities = problem.at(positions).values - hosts.values + before
    if not np.median(log_densities - log_sum(block.log_terms(tried))) > 2 * MARGIN:
        return 0.0
    return float(np.exp(np.median(log_densities - alone.log_terms(tried)[0]).clip(max=50)))


def lost_choices(
    problem: Problem,
    rng: np.random.Generator,
    product: Product,
    walkers: Points,
    peaks: list[Gaussian],
) -> float:
    """The share of the mass in which some block is in a mode that only these peaks have."""
    if not peaks:
        return 0.0
    normals, kept = rng.standard_normal((4 * _NUM_TRIED, problem.dimension)), 1.0
    centres = np.stack([peak.recentre(peak.mean) for peak in peaks])
    for block in product.blocks():
        strays = [peaks[i].color(normals) for i in np.flatnonzero(_modes_at(block, centres) < 0)]
        odds = (_lacking_odds(problem, rng, block, walkers, drawn) for drawn in strays)
        kept /= 1 + max(odds, default=0.0)
    return 1 - kept


def grainy_choices(product: Product, epsilon: float, limit: float) -> float:
    """The share of the mass in which floats are too coarse for some block's component."""
    fine = 1.0
    for block in product.blocks():
        graininess = [mixtures.graininess(part, epsilon) for part in block.components()]
        fine *= 1 - np.exp(block.log_weights) @ (np.array(graininess) > limit)
    return float(1 - fine)
