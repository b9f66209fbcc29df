"""Learn a `Straightening` of each coordinate's skew and tails from the gradients.

On average, a coordinate's gradient is that of its own marginal. So a regression on it gives the
marginal's shape from a few dozen points, of which none need lie far out in a tail.
"""

from collections.abc import Iterator

import numpy as np

from numpyro_sfs.fit.numerics.refit import fit_anew
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.refine.straighten import POWERS
from numpyro_sfs.proposals.reference import Gaussian
from numpyro_sfs.proposals.straightening import Straightening

# Gauss-Newton steps, and their damping, which also keeps a flat direction where it began.
_STEPS, _DAMPING = 8, 0.003
# No step changes a number by more than this, and slopes are taken over the second.
_MAX_STEP, _NUDGE = 0.5, 1e-5
# The centre, the log width, the skew, the power and the log precision, as for a Student law.
_FIRST = 0.0, 0.0, 0.0, 0.6, 1.0


def _marginal_scores(numbers: np.ndarray, standard: np.ndarray) -> np.ndarray:
    centre, log_width, skew, power, log_precision = numbers[:, None]
    places = (standard - centre) / np.exp(log_width)
    radii, angles = np.sqrt(1 + places**2), power * np.arcsinh(places) - skew
    by_angle = np.tanh(angles) - np.exp(log_precision) * np.sinh(2 * angles) / 2
    return (power * by_angle - places / radii) / radii / np.exp(log_width)


def with_its_tails(points: Points, weights: np.ndarray) -> Iterator[Gaussian]:
    """The component whose coordinates have the tails that these gradients show."""
    scores = np.where(np.isfinite(points.scores), points.scores, 0)
    # Neither of these is upset by a heavy tail.
    middle = np.quantile(points.positions, 1 / 2, axis=0, weights=weights, method="inverted_cdf")
    unit = (weights @ scores**2 + 1e-300) ** -0.5
    standard, d = (points.positions - middle) / unit, len(unit)
    # A heavy tail has small gradients, which count in proportion to their distance.
    emphasis = np.sqrt(weights[:, None] * (1 + standard**2))
    numbers, eye = np.outer(_FIRST, np.ones(d)), np.eye(len(_FIRST))
    for _ in range(_STEPS):
        fitted = _marginal_scores(numbers, standard)
        nudged = [_marginal_scores(numbers + _NUDGE * x[:, None], standard) for x in eye]
        slopes = ((nudged - fitted) / _NUDGE * emphasis).transpose(2, 0, 1)
        errors = ((scores * unit - fitted) * emphasis).T[..., None]
        steps = np.linalg.solve(slopes @ slopes.mT + _DAMPING * eye, slopes @ errors)[..., 0].T
        numbers += steps / np.maximum(np.abs(steps).max(axis=0) / _MAX_STEP, 1)
        numbers[3] = numbers[3].clip(*POWERS)
    centre, log_width, skews, powers, _ = numbers
    widths = unit * np.exp(log_width)
    axes = np.diag(1 / widths), np.diag(widths), np.zeros((0, d))
    warp = Straightening(middle + unit * centre, *axes, skews, powers)
    yield fit_anew(points.positions, points.scores, weights, warp)
