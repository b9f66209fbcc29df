"""The scout for a costly likelihood: tempering in which every evaluated point goes on counting.

Each round draws from a mixture fitted to all the points so far, which have multiple importance
weights for every power at once. That takes a tenth of annealing's evaluations wherever a mixture
can follow the target. Where it cannot, the scout says so.
"""

import math

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.anneal import LOG_MIN_RISE, Annealed
from numpyro_sfs.fit.cluster import cluster
from numpyro_sfs.fit.envelopes import enveloped, widened
from numpyro_sfs.fit.leads import MAX_FLANK_DIMENSION, find_leads, points_per_lead
from numpyro_sfs.fit.pool import Weighted
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refit import refit
from numpyro_sfs.fit.starts import Base
from numpyro_sfs.fit.weights import effective_size, log_mean, normalized, resample
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import diagonal_scale

# At `num_warmup=1000`, the points from the base. Three scouts hit a basin of 1 / 10,000 of it two
# times in three, and one of 1 / 3,000 nearly always.
_FIRST_POINTS = 3300
# The effective points at each power: enough for dozens of modes, and for a few covariances.
_EFFECTIVE_POINTS, _POINTS_PER_COVARIANCE_ENTRY = 300, 15
# A cluster takes this many of them, and two for each of its parameters.
_MIN_MEMBERS = 8
# New points serve the powers to come, so clusters are fitted at the one that leaves this share of
# the effective points. That saves a quarter of the rounds.
_AHEAD = 0.5
# A fifth of the draws go evenly to the clusters, so that a light mode is fitted as well.
_EVENNESS = 0.2
# Leads get up to this share of a round, and this many rounds once the power is 1.
_LEAD_SHARE, _LAST_ROUNDS = 0.3, 6
# A mixture has lost the target if the power has not doubled in this many rounds.
_PATIENCE = 12
# A posterior whose sds are a thousandth of the prior's takes about this many rounds.
_USUAL_ROUNDS = 20
# Powers that are tried in each halving of the interval, which then is within a per cent.
_HALVINGS = 14
# A lighter point beside an effective one adds nothing, and weighs less still at a higher power.
_NEGLIGIBLE = 1e-4
# Walkers that are handed on for each effective point, so that a light mode has some.
_WALKERS_PER_POINT = 4
# Around the user's guess, in the base's sds: its basin may have any of these sizes.
_GUESSED_WIDTHS = 0.3, 0.03, 0.003


class _Sieve:
    """All the points, and the log of count times density of all that drew them."""

    def __init__(self, problem: Problem, rng: np.random.Generator, base: Base, count: int) -> None:
        self._problem, self._rng, self._base, self._first = problem, rng, base, count
        self._proposals: list[tuple[Reference, int]] = []
        self.points = problem.at(base.draw(rng, count))
        self._log_base = base.values(self.points.positions)
        self.log_rates = self._log_base + math.log(count)

    def draw(self, mixture: Reference, count: int) -> None:
        def rate(proposal: Reference, size: int, positions: np.ndarray) -> np.ndarray:
            return math.log(size) + mixtures.log_density(proposal, positions, tempered=True)

        new = self._problem.at(mixtures.draw(self._rng, mixture, count, tempered=True))
        self._proposals.append((mixture, count))
        log_base = self._base.values(new.positions)
        rates = [
            log_base + math.log(self._first),
            *(rate(*p, new.positions) for p in self._proposals),
        ]
        old = np.logaddexp(self.log_rates, rate(mixture, count, self.points.positions))
        self.points, self._log_base = (
            Points.joined([self.points, new]),
            np.append(self._log_base, log_base),
        )
        self.log_rates = np.append(old, np.logaddexp.reduce(rates))

    def log_weights(self, power: float) -> np.ndarray:
        values = self.points.values
        tempered = power * values + (1 - power) * self._log_base
        return np.where(np.isfinite(values), tempered - self.log_rates, -np.inf)

    def size(self, power: float) -> float:
        return effective_size(normalized(self.log_weights(power)))

    def raised(self, power: float, size: float) -> float:
        """The highest power, from this one up, at which enough points are effective."""
        if self.size(1.0) >= size:
            return 1.0
        low, high = math.log(power), 0.0
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if self.size(math.exp(middle)) >= size else (low, middle)
        return max(math.exp(low), power)

    def keep(self, rows: np.ndarray) -> None:
        self.points, self._log_base = self.points.take(rows), self._log_base[rows]
        self.log_rates = self.log_rates[rows]


