"""Turn the ends of many climbs into a few distinct peaks, each with a Gaussian and a mass.

A summit is not a mode: many are the same peak, some are unfinished climbs, and some are spikes
that hold no mass. So the most promising one is given a Gaussian, every summit that this explains
is struck off, and so on until new ones bring nothing.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.mixture.reference import Reference, single_gaussian
from numpyro_sfs.mixture.scales import diagonal_scale
from numpyro_sfs.staging import Scalar, light_stage, select, while_loop
from numpyro_sfs.warmup.climb import Summits
from numpyro_sfs.warmup.probe import Probe, settle
from numpyro_sfs.warmup.tempering import Base

# Stop after this many summits in a row that prove to be duplicates or to hold no mass.
_PATIENCE = 6
# Probing starts narrow: too narrow costs a refit, too wide can overlook a spike.
_FIRST_WIDTH = 0.003
# Below this share of effective points, a Gaussian has found a stretch of ridge rather than a mode.
RIDGE_EFFICIENCY = 0.1
# A summit belongs to a peak if it has dropped by a quarter of what the Gaussian predicts, or more.
_DROP_SHARE = 0.25
# Where floats are this coarse, as deep in a funnel's neck, rounding invents mass.
_MAX_GRAININESS = 0.25
# Two fits are one peak if their centres are within two sds and their volumes agree.
_SAME_PEAK_RADIUS = 2.0


class Peaks(NamedTuple):
    """The peaks found so far, in the slots of `mixture`. Its weights are not kept up."""

    mixture: Reference
    log_masses: Array
    heights: Array
    hits: Array  # climbs that ended on each
    efficiencies: Array  # share of effective points when its Gaussian is used as a proposal


class _Pool(NamedTuple):
    """The summits that no peak explains yet."""

    open: Array
    nearest: Array  # squared whitened distance to the closest peak tried


def negligible_log_mass(dimension: int) -> float:
    """Nats below the heaviest at which a peak is dropped; estimates of mass worsen with d."""
    return 10 + dimension / 4


def capacity(peaks: Peaks) -> int:
    """The slots that peaks may take; the others are left for annealing and splitting."""
    return 3 * len(peaks.hits) // 4


@light_stage
def no_peaks(base: Base, beta: Scalar) -> Peaks:
    """An empty collection."""
    mixture = single_gaussian(*base, beta)._replace(count=jnp.zeros((), int))
    zeros = jnp.zeros_like(mixture.log_weights)
    return Peaks(mixture, zeros - jnp.inf, zeros - jnp.inf, zeros, zeros)


def _explains(
    mixture: Reference, slot: Scalar, height: Array, summits: Summits
) -> tuple[Array, Array]:
    radii = (mixture.scale(slot).whiten(summits.positions - mixture.means[slot]) ** 2).sum(-1)
    return summits.values <= height + 1 - _DROP_SHARE * radii / 2, radii


@light_stage
def _strike_known(peaks: Peaks, summits: Summits) -> tuple[Peaks, _Pool]:
    def visit(slot: Array, carry: tuple[Array, _Pool]) -> tuple[Array, _Pool]:
        hits, pool = carry
        explained, radii = _explains(peaks.mixture, slot, peaks.heights[slot], summits)
        hits = hits.at[slot].add((explained & pool.open).sum())
        return hits, _Pool(pool.open & ~explained, jnp.fmin(pool.nearest, radii))

    pool = _Pool(jnp.isfinite(summits.values), jnp.full_like(summits.values, 1e12))
    hits, pool = lax.fori_loop(0, peaks.mixture.count, visit, (peaks.hits, pool))
    return peaks._replace(hits=hits), pool


@light_stage
def _nominate(peaks: Peaks, pool: _Pool, summits: Summits, base: Base) -> tuple:
    d = len(base.sd)
    # No peak holds much more than its height times the volume of the base.
    bound = summits.values + jnp.log(base.sd).sum() + d / 2 * math.log(2 * math.pi)
    hopeful = pool.open & (bound > peaks.log_masses.max() - negligible_log_mass(d))
    # Favour distance, or the unfinished climbs along one ridge would crowd out other modes.
    promise = jnp.where(hopeful, summits.values + 2 * jnp.log1p(pool.nearest), -jnp.inf)
    best = jnp.argmax(promise)
    position = summits.positions[best]
    resolution = 8 * jnp.finfo(position.dtype).eps * jnp.abs(position) + 1e-15
    scale = diagonal_scale(jnp.maximum(_FIRST_WIDTH * summits.sds[best], resolution))
    return hopeful.any(), best, peaks.mixture.with_component(peaks.mixture.count, position, scale)


@light_stage
def _admit(
    peaks: Peaks, pool: _Pool, summits: Summits, nominee: Scalar, probe: Probe
) -> tuple[Peaks, _Pool, Array]:
    mixture, slot, d = probe.mixture, probe.mixture.count, summits.positions.shape[1]
    log_dets = mixture.scales.log_det
    height = jnp.maximum(summits.values[nominee], probe.height)
    explained, radii = _explains(mixture, slot, height, summits)
    # The Gaussian may have settled far from its summit; climbs that ended there go with it.
    apart = (((summits.positions - summits.positions[nominee]) / summits.sds[nominee]) ** 2).sum(-1)
    explained = ((explained | (apart < d)) & pool.open).at[nominee].set(True)
    radii = jnp.fmin(radii, apart)

    distances = (mixture.scale(slot).whiten(mixture.means - mixture.means[slot]) ** 2).sum(-1)
    same = mixture.active & (distances < _SAME_PEAK_RADIUS**2 + d / 10)
    same &= jnp.abs(log_dets - log_dets[slot]) < 1 + d / 10
    heavy = probe.log_mass > peaks.log_masses.max() - negligible_log_mass(d)
    new = heavy & ~same.any() & (mixture.graininess(slot) < _MAX_GRAININESS)
    owner = jnp.where(same.any(), jnp.argmax(same), slot)
    peaks = Peaks(
        mixture._replace(count=slot + new),
        peaks.log_masses.at[slot].set(jnp.where(new, probe.log_mass, -jnp.inf)),
        peaks.heights.at[slot].set(height),
        peaks.hits.at[slot].set(0).at[owner].add(explained.sum()),
        peaks.efficiencies.at[slot].set(probe.efficiency),
    )
    return peaks, _Pool(pool.open & ~explained, jnp.fmin(pool.nearest, radii)), new


@light_stage
def prune(peaks: Peaks, unwanted: Array | np.ndarray) -> Peaks:
    """Drop the `unwanted` peaks and the negligible ones, and weigh the mixture by mass."""
    floor = peaks.log_masses.max() - negligible_log_mass(peaks.mixture.means.shape[1])
    log_masses = jnp.where((peaks.log_masses > floor) & ~unwanted, peaks.log_masses, -jnp.inf)
    order = jnp.argsort(-log_masses)
    # Unlike a reference, a collection of peaks may be empty.
    mixture = peaks.mixture.heaviest(log_masses)._replace(count=jnp.isfinite(log_masses).sum())
    records = (x[order] for x in (log_masses, *peaks[2:]))
    return Peaks(mixture.with_weights(log_masses[order]), *records)


def collect(
    stream: noise.Stream,
    density: Density,
    peaks: Peaks,
    summits: Summits,
    base: Base,
    walkers: Array,
) -> tuple[noise.Stream, Peaks]:
    """Add the new peaks among `summits`, and weigh the mixture by their masses."""

    def examine(carry: tuple) -> tuple:
        stream, peaks, pool, (_, nominee, mixture), failures = carry
        probe = settle(stream, density, mixture, walkers)
        peaks, pool, new = _admit(peaks, pool, summits, nominee, probe)
        following = _nominate(peaks, pool, summits, base)
        # A ridge offers new stretches without end, and refining covers it better.
        ridge = probe.efficiency < RIDGE_EFFICIENCY
        failures = select(new, select(ridge, failures + 0.5, 0.0), failures + 1)
        return probe.stream, peaks, pool, following, failures

    def worthwhile(carry: tuple) -> Scalar:
        _, peaks, _, (hopeful, _, _), failures = carry
        return hopeful & (failures < _PATIENCE) & (peaks.mixture.count < capacity(peaks))

    peaks, pool = _strike_known(peaks, summits)
    start = stream, peaks, pool, _nominate(peaks, pool, summits, base), 0.0
    stream, peaks, *_ = while_loop(worthwhile, examine, start)
    return stream, prune(peaks, np.zeros(len(peaks.hits), bool))
