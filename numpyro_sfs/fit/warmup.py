"""The fit from end to end: search, look for structure, refine, search on if need be, and plan.

Read from `fit` at the bottom upward.
"""

import contextlib

import jax
import numpy as np

from numpyro_sfs.fit.folding import fold_if_symmetric, from_the_whole
from numpyro_sfs.fit.integers.problem import IntegerProblem
from numpyro_sfs.fit.integers.warmup import fit_integers
from numpyro_sfs.fit.numerics.weights import resample
from numpyro_sfs.fit.plan import plain_plan, plan
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.product.attempt import NUM_ROUGH_DRAWS, fit_product
from numpyro_sfs.fit.recipe import Recipe, choose_recipe
from numpyro_sfs.fit.refine.refined import Refined
from numpyro_sfs.fit.refine.refiner import Refiner
from numpyro_sfs.fit.regimes import LeftOut
from numpyro_sfs.fit.request import ASSUMED_CHAINS, Request
from numpyro_sfs.fit.result import NUM_STARTS, Coverage, Fit, seems_improper
from numpyro_sfs.fit.room import restart_with_more_room
from numpyro_sfs.fit.rounding import ROUGH, are_smooth, roughness_at
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.fit.search.known import NOTABLE_SHARE
from numpyro_sfs.fit.search.laplace import Peak
from numpyro_sfs.fit.search.sending import Search
from numpyro_sfs.fit.search.starts import Starts
from numpyro_sfs.fit.stages import Restart, optional
from numpyro_sfs.moves.pick_blocks import PickBlocks
from numpyro_sfs.proposals.reference import Gaussian, Reference
from numpyro_sfs.proposals.scales import diagonal_scale
from numpyro_sfs.structure.look import NUM_SURVEYED

# So many draws must prove smooth, which shows a rough part of a tenth of the mass or so.
_NUM_TESTED = 16
# A product is taken at once if a draw would jump this often; and otherwise if the refined mixture
# has more than this inefficiency, which also shows that ascents alone were not enough.
_GOOD_PRODUCT_JUMP_RATE, _POOR_INEFFICIENCY = 0.8, 10.0


def _coverage(search: Search, refined: Refined) -> Coverage:
    table, problem = search.table, search.table.problem
    rare_mass = table.rare_share(refined.regions())
    lost_mass = refined.lost_share + (0 if table.peaks.has_room else rare_mass)
    # Peaks that refine into a good fit have made up for SMC after all.
    is_well_fitted = problem.has_gradient and refined.check.is_good
    known, is_capped = refined.known(), np.isfinite(problem.budget.cap)
    is_short = search.is_too_short(known)
    return Coverage(
        rare_mass=rare_mass,
        crowded=lost_mass > NOTABLE_SHARE,
        unfinished=(table.is_unfinished and not is_well_fitted) or table.has_dropped_a_peak(known),
        cut_short=is_short and is_capped,
        short_search=is_short and not is_capped,
        outrun=refined.is_outrun,
    )


def _planned(
    search: Search, rng: np.random.Generator, refined: Refined, coverage: Coverage, request: Request
) -> Fit:
    problem, check, masses = search.table.problem, refined.check, refined.pool.masses
    draws = check.weighted.points.take(resample(rng, check.weighted.weights, NUM_STARTS))
    planned = plan(problem, rng, refined, search.recipe, request)
    is_unweighed = refined.has_unweighed and not planned.has_weighed
    coverage = coverage._replace(unfinished=coverage.unfinished or is_unweighed)
    return Fit(
        planned.plan,
        planned.forecast,
        draws,
        masses,
        [{s for s in origin.hits if s < search.table.num_scouts} for origin in check.origins],
        search.table.num_scouts,
        coverage._replace(improper=seems_improper(problem, draws)),
        search.table,
        isinstance(check.origins[masses.argmax()], Peak),
        check.inefficiency,
    )


def _finished(search: Search, rng: np.random.Generator, refiner: Refiner, request: Request) -> Fit:
    """Search on from a mixture that has been refined, take in what that finds, and plan."""
    with optional(search.table.problem, "searching on"):
        known = refiner.result().known()
        search.go_on(known, refiner.result().regions())
        lost = search.table.lost_peaks(rng, known) if search.table.peaks.has_room else []
        if missing := list(dict.fromkeys(search.table.late + lost)):
            refiner.add(missing)
            refiner.refine(request.num_draws)
    refined = refiner.result()
    return _planned(search, rng, refined, _coverage(search, refined), request)


