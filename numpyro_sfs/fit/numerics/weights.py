"""Weighted points."""

import math
from collections.abc import Callable

import numpy as np

# The lowest inverse temperature: it flattens any density that float32 can hold.
HOTTEST = math.exp(-90.0)
# This many bisections of its logarithm give an inverse temperature to within a per cent.
_BISECTIONS = 14
# Ratios are capped at this many nats: far past hopeless, and short of overflow.
MAX_LOG_RATIO = 100.0


def normalized(log_weights: np.ndarray) -> np.ndarray:
    """Weights that sum to one; equal ones if none is positive."""
    finite = np.where(np.isfinite(log_weights), log_weights, -1e300)
    weights = np.exp(finite - finite.max())
    return weights / weights.sum()


def log_mean(log_weights: np.ndarray) -> float:
    """The log of the mean weight."""
    top = log_weights.max()
    return float(top + np.log(np.exp(log_weights - top).mean())) if top > -np.inf else -np.inf


def effective_size(weights: np.ndarray) -> float:
    """Kish's effective sample size; zero if there is no weight."""
    top = weights.max(initial=0)
    return float((weights / top).sum() ** 2 / ((weights / top) ** 2).sum()) if top > 0 else 0.0


def next_temperature(
    size_at: Callable[[float], float], low: float, high: float, size: float
) -> float:
    """The highest inverse temperature, or step in it, at which `size` points are still effective.

    SciPy's root finders could end on the wrong side of a jump in `size_at`.
    """
    if size_at(high) >= size:
        return high
    below, above = math.log(low), math.log(high)
    for _ in range(_BISECTIONS):
        middle = (below + above) / 2
        below, above = (middle, above) if size_at(math.exp(middle)) >= size else (below, middle)
    return max(math.exp(below), low)


def resample(rng: np.random.Generator, weights: np.ndarray, size: int) -> np.ndarray:
    """Indices by systematic resampling, which keeps every point when the weights are equal."""
    cumulative = np.cumsum(weights)
    marks = (np.arange(size) + rng.random()) / size * cumulative[-1]
    return np.minimum(np.searchsorted(cumulative, marks, "right"), np.flatnonzero(weights)[-1])
