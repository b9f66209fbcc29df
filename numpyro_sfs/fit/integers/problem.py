"""All that the fit knows of a posterior with whole numbers."""

import dataclasses
from collections.abc import Callable

import numpy as np

from numpyro_sfs.fit.integers.tabulate import Grid
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort
from numpyro_sfs.moves.integers.walks import Crowd, Pace, Walked
from numpyro_sfs.proposals.tables import Tables


@dataclasses.dataclass(kw_only=True)
class IntegerProblem(Problem):
    """With two more compiled functions, which take and give NumPy's arrays."""

    grid: Grid
    walk: Callable[[Tables, Plate | None, Effort, Crowd, Pace], Walked]
    terms: Callable[[np.ndarray], np.ndarray]
    # Each number of components is compiled for, so there are few. One alone is that of the plan.
    sizes: tuple[int, ...] = 1, 8, 32
    # If the plan's shape is set beforehand, these stand for no plates.
    blank_plates: Plate | None = None
