"""Set the peaks against what annealing found: which add nothing, and which were luck?"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from numpyro_sfs.staging import Scalar, light_stage
from numpyro_sfs.warmup.anneal import Annealed
from numpyro_sfs.warmup.peaks import RIDGE_EFFICIENCY, Peaks, negligible_log_mass
from numpyro_sfs.warmup.walkers import evaluate_reference

# Less of the mass than this is no reason to search on.
NOTABLE_SHARE = 0.005
# If a mode was reached this few times, one like it is missed at least once in twenty (e⁻³).
FEW_HITS = 3
# Log densities within this many nats of each other count as alike.
_MARGIN = 3.0
# The annealed mixture covers nothing unless it works as a proposal: a broad one spans modes that it
# cannot sample.
_WORKING_JUMP_RATE = 0.1


class Tally(NamedTuple):
    """The peaks, as annealing sees them."""

    number: Scalar  # of notable peaks that annealing does not cover
    rare_mass: Scalar  # in peaks that few climbs and few walkers reached
    redundant: Array  # peaks of no mass, and stretches of ridge that annealing covers better


@light_stage
def mean_efficiency(peaks: Peaks) -> Array:
    """How well the peaks' Gaussians fit, weighted by mass."""
    shares = jnp.exp(peaks.mixture.log_weights)
    return jnp.where(peaks.mixture.active, shares * peaks.efficiencies, 0).sum()


@light_stage
def _centres(peaks: Peaks, walkers: Array) -> Array:
    return jnp.resize(peaks.mixture.means, walkers.shape)


@light_stage
def _count(
    peaks: Peaks,
    annealed: Annealed,
    values: Array,
    at_centres: Array,
    at_walkers: Array,
    owners: Array,
    of_peaks: Array,
) -> Tally:
    finished, at_centres = annealed.power >= 1, at_centres[: len(peaks.heights)]
    peak_mass = logsumexp(peaks.log_masses)
    log_z = jnp.fmax(peak_mass, jnp.where(finished, annealed.log_z, -jnp.inf))
    shares = jnp.where(peaks.mixture.active, jnp.exp(peaks.log_masses - log_z), 0)
    negligible = peaks.log_masses < log_z - negligible_log_mass(annealed.positions.shape[1])
    ridge = peaks.efficiencies < RIDGE_EFFICIENCY

    inside = finished & (at_centres > at_walkers.mean() - 2 * at_walkers.std() - _MARGIN)
    reached = inside & (peaks.heights < annealed.best_value + _MARGIN)
    proposed = finished & (peaks.heights - log_z - at_centres < _MARGIN)
    covered = (reached | proposed) & (annealed.jump_rate > _WORKING_JUMP_RATE)
    visitors = jnp.where(values - peak_mass - of_peaks < 2 * _MARGIN, owners, 0).sum(axis=1)
    familiar = covered | (inside & ridge) | (finished & (visitors > FEW_HITS))
    return Tally(
        ((shares > NOTABLE_SHARE) & ~covered & ~(inside & ridge)).sum(),
        jnp.where(~familiar & (peaks.hits <= FEW_HITS), shares, 0).sum(),
        negligible | (covered & ridge),
    )


def tally_peaks(peaks: Peaks, annealed: Annealed, values: Array) -> Tally:
    """`values` are the log densities of the annealed walkers."""
    walkers = annealed.positions
    _, at_centres, _ = evaluate_reference(annealed.mixture, _centres(peaks, walkers))
    _, at_walkers, _ = evaluate_reference(annealed.mixture, walkers)
    owners, of_peaks, _ = evaluate_reference(peaks.mixture, walkers)
    return _count(peaks, annealed, values, at_centres, at_walkers, owners, of_peaks)
