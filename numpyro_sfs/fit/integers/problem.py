"""All that the fit knows of a posterior with whole numbers."""

import dataclasses
from collections.abc import Callable
from typing import Any

import numpy as np

from numpyro_sfs.core.relaxed import Relaxation
from numpyro_sfs.fit.integers.tabulate import Grid
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort
from numpyro_sfs.moves.integers.walks import Crowd, Pace, Walked
from numpyro_sfs.proposals.tables import Tables


class OutOfCallsError(Exception):
    """The cap has no room for the next walk, which cannot be cut short."""


@dataclasses.dataclass(kw_only=True)
class IntegerProblem(Problem):
    """With two more compiled functions, which take and give NumPy's arrays."""

    grid: Grid
    ranges: np.ndarray  # see `Relaxation`
    walk: Callable[[np.ndarray, Tables, Plate | None, Effort, Crowd, Pace], Walked]  # within bounds
    terms: Callable[[np.ndarray], np.ndarray]
    # Each number of components is compiled for, so there are few. One alone is that of the plan.
    sizes: tuple[int, ...] = 1, 8, 32
    # If the plan's shape is set beforehand, these stand for no plates.
    blank_plates: Plate | None = None
    # Under a cap, it is told of the evaluations that the two functions make.
    charge: Callable[[int], Any] = int

    @property
    def is_whole(self) -> np.ndarray:
        return self.grid.is_whole

    def allowed(self, positions: np.ndarray) -> np.ndarray:
        return np.where(self.is_whole, positions.round().clip(*self.ranges), positions)

    def relaxed(self, rng: np.random.Generator, positions: np.ndarray) -> np.ndarray:
        return Relaxation(self.ranges).relaxed(self.allowed(positions), rng.random(positions.shape))

    def spend(self, evaluations: int) -> None:
        """On a call of one of the two functions. Raises `OutOfCallsError` if there is no room."""
        if not self.budget.grants(evaluations):
            raise OutOfCallsError
        self.budget.evaluations += evaluations
        self.charge(evaluations)
