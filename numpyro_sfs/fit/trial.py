"""Judge a mixture on points that it has not been fitted to."""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.peaks import Find
from numpyro_sfs.fit.pool import Batch, Weighted, weigh
from numpyro_sfs.mixture.reference import Reference

# Where μ / q is e³ times its mean, a chain waits some twenty tries. If this share of the points
# is there, the mixture has not caught up with a tail.
_OUTLIER_NATS, _OUTLIER_SHARE = 3.0, 0.005
# Below this inefficiency, a cheap draw already jumps nearly always.
_GOOD_INEFFICIENCY = 1.5
# A component looks empty this many nats below the whole; its walkers count from this many records.
_EMPTY, _MIN_WALKERS = 7.0, 32
# Ratios are capped at this many nats: far past hopeless, and short of overflow.
MAX_LOG_RATIO = 100.0


class Trial(NamedTuple):
    """A mixture, and what one batch says of it."""

    mixture: Reference  # weighted by the masses that the batch shows
    origins: list[Find]  # what each component descends from
    batch: Batch
    weighted: Weighted  # of that batch alone
    log_ratios: np.ndarray  # log(μ / q) at its points, with both normalised

    @classmethod
    def of(cls, mixture: Reference, origins: list[Find], batch: Batch) -> "Trial":
        """Weigh the batch."""
        weighted = weigh([batch], mixture)
        mixture = mixture.with_weights(np.log(weighted.masses))
        density = mixtures.log_density(mixture, batch.points.positions, tempered=True)
        return cls(
            mixture, origins, batch, weighted, batch.points.values - weighted.log_z - density
        )

    @property
    def inefficiency(self) -> float:
        """The mean of μ / q under μ: about the fresh points that are worth one independent draw."""
        return float(self.weighted.weights @ np.exp(np.minimum(self.log_ratios, MAX_LOG_RATIO)))

    @property
    def outlier_share(self) -> float:
        """The share of the visits at which the mixture is far too low."""
        return float(
            self.weighted.visits(np.exp(self.batch.proposal.log_weights))
            @ (self.log_ratios > _OUTLIER_NATS)
        )

    @property
    def has_outliers(self) -> bool:
        """Whether some component, however light, has a tail that it does not cover."""
        return self.outlier_share > _OUTLIER_SHARE

    @property
    def is_good(self) -> bool:
        """Whether a better fit would save next to nothing."""
        return self.inefficiency < _GOOD_INEFFICIENCY and not self.has_outliers

    @property
    def unweighed(self) -> np.ndarray:
        """Which components look empty to their fresh points, though not to their walkers."""
        shares, ratios = (
            x[..., self.batch.num_fresh :] for x in (self.weighted.shares, self.log_ratios)
        )
        # Under a component's own mass, the mean of log(μ / q) is at least the log of that mass.
        members = shares.sum(axis=1)
        bounds = shares @ ratios / np.maximum(members, 1) + self.mixture.log_weights
        return (members >= _MIN_WALKERS) & (bounds > 0) & (self.mixture.log_weights < -_EMPTY)

    def gain_over(self, old: Reference) -> float:
        """How many nats nearer to the target this mixture is than an earlier one."""
        used = self.weighted.weights > 0
        positions, values, _ = self.batch.points.take(used)
        before = values - self.weighted.log_z - mixtures.log_density(old, positions, tempered=True)
        return float(self.weighted.weights[used] @ (before - self.log_ratios[used]))
