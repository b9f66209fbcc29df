"""The part of the table of modes that turns the ends of many ascents into a few distinct peaks.

An optimum is not a mode: many are the same peak, some are unfinished ascents, and some are spikes
that hold no mass. So the most promising one gets a Laplace fit, every optimum that this explains
is struck off, and so on until new ones bring nothing.
"""

import collections
import copy
import dataclasses
import math

import numpy as np

from numpyro_sfs.fit.numerics.weights import normalized
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search.candidates import Candidate, negligible_log_mass
from numpyro_sfs.fit.search.known import NOTABLE_SHARE
from numpyro_sfs.fit.search.laplace import Peak, laplace_fit
from numpyro_sfs.fit.search.reports import Optima
from numpyro_sfs.fit.search.starts import Base
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.separation.overlap import are_one_peak

# For each scout, this many Laplace fits in a row may prove to be duplicates or to hold no mass.
_PATIENCE = 6
# In many dimensions, once so many fits have proved unsound, the optima are mostly in a funnel's
# neck. Then only an ascent that has finished gets a fit, and only while that stays in its place.
_MAX_NECKS = 2
# Peaks whose Gaussians keep this share of their draws describe most of the mass around them.
GOOD_EFFICIENCY = 0.3
# An optimum belongs to a peak if it is lower by a quarter of what the Gaussian predicts, or more.
_DROP_SHARE = 0.25
# A scan's ends are at a peak if no coordinate, and no place on a line, differs by this many sds.
_SAME_PLACE = 4.0
# A point within this many sds of a peak, whose drop is as predicted to this share, is on its slope.
_SLOPE_RADIUS, _SLOPE_MISMATCH = 6.0, 0.1


def max_peaks(room: int) -> float:
    """Far more than a reference can take."""
    return 1.5 * room


def _explained_by(peak: Peak, optima: Optima) -> tuple[np.ndarray, np.ndarray]:
    """Which optima lie under a peak, and their squared distances in its sds."""
    radii = (peak.gaussian.whiten(optima.positions) ** 2).sum(axis=1)
    if optima.scanned is not None:
        # In many dimensions, a noisy covariance puts even the same mode's centre far away.
        duals, offsets = optima.scanned.duals, optima.positions - peak.gaussian.mean
        along = offsets @ duals.T / np.linalg.norm(peak.gaussian.scale.whiten_score(duals), axis=1)
        gaps = np.abs(np.c_[along, offsets / peak.gaussian.scale.sds()])
        return gaps.max(axis=1) < _SAME_PLACE, radii
    return optima.values <= peak.height + 1 - _DROP_SHARE * radii / 2, radii


