"""The part of the table of modes that remembers the scans."""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit.search.known import NOTABLE_SHARE
from numpyro_sfs.fit.search.peaks import Peaks
from numpyro_sfs.fit.search.reports import Optima, Scanned

# With this share of the mass past a mixture's room, more scouts would only confirm the crowd.
_CROWDED_SHARE = 0.1
# An end's share is rough, so one that seems this light is still followed up.
_LIGHTEST_SHARE = NOTABLE_SHARE / 10


class Scans(NamedTuple):
    """Their reports, in which each scout is named as the lender of its ends."""

    reports: list[Optima]
    room: int  # see `Problem.room`

    @property
    def _seen(self) -> list[Scanned]:
        return [report.scanned for report in self.reports if report.scanned is not None]

    @property
    def duals(self) -> np.ndarray | None:
        """Those of all the lines that have several peaks."""
        return np.vstack([x.duals for x in self._seen]) if self.reports else None

    @property
    def axes(self) -> np.ndarray:
        """The coordinates that have several peaks along them."""
        duals = self.duals if self.duals is not None else np.zeros((0, 0))
        return np.unique(np.nonzero(duals[np.count_nonzero(duals, axis=1) == 1])[1])

    @property
    def rounds(self) -> list[np.ndarray]:
        """See `Scanned`."""
        return [ends for x in self._seen for ends in x.rounds]

    @property
    def num_points(self) -> int:
        """In the coarsest grid, or zero."""
        return min((x.num_points for x in self._seen), default=0)

    @property
    def have_room(self) -> bool:
        """Whether a mixture could hold most of what they have found. Each end is listed twice."""
        rests = (x.shares[2 * self.room :: 2] for x in self._seen)
        return all(rest.sum() < _CROWDED_SHARE for rest in rests)

    def unsettled(self, peaks: Peaks) -> Optima | None:
        """The notable ends that no peak describes."""
        pairs = zip(self.reports, self._seen, strict=True)
        parts = [x.take((seen.shares > _LIGHTEST_SHARE) & ~peaks.serve(x)) for x, seen in pairs]
        if not (self.have_room and any(len(part.values) for part in parts)):
            return None
        positions, values, sds, has_converged, lenders = (
            np.concatenate([part[field] for part in parts]) for field in range(5)
        )
        return Optima(positions, values, sds, has_converged, lenders)
