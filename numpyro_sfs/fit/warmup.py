"""The fit from end to end: search, look for structure, refine, search on if need be, and plan."""

import contextlib
import math
from typing import NamedTuple

import numpy as np

from numpyro_sfs.fit import mixtures, tally
from numpyro_sfs.fit.budget import set_budget
from numpyro_sfs.fit.choice_coverage import lost_choices, rare_choices
from numpyro_sfs.fit.choices import fit_choices
from numpyro_sfs.fit.factorize import seem_independent
from numpyro_sfs.fit.finds import MARGIN
from numpyro_sfs.fit.folding import fold_if_symmetric
from numpyro_sfs.fit.peaks import RIDGE_EFFICIENCY, Find, Peak, Peaks
from numpyro_sfs.fit.plan import Plan, plain_plan, plan, plan_choices
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.refine import Refiner
from numpyro_sfs.fit.rounding import ROUGH, restart_if_rough, roughness_at
from numpyro_sfs.fit.search import Search
from numpyro_sfs.fit.stages import Restart, optional
from numpyro_sfs.fit.starts import Starts, gradients_work, survey
from numpyro_sfs.fit.trial import MAX_LOG_RATIO
from numpyro_sfs.fit.weights import resample
from numpyro_sfs.mixture.reference import Gaussian, Reference
from numpyro_sfs.mixture.scales import diagonal_scale
from numpyro_sfs.structure.look import NUM_SURVEYED

# A kernel is told neither the number of chains nor of draws, so we assume the usual: four chains,
# with as many draws as warm-up iterations.
ASSUMED_CHAINS = 4
# Draws that are kept for the chains to start from: two chains seldom get the same one.
_NUM_STARTS = 256
# So many of them must prove smooth, which shows a rough part of a tenth of the mass or so.
_NUM_TESTED = 16
# At this many times the range of the draws, any proper density has fallen by many nats.
_FAR_BEYOND = 1e3
# Up to this dimension, a mixture fits all the copies of a mode sooner than folding would compile.
_MAX_PLAIN_DIMENSION = 4
# So it does with a few copies in more, if the search's own Gaussians have this inefficiency.
_PLAIN_INEFFICIENCY = 2.5
# Scouts that are sent where climbs have been of no use; and one more for each usable peak.
_FUTILE_SCOUTS = 1
# With this many finds, the search may not have seen them all. A product is tried then.
_MANY_FINDS = 12
# Its walkers take a step for each block, at a cost that grows with the dimension too.
_MAX_PRODUCT_DIMENSION = 256
# It is taken at once if a draw would jump this often; or at the lower rate, if the refined mixture
# has more than this inefficiency.
_GOOD_PRODUCT_JUMP_RATE, _MIN_PRODUCT_JUMP_RATE, _POOR_INEFFICIENCY = 0.8, 0.2, 10.0


class Request(NamedTuple):
    """What the user asked for. `None` leaves the choice to the fit."""

    num_warmup: int
    num_particles: int | None = None
    num_steps: int | None = None
    looks_for_structure: bool = True
    draws_ahead: bool = True  # which a state of fixed shape cannot
    max_calls_in_draws: float = math.inf

    @property
    def num_draws(self) -> int:
        """How many the fit is assumed to serve."""
        return ASSUMED_CHAINS * self.num_warmup


class Coverage(NamedTuple):
    """Signs that the search may have missed something."""

    rare_mass: float = 0.0  # the share of the mass whose finding took luck
    crowded: bool = False  # there were more peaks than the reference has room for
    unfinished: bool = False  # a scout fell short of the mass, or a mode could not be weighed
    skipped: bool = False
    improper: bool = False  # the density does not fall off
    cut_short: bool = False  # by a cap on the evaluations
    short_search: bool = False  # it was made smaller for a dear model, and the optima seem many
    failed_stage: bool = False  # one that could have found a mode

    @property
    def is_thorough(self) -> bool:
        """Whether nothing hints at more modes than were found and kept."""
        return self.rare_mass < tally.NOTABLE_SHARE and not self.crowded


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
    floor: float = 0.0  # see `FoldedProblem`


def _lowest(refiner: Refiner) -> float:
    """A log density that hardly any draw is below."""
    values, weights = refiner.pool.points.values, refiner.pool.weights
    return float(np.quantile(values, tally.NOTABLE_SHARE, weights=weights, method="inverted_cdf"))


