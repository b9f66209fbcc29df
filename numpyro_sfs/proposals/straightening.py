"""A warp for a mode that is curved, skewed or heavy-tailed along axes of its own.

The first few of those axes are *drivers*. The others are shifted by the drivers' squares, which
straightens a banana. Then each axis goes through the sinh-arcsinh map of Jones and Pewsey
(Biometrika, 2009), which takes out its skew and shortens its tails. Only a fit without gradients
learns one, so it has no map for them.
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
        return xp.where(is_plain, places, xp.sinh(powers * xp.asinh(places) - skews))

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
