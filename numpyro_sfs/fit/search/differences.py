"""Finite differences, by which the scouts of L-BFGS serve a model that has no gradient.

The ascents find a mode of any width in a few dozen gradients, where tempering takes thousands of
walkers and loses the narrow ones. The table judges afterwards whether they were of use.
"""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.spatial.distance import cdist

from numpyro_sfs.fit.folding import to_the_whole
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.rounding import NEIGHBOURS, scatter_in
from numpyro_sfs.fit.search import lbfgs
from numpyro_sfs.fit.search.candidates import Region
from numpyro_sfs.fit.search.known import MARGIN
from numpyro_sfs.fit.search.reports import Optima
from numpyro_sfs.fit.search.scout import Mission

# A difference spans at least this many sds of the highest mode, which a float32 resolves. Under
# noise it spans more, up to the second number.
_STEP, _MAX_STEP = 0.001, 0.5
# A longer one-sided difference would lose its way in a curved valley, so it takes both sides.
_MAX_FORWARD_STEP = 0.01
# Far down, one of this share of the way to the top gives three digits of a float32's slope.
_SHARE_OF_THE_WAY = 1e-4
# In the prior's sds. A uniform prior has a tenth of its mass beyond this at each end.
_WELL_INSIDE = 1.3
# Noise is measured at points this many sds apart: far enough for a coarsely rounded value to
# change, and too near for a mode's own skew to pass for noise.
_SPACING = 0.02
# The first guess at a mode's sds, in those of the prior.
_FIRST_WIDTH = 0.1
# One measure of the curvature changes an sd by at most these factors, and it is taken so often.
_CHANGES, _MAX_MEASURES = (1 / 30, 4.0), 4
# A second difference is believed if it is this many units in the last place of the values.
_RESOLVED_UNITS = 100
# Of the neighbours that are evaluated at once: about 100 MB.
_MAX_COORDINATES = 2**22
# So many starts are screened for each ascent, which takes a tenth of its calls or so. Each is moved
# this share of the way toward a peak, and toward up to this many if it falls.
_SCREENED_PER_ASCENT, _NUDGE, _PEAKS_TRIED = 96, 0.02, 4
# Ascents from the draws of the fit at which it is furthest below the target, if by so many nats.
_SPIKE_ASCENTS, _SPIKE_EXCESS = 8, 1.0


