"""Refine the candidates on the target itself, for as long as that pays: population Monte Carlo.

A generation draws fresh points from the mixture and, if the fit is poor, moves walkers. These
first judge the mixture, which has not seen them, and then join the points that improve it.

`Refiner` serves a small model with gradients. `gradient_free.py` and `large.py` hold all that other
models do otherwise.
"""

import math

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.importance import ImportanceSample, Weighted
from numpyro_sfs.fit.numerics.moves import LocalSteps
from numpyro_sfs.fit.numerics.weights import effective_size, resample
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refine.held_out import Generation, HeldOutCheck
from numpyro_sfs.fit.refine.improve import Warping, refitted, split
from numpyro_sfs.fit.refine.refined import Refined
from numpyro_sfs.fit.refine.rejuvenation import rejuvenate
from numpyro_sfs.fit.refine.stopping import StoppingRule
from numpyro_sfs.fit.search.candidates import Candidate, as_mixture, negligible_log_mass
from numpyro_sfs.fit.search.known import NOTABLE_SHARE
from numpyro_sfs.fit.stages import optional
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.proposals.scales import DenseScale

# Half of the points are shared evenly, so that light components are fitted as well as heavy ones.
_EVENNESS = 0.5
# Older generations came from mixtures so much worse that their points add little.
_REMEMBERED = 3
# Fresh points in a generation: enough to judge the mixture, and a few for each of its means, as
# long as their coordinates stay few enough for quick algebra; but never fewer than the last.
_FRESH_RANGE, _FRESH_PER_COORDINATE, _MAX_FRESH_COORDINATES = (1024, 4096), 16, 2**17
_FEWEST_FRESH = 256
# Lighter components would not yield one draw in a long run.
_MIN_WEIGHT = 1e-5
# Late finds get this many generations, even if the earlier ones have taken all that there are.
_LATE_GENERATIONS = 6
# After this many, the components that have a place are good enough to jump with.
_CROWDED_GENERATIONS = 2


