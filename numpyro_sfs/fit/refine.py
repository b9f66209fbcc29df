"""Refine the pooled finds on the target itself, for as long as that pays.

A generation draws fresh points from the mixture and, if the fit is poor, moves walkers. These
first judge the mixture, which has not seen them, and then join the points that improve it.
"""

import math
from collections.abc import Sequence
from itertools import compress

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.envelopes import making_room, num_envelopes, widened
from numpyro_sfs.fit.finds import as_mixture
from numpyro_sfs.fit.improve import reassigned, refitted, split
from numpyro_sfs.fit.moves import Tuning
from numpyro_sfs.fit.pace import NOISE_IN_GAIN, WARPING_GENERATIONS, Pace
from numpyro_sfs.fit.peaks import Find, negligible_log_mass
from numpyro_sfs.fit.pool import Batch, weigh
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.tally import group_components, lost_mass
from numpyro_sfs.fit.trial import Trial
from numpyro_sfs.fit.wander import renewed, wander
from numpyro_sfs.fit.weights import effective_size, resample
from numpyro_sfs.mixture.reference import Reference, max_components
from numpyro_sfs.mixture.scales import DenseScale

# Half of the points are shared evenly, so that light components are fitted as well as heavy ones.
_EVENNESS = 0.5
# Older generations came from mixtures so much worse that their points add little.
_REMEMBERED = 3
# Fresh points in a generation: enough to judge the mixture, and a few for each of its means, as
# long as their coordinates stay few enough for quick algebra.
_FRESH_RANGE, _FRESH_PER_COORDINATE, _MAX_FRESH_COORDINATES = (1024, 4096), 16, 2**17
# Few enough walkers to afford trajectories, and still a few for each component.
_NUM_WALKERS = 256
# Lighter components would not yield one draw in a long run.
_MIN_WEIGHT = 1e-5
# In many dimensions it takes a long chain to cross a mode, and one component's algebra is dear.
_NUM_CHAINS, _MAX_LARGE_COMPONENTS = 64, 12
# There, a component gets less than an even share below this weight, and is dropped below a tenth
# of it unless several chains settled there: most are spikes, or chains that had not arrived.
_LIGHT_WEIGHT = 0.01
# Walkers take several times a generation's evaluations, so a costly model has them only past this.
_THRIFTY_INEFFICIENCY = 6.0


