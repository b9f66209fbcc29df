"""What each chain adds to the shared fit: one small scout as a check, and a place to start."""

import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.anneal import Annealed, anneal
from numpyro_sfs.fit.choice_coverage import lost_choices
from numpyro_sfs.fit.climb import climb
from numpyro_sfs.fit.finds import MARGIN
from numpyro_sfs.fit.folding import (
    FoldedProblem,
    fold_annealed,
    fold_records,
    fold_summits,
    whole_of,
)
from numpyro_sfs.fit.peaks import Ascents, probe
from numpyro_sfs.fit.pool import Weighted
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refit import fit_anew, refit
from numpyro_sfs.fit.roam import camps, roam
from numpyro_sfs.fit.search import MAX_SIFTED_DIMENSION, blind_effort
from numpyro_sfs.fit.sift import sift
from numpyro_sfs.fit.stages import optional
from numpyro_sfs.fit.starts import Base, Starts
from numpyro_sfs.fit.tally import group_components
from numpyro_sfs.fit.warmup import Fit
from numpyro_sfs.fit.weights import log_mean
from numpyro_sfs.mixture.reference import Gaussian, Reference

# A few climbs, or one roaming chain, start at the chain's guess. Fewer walkers cannot anneal.
_NUM_CLIMBS, _NUM_CHAINS, _NUM_WALKERS = 32, 4, 256
# A lighter find would yield no draw in a usual run.
_MIN_STRAY_SHARE = 1e-4
# Without gradients, a scout of this share of the usual size starts within this many of the prior's
# sds of a guess. Tempering from the prior would forget the guess. If it finds nothing, though the
# guess is higher than the fit expects, the next starts closer.
_SIFTING, _NEAR_THE_GUESS = 0.25, (0.3, 0.03, 0.003)


class ChainStart(NamedTuple):
    """One chain's reference, with a last component for what only its own scout found."""

    reference: Reference
    log_z: float
    stray_mass: float  # that component's share of the mass: zero, if the shared fit is whole
    point: Points  # unfolded
    breaks_symmetry: bool = False  # its scout found mass that has no like in the fitted copy
    has_failed: bool = False


