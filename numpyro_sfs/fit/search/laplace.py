"""The Laplace fit of an optimum, from gradients alone: a Gaussian, and the mass under it."""

import dataclasses
import math

import numpy as np

from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.refit import refit
from numpyro_sfs.fit.numerics.weights import effective_size, log_mean, normalized
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.scales import MAX_DENSE_DIMENSION, diagonal_scale

# The first Gaussian is narrow: too narrow costs a refit, too wide can overlook a spike.
_FIRST_WIDTH = 0.003
# A Gaussian that has not settled after this many refits lies on a ridge, which refining fits.
_MAX_REFITS = 12
# A Gaussian has settled when a refit changes it by less than this, in sds a coordinate, times the
# number of refits: on a peak that is not Gaussian, noise alone keeps it moving.
_SETTLED = 0.1
# At a true peak the centre stays within a twentieth of an sd, a coordinate, of a finished ascent.
# In a funnel's neck it soon drifts past this.
_DRIFT = 0.3
# Enough draws to tell a ridge by their effective share; in many dimensions, enough for a refit.
_MIN_DRAWS, _LOW_RANK_DRAWS = 96, 256
# Below this share of effective draws, a Gaussian has found a stretch of ridge and not a mode.
_RIDGE_EFFICIENCY = 0.1
# A coordinate with Student tails adds up to this to the variance of the log ratios. From so many
# on, that alone can take the efficiency below a ridge's.
_FAIR_MISFIT, _MANY_COORDINATES = 0.3, 25
# Where floats are this coarse, as deep in a funnel's neck, rounding invents mass.
_MAX_GRAININESS = 0.25


@dataclasses.dataclass(eq=False, kw_only=True)
class Peak(Candidate):
    """A local maximum."""

    height: float
    efficiency: float  # the share of effective points when its Gaussian is used as a proposal
    # The Gaussian stayed on its optimum, and fits each coordinate fairly. In many dimensions, heavy
    # tails leave it little efficiency all the same.
    is_centred: bool = False

    @property
    def is_sound(self) -> bool:
        """Whether it is a mode of its own, and not a stretch of a ridge or of a funnel's neck."""
        return self.efficiency > _RIDGE_EFFICIENCY


def _change(old: Gaussian, new: Gaussian, normals: np.ndarray) -> float:
    """How far a Gaussian moved, turned and grew, in sds a coordinate."""
    shift = new.whiten(old.mean)
    stretch = (old.scale.whiten(new.scale.color(normals)) ** 2).sum() / (normals**2).sum()
    volume = (new.scale.log_det - old.scale.log_det) ** 2 / len(shift)
    return float(np.sqrt((shift**2).mean() + (np.log(stretch) / 2) ** 2 + volume))


def laplace_fit(
    problem: Problem,
    rng: np.random.Generator,
    position: np.ndarray,
    value: float,
    sds: np.ndarray,
    may_drift: bool = True,
) -> Peak:
    """Fit a Gaussian at an optimum, again and again, to the gradients at its own draws."""
    d = problem.dimension
    resolution = 8 * problem.epsilon * np.abs(position) + np.finfo(np.float32).tiny
    # No gradient will tell the width of a coordinate that has steps.
    widths = np.where(problem.is_smooth, _FIRST_WIDTH, 1)
    gaussian = Gaussian(position, diagonal_scale(np.fmax(widths * sds, resolution)))
    size = max(_MIN_DRAWS, 2 * d) if d <= MAX_DENSE_DIMENSION else _LOW_RANK_DRAWS
    for refits in range(1, _MAX_REFITS + 1):
        old, normals = gaussian, rng.standard_normal((size, d))
        positions, values, scores = problem.at(old.color(normals))
        usable = np.isfinite(values + scores.sum(axis=1))
        if problem.is_stepped is not None:
            scores = np.where(problem.is_stepped, old.score(positions), scores)
        # The old Gaussian counts for just enough to keep a flat direction finite.
        gaussian = refit(old, positions, scores, 1.0 * usable, 1e-5, use_moments=False)
        has_drifted = (gaussian.whiten(position) ** 2).mean() > _DRIFT**2
        is_lost = has_drifted and not may_drift
        if is_lost or not _change(old, gaussian, normals[:8]) > _SETTLED * refits:
            break
    log_proposal = -((normals**2).sum(axis=1) + d * math.log(2 * math.pi)) / 2 - old.scale.log_det
    log_ratios = values - log_proposal
    # A Gaussian's draws lie d / 2 below its peak on average.
    height = max(value, values[usable].mean() + d / 2) if usable.any() else value
    efficiency = effective_size(normalized(log_ratios)) / size
    is_resolved = mixtures.graininess(gaussian, problem.epsilon) < _MAX_GRAININESS
    log_mass = log_mean(log_ratios) if is_resolved else -np.inf
    is_centred = d >= _MANY_COORDINATES and not has_drifted and log_ratios.var() < _FAIR_MISFIT * d
    return Peak(gaussian, log_mass, height=height, efficiency=efficiency, is_centred=is_centred)
