"""The fit from end to end: survey, search, refine, search on if that seems lucky, and plan."""

from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import tally
from numpyro_sfs.fit.finds import MARGIN
from numpyro_sfs.fit.peaks import Find, Peak, Peaks
from numpyro_sfs.fit.plan import Plan, plan
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refine import Refiner
from numpyro_sfs.fit.search import Search
from numpyro_sfs.fit.starts import Starts, gradients_work, survey
from numpyro_sfs.fit.trial import MAX_LOG_RATIO
from numpyro_sfs.fit.weights import resample
from numpyro_sfs.mixture.reference import Gaussian
from numpyro_sfs.mixture.scales import diagonal_scale

# A kernel is told neither the number of chains nor of draws, so we assume the usual: four chains,
# with as many draws as warm-up iterations.
_ASSUMED_CHAINS = 4
# Draws that are kept for the chains to start from: two chains seldom get the same one.
_NUM_STARTS = 256
# At this many times the range of the draws, any proper density has fallen by many nats.
_FAR_BEYOND = 1e3


class Request(NamedTuple):
    """What the user asked for. `None` leaves the choice to the fit."""

    num_warmup: int
    num_particles: int | None = None
    num_steps: int | None = None


class Coverage(NamedTuple):
    """Signs that the search may have missed something."""

    rare_mass: float = 0.0  # the share of the mass whose finding took luck
    crowded: bool = False  # there were more peaks than the reference has room for
    unfinished: bool = False  # a scout fell short of the mass, or a mode could not be weighed
    skipped: bool = False
    improper: bool = False  # the density does not fall off


class Fit(NamedTuple):
    """The outcome of warm-up, which serves every chain of a run."""

    plan: Plan
    masses: np.ndarray  # the share of the target in each component
    scouts: list[set[int]]  # those who found each component
    num_scouts: int
    coverage: Coverage
    has_gradient: bool
    draws: Points  # from the target, as nearly as the fit knows it
    peaks: Peaks | None  # if there were climbs
    peaks_suffice: bool = False  # the heaviest component descends from one


def _search_on(search: Search, refiner: Refiner) -> list[Find]:
    """Send scouts until the search is saturated. Returns their finds that the mixture lacks."""
    regions, late = tally.regions_of(refiner.pool, refiner.trial.origins), list[Find]()
    peaks = search.comb(refiner.trial.mixture)
    while True:
        for peak in peaks:
            share = np.exp(min(peak.log_mass - refiner.pool.log_z, MAX_LOG_RATIO))
            if (
                share > refiner.min_weight
                and refiner.excess(peak.gaussian.mean, peak.height) > MARGIN
            ):
                late.append(peak)
                regions.append(tally.Region(share, [peak]))
        if not search.can_go_on or tally.is_saturated(regions, search.num_scouts):
            return late
        peaks = search.one_more()


def _goes_on_for_ever(problem: Problem, draws: Points) -> bool:
    """Whether the density is still as high far beyond the draws, along some coordinate."""
    best, reach = draws.take(draws.values.argmax()), _FAR_BEYOND * np.ptp(draws.positions, axis=0)
    if (reach > np.finfo(problem.prior_draws.dtype).max).any():
        return True
    # A few coordinates at a time, so that thousands of them take little memory.
    for axes in np.array_split(np.flatnonzero(reach), problem.dimension // 256 + 1):
        shifts = np.equal.outer(axes, np.arange(problem.dimension)) * reach
        if (
            problem.at(best.positions + np.concatenate([shifts, -shifts])).values
            > best.values - MARGIN
        ).any():
            return True
    return False


def _coverage(problem: Problem, search: Search, refiner: Refiner) -> Coverage:
    rare_mass = tally.rare_mass(tally.regions_of(refiner.pool, refiner.trial.origins))
    lost_mass = refiner.lost_mass + (0 if search.peaks.has_room else rare_mass)
    # Peaks that refine into a good fit have made up for annealing after all.
    well_fitted = problem.has_gradient and refiner.trial.is_good
    return Coverage(
        rare_mass,
        lost_mass > tally.NOTABLE_SHARE,
        (search.unfinished and not well_fitted) or bool(refiner.unweighed),
    )


def fit(problem: Problem, rng: np.random.Generator, request: Request) -> Fit:
    """Fit a reference and plan the draws. Raises `NoMassError` if the density is nowhere finite."""
    problem.report("surveying", 0.0)
    starts = Starts(problem, rng)
    known = survey(problem, rng, starts)
    problem.has_gradient = problem.has_gradient and gradients_work(known)
    search, num_draws = (
        Search(problem, rng, starts, request.num_warmup),
        _ASSUMED_CHAINS * request.num_warmup,
    )

    if request.num_warmup == 0:
        # The paper's reference, N(0, βI).
        scale = diagonal_scale(np.full(problem.dimension, problem.beta**0.5))
        standard = Find(Gaussian(np.zeros(problem.dimension), scale), 0.0)
        refiner, coverage = Refiner(problem, rng, [standard], [], known), Coverage(skipped=True)
        refiner.tune()
    else:
        finds = search.first_round(known)
        refiner = Refiner(problem, rng, finds, search.walkers, known)
        refiner.refine(num_draws)
        if late := _search_on(search, refiner):
            refiner.add(late)
            refiner.refine(num_draws)
        coverage = _coverage(problem, search, refiner)

    trial = refiner.trial
    draws = trial.batch.points.take(resample(rng, trial.weighted.weights, _NUM_STARTS))
    return Fit(
        plan(problem, rng, refiner, request.num_particles, request.num_steps),
        refiner.pool.masses,
        [origin.scouts for origin in trial.origins],
        search.num_scouts,
        coverage._replace(improper=_goes_on_for_ever(problem, draws)),
        problem.has_gradient,
        draws,
        search.peaks if problem.has_gradient else None,
        isinstance(trial.origins[refiner.pool.masses.argmax()], Peak),
    )
