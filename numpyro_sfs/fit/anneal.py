"""The scout that needs no gradients: walkers go from the base to the target by tempering."""

import math
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from numpyro_sfs.fit.cluster import cluster, num_clusters
from numpyro_sfs.fit.moves import Tempered, Tuning, Walkers
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refit import refit
from numpyro_sfs.fit.starts import Base
from numpyro_sfs.fit.weights import effective_size, log_mean, normalized, resample
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import diagonal_scale

# The log of the smallest rise in power: it flattens any density that float32 can hold.
LOG_MIN_RISE = -90.0
# A tenth of the jumps go evenly to the clusters, so that a light mode keeps its walkers.
_EVENNESS = 0.1
# Below this rate of jumps, walkers need local moves to spread out.
POOR_JUMP_RATE = 0.15
# Walkers only have to separate from their twins, for which a short trajectory is enough.
_MAX_LEAPFROG_STEPS = 6
# By this round, walkers hold about a thirtieth of the prior, and half as many are denser there.
_THINNING_ROUND = 3


class Effort(NamedTuple):
    """How hard to anneal."""

    max_rounds: int
    max_clusters: int
    moves: float  # a round goes on until the average walker has moved this often
    max_evaluations: int  # or has been evaluated this often
    kept_share: float  # each round raises the power as far as keeps this many walkers effective
    final_rounds: int = 1  # at power 1
    thins_out: bool = False  # half of the walkers go, once they have left most of the prior


class Annealed(NamedTuple):
    """What one annealing scout brought back."""

    walkers: Points
    finished: bool  # the walkers follow the target itself
    log_z: float  # a rough estimate of their density's normalising constant
    mixture: Reference
    jump_rate: float
    history: np.ndarray  # positions from all rounds alike: starts for climbing


def _rise(excess: np.ndarray, room: float, kept_share: float) -> float:
    """The step in power, up to `room`, after which enough of these walkers are effective."""

    def surplus(log_rise: float) -> float:
        return effective_size(np.exp(math.exp(log_rise) * centred)) - kept_share * len(excess)

    centred = excess - excess.max()
    if room <= 0 or surplus(math.log(room)) >= 0:
        return room
    if surplus(LOG_MIN_RISE) <= 0:
        return math.exp(LOG_MIN_RISE)
    return math.exp(brentq(surplus, LOG_MIN_RISE, math.log(room), xtol=0.01))


def _mix(problem: Problem, walkers: Walkers, effort: Effort, tuning: Tuning) -> float:
    """Move the walkers apart. Returns their rate of jumps."""
    moves, budget = 0.0, problem.evaluations + effort.max_evaluations * walkers.points.size
    while True:
        jump_rate = walkers.jump()
        moves += jump_rate
        if jump_rate < POOR_JUMP_RATE and problem.has_gradient:
            steps = min(tuning.num_leapfrog, _MAX_LEAPFROG_STEPS, effort.max_evaluations)
            moves += walkers.glide(tuning, steps) * steps / tuning.num_leapfrog
        elif jump_rate < 2 * POOR_JUMP_RATE and not problem.has_gradient:
            for _ in range(3):
                moves += tuning.gap * walkers.nudge(tuning)
        if moves >= effort.moves or problem.evaluations >= budget or problem.is_spent:
            return jump_rate


def anneal(
    problem: Problem, rng: np.random.Generator, base: Base, known: Points, size: int, effort: Effort
) -> Annealed:
    """Temper until the power is 1 or the rounds run out. At `known` the density is finite."""
    points = problem.at(base.draw(rng, size))
    if not np.isfinite(points.values).any():
        # The prior's own base would only press the walkers against the edge of the support.
        spread = np.ptp(known.positions, axis=0)
        base = Base(known.positions[0], np.where(spread > 0, spread, 1.0))
        points = problem.at(base.draw(rng, size))
        points = points.updated(np.arange(size) == 0, known.take([0]))
    frame, tuning = Gaussian(base.mean, diagonal_scale(base.sd)), Tuning()
    count = min(num_clusters(size, problem.dimension), effort.max_clusters)
    power, log_z, final_rounds, history = 0.0, 0.0, 0, points.positions
    for rounds in range(1, effort.max_rounds + 1):
        excess = points.values - base.values(points.positions)
        finite = np.isfinite(excess)
        rise = _rise(excess[finite], 1 - power, effort.kept_share)
        power = 1.0 if rise == 1 - power else power + rise
        log_weights, density = np.where(finite, rise * excess, -np.inf), Tempered(base, power)
        log_z += log_mean(log_weights)
        weights = normalized(log_weights)
        scores = density.scores(points) if problem.has_gradient else None
        frame = refit(frame, points.positions, scores, weights, inertia=1.0)
        mixture = cluster(rng, frame, points.positions, weights, count)
        if effort.thins_out and rounds == _THINNING_ROUND:
            size, history = size // 2, history[: size // 2]
        survivors = points.take(resample(rng, weights, size))
        walkers = Walkers(problem, rng, density, mixture.evened(_EVENNESS), survivors)
        jump_rate = _mix(problem, walkers, effort, tuning)
        points = walkers.points
        history = np.where(rng.random((size, 1)) * rounds < 1, points.positions, history)
        problem.report("annealing", power)
        final_rounds += power == 1
        if final_rounds == effort.final_rounds or problem.is_spent:
            break
    return Annealed(points, power == 1, log_z, mixture, jump_rate, history)
