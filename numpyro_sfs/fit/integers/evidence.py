"""The normalising constant by annealing between the tables and the target. See `../evidence.py`."""

from collections.abc import Callable

import numpy as np

from numpyro_sfs.core.space import ruled_out
from numpyro_sfs.fit.numerics.bridge import bennett

# Paths in each direction at a time, and their steps at first.
_NUM_PATHS, _FIRST_STEPS = 256, 8
# A later try has at most this many times the steps. It is made if it should have this many.
_MAX_GROWTH, _MIN_GROWTH = 8.0, 1.5
# Paths start from at most every second draw, since neighbours tell much the same.
_THINNING = 2


def annealed_evidence(
    work_of: Callable[[np.ndarray, int, bool], np.ndarray],
    draws: np.ndarray,
    goal: float,
    max_sweeps: float,
    effective_size: Callable[[np.ndarray], float],
) -> tuple[float, float]:
    """log Z and its error. `work_of` takes draws, a number of steps and whether it is backward."""
    sets = max(len(draws) // (_NUM_PATHS * _THINNING), 1)
    rows = np.linspace(0, len(draws) - 1, min(sets * _NUM_PATHS, len(draws))).astype(int)
    starts, num_steps = rows.reshape(-1, sets).T, _FIRST_STEPS
    works: list[list[np.ndarray]] = []
    while True:
        works.append([work_of(draws[starts[len(works)]], num_steps, x) for x in (False, True)])
        forward, backward = ruled_out(np.stack(works, axis=-1).reshape(2, -1))
        log_z, error = bennett(forward, backward, effective_size)
        cost = 2 * starts.shape[1] * num_steps
        max_sweeps -= cost
        growth = min((error / goal) ** 2 / sets, _MAX_GROWTH, max_sweeps / cost / sets)
        if len(works) == 1 and growth > _MIN_GROWTH:
            num_steps, works = int(num_steps * growth), []
        elif error <= goal or cost > max_sweeps or len(works) == sets:
            return log_z, error
