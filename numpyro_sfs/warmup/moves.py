"""The guided sweep that every part of warm-up applies to its walkers, and its adaptation."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from numpyro_sfs import noise
from numpyro_sfs.diffusion import guided
from numpyro_sfs.diffusion.corrector import MIN_STEP_FRACTION, correct
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.staging import Scalar, heavy_stage, when
from numpyro_sfs.warmup.tempering import Tempered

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

INITIAL_TUNING = guided.Tuning(num_steps=2, last_gap=0.3, num_gradients=0, step_size=0.5)


class Move(NamedTuple):
    """Walkers after a sweep."""

    stream: noise.Stream
    sweep: guided.Sweep
    tuning: guided.Tuning  # adapted to what the sweep saw
    jump_rate: Scalar
    corrector_rate: Scalar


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
