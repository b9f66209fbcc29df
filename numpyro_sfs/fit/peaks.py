"""Turn the ends of many climbs into a few distinct peaks, each with a Gaussian and a mass.

A summit is not a mode: many are the same peak, some are unfinished climbs, and some are spikes
that hold no mass. So the most promising one is given a Gaussian, every summit that this explains
is struck off, and so on until new ones bring nothing.
"""

import copy
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.climb import Summits
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refit import refit
from numpyro_sfs.fit.starts import Base
from numpyro_sfs.fit.weights import effective_size, log_mean, normalized
from numpyro_sfs.mixture.reference import LOG_NOTHING, Gaussian, Reference, max_components
from numpyro_sfs.mixture.scales import MAX_DENSE_DIMENSION, diagonal_scale

# A scout stops after this many summits in a row that prove to be duplicates or to hold no mass.
_PATIENCE = 6
# Probing starts narrow: too narrow costs a refit, too wide can overlook a spike.
_FIRST_WIDTH = 0.003
# A Gaussian that has not settled after this many refits lies on a ridge, which refining fits.
_MAX_REFITS = 12
# A Gaussian has settled when a refit changes it by less than this, in sds a coordinate, times the
# number of refits: on a peak that is not Gaussian, noise alone keeps it moving.
_SETTLED = 0.1
# Enough probes to tell a ridge by their effective share; in many dimensions, enough for a refit.
_MIN_PROBES, _LOW_RANK_PROBES = 96, 256
# Below this share of effective probes, a Gaussian has found a stretch of ridge and not a mode.
RIDGE_EFFICIENCY = 0.1
# Peaks whose Gaussians keep this share need no help from other kinds of scout.
_GOOD_EFFICIENCY = 0.3
# A summit belongs to a peak if it has dropped by a quarter of what the Gaussian predicts, or more.
_DROP_SHARE = 0.25
# Where floats are this coarse, as deep in a funnel's neck, rounding invents mass.
_MAX_GRAININESS = 0.25
# Points within two sds are at the same peak; noise in the fit adds a little for each dimension.
_SAME_PEAK_RADIUS, _SLACK_PER_DIMENSION = 2.0, 0.1
# A climb within this many sds of a peak, whose drop is as predicted to this share, is on its slope.
_ARRIVED_RADIUS, _ARRIVED_MISMATCH = 6.0, 0.1


def negligible_log_mass(dimension: int) -> float:
    """Nats below the heaviest at which a peak is dropped; estimates of mass worsen with d."""
    return min(10 + dimension / 4, LOG_NOTHING / 2)


@dataclasses.dataclass(eq=False)
class Find:
    """A Gaussian over some mass, and how it came to be known."""

    gaussian: Gaussian
    log_mass: float
    hits: int = 0  # climbs and annealed walkers that ended there
    scouts: set[int] = dataclasses.field(default_factory=set)  # whose they were
    is_doubtful: bool = False  # chains were sent, and hardly any stayed there

    def credit(self, scouts: Sequence[int] | np.ndarray) -> None:
        """Count one hit for each entry, which names its scout."""
        self.hits, self.scouts = self.hits + len(scouts), self.scouts | set(map(int, scouts))


@dataclasses.dataclass(eq=False, kw_only=True)
class Peak(Find):
    """A local maximum."""

    height: float
    efficiency: float  # the share of effective points when its Gaussian is used as a proposal

    def explains(self, summits: Summits) -> tuple[np.ndarray, np.ndarray]:
        """Which summits lie under it, and their squared distances in its sds."""
        radii = (self.gaussian.whiten(summits.positions) ** 2).sum(axis=1)
        return summits.values <= self.height + 1 - _DROP_SHARE * radii / 2, radii

    def is_same_as(self, other: "Peak") -> bool:
        """Whether their centres and their volumes agree."""
        slack = _SLACK_PER_DIMENSION * len(self.gaussian.mean)
        close = (
            self.gaussian.whiten(other.gaussian.mean) ** 2
        ).sum() < _SAME_PEAK_RADIUS**2 + slack
        return close and abs(self.gaussian.scale.log_det - other.gaussian.scale.log_det) < 1 + slack


