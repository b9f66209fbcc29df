"""How much work a sweep and a draw get."""

import math
from typing import Any

import numpy as np

from numpyro_sfs.fit.problem import CHEAP, Problem
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort

# Walkers for each 1,000 warm-up iterations, within this many coordinates in all, and a range.
_WALKERS, _COORDINATES, _WALKER_RANGE = 128, 2**15, (48, 1024)
# Under a cap there is one for so many evaluations, which is what its walks usually take, and at
# least the second number.
_EVALUATIONS_OF_A_WALKER, _FEWEST_WALKERS = 8000, 4
# A sweep tries each doubtful whole coordinate that is in no plate about twice, within this range.
_TRIES = 6, 32
# The length of a trajectory in the metric's units, a quarter of a period; and its most steps.
_TRAJECTORY_LENGTH, _MAX_STEPS = 2.2, 32
# Without gradients a sweep has this many steps of a random walk for each coordinate, up to so many.
_WALK_STEPS, _MAX_WALK_STEPS = 2, 32
# Beside the model a move takes this long, and this much more for each coordinate.
_MOVE_COST, _COORDINATE_COST = 2 * CHEAP, 0.01 * CHEAP
# A draw may take this long, which is half a minute in a usual run, or else this many sweeps.
_DRAW_WORK, _ALWAYS_AFFORDED = 8000 * CHEAP, 4
# It always takes this long, a second or two in a run, for the sake of tails that no walker saw.
_FREE_WORK = 500 * CHEAP
# Sweeps are added until successive draws have this correlation.
_GOOD_LAG = 0.15
# A whole coordinate with a smaller sd is too seldom away from its usual value to be judged.
MIN_JUDGED_SD = 0.1


def usual_walkers(dimension: int, num_warmup: int) -> int:
    """They are the starts of the search, and the draws that the tables are fitted to."""
    usual = min(_WALKERS, _COORDINATES // dimension)
    return int(np.clip(max(usual, _WALKER_RANGE[0]) * num_warmup // 1000, *_WALKER_RANGE))


def num_walkers(problem: Problem, num_warmup: int) -> int:
    """As many of those as the cap has room for."""
    affordable = max(problem.budget.cap / _EVALUATIONS_OF_A_WALKER, _FEWEST_WALKERS)
    return int(min(usual_walkers(problem.dimension, num_warmup), affordable))


def effort_for(
    problem: Problem, whole: np.ndarray, plates: list[Plate], step_size: float
) -> Effort:
    """From draws of the whole coordinates."""
    is_alone = ~np.any([plate.members for plate in plates], axis=0)
    tries = int(np.clip(2 * (np.minimum(2 * whole.std(axis=0), 1) * is_alone).sum(), *_TRIES))
    m = problem.dimension - whole.shape[1]
    if not problem.has_gradient:
        return Effort(tries, min(_WALK_STEPS * m, _MAX_WALK_STEPS), 1, len(plates))
    steps = min(math.ceil(_TRAJECTORY_LENGTH / step_size), _MAX_STEPS)
    return Effort(tries, min(m, 1), steps, len(plates))


def sweep_range(problem: Problem, effort: Effort) -> tuple[int, int]:
    """The sweeps that a draw gets in any case, and those that it can afford."""
    each = effort.evaluations() * (problem.cost + _MOVE_COST + _COORDINATE_COST * problem.dimension)
    if problem.budget.cap < math.inf:
        return 1, _ALWAYS_AFFORDED
    return max(int(_FREE_WORK / each), 1), max(int(_DRAW_WORK / each), _ALWAYS_AFFORDED)


def slowest_lag(paths: np.ndarray, is_whole: Any, least_sd: float = MIN_JUDGED_SD) -> float:
    """The correlation of successive stops, or that which would explain the walkers' differences."""
    paths = paths[..., paths.std(axis=(0, 1)) > least_sd * is_whole]
    (walkers, stops, _), variances = paths.shape, paths.var(axis=(0, 1))
    lags = 1 - (np.diff(paths, axis=1) ** 2).mean(axis=(0, 1)) / (2 * variances)
    # Less two standard errors, since the largest of many is taken.
    times = stops * paths.mean(axis=1).var(axis=0) / variances / (1 + 2 * (2 / walkers) ** 0.5)
    return float(np.clip(np.max([lags, (times - 1) / (times + 1)], initial=0), 0.01, 0.999))


def sweeps_wanted(lag: float, spacing: int) -> int:
    """In a draw, if so many leave this correlation."""
    return math.ceil(spacing * math.log(_GOOD_LAG) / math.log(lag))
