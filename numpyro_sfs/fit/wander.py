"""Walkers on the target itself. Only their local moves show how far a neck or a ridge goes on."""

import math

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.moves import Tempered, Tuning, Walkers
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.mixture.reference import Reference

# A generation records this many points, and evaluates a walker about this often between two.
_RECORDED_POINTS, _EVALUATIONS_PER_RECORD = 1024, 8
# The squared move grows with this power of the length: 2 in free flight, and 1.5 after a quarter
# of a Gaussian's period.
_ELASTICITY = 1.5
# An independent draw seldom moves this many sds, so a longer move only shows a poor component.
_MAX_MOVE = 4.0


def renewed(rng: np.random.Generator, mixture: Reference, walkers: Points, fresh: Points) -> Points:
    """Let each walker pick between its place and its share of some fresh points, by μ / q."""
    offers = fresh.size // walkers.size
    candidates = Points.joined([walkers, fresh.take(slice(offers * walkers.size))])
    log_ratios = candidates.values - mixtures.log_density(mixture, candidates.positions, True)
    picks = (log_ratios + rng.gumbel(size=candidates.size)).reshape(offers + 1, -1).argmax(axis=0)
    return candidates.take(picks * walkers.size + np.arange(walkers.size))


def _stretch(
    tuning: Tuning, moves: np.ndarray, last_steps: np.ndarray, progress: np.ndarray
) -> None:
    """Lengthen the trajectories while the slowest coordinates still gain as a free flight does."""
    slowest = np.argsort(progress)[: len(progress) // 10 + 1]
    moves, last_steps = moves[:, slowest], last_steps[:, slowest]
    last_steps = np.clip(last_steps, -_MAX_MOVE, _MAX_MOVE)
    elasticity = 2 * tuning.num_leapfrog * (moves * last_steps).sum() / ((moves**2).sum() + 1e-300)
    tuning.stretch(math.exp(np.clip(elasticity - _ELASTICITY, -1, 1) / 3))


def wander(
    problem: Problem,
    rng: np.random.Generator,
    mixture: Reference,
    starts: Points,
    tuning: Tuning,
    across: bool,
) -> tuple[list[Points], float]:
    """Where the walkers were at several times, and the autocorrelation of one local move.

    That is measured within each component, or `across` them all.
    """
    walkers = Walkers(problem, rng, Tempered(None, 1.0), mixture, starts)
    sds, records, squared_moves = mixtures.marginal_sds(rng, mixture), [], []
    if across:
        weights, centres = np.exp(mixture.log_weights), mixture.centres()
        sds[:] = np.sqrt(weights @ (sds**2 + (centres - weights @ centres) ** 2))
    for _ in range(_RECORDED_POINTS // starts.size):
        budget = problem.evaluations + _EVALUATIONS_PER_RECORD * starts.size
        while problem.evaluations < budget:
            before, unit = walkers.points.positions, sds[walkers.terms.argmax(axis=0)]
            if problem.has_gradient:
                walkers.glide(tuning, tuning.num_leapfrog)
            else:
                for _ in range(_EVALUATIONS_PER_RECORD):
                    walkers.nudge(tuning)
            moves = np.clip((walkers.points.positions - before) / unit, -_MAX_MOVE, _MAX_MOVE)
            squared_moves.append((moves**2).mean(axis=0))
            # Among many components, a trajectory that leaves its own is rejected.
            if problem.is_large:
                _stretch(tuning, moves, walkers.last_steps / unit, np.mean(squared_moves, axis=0))
        records.append(walkers.points)
        if problem.is_overdrawn and not problem.is_costly and len(records) > 1:
            break
    # A chain that none of many trajectories has moved is no draw, and would hold the fit there.
    moved = (records[len(records) // 2].positions != records[-1].positions).any(axis=1)
    if problem.is_large and moved.mean() > 0.5:
        records = [record.take(moved) for record in records]
    progress = np.mean(squared_moves[len(squared_moves) // 3 :], axis=0).min()
    return records, float(np.clip(1 - progress / 2, 0, 1))
