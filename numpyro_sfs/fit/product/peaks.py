"""The peaks of each block alone, with all else held. Clustering walkers would blur narrow ones."""

import numpy as np

from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.search.candidates import as_mixture, negligible_log_mass
from numpyro_sfs.fit.search.lbfgs import ascend
from numpyro_sfs.fit.search.peaks import Peaks
from numpyro_sfs.fit.search.starts import Base
from numpyro_sfs.fit.search.table import ModeTable
from numpyro_sfs.proposals.reference import Reference

# Each costs every proposal some time, and lighter ones than these are left to the wide components.
_MAX_PEAKS, _MIN_SHARE = 32, 5e-5
# Ascents in one block. They start where the search's own ended, so they are short.
_NUM_ASCENTS, _TOLERANCE = 384, 1e-3
# Ends within this share of the prior's sd are in one cell.
_CELL = 1e-3


class BlockPeaks:
    """Finds them when they are first asked for."""

    def __init__(self, table: ModeTable, rng: np.random.Generator) -> None:
        self._problem, self._rng, self._base = table.problem, rng, table.base
        self._sightings, self._axes = table.sightings()[0], table.scans.axes
        self._found: dict[bytes, Reference | None] = {}

    def of(self, block: np.ndarray, host: np.ndarray) -> Reference | None:
        """A mixture on the block's coordinates, or `None` if it has just one peak."""
        if not np.isin(block, self._axes).any():
            return None
        if block.tobytes() not in self._found:
            self._found[block.tobytes()] = self._search(block, host)
        return self._found[block.tobytes()]

    def _search(self, block: np.ndarray, host: np.ndarray) -> Reference | None:
        whole, base = self._problem, Base(*(part[block] for part in self._base))

        def evaluate(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            positions = np.tile(host, (len(values), 1))
            positions[:, block] = values
            _, heights, scores = whole.at(positions)
            return heights, scores[:, block]

        def is_over(points: Points) -> np.ndarray:
            return np.full(points.size, whole.budget.is_spent)

        alone = whole.derived(evaluate, block)
        seen = alone.at(np.unique(self._sightings[:, block], axis=0))
        ends = seen.positions[np.argsort(-seen.values)]
        # Of those in one cell of the scanned axes, the highest will do.
        cells = np.round(ends / (_CELL * base.sd))[:, np.isin(block, self._axes)]
        highest = ends[np.sort(np.unique(cells, axis=0, return_index=True)[1])[:_NUM_ASCENTS]]
        optima = ascend(alone, highest, base.sd, is_over, _TOLERANCE)
        peaks = Peaks(base, is_large=False, room=alone.room)
        # An ascent that starts at its end learns nothing of the width there.
        optima = optima._replace(sds=np.minimum(optima.sds, _CELL * base.sd))
        optima = optima.take(optima.values > optima.values.max() - negligible_log_mass(0))
        peaks.collect(alone, self._rng, optima, np.zeros(len(optima.values), int), 1)
        found = peaks.heavy()[:_MAX_PEAKS]
        found = [x for x in found if x.log_mass > found[0].log_mass + np.log(_MIN_SHARE)]
        return as_mixture(list(found), 1.0) if len(found) > 1 else None
