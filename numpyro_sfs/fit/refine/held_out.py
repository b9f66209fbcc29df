"""Judge a mixture on a generation of points that it has not been fitted to."""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.numerics import bridge, mixtures
from numpyro_sfs.fit.numerics.importance import Weighted
from numpyro_sfs.fit.numerics.weights import MAX_LOG_RATIO
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.proposals.reference import TINY, Reference, log_sum

# The first rounds of the bridge estimate settle the masses well enough to weigh points by.
_BRIDGE_ROUNDS = 8
# Walkers that no fresh point comes near may just be stuck, so they raise a mass by this at most.
_MAX_UNSEEN = 300.0
# Where μ / q is e³ times its mean, a chain waits some twenty tries. If this share of the points
# is there, the mixture has not caught up with a tail.
_OUTLIER_NATS, _OUTLIER_SHARE = 3.0, 0.005
# Below this inefficiency, a cheap draw already jumps nearly always.
_GOOD_INEFFICIENCY = 1.5
# The forecast of jumps judges the components that hold this share of the mass.
JUDGED_SHARE = 0.02


class Generation:
    """Fresh draws from a proposal, and after them walkers on the target.

    As a source of an importance sample, walkers count as draws from μ itself, within each
    component. So no weight is large where a walker has been, however poor the proposal is there.
    """

    def __init__(self, proposal: Reference, fresh: Points, walkers: list[Points]) -> None:
        self.proposal, self.num_fresh = proposal, fresh.size
        self.points = Points.joined([fresh, *walkers])
        self._terms = mixtures.log_terms(proposal, self.points.positions, with_tails=True)
        self.log_proposal = log_sum(self._terms)
        # For each component, the log of its walkers over its mass.
        self._log_crowding = None
        if walkers:
            shares, ratios = mixtures.shares_of(self._terms), self.points.values - self.log_proposal
            log_masses = bridge.log_masses(ratios, fresh.size, shares, _BRIDGE_ROUNDS, _MAX_UNSEEN)
            self._log_crowding = np.log(shares[:, fresh.size :].sum(axis=1) + TINY) - log_masses

    def log_rates(self, points: Points) -> np.ndarray:
        """As an `importance.Source`, but over the target's density, so minus the log weights."""
        terms = self._terms
        if points is not self.points:
            terms = mixtures.log_terms(self.proposal, points.positions, with_tails=True)
        log_proposal = log_sum(terms)
        of_fresh = np.log(self.num_fresh) + log_proposal - points.values
        if self._log_crowding is None:
            return of_fresh
        crowding = log_sum(terms + self._log_crowding[:, None]) - log_proposal
        return np.logaddexp(of_fresh, crowding)


class HeldOutCheck(NamedTuple):
    """A mixture, and what one generation says of it."""

    mixture: Reference  # weighted by the masses that the generation shows
    origins: list[Candidate]  # what each component descends from
    generation: Generation
    weighted: Weighted  # of that generation alone
    log_ratios: np.ndarray  # log(μ / q) at its points, with both normalised

    @classmethod
    def of(
        cls, mixture: Reference, origins: list[Candidate], generation: Generation
    ) -> "HeldOutCheck":
        """Weigh the generation."""
        points = generation.points
        weighted = Weighted.of(points, -generation.log_rates(points), mixture)
        mixture = mixture.with_weights(np.log(weighted.masses))
        density = mixtures.log_density(mixture, points.positions, with_tails=True)
        return cls(mixture, origins, generation, weighted, points.values - weighted.log_z - density)

    @property
    def inefficiency(self) -> float:
        """The mean of μ / q under μ: about the fresh points that are worth one independent draw."""
        return float(self.weighted.weights @ np.exp(np.minimum(self.log_ratios, MAX_LOG_RATIO)))

    @property
    def outlier_share(self) -> float:
        """The share of the visits at which the mixture is far too low."""
        return float(
            self.weighted.visits(np.exp(self.generation.proposal.log_weights))
            @ (self.log_ratios > _OUTLIER_NATS)
        )

    @property
    def has_outliers(self) -> bool:
        """Whether some component, however light, has a tail that it does not cover."""
        return self.outlier_share > _OUTLIER_SHARE

    @property
    def serves(self) -> bool:
        """Whether hardly any of the mass, however it is visited, lies at outliers."""
        return bool(self.weighted.weights @ (self.log_ratios > _OUTLIER_NATS) < 2 * _OUTLIER_SHARE)

    @property
    def is_good(self) -> bool:
        """Whether a better fit would save next to nothing."""
        return self.inefficiency < _GOOD_INEFFICIENCY and not self.has_outliers

    def gain_over(self, old: Reference) -> float:
        """How many nats nearer to the target this mixture is than an earlier one."""
        used = self.weighted.weights > 0
        positions, values, _ = self.generation.points.take(used)
        before = (
            values - self.weighted.log_z - mixtures.log_density(old, positions, with_tails=True)
        )
        return float(self.weighted.weights[used] @ (before - self.log_ratios[used]))
