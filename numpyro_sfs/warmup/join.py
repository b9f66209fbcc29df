"""Join what the two searches found into one mixture, and weigh it by importance sampling."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.mixture.scales import matmul
from numpyro_sfs.staging import light_stage
from numpyro_sfs.warmup import walkers as population
from numpyro_sfs.warmup.anneal import Annealed
from numpyro_sfs.warmup.peaks import Peaks, negligible_log_mass
from numpyro_sfs.warmup.walkers import Noise

# The peaks fail to explain a walker if the target there is this many nats above their mixture.
_UNEXPLAINED_NATS = 2.0
# A cluster adds something if this share of its walkers is unexplained.
_UNEXPLAINED_SHARE = 0.1


class Sample(NamedTuple):
    """A mixture, and walkers weighted toward the target."""

    mixture: Reference
    positions: Array
    log_weights: Array


@light_stage
def _concatenate(
    peaks: Peaks, clusters: Reference, shares: Array, values: Array, of_peaks: Array
) -> Reference:
    unexplained = ~(values - of_peaks - logsumexp(peaks.log_masses) < _UNEXPLAINED_NATS)
    useful = matmul(shares, unexplained.astype(shares.dtype)) > _UNEXPLAINED_SHARE * shares.sum(1)
    log_weights = jnp.concatenate(
        [peaks.mixture.log_weights, jnp.where(useful, clusters.log_weights, -jnp.inf)]
    )
    means, scales = jax.tree.map(
        lambda *parts: jnp.concatenate(parts), peaks.mixture[1:3], clusters[1:3]
    )
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    return clusters._replace(means=means, scales=scales).heaviest(log_weights, len(useful))


@light_stage
def _propose(mixture: Reference, randomness: Noise) -> tuple[Reference, Array]:
    """Equally many draws from each component, and the density that they follow."""
    even = mixture.spread(1.0)._replace(beta=jnp.ones_like(mixture.beta))
    labels = jnp.arange(len(randomness.normal)) % mixture.count
    return even, mixture.means[labels] + mixture.transform("color", labels, randomness.normal)


@light_stage
def _reweigh(
    mixture: Reference, shares: Array, log_proposal: Array, values: Array
) -> tuple[Reference, Array]:
    log_weights = values - log_proposal
    # Truncation (Ionides, 2008) keeps one lucky point from making every other component look light.
    log_weights = jnp.minimum(log_weights, logsumexp(log_weights) - math.log(len(values)) / 2)
    masses = matmul(shares, population.normalized(log_weights))
    light = masses < jnp.exp(-negligible_log_mass(mixture.means.shape[1]))
    log_masses = jnp.where(light | ~(masses > 0), -jnp.inf, jnp.log(masses))
    return mixture.heaviest(log_masses), log_weights


def weigh(
    stream: noise.Stream, density: Density, mixture: Reference, walkers: Array
) -> tuple[noise.Stream, Sample]:
    """Draw walkers from the mixture, and set each weight to the mass found there."""
    stream, randomness = population.draw_noise(stream, walkers)
    proposal, positions = _propose(mixture, randomness)
    shares, log_proposal, _ = population.evaluate_reference(proposal, positions)
    values, _ = population.evaluate(density, positions)
    mixture, log_weights = _reweigh(mixture, shares, log_proposal, values)
    return stream, Sample(mixture, positions, log_weights)


@light_stage
def _pool(mixture: Reference, drawn: Array, annealed: Annealed) -> Sample:
    """Keep half of the annealed walkers: they know the far ends of ridges, which no peak does."""
    kept = (jnp.arange(len(drawn)) % 2 == 0) & (annealed.power >= 1)
    positions = jnp.where(kept[:, None], annealed.positions, drawn)
    return Sample(mixture, positions, jnp.zeros(len(drawn), drawn.dtype))


def join(
    stream: noise.Stream, density: Density, peaks: Peaks, annealed: Annealed, values: Array
) -> tuple[noise.Stream, Sample]:
    """The peaks, and the annealed clusters that hold mass which the peaks do not explain.

    `values` are the log densities of the annealed walkers.
    """
    walkers = annealed.positions
    _, of_peaks, _ = population.evaluate_reference(peaks.mixture, walkers)
    shares, _, _ = population.evaluate_reference(annealed.mixture, walkers)
    mixture = _concatenate(peaks, annealed.mixture, shares, values, of_peaks)
    stream, sample = weigh(stream, density, mixture, walkers)
    stream, randomness = population.draw_noise(stream, walkers)
    drawn = population.resample(sample.positions, sample.log_weights, randomness)
    return stream, _pool(sample.mixture, drawn, annealed)
