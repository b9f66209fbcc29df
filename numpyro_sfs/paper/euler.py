"""The published sampler: Euler steps from the origin, with each path's importance weight."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.paper.drifts import Estimator, estimate_drift, log_ratio


class Scheme(NamedTuple):
    """The settings of the sampler."""

    estimator: Estimator
    num_steps: int
    num_particles: int
    fresh_particles: bool = False


class Paths(NamedTuple):
    """Where independent paths ended."""

    positions: Array
    log_target: Array
    log_weights: Array  # their mean is the normalising constant, at any step size
    stein_ess: Array  # effective particles behind the drift, averaged along the path


def euler_step(x: Array, drift: Array, increment: Array, step: float) -> Array:
    """Advance dX = f dt + √β dW; each entry of `increment` has variance β times `step`."""
    return x + step * drift + increment


def run_paths(
    stream: noise.Stream, density: Density, scheme: Scheme, num_paths: int, dimension: int
) -> tuple[noise.Stream, Paths]:
    """Advance all paths together, in memory that does not depend on the number of steps."""
    step, beta = 1 / scheme.num_steps, scheme.estimator.beta
    shape = dimension, num_paths, scheme.num_particles
    stream, uniforms = noise.uniforms(stream, shape)
    reused = noise.to_normal(uniforms)

    def advance(n: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        stream, x, log_girsanov, total_ess = carry
        columns = 1 + scheme.num_particles * scheme.fresh_particles
        stream, uniforms = noise.uniforms(stream, (dimension, num_paths, columns))
        normals = noise.to_normal(uniforms)
        vectors = normals[..., 1:] if scheme.fresh_particles else reused
        drift, ess = estimate_drift(density, scheme.estimator, x, n * step, vectors)
        increment = (beta * step) ** 0.5 * normals[..., 0]
        log_girsanov -= (drift * (increment + step * drift / 2)).sum(axis=0) / beta
        return stream, euler_step(x, drift, increment, step), log_girsanov, total_ess + ess

    start = stream, jnp.zeros(shape[:2]), jnp.zeros(num_paths), jnp.zeros(num_paths)
    stream, x, log_girsanov, total_ess = lax.fori_loop(0, scheme.num_steps, advance, start)
    values = density.values(x.T)
    log_weights = log_ratio(values, (x**2).sum(axis=0), dimension, beta) + log_girsanov
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    return stream, Paths(x.T, values, log_weights, total_ess * step)
