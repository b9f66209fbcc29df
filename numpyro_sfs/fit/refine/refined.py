"""The outcome of refining: all that the plan, the later scouts and the checks may read."""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.numerics.importance import Weighted
from numpyro_sfs.fit.numerics.moves import LocalSteps
from numpyro_sfs.fit.refine.held_out import HeldOutCheck
from numpyro_sfs.fit.search.candidates import Region, regions_by
from numpyro_sfs.fit.search.known import Known
from numpyro_sfs.proposals.reference import Reference

# A lighter region than this would yield a few draws in a usual run.
_UNSEEN_SHARE = 0.001


class Refined(NamedTuple):
    """A mixture, with the points that it has been judged on."""

    check: HeldOutCheck  # on the last generation
    pool: Weighted  # the last few generations together
    steps: LocalSteps
    local_lag: float  # the autocorrelation of a local move, in the slowest coordinate
    has_tails: bool  # the mixture is likely to lack some mass still
    has_unweighed: bool  # chains settled in a mode whose mass is still unknown
    lost_share: float  # of the mass, in regions for which there was no room
    is_outrun: bool = False  # by a tail that no move of a draw is likely to follow either

    @property
    def mixture(self) -> Reference:
        """With the best estimates of its weights."""
        return self.check.mixture.with_weights(np.log(self.pool.masses))

    @property
    def local_gain(self) -> float:
        """How much of its past the slowest coordinate forgets, for each gradient of a walker."""
        return (1 - self.local_lag) / (self.steps.num_leapfrog + 1)

    def known(self) -> Known:
        """What a later scout's report is read against."""
        pool = self.pool
        return Known(self.mixture, pool.log_z, self.check.origins, pool.points, pool.weights)

    def regions(self) -> list[Region]:
        """Its separate masses, and the candidates that led to each."""
        return regions_by(self.pool.regions(), self.pool.masses, self.check.origins)

    def is_one_region(self) -> bool:
        """Whether all the mass that a run would see hangs together."""
        shares = np.bincount(self.pool.regions(), self.pool.masses)
        return bool(np.sort(shares)[:-1].sum() < _UNSEEN_SHARE)
