"""A scout without gradients that follows the user's guess, which other tempering would forget."""

import numpy as np

from numpyro_sfs.fit.folding import from_the_whole
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.search import amis, smc
from numpyro_sfs.fit.search.reports import Population
from numpyro_sfs.fit.search.scout import Mission
from numpyro_sfs.fit.search.starts import Base

# Of a usual scout of AMIS: enough for the one mode that it is after.
_EFFORT = 0.25


def around_the_guess(mission: Mission) -> Population:
    """Temper from a density around the guess, and from narrower ones while that loses its mode."""
    problem, rng, starts, _, table, known = mission
    assert known is not None

    def is_news(points: Points) -> bool:
        return bool(known.lacks(from_the_whole(table.problem, rng, points)).any())

    is_guessed = np.isfinite(problem.guess)
    mean = np.where(is_guessed, problem.guess, starts.base.mean)
    is_promising = is_news(problem.at(mean[None]))
    is_small = problem.dimension <= amis.MAX_DIMENSION
    for width in amis.GUESSED_WIDTHS:
        near = Base(mean, starts.base.sd * np.where(is_guessed, width, 1))
        adapted = amis.amis(mission, _EFFORT, near) if is_small else None
        found = adapted or smc.tempered_smc(mission, smc.BRIEF, near)
        if not is_promising or (found.is_finished and is_news(found.walkers)):
            break
    return found
