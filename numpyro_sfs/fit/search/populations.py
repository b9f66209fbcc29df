"""The part of the table of modes that reads populations of walkers."""

from itertools import compress

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.refit import refit
from numpyro_sfs.fit.search.candidates import Candidate, as_mixture, negligible_log_mass
from numpyro_sfs.fit.search.known import MARGIN, Known
from numpyro_sfs.fit.search.laplace import Peak
from numpyro_sfs.fit.search.reports import Population
from numpyro_sfs.proposals.reference import log_sum
from numpyro_sfs.separation.overlap import regions_of

# A cluster adds something if this share of its walkers is unexplained.
_UNEXPLAINED_SHARE = 0.1
# Clusters cover nothing unless they work as a proposal: a broad one spans modes it cannot sample.
_WORKING_JUMP_RATE = 0.03
# A broad cluster also spans modes that no walker is in, so a heavier peak needs one of its height.
_LIGHT_SHARE = 1e-3


def _covered(peaks: list[Peak], population: Population, log_z: float) -> np.ndarray:
    """Whether each peak lies where the walkers went, and their clusters serve."""
    walkers, is_finished, _, clusters, jump_rate, _ = population
    if not (is_finished and jump_rate > _WORKING_JUMP_RATE):
        return np.zeros(len(peaks), bool)
    heights = np.array([peak.height for peak in peaks])
    at_centres = mixtures.log_density(clusters, np.array([peak.gaussian.mean for peak in peaks]))
    at_walkers = mixtures.log_density(clusters, walkers.positions)
    inside = at_centres > at_walkers.mean() - 2 * at_walkers.std() - MARGIN
    reached = inside & (heights < walkers.values.max() + MARGIN)
    is_light = np.array([peak.log_mass for peak in peaks]) < log_z + np.log(_LIGHT_SHARE)
    return (reached & is_light) | (heights - log_z - at_centres < MARGIN)


def _new_clusters(
    candidates: list[Candidate], population: Population, scout: int
) -> list[Candidate]:
    """Credit the candidates that explain the walkers, and return the unexplained clusters."""
    positions, values, _ = population.walkers
    unexplained, log_z = np.ones(len(values), bool), population.log_z
    if candidates:
        terms = mixtures.log_terms(as_mixture(candidates, 1.0), positions)
        total = log_sum(np.array([x.log_mass for x in candidates]))
        excess = values - total - log_sum(terms)
        unexplained = ~(excess < MARGIN - 1)
        visits = mixtures.shares_of(terms) @ (population.is_finished & (excess < 2 * MARGIN))
        for candidate, count in zip(candidates, visits, strict=True):
            candidate.credit([scout] * int(count))
        # Walkers that stopped short know of no mass, so their clusters must explain nothing.
        log_z = log_z if population.is_finished else total - 2 * MARGIN
    shares, news = mixtures.responsibilities(population.clusters, positions), []
    members = shares.sum(axis=1)
    for k in np.flatnonzero(shares @ unexplained > _UNEXPLAINED_SHARE * members):
        log_mass = log_z + np.log(members[k] / len(values))
        news.append(Candidate(population.clusters.component(k), log_mass))
        news[-1].credit([scout] * max(int(members[k]), 1))
    return news


def pooled_with(peaks: list[Peak], populations: dict[int, Population]) -> list[Candidate]:
    """The peaks that hold mass, and each scout's clusters over mass that these do not explain."""
    candidates: list[Candidate] = []
    if peaks:
        log_zs = [x.log_z for x in populations.values() if x.is_finished]
        log_z = max([log_sum(np.array([peak.log_mass for peak in peaks])), *log_zs])
        cutoff = log_z - negligible_log_mass(len(peaks[0].gaussian.mean))
        covers = {scout: _covered(peaks, x, log_z) for scout, x in populations.items()}
        for index, peak in enumerate(peaks):
            others = [scout for scout, covered in covers.items() if covered[index]]
            peak.credit(others)
            # Clusters cover a stretch of ridge better than its own Gaussian does.
            if peak.log_mass > cutoff and (peak.is_sound or not others):
                candidates.append(peak)
    for scout, population in populations.items():
        candidates += _new_clusters(candidates, population, scout)
    return candidates


def beyond(known: Known, population: Population, scout: int) -> list[Candidate]:
    """Credit what is known with the walkers on it. Each other region is a new candidate."""
    walkers = population.walkers
    if not population.is_finished:
        return []
    lacking, news = known.lacks(walkers), []
    for origin in dict.fromkeys(compress(known.origins_at(walkers.positions), ~lacking)):
        origin.credit([scout])
    shares = mixtures.responsibilities(population.clusters, walkers.positions) * lacking
    regions = regions_of(shares, np.full(walkers.size, 1 / walkers.size))
    for members in (regions == region for region in np.unique(regions)):
        weights = shares[members].sum(axis=0)
        if weights.sum() >= 1:
            first = population.clusters.component(np.argmax(members * shares.sum(axis=1)))
            gaussian = refit(first, walkers.positions, None, weights, inertia=1.0)
            news.append(Candidate(gaussian, population.log_z + np.log(weights.mean())))
            news[-1].credit([scout])
    return news
