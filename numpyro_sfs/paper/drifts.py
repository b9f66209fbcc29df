"""The Monte Carlo drifts of Wang and Zhang (arXiv:2512.23965), for many paths at once.

With g the target relative to N(0, βI) and s = √((1 - t) β), the drift is β ∇ log E[g(x + s ξ)].
"""

import dataclasses
import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_sfs.core.density import Density


class Estimator(NamedTuple):
    """How the drift is estimated."""

    beta: float
    use_gradient: bool = False
    rho: float = 0.0  # the share of N(0, βI) mixed into the target
    log_normalizer: float = 0.0  # of the target; only ρ needs it


def log_ratio(values: Array, squared_norms: Array, dimension: int, beta: float) -> Array:
    """log g, scaled so that its mean under N(0, βI) is the target's normalising constant."""
    return values + squared_norms / (2 * beta) + dimension / 2 * math.log(2 * math.pi * beta)


def estimate_drift(
    density: Density, estimator: Estimator, x: Array, t: Any, vectors: Array
) -> tuple[Array, Array]:
    """The drift of each path, and the effective number of particles behind it.

    `x` is (d, paths) and `vectors` is (d, paths, particles): with the long axis last, the
    arithmetic vectorises even when d is small.
    """
    d, beta = len(x), estimator.beta
    spread = jnp.sqrt((1 - t) * beta)
    # One check of each path stands for all its particles.
    density = dataclasses.replace(density, trusting=True)
    points = jnp.where(jnp.isfinite(x), x, 0)[..., None] + spread * vectors
    rows = points.reshape(d, -1).T
    if estimator.use_gradient:
        values, scores = density.values_and_scores(rows)
        terms = beta * scores.T.reshape(points.shape) + points
        terms = jnp.where(jnp.isfinite(terms), terms, 0)
    else:
        values, terms = density.values(rows), vectors
    log_g = log_ratio(values.reshape(points.shape[1:]), (points**2).sum(axis=0), d, beta)

    floor = float(jnp.finfo(log_g.dtype).min)
    if estimator.rho > 0:
        floor = math.log(estimator.rho / (1 - estimator.rho)) + estimator.log_normalizer
    top = jnp.maximum(log_g.max(axis=-1, keepdims=True), floor)
    weights = jnp.exp(log_g - top)
    # The constant ρ adds to every weight, but has no gradient.
    mixed = weights + jnp.exp(floor - top) if estimator.rho > 0 else weights
    # The largest weight is 1, unless all are 0: then the drift is 0 and the path stays finite.
    total = jnp.maximum(mixed.sum(axis=-1), 1)
    if estimator.use_gradient:
        drift = (weights * terms).sum(axis=-1) / total
    else:
        drift = beta / spread * (mixed * terms).sum(axis=-1) / total
    return drift, total**2 / jnp.maximum((mixed**2).sum(axis=-1), 1)