def _excess(fit: Fit, positions: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Nats by which the target is above what the fit expects."""
    if fit.plan.product is not None:
        return values - fit.plan.log_z - fit.plan.product.log_density(positions)
    density = mixtures.log_density(fit.plan.reference, positions, tempered=True)
    return values - fit.plan.log_z - density


def _unfolded(problem: Problem, points: Points) -> Points:
    if not isinstance(problem, FoldedProblem):
        return points
    return problem.whole.at(problem.symmetry.canonical(points.positions))


def _weighed(
    problem: Problem, rng: np.random.Generator, fit: Fit, gaussian: Gaussian
) -> tuple[Gaussian, float]:
    """A Gaussian, with the log of the mass under it that the fit lacks."""
    alone = Reference.of([gaussian], [0.0], 1.0)
    positions, values, _ = problem.at(mixtures.draw(rng, alone, _NUM_WALKERS))
    lacking = np.where(_excess(fit, positions, values) > 2 * MARGIN, values, -np.inf)
    return gaussian, log_mean(lacking - mixtures.log_density(alone, positions))


def _by_climbing(
    problem: Problem, rng: np.random.Generator, fit: Fit, starts: Starts
) -> list[Gaussian]:
    assert fit.peaks is not None
    peaks = fit.peaks.copy_for(problem)
    num_known = len(peaks.probed)
    summits = climb(whole_of(problem), starts.draw(rng, _NUM_CLIMBS), starts.base.sd, peaks.arrived)
    summits = fold_summits(problem, rng, summits)
    surprising = _excess(fit, summits.positions, summits.values) > MARGIN
    summits = summits._replace(values=np.where(surprising, summits.values, -np.inf))
    if fit.plan.product is not None:
        # `Peaks` has no room for one more combination, and one block's mode can be new in any.
        ends = zip(*(part[surprising][:_NUM_CHAINS] for part in summits[:3]), strict=True)
        return [probe(problem, rng, *end).gaussian for end in ends]
    peaks.collect(rng, Ascents(summits, np.zeros(_NUM_CLIMBS, int), 1))
    return [
        peak.gaussian
        for peak in peaks.probed[num_known:]
        if _excess(fit, peak.gaussian.mean[None], np.array([peak.height])) > MARGIN
    ]


def _by_roaming(
    problem: Problem, rng: np.random.Generator, fit: Fit, starts: Starts
) -> list[Gaussian]:
    usual = _excess(fit, fit.draws.positions, fit.draws.values).max()
    whole, strays = whole_of(problem), []
    records = roam(whole, rng, whole.at(starts.draw(rng, _NUM_CHAINS)), starts.base.sd)
    for camp in camps(fold_records(problem, rng, records)):
        positions, values, scores = camp.points
        if np.median(_excess(fit, positions, values)) > usual + MARGIN:
            strays.append(fit_anew(positions, scores, np.full(len(values), 1 / len(values))))
    return strays


def _unexplained(fit: Fit, annealed: Annealed) -> list[Gaussian]:
    """A Gaussian over the region that has the most walkers where the fit expects none."""
    positions, values, _ = annealed.walkers
    lost = annealed.finished & (_excess(fit, positions, values) > 3 * MARGIN)
    if not lost.any():
        return []
    shares = mixtures.shares_of(mixtures.log_terms(annealed.mixture, positions))
    groups = group_components(Weighted(annealed.walkers, lost / lost.sum(), shares, 0.0))
    best = np.argmax(shares @ lost)
    weights = lost * shares[groups == groups[best]].sum(axis=0)
    return [refit(annealed.mixture.component(best), positions, None, weights, inertia=1.0)]


def _by_annealing(
    problem: Problem, rng: np.random.Generator, fit: Fit, starts: Starts
) -> list[Gaussian]:
    effort = blind_effort(problem.dimension)._replace(kept_share=0.4, final_rounds=1)
    whole = whole_of(problem)

    def annealed_from(base: Base) -> Annealed:
        return anneal(whole, rng, base, _unfolded(problem, fit.draws), _NUM_WALKERS, effort)

    def strays_of(annealed: Annealed) -> list[Gaussian]:
        return _unexplained(fit, fold_annealed(problem, rng, annealed))

    # A costly model cannot afford a scout that has no guess to follow.
    found = [] if problem.is_thrifty else strays_of(annealed_from(starts.base))
    if not (is_guessed := np.isfinite(problem.guess)).any():
        return found
    mean = np.where(is_guessed, problem.guess, starts.base.mean)
    at_the_guess = whole.at(mean[None])
    if isinstance(problem, FoldedProblem):
        at_the_guess = problem.fold(rng, *at_the_guess[:2])
    is_surprising = _excess(fit, *at_the_guess[:2])[0] > 3 * MARGIN
    can_sift = problem.dimension <= MAX_SIFTED_DIMENSION
    for share in _NEAR_THE_GUESS:
        near = Base(mean, starts.base.sd * np.where(is_guessed, share, 1))
        sifted = sift(whole, rng, near, _SIFTING) if can_sift else None
        if (strays := strays_of(sifted or annealed_from(near))) or not is_surprising:
            break
    return found + strays


def _finds(problem: Problem, rng: np.random.Generator, fit: Fit) -> list[Gaussian]:
    has_product = fit.plan.product is not None
    if fit.coverage.skipped or fit.coverage.failed_stage or problem.is_spent:
        return []
    # A product has no place for one more mode, so it is checked only against a guess. So is a dear
    # model's fit, whose budget has gone to the search that all chains share.
    if (has_product or problem.is_dear) and not np.isfinite(problem.guess).any():
        return []
    scout = _by_annealing
    if fit.peaks is not None:
        roams = problem.is_large and not (fit.peaks_suffice or has_product)
        scout = _by_roaming if roams else _by_climbing
    return scout(problem, rng, fit, Starts(problem, rng))


def start_chain(problem: Problem, rng: np.random.Generator, fit: Fit) -> ChainStart:
    """Check the fit from this chain's own guess and random stream."""
    problem.has_gradient, shared, lost = fit.has_gradient, fit.plan.reference, 0.0
    problem.bounds = fit.plan.bounds
    if fit.plan.symmetry:
        problem = FoldedProblem.of(problem, fit.plan.symmetry, fit.floor)
    strays = []
    with optional(problem, "a chain's own scout"):
        finds = _finds(problem, rng, fit)
        if fit.plan.product is not None:
            finds, lost = [], lost_choices(problem, rng, fit.plan.product, fit.draws, finds)
        strays = [_weighed(problem, rng, fit, gaussian) for gaussian in finds]
    notable = [stray for stray in strays if stray[1] > fit.plan.log_z + math.log(_MIN_STRAY_SHARE)]
    gaussian, log_mass = max(notable, key=lambda s: s[1], default=(shared.component(0), -np.inf))
    log_masses = np.append(shared.log_weights + fit.plan.log_z, log_mass)
    reference = Reference.of([*shared.components(), gaussian], log_masses, shared.beta)
    log_z = float(np.logaddexp(fit.plan.log_z, log_mass))
    point = _unfolded(problem, fit.draws.take([rng.integers(fit.draws.size)])).take(0)
    is_broken = isinstance(problem, FoldedProblem) and problem.is_broken
    return ChainStart(
        reference,
        log_z,
        lost or float(np.exp(log_mass - log_z)),
        point,
        is_broken,
        problem.history.has_lost_a_search,
    )
