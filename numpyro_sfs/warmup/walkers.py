"""A population of points: noise for it, densities at it, and resampling."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.staging import Scalar, heavy_stage, light_stage, repeat, stage

# The model is compiled for this many points, and larger sets are evaluated block by block.
BLOCK = 256


class Noise(NamedTuple):
    """One normal vector and two uniform numbers for each walker."""

    normal: Array
    uniform: Array


@stage
def _draw_noise(stream: noise.Stream, *, shape: tuple[int, int]) -> tuple[noise.Stream, Noise]:
    stream, uniforms = noise.uniforms(stream, (shape[0], shape[1] + 2))
    return stream, Noise(noise.to_normal(uniforms[:, 2:]), uniforms[:, :2])


def draw_noise(stream: noise.Stream, walkers: Array) -> tuple[noise.Stream, Noise]:
    """Noise in the shape of `walkers`. One compiled generator serves every stage."""
    return _draw_noise(stream, shape=(len(walkers), walkers.shape[1]))


@heavy_stage
def evaluate_block(density: Density, points: Array) -> tuple[Array, Array]:
    """Log densities and gradients of `BLOCK` points."""
    return density.values_and_scores(points)


@light_stage
def _read_block(points: Array, index: Scalar) -> Array:
    return lax.dynamic_slice_in_dim(points, index * BLOCK, BLOCK)


@light_stage
def _write_block(whole: tuple, block: tuple, index: Scalar) -> tuple:
    return jax.tree.map(
        lambda x, part: lax.dynamic_update_slice_in_dim(x, part, index * BLOCK, 0), whole, block
    )


def evaluate(density: Density, points: Array) -> tuple[Array, Array]:
    """Log densities and gradients of a multiple of `BLOCK` points."""

    def visit(index: Scalar, results: tuple) -> tuple:
        return _write_block(results, evaluate_block(density, _read_block(points, index)), index)

    return repeat(len(points) // BLOCK, visit, (jnp.zeros(len(points), points.dtype), points))


@stage
def evaluate_reference(reference: Reference, points: Array) -> tuple[Array, Array, Array]:
    """Each component's share of each point, the log density and its gradient."""
    found = reference.evaluate(points, jnp.zeros(len(points), int))
    return jnp.exp(found.log_terms - found.log_density), found.log_density, found.score


def normalized(log_weights: Array) -> Array:
    """Weights that sum to one; equal ones if none is positive."""
    return jax.nn.softmax(jnp.where(jnp.isfinite(log_weights), log_weights, -1e37))


def effective_size(weights: Array) -> Array:
    """Kish's effective sample size along the last axis; zero if there is no weight."""
    weights = weights / jnp.maximum(weights.max(axis=-1, keepdims=True), 1e-37)
    return weights.sum(axis=-1) ** 2 / jnp.maximum((weights**2).sum(axis=-1), 1)


@light_stage
def resample(points: Array, log_weights: Array, randomness: Noise) -> Array:
    """Systematic resampling, which keeps every walker when the weights are equal."""
    cumulative = jnp.cumsum(normalized(log_weights))
    marks = (jnp.arange(len(points)) + randomness.uniform[0, 0]) / len(points) * cumulative[-1]
    chosen = jnp.minimum(jnp.searchsorted(cumulative, marks), len(points) - 1)
    return points[jnp.where(jnp.isfinite(log_weights[chosen]), chosen, jnp.argmax(log_weights))]
