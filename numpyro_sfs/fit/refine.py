"""Refine the pooled finds on the target itself, for as long as that pays.

A generation draws fresh points from the mixture and, if the fit is poor, moves walkers. These
first judge the mixture, which has not seen them, and then join the points that improve it.
"""

import math

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.finds import as_mixture
from numpyro_sfs.fit.improve import reassigned, refitted, split
from numpyro_sfs.fit.moves import Tuning
from numpyro_sfs.fit.peaks import Find, negligible_log_mass
from numpyro_sfs.fit.pool import Batch, weigh
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.tally import group_components, lost_mass
from numpyro_sfs.fit.trial import Trial
from numpyro_sfs.fit.wander import renewed, wander
from numpyro_sfs.fit.weights import effective_size, resample
from numpyro_sfs.mixture.reference import Reference, max_components
from numpyro_sfs.mixture.scales import MAX_DENSE_DIMENSION, DenseScale

# Half of the points are shared evenly, so that light components are fitted as well as heavy ones.
_EVENNESS = 0.5
# Below this inefficiency, a cheap draw already jumps nearly always.
GOOD_INEFFICIENCY = 1.5
# A curved mode gains a few components in each generation, and a funnel's neck a nat or so.
_MAX_GENERATIONS = 20
# Older generations came from mixtures so much worse that their points add little.
_REMEMBERED = 3
# Fresh points in a generation: enough to judge the mixture, and a few for each of its means.
_FRESH_RANGE, _FRESH_PER_COORDINATE = (1024, 4096), 16
# Few enough walkers to afford trajectories, and still a few for each component.
_NUM_WALKERS = 256
# In many dimensions it takes a long chain to cross a mode, and the algebra of one component is dear.
_NUM_CHAINS, _MAX_LARGE_COMPONENTS, _MAX_LARGE_GENERATIONS = 64, 12, 7
# There, the first generations try warps and split nothing. A warp is refitted as its tail is found.
_WARPING_GENERATIONS = 3
# There, a component gets less than an even share below this weight, and is dropped below a tenth
# of it unless several chains settled there: most are spikes, or chains that had not arrived.
_LIGHT_WEIGHT = 0.01
# Splitting has been seen to mend a fit with up to about this share of outliers.
_HOPELESS_SHARE = 0.7
# Fresh points in a generation are kept to this many coordinates.
_MAX_FRESH_COORDINATES = 2**17
# Lighter components would not yield one draw in a long run.
_MIN_WEIGHT = 1e-5
# A draw takes about this many evaluations for each unit of inefficiency, up to the plan's limit.
_EVALUATIONS_PER_INEFFICIENCY, _MAX_USEFUL_INEFFICIENCY = 8, 16
# An evaluation in the fit costs more than one in a draw: it has a gradient, and NumPy's algebra.
_OVERHEAD = 3
# A gain of this many nats is about the noise of one generation.
_MIN_TAIL_GAIN = 0.05
DEBUG = False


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
        """The annealed walkers serve as the first generation's. At `known` the density is finite."""
        self._problem, self._rng, self._known = problem, rng, known
        self._batches: list[Batch] = []
        self.tuning = Tuning()
        self.local_lag = 1.0  # the autocorrelation of a local move, in the slowest coordinate
        self.has_tails = False  # the last generations still found mass that the mixture lacked
        self.lost_mass = 0.0  # in components for which there was no room
        # A first estimate of mass can be far too low, where the first Gaussian is poor.
        self.min_weight = math.exp(-negligible_log_mass(problem.dimension))
        mixture = as_mixture(finds, problem.beta)
        self._judge(mixture, finds, self._draw(mixture), annealed)

    def _proposal(self, mixture: Reference) -> Reference:
        if not (self._problem.is_large and self._batches):
            return mixture.evened(_EVENNESS)
        # There are few chains, and those of a stray component would set the step size for all.
        weights = np.exp(mixture.log_weights)
        claims = weights / (weights + _LIGHT_WEIGHT)
        return mixture.with_weights(
            np.log((1 - _EVENNESS) * weights + _EVENNESS * claims / claims.sum())
        )

    def _draw(self, mixture: Reference) -> Points:
        size = int(np.clip(_FRESH_PER_COORDINATE * mixture.means.size, *_FRESH_RANGE))
        size = max(min(size, _MAX_FRESH_COORDINATES // self._problem.dimension), 4 * _NUM_CHAINS)
        return self._problem.at(mixtures.draw(self._rng, self._proposal(mixture), size, True))

    def _judge(
        self, mixture: Reference, origins: list[Find], fresh: Points, walkers: list[Points]
    ) -> None:
        if not (walkers or np.isfinite(fresh.values).any()):
            walkers = [self._known]
        batch = Batch(self._proposal(mixture), fresh, walkers)
        self._batches = [*self._batches, batch][-_REMEMBERED:]
        self.trial, self.pool = Trial.of(mixture, origins, batch), weigh(self._batches, mixture)

    def _generation(self, mixture: Reference, origins: list[Find], walks: bool) -> None:
        fresh, visited = self._draw(mixture), []
        if walks:
            last, count = (
                reassigned(mixture, self.trial.weighted),
                _NUM_CHAINS if self._problem.is_large else _NUM_WALKERS,
            )
            chosen = resample(
                self._rng, last.visits(np.exp(self._proposal(mixture).log_weights)), count
            )
            # The mixture was fitted to these points, and would be flattered by them.
            starts = renewed(self._rng, mixture, last.points.take(chosen), fresh)
            visited, self.local_lag = wander(self._problem, self._rng, mixture, starts, self.tuning)
        self._judge(mixture, origins, fresh, visited)

    def _improved(self, generation: int) -> tuple[Reference, list[Find]]:
        """The next mixture, with the origins of its components."""
        problem, d, pool = self._problem, self._problem.dimension, self.pool
        min_weight = self.min_weight if generation == 0 else _MIN_WEIGHT
        may_warp = problem.is_large and generation < _WARPING_GENERATIONS
        may_split = generation > 0 and not may_warp
        # One component is left for what a chain's own scout may find.
        room, order = max_components(d) - 1, np.argsort(-pool.masses)
        stray = [origin.is_doubtful for origin in self.trial.origins]
        floors = np.where(np.array(stray) & (generation > 0), _LIGHT_WEIGHT / 10, min_weight)
        kept = order[(pool.masses > floors)[order]][:room]
        self.lost_mass += lost_mass(pool, kept) if len(kept) == room else 0
        mixture = self.trial.mixture.with_weights(np.log(pool.masses)).subset(kept)
        origins, pool = (
            [self.trial.origins[k] for k in kept],
            reassigned(mixture, pool.thinned(self._rng, kept)),
        )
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
        return refitted(mixture, pool, problem, may_warp), origins

    def tune(self) -> None:
        """Tune the local moves, and leave the mixture as it is."""
        self._generation(self.trial.mixture, self.trial.origins, walks=True)

    def refine(self, num_draws: int) -> None:
        """Go on while a generation saves more evaluations in the draws than it costs."""
        problem, idle, outliers = self._problem, 0, []
        limit = _MAX_LARGE_GENERATIONS if problem.is_large else _MAX_GENERATIONS
        for generation in range(limit):
            problem.report("refining", generation / limit)
            spent, last, is_first = problem.evaluations, self.trial, generation == 0
            mixture, origins = self._improved(generation)
            # Only local moves can show how far a neck or a ridge goes on.
            walks = not is_first or last.inefficiency > GOOD_INEFFICIENCY or last.has_outliers
            self._generation(mixture, origins, walks)
            inefficiency = self.trial.inefficiency
            per_draw = _EVALUATIONS_PER_INEFFICIENCY * min(inefficiency, _MAX_USEFUL_INEFFICIENCY)
            gain = self.trial.gain_over(last.mixture)
            pays = num_draws * per_draw * gain > _OVERHEAD * (problem.evaluations - spent)
            outliers.append(self.trial.has_outliers)
            # A tail that took long to cover has to stay covered for a while.
            self.has_tails = any(outliers[-min(max(sum(outliers), 1), 3) :])
            # A tail is followed for the sake of the answer, and not of the cost.
            advances = self.has_tails and gain > _MIN_TAIL_GAIN
            idle = (
                0
                if is_first
                or pays
                or advances
                or (problem.is_large and generation < _WARPING_GENERATIONS and self.has_tails)
                else idle + 1
            )
            if DEBUG:
                t = self.trial
                print(
                    generation,
                    "K",
                    t.mixture.size,
                    f"I {t.inefficiency:.3g} gain {t.gain_over(last.mixture):.3f} out {t.outlier_share:.3f} lz {t.weighted.log_z:.3f} len {self.tuning.length:.1f} w {np.round(np.log(self.pool.masses)[:8])} eps {self.tuning.step_size:.3f} lag {self.local_lag:.2f}",
                    problem.evaluations,
                )
            good = inefficiency < GOOD_INEFFICIENCY and not self.has_tails
            # Where most of one large mode is out of reach, no affordable mixture will give jumps.
            hopeless = (
                self.trial.outlier_share > _HOPELESS_SHARE
                or problem.dimension > MAX_DENSE_DIMENSION
            )
            enough = (
                problem.is_large
                and generation + 1 >= _WARPING_GENERATIONS
                and hopeless
                and self.is_one_region
            )
            # In many dimensions generations are dear, and tails are left to the corrector.
            if good or enough or idle >= (3 if self.has_tails and not problem.is_large else 1):
                break
        if gain < -_MIN_TAIL_GAIN:
            self._generation(last.mixture, last.origins, walks=True)

    @property
    def is_one_region(self) -> bool:
        """Whether all the mass that a run would see hangs together."""
        masses = np.bincount(group_components(self.pool), self.pool.masses)
        return bool(np.sort(masses)[:-1].sum() < _LIGHT_WEIGHT / 10)

    def add(self, finds: list[Find]) -> None:
        """Take in later finds."""
        components = self.trial.mixture.components() + [find.gaussian for find in finds]
        log_masses = [*np.log(self.pool.masses) + self.pool.log_z, *(f.log_mass for f in finds)]
        mixture = Reference.of(components, log_masses, self._problem.beta)
        self._generation(mixture, self.trial.origins + finds, walks=False)

    def excess(self, position: np.ndarray, value: float) -> float:
        """Nats by which the target is above the mixture there."""
        return value - self.pool.log_z - mixtures.log_density(self.trial.mixture, position[None])[0]