def _first_mixture(
    search: Search, rng: np.random.Generator, candidates: list[Candidate]
) -> Refiner:
    problem = search.table.problem
    valid = from_the_whole(problem, rng, search.starts.valid)
    return search.recipe.refiner(problem, rng, candidates, search.table.walkers, valid)


def _rough_draws(
    chains: Points | None, rng: np.random.Generator, refined: Refined, size: int
) -> Points:
    if chains is not None:
        return chains.take(rng.integers(chains.size, size=size))
    # A few points can carry all the weight of a poor mixture.
    pool = refined.pool.truncated()
    return pool.points.take(rng.permutation(resample(rng, pool.weights, size)))


def _fit_one_copy(
    search: Search, rng: np.random.Generator, refined: Refined, request: Request
) -> tuple[Fit | None, Search]:
    """The fit of the folded posterior, if it has a symmetry that all its modes share.

    Also returns the search of the whole, which is a new one if a later scout broke the symmetry.
    """
    whole = search.table.problem
    rough = _rough_draws(search.table.settled_chains(), rng, refined, NUM_SURVEYED)
    folded = fold_if_symmetric(whole, rng, rough)
    if folded is None:
        return None, search
    of_one = search.read_in(folded)
    candidates = of_one.table.pooled()
    if folded.is_broken or not candidates:
        return None, search
    refiner = _first_mixture(of_one, rng, candidates)
    refiner.refine(request.num_draws)
    found = _finished(of_one, rng, refiner, request)
    if folded.is_broken:
        return None, of_one.read_in(whole)
    return found._replace(plan=found.plan.folded_by(folded.symmetry)), search


def _fit_pooled(search: Search, rng: np.random.Generator, request: Request) -> Fit:
    problem, recipe = search.table.problem, search.recipe
    refiner = _first_mixture(search, rng, search.table.pooled())
    first = refiner.result()
    search.check_rounding(
        first.pool.points.positions[np.argsort(-first.pool.weights)[:_NUM_TESTED]]
    )

    def looks() -> bool:
        return not (recipe.leaves_out(LeftOut.STRUCTURE) or problem.budget.is_overdrawn)

    # With a stream of its own, a look for structure that finds nothing changes nothing.
    (aside,), copy, product = rng.spawn(1), None, None
    # Without structure, the mixture takes the modes one by one, and says if it has no room.
    with optional(problem, "folding", finds_modes=False):
        if looks() and recipe.may_fold(search.table, first.check.inefficiency):
            copy, again = _fit_one_copy(search, aside, first, request)
            if again is not search:
                search, refiner = again, _first_mixture(again, rng, again.table.pooled())
    if copy is not None and copy.coverage.is_thorough:
        return copy
    with optional(problem, "the product", finds_modes=False):
        if looks() and recipe.may_factorize(search.table):
            # Along a line with many peaks, most chains are on low ones.
            chains = None if search.table.scans.reports else search.table.settled_chains()
            rough = _rough_draws(chains, aside, refiner.result(), NUM_ROUGH_DRAWS)
            product = fit_product(search.table, aside, refiner.result(), rough, request)
    if product is not None and product.forecast.jump_rate > _GOOD_PRODUCT_JUMP_RATE:
        return product
    if copy is not None:
        return copy
    refiner.refine(request.num_draws)
    if product is not None and refiner.result().check.inefficiency > _POOR_INEFFICIENCY:
        return product
    return _finished(search, rng, refiner, request)


def _fit_searched(search: Search, rng: np.random.Generator, request: Request) -> Fit:
    problem = search.table.problem
    search.first_round()
    found = _fit_pooled(search, rng, request)
    if found.coverage.crowded and found.plan.product is None:
        restart_with_more_room(problem)
    # Peaks that refine into no good fit may lie far from their mass, as in a funnel.
    if search.may_fall_back and found.inefficiency > _POOR_INEFFICIENCY:
        search.table.has_fallen_back = True  # so it claims no reach, even if it cannot temper
        if problem.budget.grants(search.recipe.fallback_evaluations):
            (search := search.read_in(problem)).fall_back()
            return _fit_pooled(search, rng, request)
    return found


