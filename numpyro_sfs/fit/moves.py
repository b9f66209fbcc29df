"""Move many walkers, in ways that mirror the moves of a draw and so can tune them."""

import dataclasses
import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.diffusion.corrector import MEAN_STEP_FRACTION, step_fraction
from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.starts import Base
from numpyro_sfs.mixture.reference import Reference, log_sum

# A quarter period of a unit Gaussian: the time in which a trajectory forgets its start.
_TRAJECTORY_LENGTH = 1.6
# Longer trajectories would lose more to one rejection than they gain.
_MAX_LEAPFROG_STEPS = 64
# Leapfrog on a unit Gaussian loses accuracy past this; below the other it goes nowhere.
_STEP_SIZE_RANGE = 1e-4, 1.2
# The acceptance rates at which each kind of move is about at its best.
_GLIDE_RATE, _NUDGE_RATE = 0.8, 0.3
# A pick with a smaller gap is lost in rounding, and one with a larger gap is nearly a jump.
GAP_RANGE = 1e-6, 0.5
# How fast the log of a setting follows its acceptance rate: halved by one move that nearly fails.
_ADAPTATION = 1.5


@dataclasses.dataclass
class Tuning:
    """The settings of the local moves, which each move adapts."""

    step_size: float = 0.5
    gap: float = 0.3
    length: float = _TRAJECTORY_LENGTH

    @property
    def num_leapfrog(self) -> int:
        """The steps that give a trajectory its full length, on average."""
        steps = self.length / (self.step_size * MEAN_STEP_FRACTION)
        return min(math.ceil(steps), _MAX_LEAPFROG_STEPS)

    def stretch(self, factor: float) -> None:
        """Change the length of a trajectory, within what can be of use."""
        longest = _MAX_LEAPFROG_STEPS * self.step_size * MEAN_STEP_FRACTION
        self.length = max(min(self.length * factor, longest), _TRAJECTORY_LENGTH)


class Tempered(NamedTuple):
    """base^(1 - power) μ^power."""

    base: Base | None  # not needed at power 1
    power: float

    def values(self, points: Points) -> np.ndarray:
        """The log density."""
        if self.base is None or self.power == 1:
            return points.values
        return self.power * points.values + (1 - self.power) * self.base.values(points.positions)

    def scores(self, points: Points) -> np.ndarray:
        """Its gradient, with zero where that is not finite."""
        scores = points.scores
        if self.base is not None and self.power < 1:
            scores = self.power * scores + (1 - self.power) * self.base.scores(points.positions)
        return np.where(np.isfinite(scores), scores, 0)


class Walkers:
    """Points that follow a density, and move with the help of a mixture.

    Each move returns the share of the walkers that it moved.
    """

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        density: Tempered,
        mixture: Reference,
        points: Points,
    ) -> None:
        self._problem, self._rng, self._density, self._mixture = problem, rng, density, mixture
        self.points, self.terms = points, mixtures.log_terms(mixture, points.positions)
        # The last leapfrog step of each walker's last trajectory.
        self.last_steps = np.zeros_like(points.positions)

    def _accept(self, log_chances: np.ndarray, proposed: Points, terms: np.ndarray) -> float:
        accepted = np.log(self._rng.random(proposed.size)) < log_chances
        self.points = self.points.updated(accepted, proposed)
        self.terms = np.where(accepted, terms, self.terms)
        return float(accepted.mean())

    def _accept_by_ratio(self, positions: np.ndarray) -> float:
        """The test for a proposal that would leave the mixture itself invariant."""
        proposed = self._problem.at(positions)
        terms = mixtures.log_terms(self._mixture, proposed.positions)
        new = self._density.values(proposed) - log_sum(terms)
        old = self._density.values(self.points) - log_sum(self.terms)
        return self._accept(new - old, proposed, terms)

    def jump(self) -> float:
        """Propose independent draws from the mixture."""
        return self._accept_by_ratio(mixtures.draw(self._rng, self._mixture, self.points.size))

    def nudge(self, tuning: Tuning) -> float:
        """Propose other ends of a path that is `tuning.gap` from its end. Needs no gradient."""
        frames = mixtures.Frames(self._mixture, mixtures.draw_labels(self._rng, self.terms))
        memory, noise = 1 - tuning.gap, self._rng.standard_normal(frames.means.shape)
        offsets = memory * (frames.straighten(self.points.positions) - frames.means)
        offsets += frames.scaled(math.sqrt(1 - memory**2) * noise)
        rate = self._accept_by_ratio(frames.bend(frames.means + offsets))
        # The gap is a variance, so it changes twice as fast as a step does.
        growth = math.exp(2 * _ADAPTATION * (rate - _NUDGE_RATE))
        tuning.gap = float(np.clip(tuning.gap * growth, *GAP_RANGE))
        return rate

    def glide(self, tuning: Tuning, num_leapfrog: int) -> float:
        """The corrector's Hamiltonian move."""
        labels = mixtures.draw_labels(self._rng, self.terms)
        frames, rows = mixtures.Frames(self._mixture, labels), np.arange(len(labels))
        steps = tuning.step_size * step_fraction(self._rng.random((len(labels), 1)))
        momenta, end = self._rng.standard_normal(frames.means.shape), self.points
        straight, before = frames.straighten(end.positions), end

        def force(points: Points) -> np.ndarray:
            return frames.whiten_score(points.positions, self._density.scores(points))

        def energy(points: Points, velocity: np.ndarray) -> np.ndarray:
            log_density = self._density.values(points) + frames.log_volumes(points.positions)
            return (velocity**2).sum(axis=1) / 2 - log_density

        velocity = momenta + steps / 2 * force(end)
        for leap in range(1, num_leapfrog + 1):
            straight = straight + steps * frames.scaled(velocity)
            before, end = end, self._problem.at(frames.bend(straight))
            velocity += (steps / 2 if leap == num_leapfrog else steps) * force(end)
        self.last_steps = np.nan_to_num(end.positions - before.positions)
        gain = energy(self.points, momenta) - energy(end, velocity)
        accuracy = np.nan_to_num(np.exp(np.minimum(gain, 0))).mean()
        growth = math.exp(_ADAPTATION * (accuracy - _GLIDE_RATE))
        tuning.step_size = float(np.clip(tuning.step_size * growth, *_STEP_SIZE_RANGE))
        terms = mixtures.log_terms(self._mixture, end.positions)
        new, old = (x[labels, rows] - log_sum(x) for x in (terms, self.terms))
        return self._accept(gain + new - old, end, terms)
