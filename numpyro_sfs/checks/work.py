"""What a run costs in evaluations of the model, and what it would with another setting."""

from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.fit.recipe import USUAL_EVALUATIONS, USUAL_WARMUP
from numpyro_sfs.moves.ladder import TUNING_SHARE

# The settings that trade time for trust, and the factor by which advice raises each. A search of
# only twice the size seldom settles what the first left open.
GROWTH = {"num_warmup": 4, "num_samples": 2, "tempering": 3}


class Work(NamedTuple):
    """The first three are the settings in `GROWTH`."""

    num_warmup: int
    num_samples: int
    tempering: int
    num_chains: int
    fit: float  # the evaluations of warm-up, without those of a ladder
    draw: float  # likewise
    sweep: float

    @classmethod
    def of(cls, checks: Any, num_warmup: Any, num_samples: Any, num_chains: int) -> "Work":
        """As the `warmup_checks` of one or more chains foretell it."""
        names = "num_sweeps", "fit_evaluations", "draw_evaluations", "sweep_evaluations"
        sweeps, *evaluations = (float(np.mean(checks[name])) for name in names)
        return cls(int(num_warmup), int(num_samples), int(sweeps), num_chains, *evaluations)

    def counted(self, in_warmup: float, in_draws: float) -> "Work":
        """With the evaluations that all the chains' iterations did take."""
        each = in_draws / (self.num_chains * self.num_samples)
        sweep = min(self.sweep, each / self.tempering) if self.tempering else self.sweep
        return self._replace(
            fit=self.fit + in_warmup, draw=each - self.tempering * sweep, sweep=sweep
        )

    @property
    def total(self) -> float:
        """Zero for the run of a release that did not count."""
        draws = self.num_chains * self.num_samples
        sweeps = self.tempering * (draws + TUNING_SHARE * self.num_warmup)
        return self.fit + draws * self.draw + sweeps * self.sweep

    def raised(self, setting: str, advised: int | None) -> int:
        """The next value of a setting: the advised one, unless the run has had as much."""
        present = getattr(self, setting)
        if advised is not None and advised > present:
            return advised
        return GROWTH[setting] * present or USUAL_WARMUP

    def with_(self, setting: str, value: int) -> "Work":
        """That of another run."""
        other = self._replace(**{setting: value})
        has_a_rate = self.fit and self.num_warmup
        each = self.fit / self.num_warmup if has_a_rate else USUAL_EVALUATIONS
        return other._replace(fit=each * value) if setting == "num_warmup" else other
