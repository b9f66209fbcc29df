"""Fit one copy of a symmetric posterior. Scouts still search the whole, and are folded after."""

import dataclasses

import numpy as np

from numpyro_sfs.fit.anneal import Annealed
from numpyro_sfs.fit.climb import Summits
from numpyro_sfs.fit.cluster import cluster
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refit import refit
from numpyro_sfs.mixture.reference import Gaussian
from numpyro_sfs.mixture.scales import diagonal_scale
from numpyro_sfs.structure.look import look
from numpyro_sfs.structure.survey import Survey
from numpyro_sfs.structure.symmetry import Symmetry

# A find that is this many nats lower in the canonical copy than the maps foretell could be dropped
# as light there, though it is not.
_MAX_LOSS = 6.0


@dataclasses.dataclass(kw_only=True)
class FoldedProblem(Problem):
    """The density of folded points in the canonical copy, scaled to the mass of all the copies."""

    whole: Problem
    symmetry: Symmetry
    floor: float  # lower points than this are not typical of any mode that matters
    is_broken: bool = False  # some find has no like in the canonical copy

    @classmethod
    def of(cls, whole: Problem, symmetry: Symmetry, floor: float) -> "FoldedProblem":
        """`whole`, folded."""
        return cls(**vars(whole), whole=whole, symmetry=symmetry, floor=floor)

    def at(self, positions: np.ndarray, copies: np.ndarray | None = None) -> Points:
        """With `copies`, the values are theirs; the gradients remain the canonical copy's."""
        symmetry, identity = self.symmetry, self.symmetry.identity(len(positions))
        _, values, scores = super().at(symmetry.canonical(positions))
        if copies is not None:
            values = super().at(symmetry.unfold(positions, copies)).values
        values = values + symmetry.log_factor(positions, identity if copies is None else copies)
        values = np.where(np.isfinite(values), values, -np.inf)
        return Points(positions.copy(), values, symmetry.score(positions, scores))

    def fold(self, rng: np.random.Generator, positions: np.ndarray, values: np.ndarray) -> Points:
        """Points of the whole, as points of this problem."""
        symmetry, identity = self.symmetry, self.symmetry.identity(len(positions))
        folded, copies = symmetry.fold(positions, rng.random(identity.shape))
        points = self.at(folded)
        lost = values + symmetry.log_factor(folded, copies) - points.values > _MAX_LOSS
        self.is_broken |= bool((lost & (values > self.floor)).any())
        return points


def whole_of(problem: Problem) -> Problem:
    """What scouts search."""
    return problem.whole if isinstance(problem, FoldedProblem) else problem


def fold_summits(problem: Problem, rng: np.random.Generator, summits: Summits) -> Summits:
    """The ends of climbs on the whole, in this problem."""
    if not isinstance(problem, FoldedProblem):
        return summits
    positions, values, _ = problem.fold(rng, summits.positions, summits.values)
    return summits._replace(positions=positions, values=values)


def fold_records(problem: Problem, rng: np.random.Generator, records: list[Points]) -> list[Points]:
    """The same for roaming chains."""
    if not isinstance(problem, FoldedProblem):
        return records
    return [problem.fold(rng, record.positions, record.values) for record in records]


def fold_annealed(problem: Problem, rng: np.random.Generator, annealed: Annealed) -> Annealed:
    """The same for annealed walkers, which are clustered anew."""
    if not isinstance(problem, FoldedProblem):
        return annealed
    walkers = problem.fold(rng, annealed.walkers.positions, annealed.walkers.values)
    positions, weights = walkers.positions, np.full(walkers.size, 1 / walkers.size)
    frame = Gaussian(positions.mean(axis=0), diagonal_scale(positions.std(axis=0) + 1e-100))
    frame = refit(frame, positions, None, weights, inertia=1.0)
    mixture = cluster(rng, frame, positions, weights, annealed.mixture.size)
    return annealed._replace(walkers=walkers, mixture=mixture)


def fold_if_symmetric(
    problem: Problem, rng: np.random.Generator, draws: Points
) -> FoldedProblem | None:
    """The problem folded by whatever structure these rough draws show."""
    # Repeats would make a gap between two components look steady.
    firsts = np.sort(np.unique(draws.positions, axis=0, return_index=True)[1])
    survey = Survey(
        draws.positions[firsts], lambda points: problem.at(points).values, problem.epsilon
    )
    symmetry = look(rng, survey, problem.sites)
    return FoldedProblem.of(problem, symmetry, draws.values.min()) if symmetry else None