class Refiner:
    """A mixture on its way."""

    # Few enough to afford trajectories, and still a few for each component.
    num_walkers = 256
    # A curved mode gains a few components in each generation, and a funnel's neck a nat or so.
    max_generations = 20
    # In these first generations nothing is split, and masses may still be far too low.
    rough_generations = 1
    # The scouts' walkers are near copies of a few ancestors. Once they have shown that a mixture is
    # good, they could only drag a light component off its mode.
    dismisses_walkers = True

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        candidates: list[Candidate],
        walkers: list[Points],
        valid: Points,
    ) -> None:
        """The scouts' walkers serve as the first generation's. At `valid` the density is finite."""
        self._problem, self._rng = problem, rng
        # One component is left for what a chain's own scout may find.
        self._room = problem.room - 1
        self._sample: ImportanceSample | None = None
        self._num_judged, self._steps, self._local_lag = 0, LocalSteps(), 1.0
        self._has_tails, self._lost_share = False, 0.0
        self._unweighed: set[Candidate] = set()
        mixture = as_mixture(candidates, problem.beta)
        proposal = self._proposal(mixture)
        fresh = self._draw(proposal)
        walkers = walkers or ([] if np.isfinite(fresh.values).any() else [valid])
        self._judge(mixture, candidates, Generation(proposal, fresh, walkers))
        if self.dismisses_walkers and self._check.is_good:
            self._sample = None
            self._remember(mixture, Generation(proposal, fresh, []))

    def result(self) -> Refined:
        """The mixture as it stands."""
        doubts = self._has_tails, bool(self._unweighed), self._lost_share
        return Refined(self._check, self._pool, self._steps, self._local_lag, *doubts)

    def refine(self, num_draws: int) -> None:
        """Add generations for as long as they pay in this many draws."""
        # If a generation fails, the draws must make up for it.
        rule, self._has_tails = StoppingRule(self._problem, num_draws), True
        with optional(self._problem, "a generation of refining", finds_modes=False):
            most = max(self.max_generations - self._num_judged + 1, _LATE_GENERATIONS)
            while rule.num_generations < most:
                self._problem.show_progress("refining", rule.num_generations / self.max_generations)
                last, walks = self._check, rule.num_generations > 0 or not self._check.is_good
                self._advance(*self._improved(rule.num_generations), walks)
                rule.record(self._check, self._check.gain_over(last.mixture))
                if self._problem.budget.is_spent or not self._goes_on(rule):
                    break
            self._has_tails = rule.leaves_tails

    def tune(self) -> None:
        """Tune the local moves, and leave the mixture as it is."""
        self._advance(self._check.mixture, self._check.origins, walks=True)

    def add(self, late: list[Candidate]) -> None:
        """Take in what later scouts have found."""
        known = self.result().known().with_(late, vouched_for=True)
        self._advance(known.mixture, known.origins, walks=False)

    def _proposal(self, mixture: Reference) -> Reference:
        return mixture.evened(_EVENNESS)

    def _affords_walkers(self) -> bool:
        return True

    def _goes_on(self, rule: StoppingRule) -> bool:
        is_done = self._check.is_good and not rule.has_tails
        # A mixture that has dropped notable mass stays in doubt, however well it fits the rest.
        is_done |= self._lost_share > NOTABLE_SHARE and rule.num_generations > _CROWDED_GENERATIONS
        return not (is_done or self._problem.budget.is_overdrawn) and self._still_pays(rule)

    def _still_pays(self, rule: StoppingRule) -> bool:
        return rule.still_pays(self._check)

    def _num_fresh(self, proposal: Reference) -> int:
        size = int(np.clip(_FRESH_PER_COORDINATE * proposal.means.size, *_FRESH_RANGE))
        return min(size, _MAX_FRESH_COORDINATES // self._problem.dimension)

    def _draw(self, proposal: Reference) -> Points:
        problem = self._problem
        left = problem.budget.cap - problem.evaluations
        size = int(max(min(self._num_fresh(proposal), left), _FEWEST_FRESH))
        return problem.at(mixtures.draw(self._rng, proposal, size, with_tails=True))

    def _advance(self, mixture: Reference, origins: list[Candidate], walks: bool) -> None:
        """One generation."""
        problem, proposal = self._problem, self._proposal(mixture)
        fresh, records = self._draw(proposal), list[Points]()
        if (walks and self._affords_walkers()) or not np.isfinite(fresh.values).any():
            last = self._check.weighted.shared_among(mixture)
            visits = last.visits(np.exp(proposal.log_weights))
            starts = last.points.take(resample(self._rng, visits, self.num_walkers))
            records, self._local_lag = rejuvenate(problem, self._rng, mixture, starts, self._steps)
        self._judge(mixture, origins, Generation(proposal, fresh, records))

    def _judge(self, mixture: Reference, origins: list[Candidate], generation: Generation) -> None:
        self._check = HeldOutCheck.of(mixture, origins, generation)
        self._remember(mixture, generation)
        self._num_judged += 1

    def _remember(self, mixture: Reference, generation: Generation) -> None:
        if self._sample is None:
            self._sample = ImportanceSample(generation.points, generation.log_rates)
        else:
            self._sample.keep_latest(_REMEMBERED - 1)
            self._sample.add(generation.points, generation.log_rates)
        self._pool = Weighted.of(self._sample.points, -self._sample.log_rates, mixture)

    def _are_wanted(self, generation: int) -> np.ndarray:
        """Whether each component is worth a place."""
        is_rough = generation == 0 or self._num_judged <= self.rough_generations
        rough_cutoff = math.exp(-negligible_log_mass(self._problem.dimension))
        return self._pool.masses > (rough_cutoff if is_rough else _MIN_WEIGHT)

    def _survivors(self, generation: int) -> tuple[np.ndarray, int]:
        """The components that stay, heaviest first, and how many there may be after splitting."""
        order = np.argsort(-self._pool.masses)
        kept = order[self._are_wanted(generation)[order]][: self._room]
        if len(kept) == self._room:
            regions = self._pool.regions()
            self._lost_share += float(self._pool.masses[~np.isin(regions, regions[kept])].sum())
        return kept, self._room

    def _points_per_component(self) -> int:
        """With gradients, a few times the dimension."""
        return 4 * (self._problem.dimension + 8)

    def _warping(self, generation: int) -> Warping | None:
        return None

    def _reshaped(self, mixture: Reference) -> Reference | None:
        """A better mixture, if it can be had without moments."""
        return None

    def _improved(self, generation: int) -> tuple[Reference, list[Candidate]]:
        """The next mixture, with the origins of its components."""
        problem, (kept, room) = self._problem, self._survivors(generation)
        mixture, origins = (
            self.result().mixture.subset(kept),
            [self._check.origins[k] for k in kept],
        )
        if (reshaped := self._reshaped(mixture)) is not None:
            return reshaped, origins
        pool = self._pool.thinned(self._rng, kept).shared_among(mixture)
        limit = min(room, int(effective_size(pool.weights) / self._points_per_component()))
        can_split = generation >= self.rough_generations and isinstance(mixture.scales, DenseScale)
        if can_split and mixture.size < limit:
            count = min(limit - mixture.size, 2 + mixture.size // 2)
            mixture, parents = split(mixture, pool, problem, count)
            origins = [origins[parent] for parent in parents]
            # The children need a further step to find their places.
            mixture = refitted(mixture, pool.shared_among(mixture), problem)
            pool = pool.shared_among(mixture)
        return refitted(mixture, pool, problem, self._warping(generation)), origins
