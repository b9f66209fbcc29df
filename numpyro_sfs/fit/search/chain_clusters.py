"""The part of the table of modes that groups Markov chains by the mode in which they settled."""

from itertools import compress

import numpy as np

from numpyro_sfs.fit.numerics.refit import completed, fit_anew
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.candidates import FEW_HITS, Candidate
from numpyro_sfs.fit.search.known import Known
from numpyro_sfs.fit.search.laplace import Peak
from numpyro_sfs.fit.search.reports import Chains
from numpyro_sfs.proposals.reference import LOG_NOTHING, Gaussian
from numpyro_sfs.separation.chains import apartness, group_chains, joined_by_lines

# Once lines are scanned, lone chains mostly mark their lowest peaks, and only so many are kept.
_MAX_DOUBTFUL = 4
# A Laplace fit can fall short of the mass of a curved mode by so many nats.
UNDERRATED = 15.0


def _with_places(positions: np.ndarray, duals: np.ndarray | None) -> np.ndarray:
    return positions if duals is None else np.concatenate([positions, positions @ duals.T], -1)


def _moments_of(gaussian: Gaussian, duals: np.ndarray | None) -> np.ndarray:
    along = [] if duals is None else (gaussian.scale.whiten_score(duals) ** 2).sum(axis=1)
    return np.stack([_with_places(gaussian.mean, duals), np.r_[gaussian.scale.sds() ** 2, along]])


def clusters_of(problem: Problem, chains: Chains, duals: np.ndarray | None) -> list[list[int]]:
    """The chains in each mode."""
    paths = np.stack([record.positions for record in chains.records])
    groups = group_chains(_with_places(paths, duals), problem.dimension)
    # A scanned line can have peaks that are too fine for a few probes.
    if len(groups) < 2 or duals is not None:
        return groups
    centres = np.stack([paths[:, members].mean(axis=(0, 1)) for members in groups])
    labels = joined_by_lines(lambda points: problem.at(points).values, centres)
    return [
        [chain for i in np.flatnonzero(labels == label) for chain in groups[i]]
        for label in range(labels.max() + 1)
    ]


def _candidate_at(points: Points) -> Candidate:
    weights = np.full(points.size, 1 / points.size)
    scores = completed(points.positions, points.scores, weights, ~points.scores.any(axis=0))
    gaussian = fit_anew(points.positions, scores, weights)
    # The mass, were the mode this Gaussian.
    entropy = gaussian.scale.log_det + len(gaussian.mean) / 2 * (np.log(2 * np.pi) + 1)
    return Candidate(gaussian, points.values.mean() + entropy)


def heaviest(
    problem: Problem, chains: Chains, duals: np.ndarray | None
) -> tuple[Candidate, Points] | None:
    """The mode of the cluster that seems to hold the most mass, with its draws."""

    def surely(members: list[int]) -> float:
        """A lone chain's heights may be high by luck."""
        _, values, scores = chains.settled(members)
        height = values.mean() - 2 * values.std() / len(members) ** 0.5
        return height - np.log((scores**2).mean(axis=0) + 1e-300).sum() / 2

    if not (clusters := clusters_of(problem, chains, duals)):
        return None
    draws = chains.settled(max(clusters, key=surely))
    return _candidate_at(draws), draws


def _visits(
    problem: Problem, chains: Chains | None, peaks: list[Peak]
) -> tuple[dict[Candidate, Points], np.ndarray]:
    """Each cluster that is more than luck, with its draws, and whether each peak is in its mode."""
    clusters = {}
    if chains and peaks:
        draws = (chains.settled(x) for x in clusters_of(problem, chains, None) if len(x) > FEW_HITS)
        clusters = {_candidate_at(x): x for x in draws}
    if not clusters:
        return {}, np.zeros((len(peaks), 0), bool)
    centres = np.stack([x.gaussian.mean for x in (*peaks, *clusters)])
    labels = joined_by_lines(lambda points: problem.at(points).values, centres)
    return clusters, labels[: len(peaks), None] == labels[len(peaks) :]


def unvisited(problem: Problem, chains: Chains | None, peaks: list[Peak]) -> list[Peak]:
    """Those that may be heavy, and in whose modes too few of the chains have settled."""
    clusters, are_joined = _visits(problem, chains, peaks)
    lightest = max((x.log_mass for x in clusters), default=-np.inf) - UNDERRATED
    return [x for x in compress(peaks, ~are_joined.any(axis=1)) if x.log_mass > lightest]


def dropped(problem: Problem, chains: Chains | None, peaks: list[Peak], known: Known) -> list[Peak]:
    """Those in modes that the fit lacks.

    A hierarchy's peak can lie far from all its mass. So it is enough that the fit holds the chains
    of its mode, or all those that settled, since some were sent from every such peak.
    """

    def is_held(positions: np.ndarray, values: np.ndarray | float) -> bool:
        return bool(np.median(known.excess(positions, values, with_tails=True)) < LOG_NOTHING)

    peaks = [x for x in peaks if not is_held(x.gaussian.mean[None], x.height)]
    clusters, are_joined = _visits(problem, chains, peaks)
    are_held = np.array([is_held(x.positions, x.values) for x in clusters.values()], bool)
    if clusters and are_held.all():
        return []
    return list(compress(peaks, ~are_joined[:, are_held].any(axis=1)))


def pooled_with(
    peaks: list[Candidate],
    chains: Chains,
    clusters: list[list[int]],
    owners: np.ndarray,
    duals: np.ndarray | None = None,
) -> tuple[list[Candidate], list[Points]]:
    """The peaks and the modes in which these clusters of chains settled, with their draws."""
    moments, d = {p: _moments_of(p.gaussian, duals) for p in peaks}, chains.positions.shape[1]
    candidates, settled = list(peaks), list[tuple[Candidate, Points]]()
    for members in clusters:
        points = chains.settled(members)
        places = _with_places(points.positions, duals)
        own = np.stack([places.mean(axis=0), places.var(axis=0)])
        home = next((peak for peak in peaks if apartness(own, moments[peak], d) < 1), None)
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
    spare = sorted((x for x in kept if x.is_doubtful), key=lambda x: -x.log_mass)[_MAX_DOUBTFUL:]
    kept = [x for x in kept if duals is None or x not in spare or x in peaks]
    return kept, [points for home, points in settled if home in kept]


def beyond(
    problem: Problem, known: Known, chains: Chains, owners: np.ndarray, duals: np.ndarray | None
) -> list[Candidate]:
    """Credit what is known with the chains on it. Each other cluster is a new candidate."""
    news = []
    for members in clusters_of(problem, chains, duals):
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