@dataclasses.dataclass(kw_only=True)
class Differenced(Problem):
    """The same density with a gradient. Its steps suit the highest point that it has seen."""

    plain: Problem
    sds: np.ndarray  # of each coordinate there, with the others held
    widest: np.ndarray  # for a coordinate along which it is flat
    top: float = -math.inf  # the log density at that point
    step: float = _STEP  # in those sds

    @classmethod
    def of(cls, plain: Problem, prior_sds: np.ndarray) -> "Differenced":
        """Before it has seen any point."""
        fields: dict[str, Any] = vars(plain) | {"has_gradient": True}
        return cls(**fields, plain=plain, sds=_FIRST_WIDTH * prior_sds, widest=prior_sds)

    def _measure_at(self, position: np.ndarray, value: float) -> None:
        """Find the steps at which the curvature and the noise spoil a difference least."""
        wanted = max(_RESOLVED_UNITS * self.epsilon * abs(value), 1)
        for _ in range(_MAX_MEASURES):
            offsets = np.diag(self.sds)
            ends = self.plain.at(position + np.vstack([offsets, -offsets])).values.reshape(2, -1)
            # Beside a wall, the other side has to do.
            drops = np.abs(2 * value - np.where(np.isfinite(ends), ends, ends[::-1]).sum(axis=0))
            changes = np.clip((wanted / drops) ** 0.5, *_CHANGES)
            self.sds = np.minimum(self.sds * changes, self.widest)
            if np.abs(np.log2(changes)).max() < 1:
                break
        spacing = _SPACING * self.sds / self.dimension**0.5
        line = position + np.outer(np.arange(NEIGHBOURS), spacing)
        noise = scatter_in(self.plain.at(line).values[:, None])[0] / wanted
        self.top, self.step = value, float(np.clip(2 * noise**0.5, _STEP, _MAX_STEP))

    def _along_the_axes(self, here: np.ndarray, steps: np.ndarray) -> np.ndarray:
        """The steps that the model's floats make of these, and the values there."""
        d = self.dimension
        near = self.plain.at((here[:, None] + steps[:, None] * np.eye(d)).reshape(-1, d))
        taken = np.einsum("nii->ni", near.positions.reshape(-1, d, d)) - here
        return np.stack([taken, near.values.reshape(-1, d)])

    def _scores(self, here: np.ndarray, values: np.ndarray) -> np.ndarray:
        distances = np.maximum(self.top - values, 0) ** 0.5
        steps = self.sds * np.maximum(_SHARE_OF_THE_WAY * distances, self.step)
        steps = np.maximum(steps, 8 * self.epsilon * np.abs(here))
        ahead = self._along_the_axes(here, steps)
        is_central = self.step > _MAX_FORWARD_STEP
        behind = self._along_the_axes(here, -steps) if is_central else (0, values)
        return (ahead[1] - behind[1]) / (ahead[0] - behind[0])

    @property
    def has_differences(self) -> bool:
        return True

    def at(self, positions: np.ndarray) -> Points:
        positions, values, _ = self.plain.at(positions)
        scores = np.full(positions.shape, np.nan)
        if values.max(initial=-np.inf) > self.top + MARGIN:
            self._measure_at(positions[values.argmax()], values.max())
        finite = np.flatnonzero(np.isfinite(values))
        size = max(_MAX_COORDINATES // self.dimension**2, 1)
        for rows in (finite[i : i + size] for i in range(0, len(finite), size)):
            scores[rows] = self._scores(positions[rows], values[rows, None])
        return Points(positions, values, scores)


def _freed(mission: Mission, ends: Optima, low: float) -> Optima:
    """Low ends that lie far out in the prior ascend again from further in, and keep the higher end.

    Against a bound, an unconstrained coordinate has too little slope for differences to show.
    """
    mean, sd = mission.starts.base
    inside = ends.positions.clip(mean - _WELL_INSIDE * sd, mean + _WELL_INSIDE * sd)
    is_out = (inside != ends.positions).any(axis=1) & np.isfinite(ends.values)
    rows = np.flatnonzero(is_out & (ends.values < low) & ~mission.table.peaks.were_reached(ends))
    if len(rows):
        again = lbfgs.from_these(mission, inside[rows])
        rose = again.values > ends.values[rows]
        for whole, part in zip(ends[:4], again[:4], strict=True):
            whole[rows[rose]] = part[rose]
    return ends


def _by_differences(scout: Callable[..., Optima]) -> Callable[..., Optima]:
    """The same scout of L-BFGS, for a problem that has no gradient."""

    def sloped_scout(mission: Mission, *more: np.ndarray) -> Optima:
        sloped = Differenced.of(mission.problem, mission.starts.base.sd)
        mission = mission._replace(problem=sloped, starts=mission.starts.without_wild_points())
        ends = _freed(mission, scout(mission, *more), sloped.top - MARGIN)
        return ends._replace(differentiate=lambda plain: dataclasses.replace(sloped, plain=plain))

    return sloped_scout


def _leaning_away(mission: Mission, count: int) -> np.ndarray:
    """Of many starts, those from which the density rises least toward any known peak.

    That shows another basin in two evaluations, where its steepness would take a whole gradient.
    """
    problem, rng, starts, size, table, _ = mission
    assert isinstance(problem, Differenced)
    # A peak that is still in doubt must stay among those that this can find, and so confirm.
    peaks = [
        peak
        for peak in table.peaks.heavy()
        if max(peak.hits.values(), default=0) > count or not table.is_rare(Region(1.0, [peak]))
    ]
    if not (peaks and count):
        return np.zeros((0, problem.dimension))
    tried = problem.plain.at(starts.draw_many(rng, _SCREENED_PER_ASCENT * size))
    positions, values, _ = tried.take(np.isfinite(tried.values))
    centres = to_the_whole(table.problem, np.array([peak.gaussian.mean for peak in peaks]))
    nearest = np.argsort(cdist(positions / starts.base.sd, centres / starts.base.sd), axis=1)
    depths = 1 + np.abs(peaks[0].height - values)
    rises, rows = np.full(len(values), -np.inf), np.arange(len(values))
    for toward in nearest.T[:_PEAKS_TRIED]:
        nearer = positions[rows] + _NUDGE * (centres[toward[rows]] - positions[rows])
        rise = (problem.plain.at(nearer).values - values[rows]) / depths[rows]
        rises[rows] = np.maximum(rises[rows], rise)
        if not len(rows := rows[rises[rows] < 0]):
            break
    return positions[np.argsort(rises)[:count]]


from_these = _by_differences(lbfgs.from_these)
from_plain_starts = _by_differences(lbfgs.from_plain_starts)
from_varied_starts = _by_differences(
    functools.partial(lbfgs.from_varied_starts, screen=_leaning_away)
)


def from_the_reference(mission: Mission) -> Optima | None:
    """For spikes on a known mode: from the least explained of `size` draws of the fit."""
    problem, known = mission.table.problem, mission.known
    assert known is not None
    drawn = problem.at(mixtures.draw(mission.rng, known.mixture, mission.size))
    positions, values, _ = Points.joined([known.points, drawn])
    excess = known.excess(positions, values, with_tails=True)
    rows = np.flatnonzero((excess > _SPIKE_EXCESS) & (values > known.lowest()))
    rows = rows[np.argsort(-excess[rows])[:_SPIKE_ASCENTS]]
    return from_these(mission, to_the_whole(problem, positions[rows])) if len(rows) else None
