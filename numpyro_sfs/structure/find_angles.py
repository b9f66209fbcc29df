"""Find the angles among the sites on an interval, where its ends cut through their mass."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy.special import logit

from numpyro_sfs.structure.seams import Seams, log_stretch, turns_of
from numpyro_sfs.structure.shapes import SiteShape
from numpyro_sfs.structure.survey import Survey

# The ends cut through mass if draws come within this share of the interval of both.
_NEAR_THE_END = 0.02
# Where the density is probed, in shares of the interval from the seam; and at how many draws.
_PROBES, _NUM_PROBED = 0.002 * np.arange(-2.5, 3), 4
# Across the seam, a fourth difference is below this share of the range. A kink makes them equal.
_SMOOTH = 0.02
# An angle matters to the density within this share of its seam. A flat stretch is smooth too.
_SURROUNDINGS = np.array([-0.05, 0.05])
# A new seam is worth having if the widest stretch without draws is this share of the interval.
_MIN_CLEARING = 0.1


def find_angles(survey: Survey, sites: Sequence[SiteShape], among: Any = None) -> np.ndarray:
    """The coordinates across whose ends the density is smooth.

    Those `among` some are tried, and by default those with mass at both ends.
    """
    turns, angles = turns_of(survey.positions), []
    is_cut = (turns.min(axis=0) < _NEAR_THE_END) & (turns.max(axis=0) > 1 - _NEAR_THE_END)
    is_tried = is_cut if among is None else np.isin(np.arange(len(is_cut)), among)
    for index in (
        i for site in sites if site.is_interval for i in site.indices.flat if is_tried[i]
    ):
        nearest = np.argsort(-np.abs(survey.positions[:, index]))[:_NUM_PROBED]
        places = np.r_[_PROBES, _SURROUNDINGS] % 1
        probes = np.repeat(survey.positions[nearest], len(places), axis=0)
        probes[:, index] = np.tile(logit(places), len(nearest))
        values = survey.log_density(probes) - log_stretch(probes[:, index])
        values = values.reshape(len(nearest), -1)
        close, rounding = values[:, : len(_PROBES)], survey.rounding(values)
        allowed = _SMOOTH * np.ptp(close, axis=1, keepdims=True) + rounding
        is_smooth = np.isfinite(values).all() and (np.abs(np.diff(close, 4)) < allowed).all()
        if is_smooth and np.ptp(values, axis=1).max() > rounding:
            angles.append(index)
    return np.array(angles, int)


def clearings(turns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each column, the middle and the width of the circle's widest empty stretch."""
    ordered, columns = np.sort(turns, axis=0), np.arange(turns.shape[1])
    widths = np.diff(ordered, axis=0, append=ordered[:1] + 1)
    start, width = ordered[widths.argmax(axis=0), columns], widths.max(axis=0)
    return (start + width / 2) % 1, width


def find_seams(survey: Survey, sites: Sequence[SiteShape]) -> Seams | None:
    """Better seams for the angles that have one."""
    angles, places = find_angles(survey, sites), np.zeros(survey.positions.shape[1])
    middles, widths = clearings(turns_of(survey.positions[:, angles]))
    places[angles] = np.where(widths > _MIN_CLEARING, middles, 0)
    return Seams(places) if places.any() else None
