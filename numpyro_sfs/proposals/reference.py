"""The reference q: a Gaussian mixture, used at three temperatures.

The fit holds it in NumPy arrays and the draws in JAX's. One code serves both.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.proposals.scales import MAX_DENSE_DIMENSION, DenseScale, LowRankScale, Scale
from numpyro_sfs.proposals.straightening import Straightening
from numpyro_sfs.proposals.warp import Warp

# Each component is used at covariances Σ, βΣ and β⁴Σ. The wide copies bound the ratio of target
# to reference in the tails, and cost a tenth of the proposals.
_TEMPERATURE_POWERS = 0, 1, 4
_TEMPERATURE_WEIGHTS = 0.9, 0.08, 0.02
# A squared radius is capped here, so that a point far beyond every component gives no NaN.
_FAR_AWAY = 1e30
# A term this many nats below another adds nothing, and an `exp` that underflows is slow.
LOG_NOTHING = 80.0
# Stands for zero under a logarithm or a division, in float64.
TINY = 1e-290


def max_components(dimension: int) -> int:
    """What a reference usually has room for: fewer as each grows dearer to store and evaluate."""
    for limit, count in ((8, 128), (32, 64), (MAX_DENSE_DIMENSION, 32)):
        if dimension <= limit:
            return count
    return 8


def rough_exp(relative: np.ndarray) -> np.ndarray:
    """For logs of at most zero. Seven digits serve a fit, and take a fraction of the time."""
    return np.exp(np.maximum(relative, -LOG_NOTHING), dtype=np.float32)


def log_sum(terms: Any) -> Any:
    """The log of the sum of exponentials along the first axis, of which one must be finite."""
    xp, top = terms.__array_namespace__(), terms.max(axis=0)
    # A vector is one of weights, which must add up to one in full precision.
    if xp is np and terms.ndim > 1:
        return top + np.log(rough_exp(terms - top).sum(axis=0))
    return top + xp.log(xp.exp(xp.maximum(terms - top, -LOG_NOTHING)).sum(axis=0))


class Gaussian(NamedTuple):
    """A Gaussian in the target's coordinates, or in the non-centred ones of a warp."""

    mean: Any
    scale: Scale
    warp: Any = None  # a `Warp` or a `Straightening`

    def noncentre(self, points: Any) -> tuple[Any, Any]:
        """See `Warp`."""
        return (points, 0.0) if self.warp is None else self.warp.noncentre(points)

    def recentre(self, noncentred: Any) -> Any:
        """See `Warp`."""
        return noncentred if self.warp is None else self.warp.recentre(noncentred)

    def whiten(self, points: Any) -> Any:
        """The coordinates in which the component is standard normal."""
        return self.scale.whiten(self.noncentre(points)[0] - self.mean)

    def color(self, whitened: Any) -> Any:
        """The inverse of `whiten`."""
        return self.recentre(self.mean + self.scale.color(whitened))

    def whiten_score(self, points: Any, scores: Any) -> Any:
        """The gradient of a log density, as that of the whitened points' own density."""
        noncentred = scores if self.warp is None else self.warp.noncentre_score(points, scores)
        return self.scale.whiten_score(noncentred)

    def score(self, points: Any) -> Any:
        """The gradient of its own log density."""
        noncentred = -self.scale.color_score(self.whiten(points))
        return noncentred if self.warp is None else self.warp.recentre_score(points, noncentred)


def _stacked(parts: Sequence[Any]) -> Any:
    return type(parts[0])(*map(np.stack, zip(*parts, strict=True)))


