"""Pool what climbs and annealing found, and remember who found what."""

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.anneal import Annealed
from numpyro_sfs.fit.peaks import RIDGE_EFFICIENCY, Find, Peak, negligible_log_mass
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.refit import fit_anew
from numpyro_sfs.fit.roam import Camp, apartness
from numpyro_sfs.fit.tally import FEW_HITS
from numpyro_sfs.mixture.reference import LOG_NOTHING, Reference, log_sum

# Log densities within this many nats of each other count as alike.
MARGIN = 3.0
# A cluster adds something if this share of its walkers is unexplained.
_UNEXPLAINED_SHARE = 0.1
# Clusters cover nothing unless they work as a proposal: a broad one spans modes it cannot sample.
_WORKING_JUMP_RATE = 0.03
# A broad cluster also spans modes that no walker is in, so a heavier peak needs one of its height.
_LIGHT_SHARE = 1e-3


def as_mixture(finds: list[Find], beta: float) -> Reference:
    """The finds, weighted by their masses."""
    return Reference.of([find.gaussian for find in finds], [find.log_mass for find in finds], beta)


def _covered(peaks: list[Peak], annealed: Annealed, log_z: float) -> np.ndarray:
    """Whether each peak lies where the annealed walkers went, and their clusters serve."""
    if not (annealed.finished and annealed.jump_rate > _WORKING_JUMP_RATE):
        return np.zeros(len(peaks), bool)
    heights = np.array([peak.height for peak in peaks])
    at_centres = mixtures.log_density(annealed.mixture, np.array([p.gaussian.mean for p in peaks]))
    at_walkers = mixtures.log_density(annealed.mixture, annealed.walkers.positions)
    inside = at_centres > at_walkers.mean() - 2 * at_walkers.std() - MARGIN
    reached = inside & (heights < annealed.walkers.values.max() + MARGIN)
    is_light = np.array([peak.log_mass for peak in peaks]) < log_z + np.log(_LIGHT_SHARE)
    return (reached & is_light) | (heights - log_z - at_centres < MARGIN)


def _new_clusters(finds: list[Find], annealed: Annealed, scout: int) -> list[Find]:
    """Credit the finds that explain the walkers, and return the clusters that none explains."""
    positions, values, _ = annealed.walkers
    unexplained, log_z = np.ones(len(values), bool), annealed.log_z
    if finds:
        terms = mixtures.log_terms(as_mixture(finds, 1.0), positions)
        total = log_sum(np.array([find.log_mass for find in finds]))
        excess = values - total - log_sum(terms)
        unexplained = ~(excess < MARGIN - 1)
        visits = mixtures.shares_of(terms) @ (annealed.finished & (excess < 2 * MARGIN))
        for find, count in zip(finds, visits, strict=True):
            find.credit([scout] * int(count))
        # Walkers that stopped short know of no mass, so their clusters must explain nothing.
        log_z = log_z if annealed.finished else total - 2 * MARGIN
    shares = mixtures.shares_of(mixtures.log_terms(annealed.mixture, positions))
    members, clusters = shares.sum(axis=1), annealed.mixture.components()
    return [
        Find(clusters[k], log_z + np.log(members[k] / len(values)), int(members[k]), {scout})
        for k in np.flatnonzero(shares @ unexplained > _UNEXPLAINED_SHARE * members)
    ]


def pool_finds(peaks: list[Peak], annealed: dict[int, Annealed]) -> list[Find]:
    """The peaks that hold mass, and the annealed clusters over mass that these do not explain."""
    finds: list[Find] = []
    if peaks:
        log_masses = np.array([peak.log_mass for peak in peaks])
        log_z = max([log_sum(log_masses), *(a.log_z for a in annealed.values() if a.finished)])
        floor = log_z - negligible_log_mass(len(peaks[0].gaussian.mean))
        covers = {scout: _covered(peaks, result, log_z) for scout, result in annealed.items()}
        for index, peak in enumerate(peaks):
            others = [scout for scout, covered in covers.items() if covered[index]]
            peak.credit(others)
            # Annealing covers a stretch of ridge better than its own Gaussian does.
            if peak.log_mass > floor and not (others and peak.efficiency < RIDGE_EFFICIENCY):
                finds.append(peak)
    for scout, result in annealed.items():
        finds += _new_clusters(finds, result, scout)
    return finds


def _find_at(points: Points) -> Find:
    gaussian = fit_anew(points.positions, points.scores, np.full(points.size, 1 / points.size))
    # The mass, were the mode this Gaussian.
    entropy = gaussian.scale.log_det + len(gaussian.mean) / 2 * (np.log(2 * np.pi) + 1)
    return Find(gaussian, points.values.mean() + entropy)


def add_camps(
    peaks: list[Find], camps: list[Camp], scouts: np.ndarray
) -> tuple[list[Find], list[Points]]:
    """The peaks and the modes in which chains settled, with those chains' draws.

    Chain i belongs to `scouts[i]`.
    """
    moments = {p: np.stack([p.gaussian.mean, p.gaussian.scale.sds() ** 2]) for p in peaks}
    finds, settled, walkers = list(peaks), set(), []
    for chains, points in camps:
        own = np.stack([points.positions.mean(axis=0), points.positions.var(axis=0)])
        home = next((peak for peak in peaks if apartness(own, moments[peak]) < 1), None)
        if home is None:
            finds.append(home := _find_at(points))
        home.credit(scouts[chains])
        # Lone chains are mostly on their way out of a neck, and would pass for draws of a tail.
        if len(chains) > FEW_HITS:
            settled.add(home)
            walkers.append((home, points))
    if not finds:
        return [], []
    heaviest = max(finds, key=lambda find: find.log_mass)
    for find in finds:
        # Where the peaks hold the mass, they need no chain to vouch for them.
        find.is_doubtful = find not in settled and not (heaviest in peaks and find in peaks)
    kept = [find for find in finds if find.log_mass > heaviest.log_mass - LOG_NOTHING / 2]
    return kept, [points for home, points in walkers if home in kept]