class Ascents(NamedTuple):
    """The climbs of some scouts."""

    summits: Summits
    scouts: np.ndarray  # who gets the credit for each
    num_scouts: int
    # Climbs that start from the fit reach its modes by construction, and count only for new ones.
    vouches: bool = True


def _change(old: Gaussian, new: Gaussian, normals: np.ndarray) -> float:
    """How far a Gaussian moved, turned and grew, in sds a coordinate."""
    shift = new.whiten(old.mean)
    stretch = (old.scale.whiten(new.scale.color(normals)) ** 2).sum() / (normals**2).sum()
    volume = (new.scale.log_det - old.scale.log_det) ** 2 / len(shift)
    return float(np.sqrt((shift**2).mean() + (np.log(stretch) / 2) ** 2 + volume))


def probe(
    problem: Problem, rng: np.random.Generator, position: np.ndarray, value: float, sds: np.ndarray
) -> Peak:
    """Fit a Gaussian at a summit, again and again, to the gradients at its own draws."""
    d = problem.dimension
    resolution = 8 * problem.epsilon * np.abs(position) + np.finfo(np.float32).tiny
    gaussian = Gaussian(position, diagonal_scale(np.fmax(_FIRST_WIDTH * sds, resolution)))
    size = max(_MIN_PROBES, 2 * d) if d <= MAX_DENSE_DIMENSION else _LOW_RANK_PROBES
    for refits in range(1, _MAX_REFITS + 1):
        old, normals = gaussian, rng.standard_normal((size, d))
        probes = problem.at(old.color(normals))
        usable = np.isfinite(probes.values + probes.scores.sum(axis=1))
        # The old Gaussian counts for just enough to keep a flat direction finite.
        gaussian = refit(
            old, probes.positions, probes.scores, 1.0 * usable, 1e-5, use_moments=False
        )
        if not _change(old, gaussian, normals[:8]) > _SETTLED * refits:
            break
    log_proposal = -((normals**2).sum(axis=1) + d * math.log(2 * math.pi)) / 2 - old.scale.log_det
    log_ratios = probes.values - log_proposal
    # A Gaussian's draws lie d / 2 below its peak on average.
    height = max(value, probes.values[usable].mean() + d / 2) if usable.any() else value
    efficiency = effective_size(normalized(log_ratios)) / size
    return Peak(gaussian, log_mean(log_ratios), height=height, efficiency=efficiency)


