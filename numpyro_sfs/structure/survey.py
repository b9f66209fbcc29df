"""Draws on which maps are tried, and the two tests that a map must pass."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import logsumexp

# A map that changes the density by more nats than this at a draw is not worth a closer look.
MAX_CHANGE = 12.0
# Draws at which a map is tried closely: they give its rate of acceptance to about 0.05.
NUM_CHECKED = 64
# The share of its mass that a copy must have in common with its image, once their totals agree.
# The two sides of one Gaussian fall short of this, unless they are too close to be apart.
_MIN_OVERLAP = 0.4
# A lighter copy, in nats, would yield one draw in a long run.
_MAX_LOG_ODDS = 8.0
# A typical gap between keys, in nats of the folding's noise: the wrong copy gets e⁻⁸ of the mass.
SHARPNESS = 8.0
# A sum in another order differs by this many units in the last place, and by this many nats.
_ROUNDING_UNITS, _ROUNDING_NATS = 64, 1e-3


class Survey(NamedTuple):
    """Rough draws from a density, in random order."""

    positions: np.ndarray
    log_density: Callable[[np.ndarray], np.ndarray]
    epsilon: float  # of the model's floats

    def rounding(self, values: np.ndarray) -> float:
        """By how much two evaluations of one density can differ, near these values."""
        largest = np.abs(values[np.isfinite(values)]).max(initial=0)
        return _ROUNDING_NATS + _ROUNDING_UNITS * self.epsilon * float(largest)

    def changes(self, values: np.ndarray, images: np.ndarray) -> np.ndarray:
        """The rise in log density from some draws to their images, of shape (map, draw, d)."""
        after = self.log_density(images.reshape(-1, images.shape[-1])).reshape(images.shape[:-1])
        return np.nan_to_num(after - values, nan=-np.inf, neginf=-np.inf)


def log_odds(changes: np.ndarray) -> np.ndarray:
    """The mass of each image over that of the original."""
    return logsumexp(changes, axis=-1) - np.log(changes.shape[-1])


def are_alike(changes: np.ndarray) -> np.ndarray:
    """Whether each image has nearly the original's shape, and a mass that counts beside it."""
    odds = log_odds(changes)
    overlaps = np.exp(np.minimum(changes - odds[..., None], 0)).mean(axis=-1)
    # A mode with no image would be fitted as if it had every copy, and crowd out those that do.
    has_an_image = changes.min(axis=-1) > odds - MAX_CHANGE
    return (overlaps > _MIN_OVERLAP) & (np.abs(odds) < _MAX_LOG_ODDS) & has_an_image