class Refiner:
    """A mixture on its way, with the points that it has been judged on."""

    trial: Trial

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        finds: list[Find],
        annealed: list[Points],
        known: Points,
    ) -> None:
        """The scouts' walkers serve as the first generation's. At `known` the density is finite."""
        self._problem, self._rng, self._generations = problem, rng, 0
        self._batches: list[Batch] = []
        # One component is left for what a chain's own scout may find.
        self._room = max_components(problem.dimension) - 1
        self.tuning = Tuning()
        self.local_lag = 1.0  # the autocorrelation of a local move, in the slowest coordinate
        self.has_tails = False  # the mixture is likely to lack some mass still
        self.unweighed: set[Find] = set()  # modes where chains settled, and whose mass is unknown
        self.lost_mass = 0.0  # in components for which there was no room
        # A first estimate of mass can be far too low, where the first Gaussian is poor.
        self.min_weight = math.exp(-negligible_log_mass(problem.dimension))
        mixture = as_mixture(finds, problem.beta)
        proposal = self._proposal(mixture, finds)
        fresh = self._draw(proposal)
        walkers = annealed or ([] if np.isfinite(fresh.values).any() else [known])
        self._judge(mixture, finds, Batch(proposal, fresh, walkers))
        if problem.has_gradient and not problem.is_large and self.trial.is_good:
            # They have vouched for it. Being near copies of a few ancestors, they could only drag
            # a light component off its mode.
            self._batches = [Batch(proposal, fresh, [])]
            self.pool = weigh(self._batches, mixture)

    def _is_young(self) -> bool:
        """Whether masses may still be far too low, since the components are poor."""
        return self._generations <= (WARPING_GENERATIONS if self._problem.is_large else 1)

    def _proposal(self, mixture: Reference, origins: list[Find]) -> Reference:
        if not self._problem.has_gradient:
            mixture = widened(mixture)
        if not (self._problem.is_large and self._generations):
            return mixture.evened(_EVENNESS)
        # There are few chains, and those of a stray component would set the step size for all.
        weights = np.exp(mixture.log_weights)
        trusted = [(self._is_young() and not o.is_doubtful) or o in self.unweighed for o in origins]
        claims = np.maximum(weights / (weights + _LIGHT_WEIGHT), trusted)
        return mixture.with_weights(
            np.log((1 - _EVENNESS) * weights + _EVENNESS * claims / claims.sum())
        )

    def _draw(self, proposal: Reference) -> Points:
        size = int(np.clip(_FRESH_PER_COORDINATE * proposal.means.size, *_FRESH_RANGE))
        size = max(min(size, _MAX_FRESH_COORDINATES // self._problem.dimension), 4 * _NUM_CHAINS)
        left = self._problem.max_evaluations - self._problem.evaluations
        size = int(min(size, max(left, _NUM_WALKERS)))
        return self._problem.at(mixtures.draw(self._rng, proposal, size, tempered=True))

    def _judge(self, mixture: Reference, origins: list[Find], batch: Batch) -> None:
        # In many dimensions, the first generations' masses are too far off to weigh later points.
        forgets = self._problem.is_large and self._generations < WARPING_GENERATIONS
        self._batches = [batch] if forgets else [*self._batches, batch][-_REMEMBERED:]
        self._generations += 1
        self.trial, self.pool = Trial.of(mixture, origins, batch), weigh(self._batches, mixture)
        if self._problem.is_large:
            masses, log_z = self.trial.weighted.masses, self.trial.weighted.log_z
            weighed = set(compress(origins, masses > _LIGHT_WEIGHT))
            empty = compress(origins, self.trial.unweighed)
            self.unweighed = {origin for origin in empty if not origin.is_doubtful} - weighed
            # Older walkers carry their generation's masses, which can be off by many nats.
            weights = self.pool.truncated().visits(masses)
            self.pool = self.pool._replace(weights=weights, log_z=log_z)

    def _generation(self, mixture: Reference, origins: list[Find], walks: bool) -> None:
        problem, proposal = self._problem, self._proposal(mixture, origins)
        fresh, visited = self._draw(proposal), list[Points]()
        if problem.is_thrifty:
            walks &= self.trial.inefficiency > _THRIFTY_INEFFICIENCY and not problem.is_spent
        if walks or not np.isfinite(fresh.values).any():
            last = reassigned(mixture, self.trial.weighted)
            count = _NUM_CHAINS if problem.is_large else _NUM_WALKERS
            chosen = resample(self._rng, last.visits(np.exp(proposal.log_weights)), count)
            # The mixture was fitted to these points, and would be flattered by them.
            starts = renewed(self._rng, mixture, last.points.take(chosen), fresh)
            across = problem.is_large and self.is_one_region
            visited, self.local_lag = wander(
                problem, self._rng, mixture, starts, self.tuning, across
            )
        self._judge(mixture, origins, Batch(proposal, fresh, visited))

    def _survivors(self, generation: int) -> np.ndarray:
        """The components that are worth their place, heaviest first."""
        masses, origins = self.pool.masses, self.trial.origins
        min_weight = self.min_weight if generation == 0 or self._is_young() else _MIN_WEIGHT
        stray = [origin.is_doubtful and generation > 0 for origin in origins]
        wanted = masses > np.where(stray, _LIGHT_WEIGHT / 10, min_weight)
        wanted |= [origin in self.unweighed for origin in origins]
        order = np.argsort(-masses)
        return order[wanted[order]][: self._room]

    def _improved(self, generation: int) -> tuple[Reference, list[Find]]:
        """The next mixture, with the origins of its components."""
        problem, d, kept = self._problem, self._problem.dimension, self._survivors(generation)
        may_split = generation >= (WARPING_GENERATIONS if problem.is_large else 1)
        # Jumps between regions need a close fit in each, and a light one gets its warp late.
        may_warp = problem.is_large and not (may_split and self.is_one_region)
        self.lost_mass += lost_mass(self.pool, kept) if len(kept) == self._room else 0
        room = self._room
        if not problem.has_gradient:
            room -= num_envelopes(self.pool, room)
            kept = making_room(kept, self.pool, room)
        mixture = self.trial.mixture.with_weights(np.log(self.pool.masses)).subset(kept)
        origins = [self.trial.origins[k] for k in kept]
        pool = reassigned(mixture, self.pool.thinned(self._rng, kept))
        # A component takes a few times d points with gradients, and about d² without.
        needed = 4 * (d + 8) if problem.has_gradient else d * (d + 3) + 32
        limit = min(room, int(effective_size(pool.weights) / needed))
        limit = min(limit, _MAX_LARGE_COMPONENTS) if problem.is_large else limit
        if may_split and mixture.size < limit and isinstance(mixture.scales, DenseScale):
            count = min(limit - mixture.size, 2 + mixture.size // 2)
            mixture, parents = split(mixture, pool, problem, count)
            origins = [origins[parent] for parent in parents]
            # The children need a further step to find their places.
            mixture = refitted(mixture, reassigned(mixture, pool), problem)
            pool = reassigned(mixture, pool)
        return refitted(mixture, pool, problem, self._rng if may_warp else None), origins

    def tune(self) -> None:
        """Tune the local moves, and leave the mixture as it is."""
        self._generation(self.trial.mixture, self.trial.origins, walks=True)

    def refine(self, num_draws: int) -> None:
        """Add generations for as long as they pay."""
        pace = Pace(self._problem, num_draws)
        while True:
            self._problem.report("refining", pace.fraction)
            last, generation = self.trial, pace.generations
            mixture, origins = self._improved(generation)
            self._generation(mixture, origins, walks=generation > 0 or not last.is_good)
            gain = self.trial.gain_over(last.mixture)
            goes_on = pace.goes_on(self.trial, gain, self.is_one_region)
            goes_on &= not self._problem.is_overdrawn
            if self._problem.is_spent or not (goes_on or (self.unweighed and pace.fraction < 1)):
                break
        self.has_tails = pace.has_tails or pace.chased_a_tail
        if gain < -NOISE_IN_GAIN and last.mixture.size <= self._room:
            self._generation(last.mixture, last.origins, walks=True)

    @property
    def is_one_region(self) -> bool:
        """Whether all the mass that a run would see hangs together."""
        masses = np.bincount(group_components(self.pool), self.pool.masses)
        return bool(np.sort(masses)[:-1].sum() < _LIGHT_WEIGHT / 10)

    def add(self, finds: Sequence[Find]) -> None:
        """Take in later finds."""
        components = self.trial.mixture.components() + [find.gaussian for find in finds]
        log_masses = [*np.log(self.pool.masses) + self.pool.log_z, *(f.log_mass for f in finds)]
        mixture = Reference.of(components, log_masses, self._problem.beta)
        self._generation(mixture, [*self.trial.origins, *finds], walks=False)

    def heaviest_points(self, count: int) -> np.ndarray:
        """The positions that weigh the most."""
        return self.pool.points.positions[np.argsort(-self.pool.weights)[:count]]

    def excess(self, positions: np.ndarray, values: np.ndarray | float) -> np.ndarray:
        """Nats by which the target is above the mixture at these points."""
        return values - self.pool.log_z - mixtures.log_density(self.trial.mixture, positions)