def _search_on(problem: Problem, search: Search, refiner: Refiner) -> list[Peak]:
    """Send scouts until the search is saturated. Returns their finds that the mixture lacks."""
    regions, late = tally.regions_of(refiner.pool, refiner.trial.origins), list[Peak]()
    peaks = search.comb(refiner.trial.mixture) if problem.has_gradient else search.grope(refiner)
    peaks = search.inherited + peaks
    # In many dimensions, climbs that end on no usable peak are dear, and can confirm nothing.
    is_futile = problem.is_large and not search.peaks.fit_well
    last_scout = search.num_scouts + (_FUTILE_SCOUTS if is_futile else math.inf)
    while True:
        for peak in peaks:
            share = np.exp(min(peak.log_mass - refiner.pool.log_z, MAX_LOG_RATIO))
            if (
                share > refiner.min_weight
                and refiner.excess(peak.gaussian.mean[None], peak.height) > MARGIN
            ):
                late.append(peak)
                regions.append(tally.Region(share, [peak]))
        is_saturated = tally.is_saturated(regions, search.num_scouts)
        is_done = is_saturated and not search.is_too_short(_lowest(refiner))
        # A funnel's neck has a new peak for every climb, and each seems to hold much mass.
        num_sound = sum(peak.efficiency > RIDGE_EFFICIENCY for peak in late)
        if is_done or not search.can_go_on or search.num_scouts >= last_scout + num_sound:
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
    is_short, is_capped = search.is_too_short(_lowest(refiner)), problem.max_evaluations < math.inf
    return Coverage(
        rare_mass,
        lost_mass > tally.NOTABLE_SHARE,
        (search.unfinished and not well_fitted) or bool(refiner.unweighed),
        cut_short=search.is_cut or problem.is_spent or (is_short and is_capped),
        short_search=is_short and not is_capped,
    )


def _fit_of(
    problem: Problem,
    rng: np.random.Generator,
    search: Search,
    refiner: Refiner,
    coverage: Coverage,
    request: Request,
) -> Fit:
    per_draw = (
        request.max_calls_in_draws / max(request.num_draws, 1) if request.draws_ahead else None
    )
    trial = refiner.trial
    draws = trial.batch.points.take(resample(rng, trial.weighted.weights, _NUM_STARTS))
    return Fit(
        plan(problem, rng, refiner, request.num_particles, request.num_steps, per_draw),
        refiner.pool.masses,
        [origin.scouts for origin in trial.origins],
        search.num_scouts,
        coverage._replace(improper=_goes_on_for_ever(problem, draws)),
        problem.has_gradient,
        draws,
        search.peaks if problem.has_gradient else None,
        isinstance(trial.origins[refiner.pool.masses.argmax()], Peak),
    )


def _refine(problem: Problem, refiner: Refiner, request: Request) -> None:
    with optional(problem, "a generation of refining", finds_modes=False):
        refiner.refine(request.num_draws)
        return
    refiner.has_tails = True


def _finished(
    problem: Problem, rng: np.random.Generator, search: Search, refiner: Refiner, request: Request
) -> Fit:
    """The fit of a mixture that has been refined once."""
    with optional(problem, "searching on"):
        if late := _search_on(problem, search, refiner):
            refiner.add(late)
            _refine(problem, refiner, request)
    return _fit_of(problem, rng, search, refiner, _coverage(problem, search, refiner), request)


def _rough_draws(rng: np.random.Generator, search: Search, refiner: Refiner, size: int) -> Points:
    if (chains := search.settled_chains()) is not None:
        return chains.take(rng.integers(chains.size, size=size))
    # A few points can carry all the weight of a poor mixture.
    pool = refiner.pool.truncated()
    return pool.points.take(rng.permutation(resample(rng, pool.weights, size)))


def _has_many_finds(problem: Problem, search: Search, finds: list[Find]) -> bool:
    count = len(search.peaks.heavy() if problem.has_gradient else finds)
    return (search.num_camps if problem.is_large else count) >= _MANY_FINDS


def _fits_plainly(search: Search, refiner: Refiner) -> bool:
    return search.peaks.has_room and refiner.trial.inefficiency < _PLAIN_INEFFICIENCY


def _may_gain_by_folding(problem: Problem, search: Search, refiner: Refiner) -> bool:
    if problem.is_large:
        return search.num_camps > 1
    if problem.dimension <= _MAX_PLAIN_DIMENSION:
        return not search.peaks.has_room
    return len(search.peaks.heavy()) >= _MANY_FINDS or not _fits_plainly(search, refiner)


