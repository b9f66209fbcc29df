"""Some chains as the loop judges them: their doubts, and whether they beat an earlier attempt."""

import dataclasses
import functools
import math

import numpy as np

from numpyro_sfs.checks import evidence, precision
from numpyro_sfs.checks.doubts import Doubt
from numpyro_sfs.checks.findings import causes, rank_of
from numpyro_sfs.checks.precision import Shortfall
from numpyro_sfs.effort.drawing import Chains


@dataclasses.dataclass(frozen=True, eq=False)
class Attempt:
    """Each judgement is made once, when it is first needed."""

    chains: Chains
    min_ess: float | None

    @functools.cached_property
    def shortfall(self) -> Shortfall:
        """The modes take longer to find, so their shares are looked at last."""
        if self.min_ess is None:
            return Shortfall()
        reading = self.chains.reading
        found = precision.of_the_sites(reading.run, self.min_ess)
        if found.factor > 1:
            return found
        return precision.of_the_modes(reading.analysis.modes.labels, self.min_ess)

    @functools.cached_property
    def doubts(self) -> list[Doubt]:
        """The gravest first, and none that only follows from another."""
        return causes(self.chains.reading.analysis.doubts)

    def draws(self) -> dict[str, np.ndarray]:
        """Those of the latent sites, from all the chains."""
        run = self.chains.reading.run
        return {x.name: np.concatenate(run.sites[x.name]) for x in run.target.site_shapes}

    def is_no_worse_than(self, other: "Attempt") -> bool:
        """One that has lost mass is worse, however few doubts it has: it only sees less."""
        ours, theirs = (x.chains.reading.analysis.evidence for x in (self, other))
        if evidence.judge_agreement(np.r_[ours.value, theirs.value], np.r_[ours.se, theirs.se]):
            return ours.value > theirs.value
        ranks = [rank_of(x.doubts[0].code) if x.doubts else math.inf for x in (self, other)]
        return ranks[0] >= ranks[1]