def _fit_unsearched(search: Search, rng: np.random.Generator, request: Request) -> Fit:
    """The paper's reference, N(0, βI)."""
    problem = search.table.problem
    scale = diagonal_scale(np.full(problem.dimension, problem.beta**0.5))
    refiner = _first_mixture(
        search, rng, [Candidate(Gaussian(np.zeros(problem.dimension), scale), 0)]
    )
    refiner.tune()
    return _planned(search, rng, refiner.result(), Coverage(skipped=True), request)._replace(
        table=None
    )


def _refuse_unusable(problem: Problem, found: Fit) -> None:
    """Raises if the model's floats cannot hold the plan."""
    # A product's unused components have no weight.
    numbers = jax.tree.leaves((found.plan.changing(PickBlocks, product=None), found.draws[:2]))
    if not all(np.isfinite(np.asarray(x, problem.prior_draws.dtype)).all() for x in numbers):
        raise FloatingPointError("The fit has numbers that are not finite.")


def _with_its_noise(search: Search, found: Fit) -> Fit:
    """Draws that stay rough, where no bound can help, are warned of."""
    problem = search.table.problem
    if problem.budget.is_spent or search.recipe.leaves_out(LeftOut.ROUNDING):
        return found
    draws = found.plan.symmetry.canonical(found.draws.positions)
    search.check_rounding(tested := draws[:: NUM_STARTS // _NUM_TESTED])
    forecast, rough = found.forecast, (roughness_at(problem, tested) > ROUGH).mean()
    if problem.history.has_noise:
        # Noise can lift a far point to the ceiling, so even a little of it can distort a tail.
        rough = max(rough, 1 - are_smooth(problem, draws).mean())
    forecast = forecast._replace(grainy_share=max(forecast.grainy_share, float(rough)))
    return found._replace(forecast=forecast)


def _fit_plain(problem: Problem, starts: Starts, request: Request) -> Fit:
    """What is left when all else has failed: chains that start at the best of the first points."""
    best, limits = starts.valid.take(slice(ASSUMED_CHAINS)), np.finfo(problem.prior_draws.dtype)
    sds = np.clip(starts.base.sd, limits.tiny**0.5, limits.max**0.5)
    reference = Reference.of(
        [Gaussian(best.positions[0], diagonal_scale(sds))], [0.0], problem.beta
    )
    return Fit(*plain_plan(problem, reference, request)[:2], best, np.ones(1), [set()])


def _attempt(problem: Problem, rng: np.random.Generator, request: Request) -> tuple[Fit, Recipe]:
    problem.show_progress("starting", 0.0)
    recipe = choose_recipe(problem, request)
    if isinstance(problem, IntegerProblem):
        found = fit_integers(problem, rng, recipe, request, fit)
        return found, found.recipe or recipe
    starts = Starts(problem, rng, recipe.avoids_wild_points)
    if problem.has_gradient and not starts.have_gradients:
        problem.has_gradient = False
        recipe = choose_recipe(problem, request)
    problem.budget.allowance = recipe.allowance
    with optional(problem, "all that it had found"):
        search = Search.of(problem, rng, recipe, starts)
        found = (_fit_searched if request.num_warmup else _fit_unsearched)(search, rng, request)
        _refuse_unusable(problem, found)
        return _with_its_noise(search, found), recipe
    return _fit_plain(problem, starts, request), recipe


def fit(problem: Problem, rng: np.random.Generator, request: Request) -> Fit:
    """Fit a reference and plan the draws. Raises `NoMassError` if the density is nowhere finite."""
    while True:
        with contextlib.suppress(Restart):
            (found, recipe), budget = _attempt(problem, rng, request), problem.budget
            if found.plan.product is not None:  # it has no place for one more mode
                recipe = recipe.without(LeftOut.OWN_SCOUTS)
            is_cut = found.coverage.cut_short or budget.has_refused or budget.is_spent
            return found._replace(
                plan=found.plan._replace(
                    bounds=problem.bounds,
                    ceiling=problem.history.ceiling if problem.history.has_noise else None,
                    num_warmup=request.num_warmup,
                    is_stepped=problem.is_stepped,
                ),
                coverage=found.coverage._replace(
                    cut_short=is_cut or recipe.is_cut,
                    failed_stage=found.coverage.failed_stage or problem.history.has_lost_a_search,
                ),
                evaluations=budget.evaluations,
                recipe=recipe,
                has_gradient=problem.has_gradient,
            )
