"""The part of the table of modes that groups Markov chains by the mode in which they settled."""

import numpy as np

from numpyro_sfs.fit.numerics.refit import fit_anew
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.search.candidates import FEW_HITS, Candidate
from numpyro_sfs.fit.search.known import Known
from numpyro_sfs.fit.search.reports import Chains
from numpyro_sfs.mixture.reference import LOG_NOTHING

# Chains are in one mode if no coordinate's means differ by this many sds of their difference, and
# the typical coordinate's by less than one.
_APART = 2.5


def _apartness(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Above one for different modes. Each argument holds means and variances on its first axis."""
    squares = (first[0] - second[0]) ** 2 / (first[1] + second[1] + 1e-300)
    return np.maximum(squares.max(axis=-1) / _APART**2, squares.mean(axis=-1))


def clusters_of(chains: Chains) -> list[list[int]]:
    """Group the chains, closest first. Those that never moved are left out."""
    positions = np.stack([record.positions for record in chains.records])
    groups = [[int(c)] for c in np.flatnonzero((positions.std(axis=0) > 0).all(axis=1))]

    def moments_of(members: list[int]) -> np.ndarray:
        return np.stack([f(positions[:, members], axis=(0, 1)) for f in (np.mean, np.var)])

    if not groups:
        return []
    moments = np.stack([moments_of(group) for group in groups], axis=1)
    apart = np.stack([_apartness(moments[:, [i]], moments) for i in range(len(groups))])
    np.fill_diagonal(apart, np.inf)
    while apart.min() < 1:
        stays, goes = np.unravel_index(apart.argmin(), apart.shape)
        groups[stays], groups[goes] = groups[stays] + groups[goes], []
        moments[:, stays] = moments_of(groups[stays])
        others = [bool(group) and i != stays for i, group in enumerate(groups)]
        distances = _apartness(moments[:, [stays]], moments)
        apart[stays] = apart[:, stays] = np.where(others, distances, np.inf)
        apart[goes] = apart[:, goes] = np.inf
    return [group for group in groups if group]


def _candidate_at(points: Points) -> Candidate:
    gaussian = fit_anew(points.positions, points.scores, np.full(points.size, 1 / points.size))
    # The mass, were the mode this Gaussian.
    entropy = gaussian.scale.log_det + len(gaussian.mean) / 2 * (np.log(2 * np.pi) + 1)
    return Candidate(gaussian, points.values.mean() + entropy)


def pooled_with(
    peaks: list[Candidate], chains: Chains, clusters: list[list[int]], owners: np.ndarray
) -> tuple[list[Candidate], list[Points]]:
    """The peaks and the modes in which these clusters of chains settled, with their draws."""
    moments = {p: np.stack([p.gaussian.mean, p.gaussian.scale.sds() ** 2]) for p in peaks}
    candidates, settled = list(peaks), list[tuple[Candidate, Points]]()
    for members in clusters:
        points = chains.settled(members)
        own = np.stack([points.positions.mean(axis=0), points.positions.var(axis=0)])
        home = next((peak for peak in peaks if _apartness(own, moments[peak]) < 1), None)
        if home is None:
            candidates.append(home := _candidate_at(points))
        home.credit(owners[members])
        # Lone chains are mostly on their way out of a neck, and would pass for draws of a tail.
        if len(members) > FEW_HITS:
            settled.append((home, points))
    if not candidates:
        return [], []
    heaviest, homes = max(candidates, key=lambda x: x.log_mass), [home for home, _ in settled]
    for candidate in candidates:
        # Where the peaks hold the mass, they need no chain to vouch for them.
        candidate.is_doubtful = not (
            candidate in homes or (heaviest in peaks and candidate in peaks)
        )
    kept = [x for x in candidates if x.log_mass > heaviest.log_mass - LOG_NOTHING / 2]
    return kept, [points for home, points in settled if home in kept]


def beyond(known: Known, chains: Chains, owners: np.ndarray) -> list[Candidate]:
    """Credit what is known with the chains on it. Each other cluster is a new candidate."""
    news = []
    for members in clusters_of(chains):
        points = chains.settled(members)
        if known.lacks(points).mean() > 1 / 2:
            news.append(_candidate_at(points))
            news[-1].credit(owners[members])
            news[-1].is_doubtful = len(members) <= FEW_HITS
        else:
            homes = known.origins_at(chains.positions[members])
            for home, owner in zip(homes, owners[members], strict=True):
                home.credit([owner])
    return news
