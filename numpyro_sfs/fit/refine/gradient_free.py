"""What refining does otherwise if there are no gradients to carry walkers into the tails."""

import numpy as np

from numpyro_sfs.fit.numerics.defensive import leaving_room, widened
from numpyro_sfs.fit.numerics.weights import effective_size, next_temperature
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refine.held_out import Generation
from numpyro_sfs.fit.refine.refined import Refined
from numpyro_sfs.fit.refine.refiner import Refiner
from numpyro_sfs.fit.refine.stopping import TAIL_PATIENCE, StoppingRule
from numpyro_sfs.fit.refine.straighten import straightenings
from numpyro_sfs.fit.refine.trial import warped_if_better
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.fit.search.laplace import Peak
from numpyro_sfs.proposals.reference import Reference

# Walkers take several times a generation's evaluations, so a costly model has them only past this.
_POOR_INEFFICIENCY = 6.0
# A straightening is learned from fresh points: so many for each entry of its axes, within a limit.
# A peak whose Gaussian has the third number as its efficiency needs none.
_FRESH_PER_ENTRY, _MAX_FRESH, _NEARLY_GAUSSIAN = 6, 2**15, 0.8


def _evened(weights: np.ndarray, size: float) -> np.ndarray:
    """A value tells much even where its weight is low, so that many points are made to count."""
    power = next_temperature(lambda x: effective_size(weights**x), 1 / 2, 1.0, size)
    return weights**power / (weights**power).sum()


class GradientFreeRefiner(Refiner):
    """Draws from widened components, and leaves room for the plan's defensive ones."""

    # They are the only sight of the tails.
    dismisses_walkers = False
    # A fit that lacks a tail, or blurs a light mode, looks good until its points have crept there.
    min_generations = 3

    def __init__(
        self,
        problem: Problem,
        rng: np.random.Generator,
        candidates: list[Candidate],
        walkers: list[Points],
        valid: Points,
        may_straighten: bool = True,
    ) -> None:
        """Without the walkers of tempering, peaks that are far from Gaussian are straightened."""
        count = sum(isinstance(x, Peak) and x.efficiency < _NEARLY_GAUSSIAN for x in candidates)
        self._fresh_each = _FRESH_PER_ENTRY * problem.dimension**2
        self._straightens = may_straighten and count > 0 and not walkers
        self._straightens &= self._fresh_each <= _MAX_FRESH
        self._fresh_in_all = min(count * self._fresh_each, _MAX_FRESH)
        self._was_tempered, self._num_behind = bool(walkers), 0
        super().__init__(problem, rng, candidates, walkers, valid)

    def result(self) -> Refined:
        """Components that creep out from a peak can give up long before a winding mode ends."""
        is_outrun = self._has_tails and not self._was_tempered and self._num_behind >= TAIL_PATIENCE
        return super().result()._replace(is_outrun=is_outrun)

    def _judge(self, mixture: Reference, origins: list[Candidate], generation: Generation) -> None:
        super()._judge(mixture, origins, generation)
        is_split = len(set(origins)) < len(origins)
        self._num_behind += is_split and self._check.has_outliers

    def _proposal(self, mixture: Reference) -> Reference:
        return super()._proposal(widened(mixture))

    def _num_fresh(self, proposal: Reference) -> int:
        return max(super()._num_fresh(proposal), self._straightens * self._fresh_in_all)

    def _reshaped(self, mixture: Reference) -> Reference | None:
        """Straighten each component that has a mode to itself, for as long as any gains by it."""
        if not self._straightens:
            return None
        pool, parts = self._pool.shared_among(mixture), mixture.components()
        regions, weights, self._straightens = pool.regions(), pool.truncated().weights, False
        for k in np.flatnonzero(np.bincount(regions)[regions] == 1):
            rows = np.flatnonzero((pool.shares[k] > 1 / 2) & (weights > 0))
            own = pool.points.take(rows), _evened(weights[rows], self._fresh_each / 2)
            learned = straightenings(self._rng, old := parts[k], *own)
            parts[k] = warped_if_better(self._problem, self._rng, old, *own, learned)
            self._straightens |= parts[k] is not old
        return Reference.of(parts, mixture.log_weights, mixture.beta) if self._straightens else None

    def _goes_on(self, rule: StoppingRule) -> bool:
        return rule.num_generations < self.min_generations or super()._goes_on(rule)

    def _survivors(self, generation: int) -> tuple[np.ndarray, int]:
        kept, room = super()._survivors(generation)
        return leaving_room(kept, self._pool, room)

    def _points_per_component(self) -> int:
        """Moments take about the square of the dimension."""
        return self._problem.dimension * (self._problem.dimension + 3) + 32


class CostlyRefiner(GradientFreeRefiner):
    """Moves walkers only if the fit is poor, or is still being straightened."""

    # AMIS has already fitted its clusters to many rounds of points.
    min_generations = 1

    def _affords_walkers(self) -> bool:
        # Around a peak, fresh points can flatter a fit that lacks most of a tail.
        is_poor = self._check.inefficiency > _POOR_INEFFICIENCY
        return (is_poor or self._straightens) and not self._problem.budget.is_spent
