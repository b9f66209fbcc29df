"""Try the finished reference, choose the effort of a draw, and record how well it goes."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from numpyro_sfs import noise
from numpyro_sfs.diffusion.guided import Sweep, Tuning
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.mixture.scales import matmul
from numpyro_sfs.staging import Scalar, light_stage, repeat
from numpyro_sfs.warmup import walkers as population
from numpyro_sfs.warmup.join import Sample
from numpyro_sfs.warmup.moves import Move, move, num_gradients_for
from numpyro_sfs.warmup.tempering import Tempered
from numpyro_sfs.warmup.walkers import Noise

# This much of the final weight is spread evenly, in case a light component was underestimated.
_EVENNESS = 0.03
# One sweep lets the walkers forget that the reference was fitted to them; the next is measured.
_SETTLING_SWEEPS = 1
# Draws are repeated until their autocorrelation time should be at most 1 plus this.
_EXCESS_TIME = 0.5
_MAX_SWEEPS = 12
# With a longer autocorrelation time at t = 0 alone, local moves are worth their cost.
_LOCAL_MOVES_TIME = 1.6
# A walker's wait is counted up to this, so that one outlier does not set the effort for all.
_MAX_WAIT = 200.0
# A point is sticky if the chain would wait there this many draws for a move at t = 0.
STICKY_WAIT = 20.0
# A component counts as a place to be left if it holds this share of the walkers.
_NOTABLE_SHARE = 0.02
# Floats this many sds apart visibly distort a Gaussian.
_COARSE = 0.5


class Plan(NamedTuple):
    """All that a chain needs to make draws."""

    reference: Reference
    tuning: Tuning
    num_sweeps: Scalar  # in one draw
    log_z: Scalar  # a rough estimate, which centres the bridge estimate of the evidence
    masses: Array  # the share of the target in each component


class Trial(NamedTuple):
    """What the pilot saw, scaled to whole draws."""

    autocorrelation: Scalar  # from one draw to the next, in the slowest coordinate
    jump_rate: Scalar  # how often a draw moves at t = 0, in the component where that is rarest
    sticky_share: Scalar  # the share of the target's mass at sticky points
    grainy_share: Scalar  # and in components that floats are too coarse to resolve


@light_stage
def _finalize(mixture: Reference) -> Reference:
    return mixture.spread(_EVENNESS)


@light_stage
def _decide(
    reference: Reference,
    before: Array,
    step: Move,
    shares: Array,
    has_gradient: Scalar,
    randomness: Noise,
    *,
    num_particles: int,
    num_steps: int | None,
) -> tuple[Plan, Trial, Array, Array]:
    sweep: Sweep = step.sweep
    after = sweep.points.positions
    log_z = logsumexp(sweep.fresh_log_ratios) - math.log(sweep.fresh_log_ratios.size)
    fresh = jnp.exp(sweep.fresh_log_ratios - log_z)
    kept = jnp.exp(jnp.minimum(sweep.points.log_target - sweep.points.log_reference - log_z, 60))
    # Regroup the fresh points as a draw would see them, to bound each walker's chance of a jump.
    offers = jnp.resize(fresh, (min(256, max(fresh.size // num_particles, 1)), num_particles))
    offers = offers.sum(axis=1)
    chances = (offers / (offers + kept[:, None] + 1e-30)).mean(axis=1)
    time = (2 / jnp.maximum(chances, 1 / _MAX_WAIT) - 1).mean()
    num_sweeps = jnp.minimum(1 + jnp.round(jnp.nan_to_num(time - 1) / _EXCESS_TIME), _MAX_SWEEPS)
    local = time > _LOCAL_MOVES_TIME
    gradients = num_gradients_for(step.tuning.step_size)
    tuning = step.tuning._replace(
        num_steps=jnp.asarray(num_steps or jnp.where(local & ~has_gradient, 4, 2), int),
        num_gradients=jnp.where(local & has_gradient, gradients, 0),
    )

    chances = 1 - (1 - chances) ** num_sweeps
    members = shares.sum(axis=1)
    notable = members > _NOTABLE_SHARE * len(after)
    rates = jnp.where(notable, matmul(shares, chances) / members, chances.mean())
    # Squares of very small parameters would underflow.
    old, new = (x / jnp.abs(after).max(axis=0) for x in (before, after))
    lag = 1 - ((new - old) ** 2).mean(axis=0) / (new.var(axis=0) + old.var(axis=0))
    graininess = jax.vmap(reference.graininess)(jnp.arange(len(members)))
    trial = Trial(
        jnp.clip(jnp.nan_to_num(lag, nan=1).max(), 0, 1) ** num_sweeps,
        rates.min(),
        (chances < 1 / STICKY_WAIT).astype(after.dtype).mean(),
        jnp.where(graininess > _COARSE, members, 0).sum() / len(after),
    )
    plan = Plan(reference, tuning, num_sweeps.astype(int), log_z, members / len(after))
    chosen = (randomness.uniform[0, 1] * len(after)).astype(int)
    return plan, trial, after[chosen], sweep.points.log_target[chosen]


def pilot(
    stream: noise.Stream,
    density: Tempered,
    sample: Sample,
    tuning: Tuning,
    has_gradient: Scalar,
    poor_fit: Scalar,
    num_particles: int,
    num_steps: int | None,
) -> tuple[noise.Stream, Plan, Trial, Array, Scalar]:
    """The plan, how it fared, and a draw to start the chain from, with its log density."""
    reference = _finalize(sample.mixture)
    stream, randomness = population.draw_noise(stream, sample.positions)
    positions = population.resample(sample.positions, sample.log_weights, randomness)

    def sweep(stream: noise.Stream, positions: Array, tuning: Tuning) -> Move:
        with_corrector = has_gradient & poor_fit
        return move(stream, density, reference, positions, tuning, with_corrector, 0.0)

    def settle(_: Scalar, carry: tuple) -> tuple:
        step = sweep(*carry)
        return step.stream, step.sweep.points.positions, step.tuning

    stream, positions, tuning = repeat(_SETTLING_SWEEPS, settle, (stream, positions, tuning))
    step = sweep(stream, positions, tuning)
    shares, _, _ = population.evaluate_reference(reference, step.sweep.points.positions)
    return step.stream, *_decide(
        reference,
        positions,
        step,
        shares,
        has_gradient,
        randomness,
        num_particles=num_particles,
        num_steps=num_steps,
    )
