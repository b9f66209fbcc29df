"""Give a component a new warp, of either kind, only if that proves better than what it has."""

from collections.abc import Iterable

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.weights import effective_size
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.proposals.reference import Gaussian, Reference

# A warp needs this many effective points, and a misfit in nats that is worth mending.
_MIN_POINTS, _MIN_MISFIT = 100, 0.4
# It must be clearly better at those points, by this factor, or at this many draws of its own; and
# not clearly worse at the others.
_MISFIT_LEFT, _TRIAL_DRAWS = 0.85, 64
# Without gradients the first Gaussian is far too narrow, and none has a better median at its own
# draws. So this quantile is compared.
_UPPER_SHARE = 0.8


def warped_if_better(
    problem: Problem,
    rng: np.random.Generator,
    current: Gaussian,
    points: Points,
    weights: np.ndarray,
    learned: Iterable[Gaussian],
) -> Gaussian:
    """The first of the `learned` that fits these points better than the current component."""

    def log_ratios(gaussian: Gaussian, at: Points) -> np.ndarray:
        return at.values - mixtures.log_density(Reference.of([gaussian], [0.0], 1.0), at.positions)

    def misfit(gaussian: Gaussian) -> float:
        ratios = log_ratios(gaussian, points)
        return weights @ np.abs(ratios - weights @ ratios)

    def at_own_draws(gaussian: Gaussian) -> float:
        drawn = problem.at(gaussian.color(rng.standard_normal((_TRIAL_DRAWS, problem.dimension))))
        share = 1 / 2 if problem.has_gradient else _UPPER_SHARE
        return float(np.quantile(log_ratios(gaussian, drawn), share, method="higher"))

    if effective_size(weights) < _MIN_POINTS or (before := misfit(current)) < _MIN_MISFIT:
        return current
    for warped in learned:
        # With few points for their many numbers, either can fit them and still draw nonsense.
        left, gain = misfit(warped) / before, at_own_draws(warped) - at_own_draws(current)
        if (left < _MISFIT_LEFT and gain > -1) or (left < 1 / _MISFIT_LEFT and gain > 1 / 2):
            return warped
        if left > _MISFIT_LEFT:
            break
    return current
