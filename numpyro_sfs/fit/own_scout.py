"""What each chain adds to the shared fit: one small scout as a check, and a place to start."""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.anneal import anneal
from numpyro_sfs.fit.climb import climb
from numpyro_sfs.fit.finds import MARGIN
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search import blind_effort
from numpyro_sfs.fit.starts import Starts
from numpyro_sfs.fit.warmup import Fit
from numpyro_sfs.mixture.reference import Gaussian, Reference

# Enough for a few climbs from around the chain's own guess; and the fewest walkers that anneal.
_NUM_CLIMBS, _NUM_WALKERS = 32, 256


class ChainStart(NamedTuple):
    """One chain's reference, with a last component for what only its own scout found."""

    reference: Reference
    log_z: float
    stray_mass: float  # that component's share of the mass: zero, if the shared fit is whole
    point: Points


def _excess(fit: Fit, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Nats by which the target is above what the fit expects."""
    density = mixtures.log_density(fit.plan.reference, positions, tempered=True)
    return values - fit.plan.log_z - density


def _by_climbing(
    problem: Problem, rng: np.random.Generator, fit: Fit, starts: Starts
) -> list[tuple[Gaussian, float]]:
    assert fit.peaks is not None
    peaks = fit.peaks.copy_for(problem)
    num_known = len(peaks.probed)
    summits = climb(problem, starts.draw(rng, _NUM_CLIMBS), starts.base.sd, peaks.arrived)
    surprising = _excess(fit, summits.positions, summits.values) > MARGIN
    peaks.collect(rng, summits._replace(values=np.where(surprising, summits.values, -np.inf)), -1)
    return [
        (peak.gaussian, peak.log_mass)
        for peak in peaks.probed[num_known:]
        if _excess(fit, peak.gaussian.mean[None], np.array([peak.height])) > MARGIN
    ]


def _by_annealing(
    problem: Problem, rng: np.random.Generator, fit: Fit, starts: Starts
) -> list[tuple[Gaussian, float]]:
    effort = blind_effort(problem.dimension)._replace(kept_share=0.4, final_rounds=1)
    annealed = anneal(problem, rng, starts.base, fit.draws, _NUM_WALKERS, effort)
    positions, values, _ = annealed.walkers
    lost = annealed.finished & (_excess(fit, positions, values) > 3 * MARGIN)
    if not lost.any():
        return []
    shares = mixtures.shares_of(mixtures.log_terms(annealed.mixture, positions))
    gaussian = annealed.mixture.component(np.argmax(shares @ lost))
    return [(gaussian, annealed.log_z + np.log(lost.mean()))]


def start_chain(problem: Problem, rng: np.random.Generator, fit: Fit) -> ChainStart:
    """Check the fit from this chain's own guess and random stream."""
    problem.has_gradient, shared, strays = fit.has_gradient, fit.plan.reference, []
    if not fit.coverage.skipped:
        scout = _by_climbing if fit.has_gradient else _by_annealing
        strays = scout(problem, rng, fit, Starts(problem, rng))
    nothing = shared.component(0), -np.inf
    gaussian, log_mass = max([nothing, *strays], key=lambda stray: stray[1])
    log_masses = np.append(shared.log_weights + fit.plan.log_z, log_mass)
    reference = Reference.of([*shared.components(), gaussian], log_masses, shared.beta)
    log_z = float(np.logaddexp(fit.plan.log_z, log_mass))
    point = fit.draws.take(rng.integers(fit.draws.size))
    return ChainStart(reference, log_z, float(np.exp(log_mass - log_z)), point)
