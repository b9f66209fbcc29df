"""Fit a Gaussian to one peak, from the gradients at its own draws."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.staging import Scalar, light_stage, while_loop
from numpyro_sfs.warmup import walkers as population
from numpyro_sfs.warmup.refit import Rules, refit
from numpyro_sfs.warmup.walkers import BLOCK, Noise

# A Gaussian that has not settled by then lies on a ridge, which refining fits better.
_MAX_PROBES = 12
# A Gaussian has settled when a refit changes it by less than this, in sds a coordinate, times the
# number of refits: on a peak that is not Gaussian, noise alone keeps it moving.
_SETTLED = 0.1
# Probes are not draws, and say nothing through their moments.
_PROBE_RULES = Rules(use_scores=True, use_moments=False, inertia=1e-5)


class Probe(NamedTuple):
    """A Gaussian in the first free slot of `mixture`, and what its last draws showed."""

    stream: noise.Stream
    mixture: Reference
    log_mass: Scalar
    height: Scalar
    efficiency: Scalar
    change: Scalar
    rounds: Scalar


@light_stage
def _probe_points(mixture: Reference, randomness: Noise) -> Array:
    slot = mixture.count
    return mixture.means[slot] + mixture.scale(slot).color(randomness.normal[:BLOCK])


@light_stage
def _weigh_probes(
    mixture: Reference, randomness: Noise, points: Array, values: Array, scores: Array
) -> tuple:
    n, d = randomness.normal.shape
    log_proposal = -(randomness.normal[:BLOCK] ** 2).sum(-1) / 2 - d / 2 * math.log(2 * math.pi)
    log_ratios = values - log_proposal + mixture.scale(mixture.count).log_det
    efficiency = population.effective_size(population.normalized(log_ratios)) / BLOCK
    usable = jnp.isfinite(values) & jnp.isfinite(scores).all(axis=-1)
    # Padded to the number of walkers, the probes share the walkers' compiled refit.
    points, scores = (jnp.pad(x, ((0, n - BLOCK), (0, 0))) for x in (points, scores))
    weights = jnp.pad(usable.astype(points.dtype), (0, n - BLOCK))
    rows = jnp.broadcast_to(weights, (len(mixture.means), n))
    # A Gaussian's draws lie d / 2 below its peak on average.
    height = jnp.where(usable, values, 0).sum() / jnp.maximum(usable.sum(), 1) + d / 2
    height = jnp.where(usable.any(), height, -jnp.inf)
    return logsumexp(log_ratios) - math.log(BLOCK), height, efficiency, points, scores, rows


@light_stage
def _change(old: Reference, new: Reference, randomness: Noise) -> Array:
    slot = old.count
    before, after = old.scale(slot), new.scale(slot)
    shift = after.whiten(new.means[slot] - old.means[slot])
    stretch = (before.whiten(after.color(randomness.normal[:8])) ** 2).sum()
    growth = jnp.log(stretch / (randomness.normal[:8] ** 2).sum()) / 2
    volume = (after.log_det - before.log_det) / len(shift) ** 0.5
    return jnp.sqrt((shift**2).mean() + growth**2 + volume**2)


def settle(stream: noise.Stream, density: Density, mixture: Reference, walkers: Array) -> Probe:
    """Refit the Gaussian in the first free slot to the gradients at its own draws."""

    def probe(last: Probe) -> Probe:
        stream, randomness = population.draw_noise(last.stream, walkers)
        points = _probe_points(last.mixture, randomness)
        log_mass, height, efficiency, points, scores, rows = _weigh_probes(
            last.mixture, randomness, points, *population.evaluate_block(density, points)
        )
        slot = last.mixture.count
        mixture = refit(last.mixture, slot, slot + 1, points, scores, rows, _PROBE_RULES)
        change = _change(last.mixture, mixture, randomness)
        return Probe(stream, mixture, log_mass, height, efficiency, change, last.rounds + 1)

    return while_loop(
        lambda p: (p.change > _SETTLED * p.rounds) & (p.rounds < _MAX_PROBES),
        probe,
        Probe(stream, mixture, 0.0, 0.0, 0.0, math.inf, 0),
    )