def _may_gain_by_a_product(problem: Problem, search: Search, refiner: Refiner) -> bool:
    is_sized = _MAX_PLAIN_DIMENSION < problem.dimension <= _MAX_PRODUCT_DIMENSION
    is_crowded = _has_many_finds(problem, search, refiner.trial.origins)
    return is_sized and is_crowded


def _fit_one_copy(
    problem: Problem, rng: np.random.Generator, search: Search, refiner: Refiner, request: Request
) -> Fit | None:
    """The fit of the folded posterior, if it has structure that all the finds share."""
    draws = _rough_draws(rng, search, refiner, NUM_SURVEYED)
    if (folded := fold_if_symmetric(problem, rng, draws)) is None:
        return None
    of_one, finds = search.folded(folded)
    if folded.is_broken or not finds:
        return None
    refiner = Refiner(folded, rng, finds, of_one.walkers, folded.fold(rng, *draws[:2]))
    _refine(folded, refiner, request)
    found = _finished(folded, rng, of_one, refiner, request)
    if folded.is_broken:
        search.inherit(of_one)
        return None
    return found._replace(plan=found.plan._replace(symmetry=folded.symmetry), floor=folded.floor)


def _fit_product(
    problem: Problem, rng: np.random.Generator, search: Search, refiner: Refiner, request: Request
) -> Fit | None:
    """The fit of independent choices, if it works and holds all the mass that the search found."""
    peaks, mixture = search.peaks.heavy(), refiner.trial.mixture
    # Walkers start in every mode that was seen, whatever its weight seems to be.
    starts = [_rough_draws(rng, search, refiner, 4 * _NUM_STARTS)]
    if peaks:
        everywhere = Reference.of([peak.gaussian for peak in peaks], np.zeros(len(peaks)), 1.0)
        starts.append(problem.at(mixtures.draw(rng, everywhere, _NUM_STARTS)))
    if not seem_independent(starts[0].positions):
        return None
    if (found := fit_choices(problem, rng, Points.joined(starts))) is None:
        return None
    planned = plan_choices(problem, rng, found, mixture, request.num_particles)
    notable = found.log_z + np.log(tally.NOTABLE_SHARE)
    means = [peak.gaussian.mean for peak in peaks if peak.log_mass > notable]
    means += list(mixture.means[np.log(refiner.pool.masses) + refiner.pool.log_z > notable])
    centres, heights, _ = problem.at(np.reshape(means, (-1, problem.dimension)))
    lacks_a_find = (heights - found.log_z - found.product.log_density(centres) > 2 * MARGIN).any()
    if lacks_a_find or planned.forecast.jump_rate < _MIN_PRODUCT_JUMP_RATE:
        return None
    draws = found.walkers.take(rng.integers(found.walkers.size, size=_NUM_STARTS))
    sightings, finders = search.sightings()
    # Walkers propose from the prior too, so its draws are as two more scouts.
    prior = problem.prior_draws[np.isfinite(problem.prior_draws).all(axis=1)].astype(float)
    sightings, finders = np.r_[sightings, prior], np.r_[finders, -1 - np.arange(len(prior)) % 2]
    lost = lost_choices(problem, rng, found.product, draws, [peak.gaussian for peak in peaks])
    coverage = Coverage(
        rare_choices(found.product, found.walkers, sightings, finders),
        lost > tally.NOTABLE_SHARE,
        search.unfinished,
        improper=_goes_on_for_ever(problem, draws),
        cut_short=search.is_cut or problem.is_spent,
    )
    scouts: list[set[int]] = [set()] * mixture.size
    climbed = search.peaks if problem.has_gradient else None
    masses = refiner.pool.masses
    return Fit(planned, masses, scouts, 0, coverage, problem.has_gradient, draws, climbed)


def _fit_unsearched(
    problem: Problem, rng: np.random.Generator, search: Search, known: Points, request: Request
) -> Fit:
    """The paper's reference, N(0, βI)."""
    scale = diagonal_scale(np.full(problem.dimension, problem.beta**0.5))
    standard = Find(Gaussian(np.zeros(problem.dimension), scale), 0.0)
    refiner = Refiner(problem, rng, [standard], [], known)
    refiner.tune()
    return _fit_of(problem, rng, search, refiner, Coverage(skipped=True), request)