class Peaks:
    """What the climbs of all scouts have found."""

    def __init__(self, problem: Problem, base: Base) -> None:
        self._problem, self._base = problem, base
        # Those without mass are kept too, so that no scout probes them again.
        self.probed: list[Peak] = []
        self._near_gaussian: tuple[Reference, np.ndarray] | None = None

    @property
    def has_room(self) -> bool:
        """Whether there are not yet far more peaks than a reference can take."""
        return len(self.heavy()) < 1.5 * max_components(self._problem.dimension)

    def copy_for(self, problem: Problem) -> "Peaks":
        """The same peaks, to which a chain may add without changing them for the others."""
        other = copy.copy(self)
        other._problem, other.probed = problem, [dataclasses.replace(p) for p in self.probed]
        return other

    def _floor(self) -> float:
        heaviest = max((peak.log_mass for peak in self.probed), default=-np.inf)
        return heaviest - negligible_log_mass(self._problem.dimension)

    def heavy(self) -> list[Peak]:
        """The peaks that hold mass, heaviest first."""
        floor = self._floor()
        return sorted((p for p in self.probed if p.log_mass > floor), key=lambda p: -p.log_mass)

    @property
    def efficiency(self) -> float:
        """That of the peaks' Gaussians, averaged by mass."""
        if not (peaks := self.heavy()):
            return 0.0
        shares = normalized(np.array([peak.log_mass for peak in peaks]))
        return float(shares @ [peak.efficiency for peak in peaks])

    @property
    def fit_well(self) -> bool:
        """Whether the peaks' Gaussians describe most of the mass that they have found."""
        return self.efficiency > _GOOD_EFFICIENCY

    def arrived(self, points: Points) -> np.ndarray:
        """Whether each point is on the slope of a known peak, and as high as that predicts."""
        if self._near_gaussian is None:
            return np.zeros(points.size, bool)
        mixture, heights = self._near_gaussian
        radii = mixture.scales.squared_radii(points.positions.T - mixture.means[..., None])
        mismatch = np.abs(heights[:, None] - radii / 2 - points.values)
        return (
            (radii < _ARRIVED_RADIUS**2) & (mismatch < 1 / 2 + _ARRIVED_MISMATCH * radii / 2)
        ).any(axis=0)

    def collect(self, rng: np.random.Generator, ascents: Ascents) -> None:
        """Credit the known peaks with the summits on them, and probe the others."""
        summits, scouts, num_scouts, vouches = ascents
        earlier = set() if vouches else set(self.probed)
        d = self._problem.dimension
        unexplained, nearest = np.isfinite(summits.values), np.full(len(summits.values), 1e12)
        for peak in sorted(self.probed, key=lambda p: -p.log_mass):
            explained, radii = peak.explains(summits)
            peak.credit(scouts[explained & unexplained & vouches])
            unexplained, nearest = unexplained & ~explained, np.fmin(nearest, radii)
        # No peak holds much more than its height times the volume of the prior.
        bounds = summits.values + np.log(self._base.sd).sum() + d / 2 * math.log(2 * math.pi)
        # In many dimensions probes are dear, and mostly wasted on spikes.
        failures, patience = 0.0, _PATIENCE * (1 if self._problem.is_large else num_scouts)
        while failures < patience and self.has_room:
            if not (hopeful := unexplained & (bounds > self._floor())).any():
                break
            # Favour distance, or the unfinished climbs along one ridge would crowd out other modes.
            best = np.argmax(np.where(hopeful, summits.values + 2 * np.log1p(nearest), -np.inf))
            position, value, sds = (part[best] for part in summits[:3])
            peak = probe(self._problem, rng, position, value, sds)
            explained, radii = peak.explains(summits)
            # The Gaussian may have settled far from its summit; climbs that ended there go with it.
            apart = (((summits.positions - position) / sds) ** 2).sum(axis=1)
            explained = (explained | (apart < d)) & unexplained
            explained[best] = True
            unexplained, nearest = unexplained & ~explained, np.fmin(nearest, np.fmin(radii, apart))
            owner = self._admit(peak)
            owner.credit(scouts[explained & (owner not in earlier)])
            if owner is not peak or not peak.log_mass > self._floor():
                failures += 1
            else:
                # A ridge offers new stretches without end, and refining covers it better.
                failures = failures + 0.5 if peak.efficiency < RIDGE_EFFICIENCY else 0
        sound = [peak for peak in self.heavy() if peak.efficiency > RIDGE_EFFICIENCY]
        if sound:
            mixture = Reference.of([peak.gaussian for peak in sound], np.zeros(len(sound)), 1.0)
            self._near_gaussian = mixture, np.array([peak.height for peak in sound])

    def _admit(self, peak: Peak) -> Peak:
        """The known peak that this one repeats, or else itself."""
        for known in self.heavy():
            if peak.is_same_as(known):
                return known
        if not mixtures.graininess(peak.gaussian, self._problem.epsilon) < _MAX_GRAININESS:
            peak.log_mass = -np.inf
        self.probed.append(peak)
        return peak
