"""A population of points, and the moves that every part of warm-up applies to it."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.diffusion import guided
from numpyro_sfs.diffusion.corrector import MIN_STEP_FRACTION, correct
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.staging import Scalar, heavy_stage, light_stage, repeat, stage, when

# The model is compiled for this many points, and larger sets are evaluated block by block.
BLOCK = 256
# With many walkers, few particles each give the most movement for an evaluation.
NUM_PARTICLES = 4
# A quarter period of a unit Gaussian: the time in which a trajectory forgets its start.
_TRAJECTORY_LENGTH = 1.6
# Longer trajectories would cost more than further sweeps, which also try jumps.
_MAX_LEAPFROG_STEPS = 24
# Leapfrog on a unit Gaussian loses accuracy past this.
_MAX_STEP_SIZE = 1.0
_CORRECTOR_ACCEPTANCE = 0.75
# The last pick should move half of the time, and lie well after t = 0.
_LAST_PICK_RATE, _GAP_RANGE = 0.5, (1e-6, 0.5)
_LOGISTIC_QUANTILE = math.log(84 / 16)

INITIAL_TUNING = guided.Tuning(num_steps=2, last_gap=0.3, num_gradients=0, step_size=0.5)


class Noise(NamedTuple):
    """One normal vector and two uniform numbers for each walker."""

    normal: Array
    uniform: Array


class Base(NamedTuple):
    """Where annealing starts: independent logistics, with 16 and 84 % quantiles at mean ± sd.

    A uniform prior is logistic in unconstrained coordinates. A Gaussian's thinner tails would
    starve the modes that lie against a bound.
    """

    mean: Array
    sd: Array

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        rate = _LOGISTIC_QUANTILE / self.sd
        standard = (points - self.mean) * rate
        terms = jnp.log(rate) - jnp.abs(standard) - 2 * jnp.log1p(jnp.exp(-jnp.abs(standard)))
        return terms.sum(axis=-1), -rate * jnp.tanh(standard / 2)

    def draw(self, normals: Array) -> Array:
        """Points from the base, given standard normal ones."""
        # The factor keeps the inverse finite where the error function rounds to 1.
        standard = 2 * jnp.arctanh(lax.erf(normals / math.sqrt(2)) * (1 - 1e-6))
        return self.mean + self.sd * standard / _LOGISTIC_QUANTILE


class Tempered(NamedTuple):
    """base^(1 - power) μ^power. At power 1 it is the target, and shares its compiled moves."""

    target: Density
    base: Base
    power: Scalar

    @property
    def differentiable(self) -> bool:
        """Whether there are gradients."""
        return self.target.differentiable

    def blend(self, of_base: Array, of_target: Array) -> Array:
        """Mix log densities or gradients."""
        return jnp.where(self.power < 1, (1 - self.power) * of_base, 0) + self.power * of_target

    def values(self, points: Array) -> Array:
        """The log density."""
        return self.blend(self.base.values_and_scores(points)[0], self.target.values(points))

    def values_and_scores(self, points: Array) -> tuple[Array, Array]:
        """The log density and its gradient."""
        parts = self.base.values_and_scores(points), self.target.values_and_scores(points)
        return jax.tree.map(self.blend, *parts)


class Move(NamedTuple):
    """Walkers after a sweep."""

    stream: noise.Stream
    sweep: guided.Sweep
    tuning: guided.Tuning  # adapted to what the sweep saw
    jump_rate: Scalar
    corrector_rate: Scalar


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


def num_gradients_for(step_size: Scalar) -> Array:
    """The gradient evaluations that give a trajectory its full length, on average."""
    steps = jnp.ceil(_TRAJECTORY_LENGTH / (step_size * (1 + MIN_STEP_FRACTION) / 2))
    return 1 + jnp.minimum(steps, _MAX_LEAPFROG_STEPS).astype(int)


@heavy_stage
def _diffuse(
    stream: noise.Stream,
    density: Tempered,
    reference: Reference,
    positions: Array,
    tuning: guided.Tuning,
    evenness: Scalar,
) -> Move:
    allocation = reference.spread(evenness).log_weights
    stream, sweep = guided.diffuse(
        stream, density, reference, positions, tuning, NUM_PARTICLES, allocation
    )
    flags = jnp.stack([sweep.jumped, sweep.last_pick_moved])
    jump_rate, pick_rate = flags.astype(positions.dtype).mean(axis=1)
    gap = jnp.clip(tuning.last_gap * jnp.exp(4 * (pick_rate - _LAST_PICK_RATE)), *_GAP_RANGE)
    return Move(stream, sweep, tuning._replace(last_gap=gap), jump_rate, jnp.zeros(()))


@heavy_stage
def _correct(density: Tempered, reference: Reference, last: Move) -> Move:
    sweep, step_size = last.sweep, last.tuning.step_size
    gradients = num_gradients_for(step_size)
    points, accepted, _ = correct(
        density, reference, sweep.points, sweep.labels, sweep.spare, step_size, gradients
    )
    rate = accepted.astype(step_size.dtype).mean()
    step_size = jnp.minimum(
        step_size * jnp.exp(1.5 * (rate - _CORRECTOR_ACCEPTANCE)), _MAX_STEP_SIZE
    )
    return last._replace(
        sweep=sweep._replace(points=points),
        tuning=last.tuning._replace(step_size=step_size),
        corrector_rate=rate,
    )


def move(
    stream: noise.Stream,
    density: Tempered,
    reference: Reference,
    positions: Array,
    tuning: guided.Tuning,
    with_corrector: Scalar,
    evenness: Scalar,
) -> Move:
    """One guided sweep of all walkers. `evenness` of the visits go evenly to the components."""
    diffused = _diffuse(stream, density, reference, positions, tuning, evenness)
    if not density.differentiable:
        return diffused
    return when(with_corrector, lambda last: _correct(density, reference, last), diffused)
