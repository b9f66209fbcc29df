"""Scouts of adaptive multiple importance sampling (AMIS), for a costly likelihood.

They temper as SMC does, but every evaluated point goes on counting: each round draws from a mixture
fitted to all the points so far, which have multiple importance weights at every temperature at once
(Cornuet et al., 2012). That takes a tenth of SMC's evaluations wherever a mixture can follow the
target. Where it cannot, the scout gives up.
"""

import math

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.defensive import defended, widened
from numpyro_sfs.fit.numerics.em import cluster
from numpyro_sfs.fit.numerics.importance import ImportanceSample, Weighted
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
from numpyro_sfs.fit.search.local_proposals import (
    MAX_FLANK_DIMENSION,
    local_proposals,
    points_per_proposal,
)
from numpyro_sfs.fit.search.reports import Population
from numpyro_sfs.fit.search.scout import Mission
from numpyro_sfs.fit.search.starts import Base
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale

# Past this dimension, its covariances would take as many points as SMC does.
MAX_DIMENSION = 32
# At `num_warmup=1000`, the points from the base. Three scouts hit a basin of 1 / 10,000 of it two
# times in three, and one of 1 / 3,000 nearly always.
_FIRST_POINTS = 3300
# The effective points at each temperature: enough for dozens of modes, and for a few covariances.
_EFFECTIVE_POINTS, _POINTS_PER_COVARIANCE_ENTRY = 300, 15
# A cluster takes this many of them, and two for each of its parameters.
_MIN_MEMBERS = 8
# New points serve the temperatures to come, so clusters are fitted at the one that leaves this
# share of the effective points. That saves a quarter of the rounds.
_AHEAD = 0.5
# A fifth of the draws go evenly to the clusters, so that a light mode is fitted as well.
_EVENNESS = 0.2
# Local proposals get up to this share of a round, and this many rounds on the target itself.
_LOCAL_SHARE, _LAST_ROUNDS = 0.3, 6
# A mixture has lost the target if the inverse temperature has not doubled in this many rounds.
_PATIENCE = 12
# A posterior whose sds are a thousandth of the prior's takes about this many rounds.
_USUAL_ROUNDS = 20
# Points with less than this share of a typical weight are ignored. Cooling only lightens them.
_NEGLIGIBLE = 1e-4
# Walkers that are handed on for each effective point, so that a light mode has some.
_WALKERS_PER_POINT = 4
# Around the user's guess, in the base's sds: its basin may have any of these sizes.
GUESSED_WIDTHS = 0.3, 0.03, 0.003


class _TemperedSample:
    """All the points so far, and their weights at any inverse temperature."""

    def __init__(self, problem: Problem, rng: np.random.Generator, base: Base, count: int) -> None:
        self._problem, self._rng, self._base = problem, rng, base
        first = problem.at(base.draw(rng, count))
        self.all = ImportanceSample(first, lambda x: base.values(x.positions) + math.log(count))
        self._log_base = base.values(first.positions)

    def draw(self, mixture: Reference, count: int) -> None:
        new = self._problem.at(mixtures.draw(self._rng, mixture, count, with_tails=True))
        self.all.add(
            new, lambda x: math.log(count) + mixtures.log_density(mixture, x.positions, True)
        )
        self._log_base = np.append(self._log_base, self._base.values(new.positions))

    def keep(self, rows: np.ndarray) -> None:
        self.all.keep(rows)
        self._log_base = self._log_base[rows]

    def log_weights(self, inverse_temperature: float) -> np.ndarray:
        values = self.all.points.values
        tempered = inverse_temperature * values + (1 - inverse_temperature) * self._log_base
        return np.where(np.isfinite(values), tempered - self.all.log_rates, -np.inf)

    def cooled(self, inverse_temperature: float, size: float) -> float:
        """The highest, from this one up, at which enough points are effective."""
        return next_temperature(
            lambda t: effective_size(normalized(self.log_weights(t))),
            inverse_temperature,
            1.0,
            size,
        )


def _effective_points(dimension: int) -> int:
    return _EFFECTIVE_POINTS + _POINTS_PER_COVARIANCE_ENTRY * dimension**2


def usual_evaluations(dimension: int) -> int:
    """Roughly those of a scout, at the usual effort."""
    return _FIRST_POINTS + _USUAL_ROUNDS * _effective_points(dimension)


def amis(mission: Mission, effort: float, base: Base | None = None) -> Population | None:
    """`effort` is 1 at the usual `num_warmup`, and stands in for the mission's size."""
    problem, rng, d = mission.problem, mission.rng, mission.problem.dimension
    base, members = mission.starts.base if base is None else base, max(_MIN_MEMBERS, d * (d + 3))
    size = max(int(effort * _effective_points(d)), 2 * members)
    sample = _TemperedSample(problem, rng, base, max(int(effort * _FIRST_POINTS), 2 * size))
    if np.isfinite(problem.guess).any():
        guess = np.where(np.isnan(problem.guess), base.mean, problem.guess)
        widths = (np.where(np.isnan(problem.guess), 1, x) * base.sd for x in GUESSED_WIDTHS)
        around = [Gaussian(guess, diagonal_scale(sds)) for sds in widths]
        sample.draw(Reference.of(around, np.zeros(len(around)), problem.beta), size)
    if not np.isfinite(sample.all.points.values).any():
        return None
    frame, ladder = Gaussian(base.mean, diagonal_scale(base.sd)), [HOTTEST]
    while True:
        ladder.append(last := sample.cooled(ladder[-1], size))
        problem.show_progress("tempering", last)
        log_weights, points = sample.log_weights(last), sample.all.points
        weights = normalized(log_weights)
        useful = weights > _NEGLIGIBLE / effective_size(weights)
        frame = refit(frame, points.positions, None, weights * useful, inertia=1.0)
        ahead = normalized(sample.log_weights(sample.cooled(last, _AHEAD * size)))
        clusters = cluster(rng, frame, points.positions, ahead * useful, size // members)
        local = local_proposals(frame, points, sample.all.log_rates, weights * size)
        local = local[: max(int(_LOCAL_SHARE * size) // points_per_proposal(d), 1)]
        is_settled = last == 1 and effective_size(weights) > size / 2
        is_done = is_settled and (not local or ladder.count(1) > _LAST_ROUNDS)
        if is_done or problem.budget.is_spent:
            break
        if len(ladder) > _PATIENCE and last < 2 * ladder[-_PATIENCE]:
            return None
        # In few dimensions even the lowest points show where a slope rises.
        if d > MAX_FLANK_DIMENSION:
            sample.keep(useful | (points.values > np.median(points.values[useful])))
        shares = mixtures.responsibilities(clusters, points.positions[useful])
        seen = Weighted(points.take(useful), weights[useful], shares, 0.0)
        broad = defended(widened(clusters).evened(_EVENNESS), seen, problem.room)
        in_clusters = np.exp(broad.log_weights) * size * (not is_settled)
        counts = np.append(in_clusters, [points_per_proposal(d)] * len(local))
        proposal = Reference.of(broad.components() + local, np.log(counts), problem.beta)
        sample.draw(proposal.subset(np.flatnonzero(counts)), round(counts.sum()))
    walkers = points.take(resample(rng, weights, _WALKERS_PER_POINT * size))
    log_z = log_mean(log_weights) + math.log(len(weights))
    return Population(walkers, last == 1, log_z, clusters, 1.0, walkers.positions)
