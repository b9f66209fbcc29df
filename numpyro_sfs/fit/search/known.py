"""The mass that a fit already knows of, against which a later scout's report is read."""

import dataclasses

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.proposals.product import Product
from numpyro_sfs.proposals.reference import Reference

# Log densities within this many nats of each other count as alike.
MARGIN = 3.0
# Less of the mass than this is no reason to search on, or to warn.
NOTABLE_SHARE = 0.005


@dataclasses.dataclass(frozen=True)
class Known:
    """A mixture with its mass, and some weighted points of the target."""

    mixture: Reference
    log_z: float
    origins: list[Candidate]  # what each component descends from
    points: Points
    weights: np.ndarray
    product: Product | None = None  # if any, it stands in for the mixture

    def excess(
        self, positions: np.ndarray, values: np.ndarray | float, with_tails: bool = False
    ) -> np.ndarray:
        """Nats by which the target, with these values, is above the fit."""
        if self.product is not None:
            return values - self.log_z - self.product.log_density(positions)
        return values - self.log_z - mixtures.log_density(self.mixture, positions, with_tails)

    def _quantile(self, values: np.ndarray, share: float) -> float:
        return float(np.quantile(values, share, weights=self.weights, method="inverted_cdf"))

    def lowest(self) -> float:
        """A log density that hardly any draw is below."""
        return self._quantile(self.points.values, NOTABLE_SHARE)

    def lacks(self, draws: Points) -> np.ndarray:
        """Whether each draw of the target has more excess than a poor fit could explain."""
        usual = self._quantile(self.excess(*self.points[:2]), 1 - NOTABLE_SHARE)
        return self.excess(*draws[:2]) > usual + 2 * MARGIN

    def origins_at(self, positions: np.ndarray) -> list[Candidate]:
        """The candidate that each point lies under."""
        terms = mixtures.log_terms(self.mixture, positions)
        return [self.origins[k] for k in terms.argmax(axis=0)]

    def with_(self, others: list[Candidate], vouched_for: bool) -> "Known":
        """The same, and some candidates that are not refined yet.

        Unless the fit's own can be `vouched_for`, stand-ins take the credit that they are given.
        """
        own = self.origins if vouched_for else list(map(dataclasses.replace, self.origins))
        components = self.mixture.components() + [x.gaussian for x in others]
        log_masses = np.r_[self.mixture.log_weights + self.log_z, [x.log_mass for x in others]]
        return dataclasses.replace(
            self,
            mixture=Reference.of(components, log_masses, self.mixture.beta),
            log_z=float(np.logaddexp.reduce(log_masses)),
            origins=own + others,
        )
