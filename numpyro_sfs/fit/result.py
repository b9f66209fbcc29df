"""What the fit gives to the chains."""

from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.fit.plan import Forecast
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.recipe import Recipe
from numpyro_sfs.fit.search.known import MARGIN, NOTABLE_SHARE
from numpyro_sfs.fit.search.table import ModeTable
from numpyro_sfs.moves.plan import Plan

# Draws that are kept for the chains to start from: two chains seldom get the same one.
NUM_STARTS = 256
# At this many times the range of the draws, any proper density has fallen by many nats.
_FAR_BEYOND = 1e3
# Coordinates that are tried at once, so that thousands of them take little memory.
_AXES_AT_ONCE = 256


class Coverage(NamedTuple):
    """Signs that the search may have missed something. States store these names."""

    rare_mass: float = 0.0  # the share of the mass whose finding took luck
    crowded: bool = False  # there were more peaks than the reference has room for
    unfinished: bool = False  # a scout fell short of the mass, or a mode could not be weighed
    skipped: bool = False
    improper: bool = False  # the density does not fall off
    cut_short: bool = False  # by a cap on the evaluations
    short_search: bool = False  # it was made smaller for a slow model, and the optima seem many
    failed_stage: bool = False  # one that could have found a mode
    outrun: bool = False  # without gradients, refining gave up following a curved mode

    @property
    def is_thorough(self) -> bool:
        """Whether nothing hints at more modes than were found and kept."""
        return self.rare_mass < NOTABLE_SHARE and not self.crowded


class Fit(NamedTuple):
    """The outcome of warm-up, which serves every chain of a run."""

    plan: Plan
    forecast: Forecast
    draws: Points  # from the target, as nearly as the fit knows it
    masses: np.ndarray  # the share of the target in each component
    scouts: list[set[int]]  # those who found each component
    num_scouts: int = 0
    coverage: Coverage = Coverage()
    table: ModeTable | None = None  # if there was a search
    leads_with_a_peak: bool = False  # the heaviest component descends from a Laplace fit
    inefficiency: float = 1.0  # of its mixture: see `HeldOutCheck`
    # These are filled in last.
    evaluations: int = 0
    recipe: Recipe | None = None
    has_gradient: bool = False


class Outcome(NamedTuple):
    """What a chain's first state is made of."""

    position: Any
    potential_energy: Any
    plan: Plan
    checks: dict[str, Any]
    num_impossible: Any = 0  # see `checks/failures.py`: a traced chain cannot count them later


def seems_improper(problem: Problem, draws: Points) -> bool:
    """Whether the density is still as high far beyond the draws, along some coordinate."""
    best, reach = draws.take(draws.values.argmax()), _FAR_BEYOND * np.ptp(draws.positions, axis=0)
    if (reach > np.finfo(problem.prior_draws.dtype).max).any():
        return True
    for axes in np.array_split(np.flatnonzero(reach), problem.dimension // _AXES_AT_ONCE + 1):
        shifts = np.equal.outer(axes, np.arange(problem.dimension)) * reach
        beyond = problem.at(best.positions + np.concatenate([shifts, -shifts]))
        if (beyond.values > best.values - MARGIN).any():
            return True
    return False
