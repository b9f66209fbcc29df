"""Move many walkers, in ways that mirror the moves of a draw and so can tune them."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.core.noise import to_log_uniform
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.moves.carry import STRIDES
from numpyro_sfs.moves.short_trajectories import MEAN_STEP_FRACTION, step_fraction
from numpyro_sfs.proposals.reference import Reference, log_sum

# A quarter period of a unit Gaussian: the time in which a trajectory forgets its start.
_TRAJECTORY_LENGTH = 1.6
# Longer trajectories would lose more to one rejection than they gain.
_MAX_LEAPFROG_STEPS = 64
# Leapfrog on a unit Gaussian loses accuracy past this; below the other it goes nowhere.
_STEP_SIZE_RANGE = 1e-4, 1.2
# The acceptance rates at which each kind of move is about at its best.
HMC_RATE, PCN_RATE = 0.8, 0.3
# A pick with a smaller gap is lost in rounding, and one with a larger gap is nearly a jump.
GAP_RANGE = 1e-6, 0.5
# How fast the log of a setting follows its acceptance rate: halved by one move that nearly fails.
_ADAPTATION = 1.5
# About one of these is accepted after each trajectory.
_STEPPED_MOVES = 4


def adapted(setting: Any, rate: Any, wanted: float, speed: float = _ADAPTATION) -> Any:
    """A step size or the like, after a move that was accepted at this rate (Robbins and Monro)."""
    return setting * np.exp(speed * (rate - wanted))


class Phase(NamedTuple):
    """Where some trajectories are, with their places and velocities in whitened coordinates."""

    points: Any  # what `at` gave there
    place: np.ndarray
    velocity: np.ndarray


def leapfrog(
    at: Callable[[np.ndarray], Any],
    force: Callable[[Any, np.ndarray, int], np.ndarray],
    start: Phase,
    step_sizes: np.ndarray,
    num_steps: int,
    rotates: bool = False,
) -> Phase:
    """Where the trajectories end. `at` evaluates a place.

    `force` takes what that gave, the place, and the number of the step.
    If it `rotates`, a standard normal's part of the motion is exact, and `force` is only the rest.
    """
    points, place, velocity = start
    velocity = velocity + (num_steps > 0) * step_sizes / 2 * force(points, place, 0)
    for step in range(1, num_steps + 1):
        if rotates:
            cos, sin = np.cos(step_sizes), np.sin(step_sizes)
            place, velocity = cos * place + sin * velocity, cos * velocity - sin * place
        else:
            place = place + step_sizes * velocity
        points = at(place)
        velocity += step_sizes / (2 if step == num_steps else 1) * force(points, place, step)
    return Phase(points, place, velocity)


@dataclasses.dataclass
class LocalSteps:
    """The sizes of the local moves, which each move adapts."""

    step_size: float = 0.5  # of HMC
    gap: float = 0.3  # of pCN: one minus the correlation of a proposal with its start

    @property
    def num_leapfrog(self) -> int:
        """The steps that give a trajectory its full length, on average."""
        steps = _TRAJECTORY_LENGTH / (self.step_size * MEAN_STEP_FRACTION)
        return min(math.ceil(steps), _MAX_LEAPFROG_STEPS)


class Tempered(NamedTuple):
    """base^(1 - t) μ^t, at the inverse temperature t. With no base it is μ itself."""

    base: Any = None  # it has `values` and `scores` of positions
    inverse_temperature: float = 1.0

    def values(self, points: Points) -> np.ndarray:
        """The log density."""
        if (t := self.inverse_temperature) == 1:
            return points.values
        return t * points.values + (1 - t) * self.base.values(points.positions)

    def scores(self, points: Points) -> np.ndarray:
        """Its gradient, with zero where that is not finite."""
        scores = points.scores
        if (t := self.inverse_temperature) < 1:
            scores = t * scores + (1 - t) * self.base.scores(points.positions)
        return np.where(np.isfinite(scores), scores, 0)


def across_steps(
    problem: Problem, rng: np.random.Generator, density: Tempered, points: Points, sds: np.ndarray
) -> Points:
    """A random walk of the coordinates that trajectories hold, one at a time and at many scales."""
    assert problem.is_stepped is not None
    axes, rows = np.flatnonzero(problem.is_stepped), np.arange(points.size)
    for _ in range(_STEPPED_MOVES):
        chosen, positions = rng.choice(axes, points.size), points.positions.copy()
        strides = sds[chosen] * to_log_uniform(STRIDES, rng.random(points.size))
        positions[rows, chosen] += strides * rng.standard_normal(points.size)
        proposed = problem.at(positions)
        gain = density.values(proposed) - density.values(points)
        points = points.updated(np.log(rng.random(points.size)) < gain, proposed)
    return points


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

    def pcn(self, steps: LocalSteps) -> float:
        """A preconditioned Crank-Nicolson move, as a later pick of a draw is. Needs no gradient."""
        frames = mixtures.Frames(self._mixture, mixtures.draw_labels(self._rng, self.terms))
        memory, noise = 1 - steps.gap, self._rng.standard_normal(frames.means.shape)
        offsets = memory * (frames.noncentre(self.points.positions) - frames.means)
        offsets += frames.scaled(math.sqrt(1 - memory**2) * noise)
        rate = self._accept_by_ratio(frames.recentre(frames.means + offsets))
        # The gap is a variance, so it changes twice as fast as a step does.
        steps.gap = float(np.clip(adapted(steps.gap, rate, PCN_RATE, 2 * _ADAPTATION), *GAP_RANGE))
        return rate

    def hmc(self, steps: LocalSteps, num_leapfrog: int) -> float:
        """A Hamiltonian move in the metric of a component, as the corrector of a draw makes."""
        labels = mixtures.draw_labels(self._rng, self.terms)
        frames, rows = mixtures.Frames(self._mixture, labels), np.arange(len(labels))
        sizes = steps.step_size * step_fraction(self._rng.random((len(labels), 1)))
        momenta, origin = (
            self._rng.standard_normal(frames.means.shape),
            frames.noncentre(self.points.positions),
        )

        is_smooth = self._problem.is_smooth

        def at(place: np.ndarray) -> Points:
            return self._problem.at(frames.recentre(origin + frames.scaled(place) * is_smooth))

        def force(points: Points, *_: Any) -> np.ndarray:
            return frames.whiten_score(points.positions, self._density.scores(points) * is_smooth)

        def energy(phase: Phase) -> np.ndarray:
            log_volumes = frames.log_volumes(phase.points.positions)
            return (
                (phase.velocity**2).sum(axis=1) / 2
                - self._density.values(phase.points)
                - log_volumes
            )

        start = Phase(self.points, np.zeros_like(momenta), momenta)
        end = leapfrog(at, force, start, sizes, num_leapfrog)
        gain = energy(start) - energy(end)
        accuracy = np.nan_to_num(np.exp(np.minimum(gain, 0))).mean()
        steps.step_size = float(
            np.clip(adapted(steps.step_size, accuracy, HMC_RATE), *_STEP_SIZE_RANGE)
        )
        terms = mixtures.log_terms(self._mixture, end.points.positions)
        new, old = (x[labels, rows] - log_sum(x) for x in (terms, self.terms))
        rate = self._accept(gain + new - old, end.points, terms)
        if self._problem.is_stepped is not None:
            sds = np.exp(self._mixture.log_weights) @ self._mixture.scales.sds()
            self.points = across_steps(self._problem, self._rng, self._density, self.points, sds)
            self.terms = mixtures.log_terms(self._mixture, self.points.positions)
        return rate
