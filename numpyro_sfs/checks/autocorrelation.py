"""How much the draws of a chain are worth."""

import numpy as np
from numpyro.diagnostics import effective_sample_size

# A shorter series says nothing about its own autocorrelation.
_MIN_DRAWS = 8

# Of so many, the autocorrelations are held in memory together.
COORDINATES_AT_ONCE = 256


def effective_draws(series: np.ndarray) -> np.ndarray:
    """The effective size of (chain, draw, ...), between 1 and the number of draws."""
    total = series.shape[0] * series.shape[1]
    if series.shape[1] < _MIN_DRAWS:
        return np.full(series.shape[2:], float(total))
    with np.errstate(divide="ignore", invalid="ignore"):
        size = np.asarray(effective_sample_size(series.astype(float)))
    return np.where(size > 0, np.clip(size, 1, total), total)


def error_between(estimates: np.ndarray) -> np.ndarray:
    """The standard error of the mean of one estimate a chain; zero for a single chain."""
    if len(estimates) == 1:
        return np.zeros(estimates.shape[1:])
    return estimates.std(axis=0, ddof=1) / np.sqrt(len(estimates))
