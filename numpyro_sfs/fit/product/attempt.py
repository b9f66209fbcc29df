"""Try a product in place of the mixture, and judge it against all that the search found."""

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.plan import plan_choices
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.product.blocks import (
    MIN_BLOCKS,
    find_blocks,
    known_dependence,
    seem_independent,
)
from numpyro_sfs.fit.product.coverage import lost_choices, rare_choices
from numpyro_sfs.fit.product.fitting import fit_choices
from numpyro_sfs.fit.product.peaks import BlockPeaks
from numpyro_sfs.fit.refine.refined import Refined
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.result import NUM_STARTS, Coverage, Fit, seems_improper
from numpyro_sfs.fit.search.known import MARGIN, NOTABLE_SHARE
from numpyro_sfs.fit.search.table import ModeTable
from numpyro_sfs.proposals.reference import LOG_NOTHING, Reference

# Rough draws that the product starts from: enough to show which coordinates depend on each other.
NUM_ROUGH_DRAWS = 1024
# A product with fewer jumps a draw than this is of no use.
_MIN_JUMP_RATE = 0.2


def _notable_components(refined: Refined, log_mass: float) -> np.ndarray:
    """Those with this mass; and of each region that has it, the heaviest, however it is split."""
    regions, masses = refined.pool.regions(), refined.pool.masses
    share = np.exp(log_mass - refined.pool.log_z)
    leads = masses == np.where(regions[:, None] == regions, masses, 0).max(axis=1)
    return (masses > share) | (leads & (np.bincount(regions, masses)[regions] > share))


def fit_product(
    table: ModeTable, rng: np.random.Generator, refined: Refined, rough: Points, request: Request
) -> Fit | None:
    """The fit of independent choices, if it works and holds all the mass that the search found."""
    problem, peaks, mixture = table.problem, table.peaks.heavy(), refined.mixture
    # A scan has shown more of the blocks than a few rough combinations can.
    is_scanned = len(table.scans.axes) >= MIN_BLOCKS
    if not (is_scanned or seem_independent(rough.positions)):
        return None
    gaussians = [peak.gaussian for peak in peaks]
    if peaks:
        # Walkers start in every mode that was seen, whatever its weight seems to be.
        everywhere = Reference.of(gaussians, np.zeros(len(peaks)), 1.0)
        rough = Points.joined([rough, problem.at(mixtures.draw(rng, everywhere, NUM_STARTS))])
    if problem.offered is not None and (offered := problem.offered_points()).size:
        # One value would give its mode no width, so some are spread as the heaviest mode is.
        scale = mixture.component(mixture.log_weights.argmax()).scale
        spread = scale.color(rng.standard_normal((NUM_STARTS, problem.dimension)))
        around = problem.at(rng.choice(offered.positions, NUM_STARTS) + spread)
        rough = Points.joined([rough, offered, around])
    within = known_dependence(problem, rough, gaussians, table.scans.rounds)
    blocks = find_blocks(None if is_scanned else rough.positions, within)
    if (found := fit_choices(problem, rng, rough, blocks, within, BlockPeaks(table, rng))) is None:
        return None
    planned = plan_choices(problem, rng, found, refined, request)
    notable = found.log_z + np.log(NOTABLE_SHARE)
    means = [peak.gaussian.mean for peak in peaks if peak.log_mass > notable]
    means += list(mixture.centres()[_notable_components(refined, notable)])
    # A poor peak can lie in a tail of its mode, so it is only lacking if it is far from all.
    poor = [peak.gaussian.mean for peak in table.underrated_peaks(refined.pool.log_z)]
    margins = np.repeat([2 * MARGIN, LOG_NOTHING], [len(means), len(poor)])
    centres, heights, _ = problem.at(np.reshape(means + poor, (-1, problem.dimension)))
    lacks_a_mode = (heights - found.log_z - found.product.log_density(centres) > margins).any()
    if lacks_a_mode or planned.forecast.jump_rate < _MIN_JUMP_RATE:
        return None
    draws = found.walkers.take(rng.integers(found.walkers.size, size=NUM_STARTS))
    sightings, finders = table.sightings()
    # Walkers propose from the prior too, so its draws are as two more scouts.
    prior = problem.prior_draws[np.isfinite(problem.prior_draws).all(axis=1)].astype(float)
    sightings, finders = np.r_[sightings, prior], np.r_[finders, -1 - np.arange(len(prior)) % 2]
    coverage = Coverage(
        rare_mass=rare_choices(found.product, found.walkers, sightings, finders),
        crowded=lost_choices(problem, rng, found.product, draws, gaussians) > NOTABLE_SHARE,
        unfinished=table.is_unfinished,
        improper=seems_improper(problem, draws),
    )
    # The combinations are too many for any scout to have seen, so none are counted.
    nobody: list[set[int]] = [set()] * mixture.size
    return Fit(
        planned.plan, planned.forecast, draws, refined.pool.masses, nobody, 0, coverage, table, True
    )
