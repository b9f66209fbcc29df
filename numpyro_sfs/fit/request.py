"""What is asked of the fit."""

import math
from typing import NamedTuple

# A kernel is told neither the number of chains nor of draws, so we assume the usual: four chains,
# with as many draws as warm-up iterations.
ASSUMED_CHAINS = 4


class Request(NamedTuple):
    """The user's settings. `None` leaves the choice to the fit."""

    num_warmup: int
    num_particles: int | None = None
    num_steps: int | None = None
    looks_for_structure: bool = True
    is_traced: bool = False  # the shape of its plan is then set beforehand
    max_calls_in_draws: float = math.inf
    tempering: int | None = None  # sweeps in a draw

    @property
    def may_carry(self) -> bool:
        """Whether the plan may have carried jumps."""
        return not self.is_traced

    @property
    def may_straighten(self) -> bool:
        """Whether the components may have a `Straightening`."""
        return not self.is_traced

    @property
    def may_prefetch(self) -> bool:
        """Points that are evaluated ahead go stale at every sweep of a ladder."""
        return not (self.is_traced or self.tempering)

    @property
    def num_draws(self) -> int:
        """How many the fit is assumed to serve."""
        return ASSUMED_CHAINS * self.num_warmup
