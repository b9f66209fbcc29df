"""Walkers on the target itself. Only their local moves show how far a neck or a ridge goes on."""

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.moves import Tempered, Tuning, Walkers
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.mixture.reference import Reference

# A walker is recorded this often, and evaluated about this often in between.
_NUM_RECORDS, _EVALUATIONS_PER_RECORD = 4, 8
# An independent draw seldom moves this many sds, so a longer move only shows a poor component.
_MAX_MOVE = 4.0


def renewed(rng: np.random.Generator, mixture: Reference, walkers: Points, fresh: Points) -> Points:
    """Let each walker pick between its place and its share of some fresh points, by μ / q."""
    offers = fresh.size // walkers.size
    candidates = Points.joined([walkers, fresh.take(slice(offers * walkers.size))])
    log_ratios = candidates.values - mixtures.log_density(mixture, candidates.positions, True)
    picks = (log_ratios + rng.gumbel(size=candidates.size)).reshape(offers + 1, -1).argmax(axis=0)
    return candidates.take(picks * walkers.size + np.arange(walkers.size))


def wander(
    problem: Problem, rng: np.random.Generator, mixture: Reference, starts: Points, tuning: Tuning
) -> tuple[list[Points], float]:
    """Where the walkers were at several times, and the autocorrelation of one local move."""
    walkers = Walkers(problem, rng, Tempered(None, 1.0), mixture, starts)
    sds, records, squared_moves = mixture.scales.sds(), [], []
    for _ in range(_NUM_RECORDS):
        budget = problem.evaluations + _EVALUATIONS_PER_RECORD * starts.size
        while problem.evaluations < budget:
            before = walkers.points.positions
            if problem.has_gradient:
                walkers.glide(tuning, tuning.num_leapfrog)
            else:
                for _ in range(_EVALUATIONS_PER_RECORD):
                    walkers.nudge(tuning)
            moved = (walkers.points.positions - before) / sds[walkers.terms.argmax(axis=0)]
            squared_moves.append(np.minimum(moved**2, _MAX_MOVE**2).mean(axis=0))
        records.append(walkers.points)
    return records, float(np.clip(1 - np.mean(squared_moves, axis=0).min() / 2, 0, 1))