class Reference(NamedTuple):
    """Components stacked along the first axis. One of weight zero has finite entries too."""

    log_weights: Any
    means: Any
    scales: Scale
    beta: Any
    warps: Any = None  # all of one kind

    @classmethod
    def of(cls, components: Sequence[Gaussian], log_masses: Any, beta: float) -> "Reference":
        """A NumPy reference with weights in proportion to the masses."""
        means, scales, given = zip(*components, strict=True)
        kind = next((type(warp) for warp in given if warp is not None), Warp)
        warps = [kind.none(len(means[0])) if warp is None else warp for warp in given]
        drivers = max(warp.num_drivers for warp in warps)
        stack = _stacked([warp.padded(drivers) for warp in warps]) if any(given) else None
        whole = cls(None, np.stack(means), _stacked(scales), beta, stack)
        return whole.with_weights(np.asarray(log_masses, float))

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> "Reference":
        """The inverse of `to_dict`."""
        scales = (DenseScale if "factor" in stored["scales"] else LowRankScale)(**stored["scales"])
        if (warps := stored.get("warps")) is not None:
            warps = (Straightening if "bends" in warps else Warp)(**warps)
        return cls(stored["log_weights"], stored["means"], scales, stored["beta"], warps)

    def to_dict(self) -> dict[str, Any]:
        """The plain dictionaries that a state holds."""
        parts = {name: part for name, part in self._asdict().items() if part is not None}
        return {name: x._asdict() if hasattr(x, "_asdict") else x for name, x in parts.items()}

    @property
    def size(self) -> int:
        """The number of components."""
        return len(self.means)

    def component(self, index: Any) -> Gaussian:
        """One component, or a stack of them for an array of indices."""
        warp = None if self.warps is None else self.warps._make(x[index] for x in self.warps)
        return Gaussian(
            self.means[index], type(self.scales)(*(x[index] for x in self.scales)), warp
        )

    def components(self) -> list[Gaussian]:
        """All the components."""
        return [self.component(index) for index in range(self.size)]

    def centres(self) -> np.ndarray:
        """Where each component's mean lies in the target's coordinates."""
        return np.stack([part.recentre(part.mean) for part in self.components()])

    def subset(self, indices: Any) -> "Reference":
        """Some components, with their weights normalised anew."""
        means, scales, warps = self.component(indices)
        return Reference(None, means, scales, self.beta, warps).with_weights(
            self.log_weights[indices]
        )

    def with_weights(self, log_weights: Any) -> "Reference":
        """Replace the weights, which need no normalising."""
        return self._replace(log_weights=log_weights - log_sum(log_weights))

    def evened(self, share: float) -> "Reference":
        """Move `share` of the weight evenly over the components, so that none starves."""
        return self.with_weights(np.log((1 - share) * np.exp(self.log_weights) + share / self.size))

    def aligned(self) -> "Reference":
        """The same density, with square roots under which like modes whiten like points alike.

        Each is the sds times the symmetric root of the correlations, as a low-rank one nearly is.
        """
        if not isinstance(self.scales, DenseScale):
            return self
        factor, inverse, log_det = self.scales
        left, _, right = np.linalg.svd(factor / self.scales.sds()[..., None])
        turn = left @ right
        return self._replace(scales=DenseScale(factor @ turn.mT, turn @ inverse, log_det))

    def _by_temperature(self, squared_radii: Any) -> Any:
        """For each temperature, the log of its weight times its density in whitened coordinates."""
        xp, half_dimension = squared_radii.__array_namespace__(), self.means.shape[1] / 2
        return xp.stack(
            [
                math.log(weight)
                - half_dimension * (math.log(2 * math.pi) + power * xp.log(self.beta))
                - squared_radii * (0.5 / self.beta**power)
                for weight, power in zip(_TEMPERATURE_WEIGHTS, _TEMPERATURE_POWERS, strict=True)
            ]
        )

    def log_terms(self, points: Any, with_tails: bool = True) -> Any:
        """The log of weight times density, of shape (components, points)."""
        xp = points.__array_namespace__()
        columns, peaks = points.T, (self.log_weights - self.scales.log_det)[:, None]
        if self.warps is not None:
            warps = self.warps._make(x[:, None] if x.ndim == 2 else x for x in self.warps)
            noncentred, log_volumes = warps.noncentre(points)
            columns, peaks = noncentred.mT, peaks - xp.nan_to_num(log_volumes)
        # With the long axis last, the arithmetic vectorises even when d is small.
        radii = xp.fmin(self.scales.squared_radii(columns - self.means[..., None]), _FAR_AWAY)
        if with_tails:
            return peaks + log_sum(self._by_temperature(radii))
        return peaks - self.means.shape[1] / 2 * math.log(2 * math.pi) - radii / 2

    def draw_width(self, uniform: Any, squared_radius: Any = None) -> Any:
        """The sd factor of a random temperature, given a whitened squared radius or not."""
        xp, (cold, warm, _) = uniform.__array_namespace__(), _TEMPERATURE_WEIGHTS
        if squared_radius is not None:
            terms = self._by_temperature(xp.fmin(squared_radius, _FAR_AWAY))
            cold, warm, _ = xp.exp(terms - log_sum(terms))
        widths = [self.beta ** (power / 2) for power in _TEMPERATURE_POWERS]
        wide = xp.where(uniform <= cold + warm, widths[1], widths[2])
        return xp.where(uniform <= cold, widths[0], wide)
