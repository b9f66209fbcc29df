"""Modes that blocks of coordinates choose almost independently, such as spike or slab.

No mixture has room for them all. So walkers renew a few blocks at a time from a `Product`, which is
fitted to those walkers in turn. It is taken only if it then serves as a proposal for the whole.
"""

import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.numerics.bridge import bennett
from numpyro_sfs.fit.numerics.moves import adapted
from numpyro_sfs.fit.numerics.weights import resample
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.product.blocks import MIN_BLOCKS, find_blocks
from numpyro_sfs.fit.product.factorize import factorize
from numpyro_sfs.fit.product.peaks import BlockPeaks
from numpyro_sfs.proposals.product import Product

# The walkers' records in a round place a block's mode of one per cent, and weigh it to a fifth.
_NUM_WALKERS, _RECORDS = 512, 5
# Rounds go on until this many in a row have raised the log evidence by less than its noise. What
# the blocks share, such as a rate, settles only as fast as a Gibbs sampler would.
_MAX_ROUNDS, _QUIET_ROUNDS, _NOISE = 14, 3, 0.03
# A walker counts by the square root of μ / q, from 1 up to this, so that the next product covers
# the places where a chain would stick.
_MAX_EMPHASIS = 12.0
# Between two records the average block is renewed this often, within this many steps a block.
_RENEWALS, _MAX_STEPS_PER_BLOCK = 0.7, 2
# The acceptance rate that the share of renewed blocks is tuned for, and the most that it can be.
_RATE, _MAX_SHARE = 0.4, 0.5
# One step in this many proposes from the first, broad product, for the modes that fits have lost.
_BROAD_EVERY = 4
# Walkers that are this many nats less likely under the product than its own draws show that the
# blocks are far from independent. The first product, of rough draws, is allowed three times this.
_HOPELESS = 12.0


class Choices(NamedTuple):
    """A product, and what walkers and fresh points that it has not seen say of it."""

    product: Product
    walkers: Points
    log_z: float
    kept: np.ndarray  # log(μ / q) at the walkers, with both normalised
    fresh: np.ndarray
    share: float  # of the blocks, that one proposal can renew
    has_peaks: bool = False  # some block has several, and so most likely light ones that it lacks


def _draw(rng: np.random.Generator, product: Product, blocks: np.ndarray) -> np.ndarray:
    weights = product.log_weights[blocks]
    labels = (weights + rng.gumbel(size=weights.shape)).argmax(axis=-1)
    normals = rng.standard_normal((*blocks.shape, product.coordinates.shape[1]))
    return product.color(blocks, labels, normals)


def renew(
    problem: Problem, rng: np.random.Generator, product: Product, walkers: Points, share: float
) -> tuple[Points, float]:
    """Propose new values for at least one block of each walker. Also returns the rate."""
    count = len(product.coordinates)
    chosen = rng.random((walkers.size, count)) < share - 1 / count
    chosen[np.arange(walkers.size), rng.integers(count, size=walkers.size)] = True
    (rows, blocks), values = np.nonzero(chosen), walkers.positions[:, product.coordinates]
    old, new = values[rows, blocks], _draw(rng, product, blocks)
    values[rows, blocks] = new
    proposed = problem.at(product.joined(values))
    odds = product.log_densities(old, blocks) - product.log_densities(new, blocks)
    accepted = np.log(rng.random(walkers.size)) < (
        proposed.values - walkers.values + np.bincount(rows, odds)
    )
    return walkers.updated(accepted, proposed), float(accepted.mean())


def _judged(
    problem: Problem, rng: np.random.Generator, product: Product, walkers: Points, share: float
) -> Choices:
    everywhere = np.indices((walkers.size, len(product.coordinates)))[1]
    fresh = problem.at(product.joined(_draw(rng, product, everywhere)))
    offered, kept = (x.values - product.log_density(x.positions) for x in (fresh, walkers))
    log_z, _ = bennett(offered, kept)
    return Choices(product, walkers, log_z, kept - log_z, offered - log_z, share)


def fit_choices(
    problem: Problem,
    rng: np.random.Generator,
    starts: Points,
    blocks: list[np.ndarray],
    within: np.ndarray,
    peaks: BlockPeaks,
) -> Choices | None:
    """The product for walkers that begin at `starts`, unless it is plainly of no use."""
    starts = starts.take(np.isfinite(starts.values))
    walkers = starts.take(rng.integers(starts.size, size=_NUM_WALKERS))
    prior = problem.prior_draws[: starts.size].astype(float)
    seen = np.vstack([starts.positions, prior[np.isfinite(prior).all(axis=1)]])
    broad = factorize(rng, seen, list(np.arange(problem.dimension)[:, None]))
    seen, share, rounds = starts.positions, 0.0, list[Choices]()
    host = seen[starts.values.argmax()]
    for round_ in range(_MAX_ROUNDS):
        problem.show_progress("separating choices", round_ / _MAX_ROUNDS)
        if len(blocks) < MIN_BLOCKS:
            return None
        own = [peaks.of(block, host) for block in blocks]
        product, records = factorize(rng, seen, blocks, own, are_rough=not round_), []
        count = len(product.coordinates)
        for _ in range(_RECORDS):
            renewals = 0.0
            for step in range(1, _MAX_STEPS_PER_BLOCK * count + 1):
                share = min(max(share, 1 / count), _MAX_SHARE)
                walkers, rate = renew(problem, rng, product, walkers, share)
                renewals, share = renewals + rate * share, adapted(share, rate, _RATE, speed=1)
                if step % _BROAD_EVERY == 1:
                    walkers, _ = renew(problem, rng, broad, walkers, 0.0)
                if renewals > _RENEWALS:
                    break
            walkers, _ = renew(problem, rng, product, walkers, 2.0)
            records.append(walkers)
        found = _judged(problem, rng, product, Points.joined(records), share)
        found = found._replace(has_peaks=any(own))
        if not np.median(found.kept) - np.median(found.fresh) < _HOPELESS * (1 if round_ else 3):
            return None
        rounds.append(found)
        recent, earlier = rounds[-_QUIET_ROUNDS:], [x.log_z for x in rounds[:-_QUIET_ROUNDS]]
        if max(x.log_z for x in recent) < max(earlier, default=-math.inf) + _NOISE:
            break
        # Walkers that were still on their way are left out.
        recent = [x for x in recent if x.log_z > found.log_z - _QUIET_ROUNDS * _NOISE]
        emphasis = np.exp(np.concatenate([x.kept for x in recent]) / 2).clip(1, _MAX_EMPHASIS)
        seen = np.vstack([x.walkers.positions for x in recent])
        # With the emphasis, a few sticky walkers would tie many coordinates together.
        blocks = find_blocks(seen, within)
        seen = seen[resample(rng, emphasis, found.walkers.size)]
    return found
