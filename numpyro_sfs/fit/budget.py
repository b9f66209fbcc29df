"""How many evaluations the fit may take, in the model's own price."""

import math

from numpyro_sfs.fit.problem import CHEAP, Problem

# Any model may be searched for this long a warm-up iteration: in all, less than compiling takes.
_FREE_WORK = 2000 * CHEAP
# NUTS makes four chains of twice `num_warmup` trajectories. A dearer model's fit gets this share
# of their gradients, and its draws need fewer than NUTS's do.
_NUTS_TRAJECTORIES, _SHARE_OF_NUTS = 8, 0.4
# The evaluations of a whole search, for each warm-up iteration.
_USUAL_EVALUATIONS = 250
# Under a cap the budget is this share of it, which leaves room for stages that run over.
_SHARE_OF_A_CAP = 0.5


def _leapfrog_steps(dimension: int) -> float:
    """Those of a trajectory of NUTS, on a model that is not hard for it."""
    return 2 + 3 * math.sqrt(dimension)


def set_budget(problem: Problem, num_warmup: int) -> None:
    """What NUTS would spend sets it. A costly model has a search of its own that saves calls."""
    if problem.is_costly or num_warmup == 0:
        return
    by_nuts = _SHARE_OF_NUTS * _NUTS_TRAJECTORIES * _leapfrog_steps(problem.dimension)
    each = max(by_nuts, _FREE_WORK / problem.cost)
    problem.budget = min(num_warmup * each, _SHARE_OF_A_CAP * problem.max_evaluations)
    problem.search_share = min(problem.budget / (_USUAL_EVALUATIONS * num_warmup), 1.0)
