"""Fit one copy of a symmetric posterior. Scouts still search the whole, and are folded after."""

import dataclasses

import numpy as np

from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.structure.look import look
from numpyro_sfs.structure.survey import Survey
from numpyro_sfs.structure.symmetry import Symmetry

# A point that is this many nats lower in the canonical copy than the maps foretell could be dropped
# as light there, though it is not.
_MAX_LOSS = 6.0


@dataclasses.dataclass(kw_only=True)
class FoldedProblem(Problem):
    """The density of folded points in the canonical copy, scaled to the mass of all the copies."""

    whole: Problem
    symmetry: Symmetry
    cutoff: float  # lower points than this are not typical of any mode that matters
    is_broken: bool = False  # some mode has no like in the canonical copy

    @classmethod
    def of(cls, whole: Problem, symmetry: Symmetry, cutoff: float) -> "FoldedProblem":
        """`whole`, folded."""
        return cls(**vars(whole), whole=whole, symmetry=symmetry, cutoff=cutoff)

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
        self.is_broken |= bool((lost & (values > self.cutoff)).any())
        return points


def whole_of(problem: Problem) -> Problem:
    """What scouts search."""
    return problem.whole if isinstance(problem, FoldedProblem) else problem


def to_the_whole(problem: Problem, positions: np.ndarray) -> np.ndarray:
    """Where some of a problem's points lie in `whole_of` it."""
    if isinstance(problem, FoldedProblem):
        return problem.symmetry.canonical(positions)
    return positions


def from_the_whole(problem: Problem, rng: np.random.Generator, points: Points) -> Points:
    """Some points of `whole_of` a problem, as its own."""
    if isinstance(problem, FoldedProblem):
        return problem.fold(rng, points.positions, points.values)
    return points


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