def _effective_points(dimension: int) -> int:
    return _EFFECTIVE_POINTS + _POINTS_PER_COVARIANCE_ENTRY * dimension**2


def usual_evaluations(dimension: int) -> int:
    """Roughly those of a scout, at the usual effort."""
    return _FIRST_POINTS + _USUAL_ROUNDS * _effective_points(dimension)


def sift(problem: Problem, rng: np.random.Generator, base: Base, effort: float) -> Annealed | None:
    """Returns `None` if annealing must take over. `effort` is 1 at the usual `num_warmup`."""
    d = problem.dimension
    members = max(_MIN_MEMBERS, d * (d + 3))
    size = max(int(effort * _effective_points(d)), 2 * members)
    sieve = _Sieve(problem, rng, base, max(int(effort * _FIRST_POINTS), 2 * size))
    if np.isfinite(problem.guess).any():
        guess = np.where(np.isnan(problem.guess), base.mean, problem.guess)
        widths = (np.where(np.isnan(problem.guess), 1, x) * base.sd for x in _GUESSED_WIDTHS)
        around = [Gaussian(guess, diagonal_scale(sds)) for sds in widths]
        sieve.draw(Reference.of(around, np.zeros(len(around)), problem.beta), size)
    if not np.isfinite(sieve.points.values).any():
        return None
    frame, powers = Gaussian(base.mean, diagonal_scale(base.sd)), [math.exp(LOG_MIN_RISE)]
    while True:
        powers.append(power := sieve.raised(powers[-1], size))
        problem.report("sifting", power)
        log_weights, (positions, values, _) = sieve.log_weights(power), sieve.points
        weights = normalized(log_weights)
        useful = weights > _NEGLIGIBLE / effective_size(weights)
        seen = sieve.points.take(useful)
        frame = refit(frame, positions, None, weights * useful, inertia=1.0)
        ahead = normalized(sieve.log_weights(sieve.raised(power, _AHEAD * size)))
        mixture = cluster(rng, frame, positions, ahead * useful, size // members)
        leads = find_leads(frame, sieve.points, sieve.log_rates, weights * size)
        leads = leads[: max(int(_LEAD_SHARE * size) // points_per_lead(d), 1)]
        is_settled = power == 1 and effective_size(weights) > size / 2
        if problem.is_spent or (is_settled and (not leads or powers.count(1) > _LAST_ROUNDS)):
            break
        if len(powers) > _PATIENCE and power < 2 * powers[-_PATIENCE]:
            return None
        # In few dimensions even the lowest points show where a slope rises.
        if d > MAX_FLANK_DIMENSION:
            sieve.keep(useful | (values > np.median(values[useful])))
        shares = mixtures.shares_of(mixtures.log_terms(mixture, positions[useful]))
        broad = enveloped(
            widened(mixture).evened(_EVENNESS), Weighted(seen, weights[useful], shares, 0.0)
        )
        in_clusters = np.exp(broad.log_weights) * size * (not is_settled)
        counts = np.append(in_clusters, [points_per_lead(d)] * len(leads))
        proposal = Reference.of(broad.components() + leads, np.log(counts), problem.beta)
        sieve.draw(proposal.subset(np.flatnonzero(counts)), round(counts.sum()))
    walkers = sieve.points.take(resample(rng, weights, _WALKERS_PER_POINT * size))
    log_z = log_mean(log_weights) + math.log(len(weights))
    return Annealed(walkers, power == 1, log_z, mixture, 1.0, walkers.positions)
