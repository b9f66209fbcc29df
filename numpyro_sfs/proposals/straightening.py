"""A warp for a mode that is curved, skewed or heavy-tailed along axes of its own.

The first few of those axes are *drivers*. The others are shifted by the drivers' squares, which
straightens a banana. Then each axis goes through the sinh-arcsinh map of Jones and Pewsey
(Biometrika, 2009), which takes out its skew and shortens its tails.
"""

from typing import Any, NamedTuple

import numpy as np

from numpyro_sfs.proposals.warp import REACH


def squared_drivers(places: Any, count: int) -> Any:
    """From places on the axes."""
    return places[..., :count].clip(-REACH, REACH) ** 2


class Straightening(NamedTuple):
    """Like `Warp`, a map to non-centred coordinates, which keep the target's units."""

    centre: Any
    axes: Any  # (d, d): gives an offset's place on each, roughly in sds
    inverse: Any
    bends: Any  # (drivers, d), with zeros in the drivers' own columns
    skews: Any
    powers: Any  # far out, a place is raised to this

    @classmethod
    def none(cls, dimension: int) -> "Straightening":
        """The identity."""
        zeros, eye = np.zeros(dimension), np.eye(dimension)
        return cls(zeros, eye, eye, np.zeros((0, dimension)), zeros, zeros + 1)

    @property
    def num_drivers(self) -> int:
        """Those that it has room for."""
        return self.bends.shape[-2]

    def padded(self, num_drivers: int) -> "Straightening":
        """The same map, with room for this many."""
        spare = (0, num_drivers - self.num_drivers), (0, 0)
        return self._replace(bends=np.pad(self.bends, spare))

    def _reshaped(self, places: Any, powers: Any, skews: Any) -> Any:
        xp = places.__array_namespace__()
        # The identity must not round a point, which may be very many sds from the origin.
        is_plain = (powers == 1) & (skews == 0)
        # Written out, since `sinh` and `asinh` take several times as long for digits near zero.
        angles = xp.copysign(xp.log(abs(places) + xp.sqrt(1 + places**2)), places)
        growth = xp.exp(powers * angles - skews)
        return xp.where(is_plain, places, (growth - 1 / growth) / 2)

    def noncentre(self, points: Any) -> tuple[Any, Any]:
        """The non-centred points, and the log Jacobian of `recentre` there."""
        xp, offsets = points.__array_namespace__(), points - self.centre
        places = offsets @ self.axes
        straight = places - squared_drivers(places, self.num_drivers) @ self.bends
        even = self._reshaped(straight, self.powers, self.skews)
        stretches = (1 + straight**2) / (1 + even**2) / self.powers**2
        return offsets + (even - places) @ self.inverse, xp.log(stretches).sum(-1) / 2

    def recentre(self, noncentred: Any) -> Any:
        """The inverse of `noncentre`."""
        even = noncentred @ self.axes
        straight = self._reshaped(even, 1 / self.powers, -self.skews / self.powers)
        places = straight + squared_drivers(straight, self.num_drivers) @ self.bends
        return self.centre + noncentred + (places - even) @ self.inverse

    def _slopes(self, points: Any) -> tuple[Any, Any, Any]:
        """Those of the drivers' squares, of each straight place, and of the log Jacobian."""
        xp, places = points.__array_namespace__(), (points - self.centre) @ self.axes
        straight = places - squared_drivers(places, self.num_drivers) @ self.bends
        even = self._reshaped(straight, self.powers, self.skews)
        stretch = xp.sqrt((1 + straight**2) / (1 + even**2)) / self.powers
        drivers = places[..., : self.num_drivers]
        of_volume = stretch * straight / (1 + straight**2) - even / (1 + even**2)
        return 2 * drivers * (abs(drivers) < REACH), stretch, of_volume

    def _through_the_bends(self, pulls: Any, of_squares: Any) -> Any:
        return (of_squares * (pulls @ self.bends.T)) @ np.eye(*self.bends.shape, dtype=pulls.dtype)

    def noncentre_score(self, points: Any, scores: Any) -> Any:
        """The gradient of a log density, as that of the non-centred points' own density."""
        (of_squares, stretch, of_volume), pulls = self._slopes(points), scores @ self.inverse.T
        straight = pulls + self._through_the_bends(pulls, of_squares)
        return (straight * stretch + of_volume) @ self.axes.T

    def recentre_score(self, points: Any, noncentred_scores: Any) -> Any:
        """The inverse of `noncentre_score`."""
        of_squares, stretch, of_volume = self._slopes(points)
        straight = (noncentred_scores @ self.inverse.T - of_volume) / stretch
        return (straight - self._through_the_bends(straight, of_squares)) @ self.axes.T