class Peaks:
    """What the ascents of all scouts have found."""

    def __init__(self, base: Base, is_large: bool, room: int) -> None:
        self._base, self._dimension, self._room = base, len(base.sd), room
        self._necks_left = _MAX_NECKS if is_large else math.inf
        # Those without mass are kept too, so that none is fitted twice.
        self._fitted: list[Peak] = []
        self._slopes: tuple[Reference, np.ndarray] | None = None

    def copy(self) -> "Peaks":
        """The same peaks, which can be added to and credited without changing these."""
        other = copy.copy(self)
        other._fitted = list(map(dataclasses.replace, self._fitted))
        return other

    def _top_log_mass(self) -> float:
        return max((peak.log_mass for peak in self._fitted), default=-np.inf)

    def _cutoff(self) -> float:
        return self._top_log_mass() - negligible_log_mass(self._dimension)

    def heavy(self) -> list[Peak]:
        """The peaks that hold mass, heaviest first."""
        cutoff = self._cutoff()
        return sorted((p for p in self._fitted if p.log_mass > cutoff), key=lambda p: -p.log_mass)

    def sound(self) -> list[Peak]:
        """Those of them that are close to Gaussian."""
        return [peak for peak in self.heavy() if peak.is_sound]

    @property
    def has_room(self) -> bool:
        """Whether there are not yet far more peaks than a reference can take."""
        return len(self.heavy()) < max_peaks(self._room)

    @property
    def efficiency(self) -> float:
        """That of the peaks' Gaussians, averaged by mass."""
        if not (peaks := self.heavy()):
            return 0.0
        shares = normalized(np.array([peak.log_mass for peak in peaks]))
        return float(shares @ [peak.efficiency for peak in peaks])

    @property
    def are_useful(self) -> bool:
        """Whether they describe the mass around them, or else show that there are several modes."""
        return self.efficiency > GOOD_EFFICIENCY or sum(x.is_centred for x in self.heavy()) > 1

    def withdraw(self, scouts: range, but_from: list[Candidate]) -> None:
        """Take back what some scouts were credited with."""
        for peak in (peak for peak in self._fitted if peak not in but_from):
            peak.hits = collections.Counter({s: n for s, n in peak.hits.items() if s not in scouts})

    def serve(self, optima: Optima) -> np.ndarray:
        """Whether each optimum is under a peak that describes the mass around it."""
        good = [peak for peak in self.heavy() if peak.efficiency > GOOD_EFFICIENCY]
        return np.any(
            [optima.values > np.inf, *(_explained_by(x, optima)[0] for x in good)], axis=0
        )

    def were_reached(self, optima: Optima) -> np.ndarray:
        """Whether each ascent ended near a peak whose mass is known, or else is notable."""
        notable = self._top_log_mass() + math.log(NOTABLE_SHARE)
        weighed = [peak for peak in self._fitted if peak.is_sound or peak.log_mass > notable]
        tests = (_explained_by(peak, optima) for peak in weighed)
        near = [is_under & (radii < _SLOPE_RADIUS**2) for is_under, radii in tests]
        return np.any([optima.values > np.inf, *near], axis=0) & np.isfinite(optima.values)

    def is_on_a_known_slope(self, points: Points) -> np.ndarray:
        """Whether each point is near a sound peak, and as high as that predicts."""
        if self._slopes is None:
            return np.zeros(points.size, bool)
        mixture, heights = self._slopes
        radii = mixture.scales.squared_radii(points.positions.T - mixture.means[..., None])
        mismatch = np.abs(heights[:, None] - radii / 2 - points.values)
        is_as_predicted = mismatch < 1 / 2 + _SLOPE_MISMATCH * radii / 2
        return ((radii < _SLOPE_RADIUS**2) & is_as_predicted).any(axis=0)

    def collect(
        self,
        problem: Problem,
        rng: np.random.Generator,
        optima: Optima,
        owners: np.ndarray,
        num_scouts: int,
    ) -> list[Peak]:
        """Credit the known peaks with the optima on them, and fit the others. Returns those."""
        d, num_known = self._dimension, len(self._fitted)
        sloped = problem if optima.differentiate is None else optima.differentiate(problem)
        unexplained, nearest = np.isfinite(optima.values), np.full(len(optima.values), 1e12)
        for peak in sorted(self._fitted, key=lambda p: -p.log_mass):
            explained, radii = _explained_by(peak, optima)
            peak.credit(owners[explained & unexplained])
            unexplained, nearest = unexplained & ~explained, np.fmin(nearest, radii)
        # No peak holds much more than its height times the volume of the prior.
        bounds = optima.values + np.log(self._base.sd).sum() + d / 2 * math.log(2 * math.pi)
        failures = 0.0
        # A scan's first find may be so heavy that it frees all the room.
        is_forced = optima.scanned is not None
        while failures < _PATIENCE * num_scouts and (self.has_room or is_forced):
            is_forced = False
            hopeful = unexplained & (optima.has_converged | (self._necks_left > 0))
            if not (hopeful := hopeful & (bounds > self._cutoff())).any():
                break
            # On finite differences, a fit would take much of what a cap leaves for the draws.
            if sloped.has_differences and problem.budget.is_spent and self.heavy():
                break
            # Favour distance, or unfinished ascents along one ridge would crowd out other modes.
            best = np.argmax(np.where(hopeful, optima.values + 2 * np.log1p(nearest), -np.inf))
            position, value, sds = (part[best] for part in optima[:3])
            may_drift = self._necks_left > 0 or optima.scanned is not None
            peak = laplace_fit(sloped, rng, position, value, sds, may_drift)
            self._necks_left -= not peak.is_sound
            explained, radii = _explained_by(peak, optima)
            # The Gaussian may have settled far from its optimum, whose neighbours go with it.
            apart = (((optima.positions - position) / sds) ** 2).sum(axis=1)
            explained = (explained | ((apart < d) & (optima.scanned is None))) & unexplained
            explained[best] = True
            unexplained, nearest = unexplained & ~explained, np.fmin(nearest, np.fmin(radii, apart))
            home = next((x for x in self.heavy() if are_one_peak(peak.gaussian, x.gaussian)), peak)
            home.credit(owners[explained])
            self._fitted += [peak] * (home is peak)
            if home is not peak or not peak.log_mass > self._cutoff():
                failures += 1
            else:
                # A ridge offers new stretches without end, and refining covers it better.
                failures = 0 if peak.is_sound else failures + 0.5
        if sound := self.sound():
            mixture = Reference.of([peak.gaussian for peak in sound], np.zeros(len(sound)), 1.0)
            self._slopes = mixture, np.array([peak.height for peak in sound])
        return self._fitted[num_known:]
