"""What refining does otherwise if there are no gradients to carry walkers into the tails."""

import numpy as np

from numpyro_sfs.fit.numerics.defensive import leaving_room, widened
from numpyro_sfs.fit.refine.refiner import Refiner
from numpyro_sfs.fit.refine.stopping import StoppingRule
from numpyro_sfs.proposals.reference import Reference

# Walkers take several times a generation's evaluations, so a costly model has them only past this.
_POOR_INEFFICIENCY = 6.0


class GradientFreeRefiner(Refiner):
    """Draws from widened components, and leaves room for the plan's defensive ones."""

    # They are the only sight of the tails.
    dismisses_walkers = False
    # A fit that lacks a tail, or blurs a light mode, looks good until its points have crept there.
    min_generations = 3

    def _proposal(self, mixture: Reference) -> Reference:
        return super()._proposal(widened(mixture))

    def _goes_on(self, rule: StoppingRule) -> bool:
        return rule.num_generations < self.min_generations or super()._goes_on(rule)

    def _survivors(self, generation: int) -> tuple[np.ndarray, int]:
        kept, room = super()._survivors(generation)
        return leaving_room(kept, self._pool, room)

    def _points_per_component(self) -> int:
        """Moments take about the square of the dimension."""
        return self._problem.dimension * (self._problem.dimension + 3) + 32


class CostlyRefiner(GradientFreeRefiner):
    """Moves walkers only if the fit is poor."""

    # AMIS has already fitted its clusters to many rounds of points.
    min_generations = 1

    def _affords_walkers(self) -> bool:
        return self._check.inefficiency > _POOR_INEFFICIENCY and not self._problem.budget.is_spent
