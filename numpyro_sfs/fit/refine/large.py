"""What refining does otherwise in many dimensions, where a component's first mass is far off."""

import functools
from collections.abc import Callable
from itertools import compress

import numpy as np

from numpyro_sfs.fit.refine.held_out import JUDGED_SHARE, Generation, HeldOutCheck
from numpyro_sfs.fit.refine.improve import Warping
from numpyro_sfs.fit.refine.refiner import Refiner
from numpyro_sfs.fit.refine.stopping import StoppingRule
from numpyro_sfs.fit.refine.tails import with_its_tails
from numpyro_sfs.fit.refine.trial import warped_if_better
from numpyro_sfs.fit.refine.warps import noncentred
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.fit.search.laplace import Peak
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.proposals.scales import MAX_DENSE_DIMENSION
from numpyro_sfs.proposals.straightening import Straightening

# One component's algebra is expensive, so splitting stops at this many.
_MAX_COMPONENTS = 12
# A doubtful candidate is dropped below this weight: most are spikes, or chains still on their way.
_MIN_DOUBTFUL_WEIGHT = 0.001
# Once it has tried two warps, a region that would yield one draw in a run is not worth its algebra.
_MIN_REGION_WEIGHT = 2.5e-4
# With more outliers than this, splitting gives few jumps, and pens trajectories into components.
_HOPELESS_SHARE = 0.3
# One region with a share of outliers in this range mostly has a neck that its warp does not undo.
# It is split into a few components, whose frames carry trajectories further down.
_NECK_OUTLIERS, _NECK_COMPONENTS = (0.1, 0.75), 5
# A component's walkers are believed from this many records.
_MIN_RECORDS = 32
# Trajectories that gain this much are about as good as those on a Gaussian: see `local_gain`.
_GOOD_LOCAL_GAIN = 0.09


def _may_be_heavy(check: HeldOutCheck) -> np.ndarray:
    """Which components could hold all the mass, for all that their walkers show."""
    walkers, log_weights = slice(check.generation.num_fresh, None), check.mixture.log_weights
    shares = check.weighted.shares[:, walkers]
    members = shares.sum(axis=1)
    # Under a component's own mass, the mean of log(μ / q) is at least the log of that mass.
    bounds = shares @ check.log_ratios[walkers] / np.maximum(members, 1) + log_weights
    return (members >= _MIN_RECORDS) & (bounds > 0)


class LargeRefiner(Refiner):
    """Learns warps before it splits anything, and keeps every mode that it cannot weigh yet."""

    # It takes a long chain to cross a mode, so there are few.
    num_walkers = 64
    max_generations = 8
    # Each of these tries a warp, on the tail that the last one found.
    rough_generations = 3
    dismisses_walkers = False
    # Carried jumps need one component for each mode, however poor.
    may_carry = True

    def _judge(self, mixture: Reference, origins: list[Candidate], generation: Generation) -> None:
        # The first generations' masses are too far off to weigh later points by.
        if self._num_judged < self.rough_generations:
            self._sample = None
        super()._judge(mixture, origins, generation)
        # Fresh points underrate a component that fits badly. Unless it is heavy all the same, the
        # plan will not ask whether jumps reach it, and it would pass for a light mode.
        possible = compress(origins, _may_be_heavy(self._check))
        judged = set(compress(origins, self._check.weighted.masses > JUDGED_SHARE))
        # What is heavy after the rough generations is no stray, however light it may seem later.
        for origin in judged if self._num_judged > self.rough_generations else ():
            origin.is_doubtful = False
        self._unweighed = {origin for origin in possible if not origin.is_doubtful} - judged
        # Older walkers carry their generation's masses, which can be off by many nats.
        latest = self._check.weighted
        weights = self._pool.truncated().visits(latest.masses)
        self._pool = self._pool._replace(weights=weights, log_z=latest.log_z)

    def _are_wanted(self, generation: int) -> np.ndarray:
        origins = self._check.origins
        is_stray = np.array([origin.is_doubtful and generation > 0 for origin in origins])
        is_dropped = is_stray & (self._pool.masses < _MIN_DOUBTFUL_WEIGHT)
        if generation >= self.rough_generations - 1 and not self.result().is_one_region():
            regions = self._pool.regions()
            is_dropped |= np.bincount(regions, self._pool.masses)[regions] < _MIN_REGION_WEIGHT
        is_unweighed = np.array([origin in self._unweighed for origin in origins])
        return (super()._are_wanted(generation) & ~is_dropped) | is_unweighed

    def _survivors(self, generation: int) -> tuple[np.ndarray, int]:
        kept, room = super()._survivors(generation)
        most = _NECK_COMPONENTS if self.result().is_one_region() else _MAX_COMPONENTS
        return kept, min(room, most)

    def _warping(self, generation: int) -> Warping | None:
        # Jumps between regions need a close fit in each, and a light one gets its warp late.
        is_one, problem = self.result().is_one_region(), self._problem
        if is_one and generation >= self.rough_generations:
            return None
        learn: Callable = functools.partial(noncentred, is_smooth=problem.is_smooth)
        # A mixture's warps are all of one kind.
        if self._is_straightened or (not is_one and self._lacks_only_tails()):
            learn = with_its_tails
        return lambda old, x, w: warped_if_better(problem, self._rng, old, x, w, learn(x, w))

    @property
    def _is_straightened(self) -> bool:
        return isinstance(self._check.mixture.warps, Straightening)

    def _lacks_only_tails(self) -> bool:
        """Whether most of the mass lies around peaks that fit badly, and are no necks."""
        problem, check = self._problem, self._check
        is_plain = check.mixture.warps is None and problem.is_stepped is None
        # A chain that cannot carry its jumps has a state of a fixed shape, with the other kind.
        has_room = self.may_carry and problem.dimension <= MAX_DENSE_DIMENSION
        are_tailed = [
            isinstance(x, Peak) and x.is_centred and not x.is_sound for x in check.origins
        ]
        return is_plain and has_room and bool(self._pool.masses @ are_tailed > 1 / 2)

    def _goes_on(self, rule: StoppingRule) -> bool:
        return bool(self._unweighed) or super()._goes_on(rule)

    def _still_pays(self, rule: StoppingRule) -> bool:
        is_one, outliers = self.result().is_one_region(), self._check.outlier_share
        is_dense = self._problem.dimension <= MAX_DENSE_DIMENSION
        if is_one and not is_dense:
            # It can only gain a warp, which the walkers of the first generation are enough for.
            return rule.num_generations < 2 and self.result().local_gain < _GOOD_LOCAL_GAIN
        # A light region's outliers cost the draws nothing, and splitting the others gains little.
        if rule.num_generations > 1 and self._check.serves and not is_one:
            return False
        if rule.num_generations < self.rough_generations and rule.has_tails:
            return True
        if is_one:
            return _NECK_OUTLIERS[0] < outliers < _NECK_OUTLIERS[1]
        # Tails are left to the corrector, and so are modes that no mixture will give fresh jumps.
        is_hopeless = outliers > _HOPELESS_SHARE or not is_dense or self._is_straightened
        return not (rule.num_idle or (is_hopeless and self.may_carry))


class FreshJumpRefiner(LargeRefiner):
    """For a chain that cannot carry its jumps, and so needs a close fit of every mode."""

    may_carry = False
