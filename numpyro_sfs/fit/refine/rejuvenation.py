"""Walkers on the target itself. Only their local moves show how far a neck or a ridge goes on."""

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.moves import LocalSteps, Tempered, Walkers
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.proposals.reference import Reference

# A generation records this many points, and evaluates a walker about this often between two.
_RECORDED_POINTS, _EVALUATIONS_PER_RECORD = 1024, 8
# An independent draw seldom moves this many sds, so a longer move only shows a poor component.
_MAX_MOVE = 4.0


def rejuvenate(
    problem: Problem,
    rng: np.random.Generator,
    mixture: Reference,
    starts: Points,
    steps: LocalSteps,
) -> tuple[list[Points], float]:
    """Where the walkers were at several times, and the autocorrelation of one local move."""
    walkers = Walkers(problem, rng, Tempered(), mixture, starts)
    sds, records, squared_moves = mixtures.marginal_sds(rng, mixture), [], []
    for _ in range(_RECORDED_POINTS // starts.size):
        limit = problem.evaluations + _EVALUATIONS_PER_RECORD * starts.size
        while problem.evaluations < limit:
            before, unit = walkers.points.positions, sds[walkers.terms.argmax(axis=0)]
            if problem.has_gradient:
                walkers.hmc(steps, steps.num_leapfrog)
            else:
                for _ in range(_EVALUATIONS_PER_RECORD):
                    walkers.pcn(steps)
            moves = np.clip((walkers.points.positions - before) / unit, -_MAX_MOVE, _MAX_MOVE)
            squared_moves.append((moves**2).mean(axis=0))
        records.append(walkers.points)
        if problem.budget.is_overdrawn and len(records) > 1:
            break
    # The first moves are still being tuned.
    progress = np.mean(squared_moves[len(squared_moves) // 3 :], axis=0).min()
    return records, float(np.clip(1 - progress / 2, 0, 1))
