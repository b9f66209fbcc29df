"""Scouts of tempered sequential Monte Carlo: walkers are cooled from the base to the target.

They need no gradient and follow any shape, but lose modes that are light or narrow.
"""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.numerics.em import cluster, num_clusters
from numpyro_sfs.fit.numerics.moves import LocalSteps, Tempered, Walkers
from numpyro_sfs.fit.numerics.refit import refit
from numpyro_sfs.fit.numerics.weights import (
    HOTTEST,
    effective_size,
    log_mean,
    next_temperature,
    normalized,
    resample,
)
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.search.reports import Population
from numpyro_sfs.fit.search.scout import Mission
from numpyro_sfs.fit.search.starts import Base
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.scales import diagonal_scale

# A tenth of the jumps go evenly to the clusters, so that a light mode keeps its walkers.
_EVENNESS = 0.1
# Below this rate of jumps, walkers need local moves to spread out.
_POOR_JUMP_RATE = 0.15
# Walkers only have to separate from their twins, for which a short trajectory is enough.
_MAX_LEAPFROG_STEPS = 6
# By this round, walkers hold about a thirtieth of the prior, and half as many are denser there.
_THINNING_ROUND = 3


class Effort(NamedTuple):
    """How hard a scout works."""

    max_rounds: int
    max_clusters: int
    moves: float  # a round goes on until the average walker has moved this often
    max_evaluations: int  # or has been evaluated this often
    kept_share: float  # each round cools as far as keeps this share of the walkers effective
    final_rounds: int = 1  # on the target itself
    thins_out: bool = False  # half of the walkers go, once they have left most of the prior


# Where Laplace fits describe the target well, SMC only looks for what gradients cannot see.
QUICK = Effort(
    max_rounds=20, max_clusters=8, moves=0.3, max_evaluations=2, kept_share=0.3, thins_out=True
)
# Where they do not, it has to trace the shape of each mode.
CAREFUL = Effort(max_rounds=100, max_clusters=16, moves=0.7, max_evaluations=6, kept_share=0.4)
# Without gradients it is the whole search.
THOROUGH = Effort(
    300, max_clusters=64, moves=1.5, max_evaluations=24, kept_share=0.5, final_rounds=4
)
# A chain's own scout has only to arrive.
BRIEF = THOROUGH._replace(kept_share=0.4, final_rounds=1)


def _cooled(excess: np.ndarray, inverse_temperature: float, kept_share: float) -> float:
    """The next inverse temperature, for walkers at which log(μ / base) is `excess`."""
    centred, room = excess - excess.max(), 1 - inverse_temperature
    step = next_temperature(
        lambda step: effective_size(np.exp(step * centred)), HOTTEST, room, kept_share * len(excess)
    )
    return 1.0 if step >= room else inverse_temperature + step


def _rejuvenate(problem: Problem, walkers: Walkers, effort: Effort, steps: LocalSteps) -> float:
    """Move the walkers apart. Returns their rate of jumps."""
    moves, limit = 0.0, problem.evaluations + effort.max_evaluations * walkers.points.size
    while True:
        jump_rate = walkers.jump()
        moves += jump_rate
        if jump_rate < _POOR_JUMP_RATE and problem.has_gradient:
            count = min(steps.num_leapfrog, _MAX_LEAPFROG_STEPS, effort.max_evaluations)
            moves += walkers.hmc(steps, count) * count / steps.num_leapfrog
        elif jump_rate < 2 * _POOR_JUMP_RATE and not problem.has_gradient:
            for _ in range(3):
                moves += steps.gap * walkers.pcn(steps)
        if moves >= effort.moves or problem.evaluations >= limit or problem.budget.is_spent:
            return jump_rate


def tempered_smc(mission: Mission, effort: Effort, base: Base | None = None) -> Population:
    """Cool `size` walkers until they reach the target, or the rounds run out."""
    problem, rng, starts, size, _, _ = mission
    base = starts.base if base is None else base
    points = problem.at(base.draw(rng, size))
    if not np.isfinite(points.values).any():
        # The prior's own base would only press the walkers against the edge of the support.
        spread = np.ptp(starts.valid.positions, axis=0)
        base = Base(starts.valid.positions[0], np.where(spread > 0, spread, 1.0))
        points = problem.at(base.draw(rng, size))
        points = points.updated(np.arange(size) == 0, starts.valid.take([0]))
    frame, steps = Gaussian(base.mean, diagonal_scale(base.sd)), LocalSteps()
    count = min(num_clusters(size, problem.dimension), effort.max_clusters)
    last, log_z, final_rounds, history = 0.0, 0.0, 0, points.positions
    for rounds in range(1, effort.max_rounds + 1):
        excess = points.values - base.values(points.positions)
        finite = np.isfinite(excess)
        density = Tempered(base, _cooled(excess[finite], last, effort.kept_share))
        log_weights = np.where(finite, (density.inverse_temperature - last) * excess, -np.inf)
        last, log_z = density.inverse_temperature, log_z + log_mean(log_weights)
        weights = normalized(log_weights)
        scores = density.scores(points) if problem.has_gradient else None
        frame = refit(frame, points.positions, scores, weights, inertia=1.0)
        clusters = cluster(rng, frame, points.positions, weights, count)
        if effort.thins_out and rounds == _THINNING_ROUND:
            size, history = size // 2, history[: size // 2]
        survivors = points.take(resample(rng, weights, size))
        walkers = Walkers(problem, rng, density, clusters.evened(_EVENNESS), survivors)
        jump_rate = _rejuvenate(problem, walkers, effort, steps)
        points = walkers.points
        history = np.where(rng.random((size, 1)) * rounds < 1, points.positions, history)
        problem.show_progress("tempering", last)
        final_rounds += last == 1
        if final_rounds == effort.final_rounds or problem.budget.is_spent:
            break
    return Population(points, last == 1, log_z, clusters, jump_rate, history)
