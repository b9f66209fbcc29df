"""Whitening that depends on a few *drivers*, such as a group's mean and the log of its scale.

Every other coordinate is shifted by a linear function of the drivers, and divided by the
exponential of another. That is partial non-centring (Gorinova, Moore and Hoffman, 2020), and it
makes a funnel nearly Gaussian. The drivers are only shifted, so the map is easy to invert.
"""

from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.proposals.scales import times

# Enough for the means and scales of several groups. Learning a warp costs the square of this.
MAX_DRIVERS = 16
# Beyond this many sds a driver changes nothing more, so that a distant point overflows nothing.
REACH = 6.0


class Warp(NamedTuple):
    """A map from the target's coordinates to non-centred ones. Points are rows."""

    centre: Any
    select: Any  # (d, drivers): picks each driver, in its own sds
    shifts: Any  # (drivers, d)
    slopes: Any  # (drivers, d): of the log scale

    @classmethod
    def none(cls, dimension: int) -> "Warp":
        """The identity."""
        return cls(np.zeros(dimension), np.zeros((dimension, 0)), *np.zeros((2, 0, dimension)))

    @property
    def num_drivers(self) -> int:
        """Those that it has room for."""
        return self.slopes.shape[-2]

    def padded(self, num_drivers: int) -> "Warp":
        """The same map, or stack of maps, with room for this many drivers."""

        def pad(array: np.ndarray, axis: int) -> np.ndarray:
            widths = np.zeros((array.ndim, 2), int)
            widths[axis, 1] = num_drivers - array.shape[axis]
            return np.pad(array, widths)

        return Warp(self.centre, pad(self.select, -1), pad(self.shifts, -2), pad(self.slopes, -2))

    def _parts(self, offsets: Any) -> tuple[Any, Any, Any]:
        """The drivers, and each coordinate's shift and log scale."""
        drivers = offsets @ self.select
        return drivers, drivers @ self.shifts, drivers.clip(-REACH, REACH) @ self.slopes

    def noncentre(self, points: Any) -> tuple[Any, Any]:
        """The non-centred points, and the log Jacobian of `recentre` there."""
        offsets = points - self.centre
        _, shift, log_scale = self._parts(offsets)
        return (offsets - shift) * points.__array_namespace__().exp(-log_scale), log_scale.sum(-1)

    def recentre(self, noncentred: Any) -> Any:
        """The inverse of `noncentre`."""
        _, shift, log_scale = self._parts(noncentred)
        return self.centre + shift + noncentred * noncentred.__array_namespace__().exp(log_scale)

    def _indirect(self, points: Any, scores: Any) -> Any:
        """The part of a driver's gradient that comes through the others, and through the volume."""
        drivers, shift, _ = self._parts(points - self.centre)
        through_scale = times(self.slopes, scores * (points - self.centre - shift) + 1)
        total = times(self.shifts, scores) + through_scale * (abs(drivers) < REACH)
        return times(self.select, total)

    def noncentre_score(self, points: Any, scores: Any) -> Any:
        """The gradient of a log density, as that of the non-centred points' own density."""
        scale = points.__array_namespace__().exp(self._parts(points - self.centre)[2])
        return scores * scale + self._indirect(points, scores)

    def recentre_score(self, points: Any, noncentred_scores: Any) -> Any:
        """The inverse of `noncentre_score`."""
        scores = noncentred_scores * np.exp(-self._parts(points - self.centre)[2])
        return scores - self._indirect(points, scores)
