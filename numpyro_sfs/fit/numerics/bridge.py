"""Bridge sampling between draws of a proposal and of the target (Meng and Wong, 1996)."""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import expit

from numpyro_sfs.proposals.reference import TINY

# Enough to come down from the luckiest weight that floats can hold, a few nats at a time.
_MAX_ROUNDS = 500
# Just short of overflow.
_MAX_EXPONENT = 700.0


def log_masses(
    log_ratios: np.ndarray,
    num_fresh: int,
    shares: np.ndarray,
    num_rounds: int = _MAX_ROUNDS,
    max_unseen: float = math.inf,
) -> np.ndarray:
    """The target's mass in each of several components, which have these `shares` of the points.

    `log_ratios` is log(μ / q) at `num_fresh` draws from q, and then at draws from μ within each
    component. Those can raise a mass by up to `max_unseen` times what the fresh points show.
    """
    fresh, counts = np.arange(len(log_ratios)) < num_fresh, shares[:, num_fresh:].sum(axis=1)
    log_ratios = log_ratios - np.log(num_fresh)
    shift = log_ratios[fresh if np.isfinite(log_ratios[fresh]).any() else ...].max()
    inverse_ratios = np.clip(np.exp(np.minimum(shift - log_ratios, _MAX_EXPONENT)), TINY, 1 / TINY)
    masses = shares @ (fresh / inverse_ratios) + TINY
    ceiling = max_unseen * masses
    for _ in range(num_rounds):
        weights = 1 / (inverse_ratios + (counts / masses) @ shares)
        # The share of a component's mass that fresh points account for, as its own draws see it.
        seen = shares @ np.where(fresh, 0, weights * inverse_ratios) + np.maximum(1 - counts, 0)
        estimate = (shares @ (weights * fresh) + TINY) / (seen / np.maximum(counts, 1) + TINY)
        # Undamped, the iteration swings to and fro where the two kinds of draw hardly overlap.
        masses, last = np.minimum(np.sqrt(masses) * np.sqrt(estimate), ceiling), masses
        if np.array_equal(masses, last):
            break
    return shift + np.log(masses)


def bennett(
    forward: np.ndarray, backward: np.ndarray, effective_size: Callable[[np.ndarray], float] = len
) -> tuple[float, float]:
    """log Z and its standard error, from log ratios at equally many draws of q and of μ.

    Those of μ may be a chain's. `effective_size` then says what a series along them is worth.
    """
    # One that is not finite belongs to a point, or a path, that one of the densities rules out.
    both = np.nan_to_num(np.r_[forward, backward], nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(both).any():
        return math.nan, math.inf
    (log_z,) = log_masses(both, len(forward), np.ones((1, len(both))))
    terms = expit(both[: len(forward)] - log_z), expit(log_z - both[len(forward) :])
    sizes = len(forward), effective_size(terms[1])
    error = math.sqrt(sum(x.var() / x.mean() ** 2 / n for x, n in zip(terms, sizes, strict=True)))
    return float(log_z), error if math.isfinite(error + log_z) else math.inf