def _fit_searched(
    problem: Problem, rng: np.random.Generator, starts: Starts, known: Points, request: Request
) -> Fit:
    search = Search(problem, rng, starts, request.num_warmup)
    if request.num_warmup == 0:
        return _fit_unsearched(problem, rng, search, known, request)

    finds = search.first_round(known)
    refiner = Refiner(problem, rng, finds, search.walkers, known)
    restart_if_rough(problem, starts.base, refiner.heaviest_points(_NUM_TESTED))
    # With a stream of its own, a look that finds nothing changes nothing.
    (aside,) = rng.spawn(1)
    looks = bool(problem.sites) and request.looks_for_structure and not problem.is_thrifty
    copy = product = None
    # Without structure, the mixture takes the modes one by one, and says if it has no room.
    with optional(problem, "folding", finds_modes=False):
        if looks and not problem.is_overdrawn and _may_gain_by_folding(problem, search, refiner):
            copy = _fit_one_copy(problem, aside, search, refiner, request)
    if copy is not None and copy.coverage.is_thorough:
        return copy
    with optional(problem, "the product", finds_modes=False):
        if looks and not problem.is_overdrawn and _may_gain_by_a_product(problem, search, refiner):
            product = _fit_product(problem, aside, search, refiner, request)
    if product is not None and product.plan.forecast.jump_rate > _GOOD_PRODUCT_JUMP_RATE:
        return product
    if copy is not None:
        return copy
    _refine(problem, refiner, request)
    if product is not None and refiner.trial.inefficiency > _POOR_INEFFICIENCY:
        return product
    return _finished(problem, rng, search, refiner, request)


def _refuse_unusable(problem: Problem, found: Fit) -> None:
    """Raises if the model's floats cannot hold the plan."""
    reference, tuning = found.plan.reference, found.plan.tuning
    numbers = [reference.log_weights, reference.means, *reference.scales, *(reference.warps or ())]
    numbers += [found.plan.log_z, *found.plan.schedule, *(tuning or ()), *found.draws[:2]]
    if not all(np.isfinite(np.asarray(x, problem.prior_draws.dtype)).all() for x in numbers):
        raise FloatingPointError("The fit has numbers that are not finite.")


def _with_its_noise(problem: Problem, starts: Starts, found: Fit) -> Fit:
    """Draws that stay rough, where no bound can help, are warned of."""
    if problem.is_costly or problem.is_spent:
        return found
    tested = found.plan.symmetry.canonical(found.draws.positions[:: _NUM_STARTS // _NUM_TESTED])
    restart_if_rough(problem, starts.base, tested)
    forecast, rough = found.plan.forecast, (roughness_at(problem, tested) > ROUGH).mean()
    forecast = forecast._replace(grainy_share=max(forecast.grainy_share, float(rough)))
    return found._replace(plan=found.plan._replace(forecast=forecast))


def _fit_plain(problem: Problem, starts: Starts, known: Points, request: Request) -> Fit:
    """What is left when all else has failed: chains that start at the best of the first points."""
    best, limits = known.take(slice(ASSUMED_CHAINS)), np.finfo(problem.prior_draws.dtype)
    sds = np.clip(starts.base.sd, limits.tiny**0.5, limits.max**0.5)
    reference = Reference.of(
        [Gaussian(best.positions[0], diagonal_scale(sds))], [0.0], problem.beta
    )
    planned = plain_plan(problem, reference, request.num_particles)
    return Fit(planned, np.ones(1), [set()], 0, Coverage(), problem.has_gradient, best, None)


def _attempt(problem: Problem, rng: np.random.Generator, request: Request) -> Fit:
    problem.report("surveying", 0.0)
    starts = Starts(problem, rng)
    known = survey(problem, rng, starts)
    problem.has_gradient = problem.has_gradient and gradients_work(known)
    with optional(problem, "all that it had found"):
        found = _fit_searched(problem, rng, starts, known, request)
        _refuse_unusable(problem, found)
        return _with_its_noise(problem, starts, found)
    return _fit_plain(problem, starts, known, request)


def fit(problem: Problem, rng: np.random.Generator, request: Request) -> Fit:
    """Fit a reference and plan the draws. Raises `NoMassError` if the density is nowhere finite."""
    set_budget(problem, request.num_warmup)
    while True:
        with contextlib.suppress(Restart):
            found = _attempt(problem, rng, request)
            coverage = found.coverage._replace(failed_stage=problem.history.has_lost_a_search)
            return found._replace(
                plan=found.plan._replace(bounds=problem.bounds), coverage=coverage
            )
