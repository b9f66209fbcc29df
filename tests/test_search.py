"""What the search finds, and what it says of its own luck, on plain NumPy densities."""

import dataclasses

import densities
import numpy as np
import pytest
import search as bench
import seeds
from numpy_problems import bowl, chain_of, normal, problem_of, warmed_up
from scipy import special, stats
from scipy.spatial.distance import cdist
from tiers import in_long_tier

from numpyro_sfs.fit import warmup
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.plan import MIN_JUMP_RATE
from numpyro_sfs.fit.problem import CHEAP, Budget, Points
from numpyro_sfs.fit.recipe import choose_recipe
from numpyro_sfs.fit.refine.large import LargeRefiner
from numpyro_sfs.fit.regimes import LeftOut, Regime, describe
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.search import chain_clusters, hmc_chains, populations
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.fit.search.laplace import Peak
from numpyro_sfs.fit.search.reports import Chains, Population
from numpyro_sfs.fit.search.scout import Party
from numpyro_sfs.fit.search.starts import Starts
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.structure.shapes import SiteShape

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
# The fit's own log Z rests on about a thousand points, with a relative error of 2 %.
LOG_Z_LIMIT = 0.1


def change_recipe(monkeypatch, change):
    monkeypatch.setattr(warmup, "choose_recipe", lambda *given: change(choose_recipe(*given)))


def without(name):
    def change(recipe):
        lists = {part: getattr(recipe, part) for part in ("first", "after_refining", "further")}
        kept = {
            part: tuple(x for x in parties if x.name != name) for part, parties in lists.items()
        }
        return dataclasses.replace(recipe, **kept)

    return change


def one_site(dimension):
    return (SiteShape("x", np.arange(dimension)),)


FAMILIES = bench.SMALL | bench.WITH_GRADIENTS | bench.LARGE | bench.SMOOTH


@pytest.mark.parametrize("family", FAMILIES)
def test_a_density_of_the_bench_agrees_with_its_gradient_and_its_draws(family):
    rng = seeds.generator()
    density = FAMILIES[family](rng)
    x = density.draws_by_mode(rng, 2000)[0 if "spike" in family else -1]
    step = 1e-9 * rng.standard_normal(x.shape)
    (above, scores), (below, _) = density.at(x + step), density.at(x - step)
    np.testing.assert_allclose(above - below, 2 * (scores * step).sum(axis=1), 1e-2, 1e-10)
    # Stein's identity holds for the draws of a mode, as far as it stands clear of the others.
    products = ((x - x.mean(axis=0)) * scores)[:, -1]
    assert abs(products.mean() + 1) < 4.5 * products.std() / 2000**0.5


@pytest.mark.parametrize(
    ("scout", "kind", "family"),
    [
        ("L-BFGS", "gradients", "A mode 3 times narrower, d = 10"),
        ("spikes", "gradients", "A spike on a mode, d = 3"),
        # With fewer aliases or dimensions, chains often find these by luck.
        in_long_tier(
            "scan",
            "large",
            lambda rng: densities.in_a_hierarchy(rng, 40, densities.aliases(rng, 1, 500)),
        ),
        in_long_tier("scan", "large", "2 modes along no axis, d = 100"),
    ],
)
def test_each_kind_of_scout_finds_what_the_others_miss(scout, kind, family, monkeypatch):
    outcome = bench.warm_up(kind, family, seeds.SEED)
    assert not outcome.has_missed and not outcome.codes
    change_recipe(monkeypatch, without(scout))
    assert bench.warm_up(kind, family, seeds.SEED).has_missed


@pytest.mark.parametrize(
    ("kind", "family"),
    [
        in_long_tier("gradient-free", "40 modes, d = 2"),
        ("large", "4 modes, d = 40"),
        in_long_tier("large", "3 of 150 aliases in a hierarchy, d = 40"),
        in_long_tier("large", lambda rng: densities.along_no_axis(rng, 30)),
    ],
)
def test_every_mode_is_found_with_no_warning(kind, family):
    outcome = bench.warm_up(kind, family, seeds.SEED)
    assert not outcome.has_missed and not outcome.codes


@pytest.mark.long
def test_a_product_is_refused_if_it_lacks_a_light_mode_that_several_clusters_share():
    """The coordinates look independent, as 99 % of the mass is in one Gaussian."""
    outcome = bench.warm_up("gradient-free", "A mode of 1 %, d = 6", seeds.SEED + 5)
    assert not outcome.has_missed and not outcome.codes


@pytest.mark.long
def test_a_large_curved_mode_is_reached_by_carried_jumps_and_warned_of_without(monkeypatch):
    outcome = bench.warm_up("large", "A banana and a Gaussian, d = 60", seeds.SEED + 1)
    assert not outcome.has_missed and not outcome.codes
    monkeypatch.setattr(bench, "Request", lambda size: Request(size, is_traced=True))
    outcome = bench.warm_up("large", "A banana and a Gaussian, d = 60", seeds.SEED + 1)
    # Both warn of the same sticky mass. The rate of jumps, which is 1 to 20 %, chooses the code.
    code = "few_jumps" if outcome.jump_rate < MIN_JUMP_RATE else "heavy_tails"
    assert outcome.has_missed and outcome.codes == {code}


@pytest.mark.parametrize(("num_modes", "agree"), [(1, True), (5, False)])
def test_chains_agree_only_if_most_of_them_settle_in_one_mode(num_modes, agree):
    """Each mode has the same share of the prior."""
    rng = seeds.generator()

    def density(x):
        offsets = x[:, None] - 3 * np.eye(num_modes, 30)
        terms = -(offsets**2).sum(axis=2) / 2 / 0.1**2
        shares = special.softmax(terms, axis=1)[..., None]
        return special.logsumexp(terms, axis=1), -(shares * offsets).sum(axis=1) / 0.1**2

    assert warmed_up(problem_of(density, 30, rng), rng, 200)[0].table.chains_agree == agree


def test_jumps_that_seldom_succeed_in_one_mode_are_made_in_few_of_the_draws():
    rng = seeds.generator()
    skewed = problem_of(lambda x: ((x - np.exp(x)).sum(axis=1), 1 - np.exp(x)), 100, rng)
    assert warmed_up(skewed, rng, 200)[0].plan.jump.period > 4
    assert warmed_up(problem_of(bowl, 100, rng), rng, 200)[0].plan.jump.period is None


def two_normals(*shapes):
    return lambda x: (np.logaddexp(*(stats.norm.logpdf(x, *s).sum(axis=1) for s in shapes)), x)


def costly_fit(density, dimension):
    rng = seeds.generator()
    problem = problem_of(density, dimension, rng, has_gradient=False, is_costly=True)
    return warmed_up(problem, rng)[0], problem.evaluations


def test_amis_finds_a_narrow_mode_beside_a_wide_one_by_its_flank():
    """Half of the mass rises above the rest in a thousandth of the prior."""
    found, evaluations = costly_fit(two_normals((-1, 1), (1, 0.014)), 2)
    assert abs(found.plan.log_z - np.log(2)) < LOG_Z_LIMIT and evaluations < 40_000


@pytest.mark.parametrize("has_differences", [True, in_long_tier(False)])
def test_finite_differences_find_a_mode_that_tempering_loses(has_differences, monkeypatch):
    if not has_differences:
        change_recipe(monkeypatch, without("differences"))
    density = two_normals((-0.9, 0.3), (0.9, 0.1))
    reference = costly_fit(density, 7)[0].plan.reference
    # The fit's own estimate is only within 8 % here, so the mass that it covers is weighed anew.
    x = mixtures.draw(seeds.generator(1), reference, 50_000)
    ratios = density(x)[0] - mixtures.log_density(reference, x, with_tails=True)
    assert abs(np.log(np.exp(ratios).mean() / (1 + has_differences))) < LOG_Z_LIMIT


def with_a_needle(place, sd, background=bowl):
    """Half of the mass is in a needle to which no slope leads."""

    def evaluate(x):
        is_near, (values, scores) = (np.abs(x - place) < 8 * sd).all(axis=1), background(x)
        inside = bowl((x - place) / sd)[0] - x.shape[1] * np.log(sd)
        return np.where(is_near, inside, values), np.where(
            is_near[:, None], (place - x) / sd**2, scores
        )

    return evaluate


def put_at(place, party):
    """The same party, as if its prior lay around `place`."""

    def scout(mission):
        near = place + 0.01 * mission.problem.prior_draws
        starts = Starts(dataclasses.replace(mission.problem, prior_draws=near), mission.rng)
        return party.scout(mission._replace(starts=starts))

    return party._replace(scout=scout)


@pytest.mark.parametrize("is_confirmed", [True, False])
@pytest.mark.parametrize(
    ("name", "dimension", "facts"),
    [
        ("L-BFGS", 5, {}),
        ("SMC", 5, {}),
        ("HMC", 26, {}),
        ("SMC", 6, {"has_gradient": False}),
        ("AMIS", 2, {"has_gradient": False, "is_costly": True}),
    ],
)
def test_a_lucky_find_is_followed_up_by_its_own_kind_of_scout(
    name, dimension, facts, is_confirmed, monkeypatch
):
    """The needle lies far outside the prior, so only a scout that is put there finds it."""
    sent = set()

    def watched(party):
        scout = (put_at(30.0, party) if is_confirmed else party).scout
        return party._replace(scout=lambda mission: sent.add(party.name) or scout(mission))

    def change(recipe):
        namesake = next(x for x in recipe.further if x.name == name)
        # It goes last, so that no other scout starts where it has been.
        first = *recipe.first, put_at(30.0, Party(name, namesake.scout, namesake.size))
        return dataclasses.replace(recipe, first=first, further=tuple(map(watched, recipe.further)))

    change_recipe(monkeypatch, change)
    rng = seeds.generator()
    problem = problem_of(with_a_needle(30.0, 0.05), dimension, rng, **facts)
    found, _, codes = warmed_up(problem, rng, 300)
    assert abs((found.draws.positions[:, 0] > 15).mean() - 0.5) < 0.14
    assert sent == {name}
    assert codes == (set() if is_confirmed else {"rare_modes"})


def test_scouts_that_start_from_the_fit_vouch_for_none_of_its_modes(monkeypatch):
    def change(recipe):
        assert [party.uses_fit for party in recipe.after_refining] == [True]
        first = *recipe.first, put_at(30.0, recipe.first[0])
        return dataclasses.replace(recipe, first=first, further=())

    change_recipe(monkeypatch, change)
    rng = seeds.generator()
    found, _, codes = warmed_up(problem_of(with_a_needle(30.0, 0.05), 3, rng), rng, 300)
    assert min(map(len, found.scouts)) == 1 and codes == {"rare_modes"}


def test_a_heavy_peak_is_kept_though_a_broad_cluster_spans_it():
    places = seeds.generator().normal(np.repeat([-1.0, 1.0], 100), 0.001)[:, None]
    height = np.log(1 / 3) + stats.norm.logpdf(0, 0, 0.001)
    walkers, broad = (
        Points(places, np.full(200, height), places),
        Reference.of([normal(0, 1)], [0.0], 1.0),
    )
    between = Peak(normal(0, 0.001), np.log(1 / 3), height=height, efficiency=0.05)
    population = Population(walkers, True, 0.0, broad, 0.1, places)
    assert between in populations.pooled_with([between], {0: population})


@pytest.mark.parametrize("is_costly", [False, True])
@pytest.mark.parametrize(("dimension", "sd"), [(2, 1.0), (6, 0.01)])
def test_a_later_chain_follows_its_guess_without_gradients(is_costly, dimension, sd):
    rng = seeds.generator()
    given = with_a_needle(80.0, sd), dimension, rng, False, 3.0
    shared = warmed_up(problem_of(*given, is_costly=is_costly), rng, 200)[0]
    outcome, codes = chain_of(problem_of(*given, 80 + sd, is_costly=is_costly), rng, shared)
    # 256 points of a rough Gaussian weigh it to about a tenth.
    assert abs(outcome.checks["stray_mass"] - 1 / 2) < 0.2 and codes == {"modes_disagree"}


def test_a_large_models_chain_follows_its_guess_to_a_mode_that_is_far_from_gaussian():
    def density(x):
        is_far, y = (x.mean(axis=1) > 20), np.minimum(x - 30, 50)
        skewed = (y - np.exp(y)).sum(axis=1) + 20 * np.log(2 * np.pi)
        return np.where(is_far, skewed, bowl(x)[0]), np.where(is_far[:, None], 1 - np.exp(y), -x)

    rng = seeds.generator()
    shared, _, codes = warmed_up(problem_of(density, 40, rng), rng)
    assert (
        not codes
        and "modes_disagree" in chain_of(problem_of(density, 40, rng, guess=30.0), rng, shared)[1]
    )


@pytest.mark.long
def test_a_products_chain_follows_its_guess_to_a_choice_that_one_block_lacks():
    """That choice has half of the mass, though each combination with it has next to none."""

    def density(x):
        values, scores = densities.Blocks(29, 0.7).at(x[:, 1:])
        value, score = with_a_needle(30.0, 0.05)(x[:, :1])
        return values + value, np.c_[score, scores]

    rng = seeds.generator()
    given = {"density": density, "dimension": 30, "rng": rng, "sites": one_site(30)}
    shared, outcome, codes = warmed_up(problem_of(**given), rng, 400)
    assert outcome.plan.product and not codes
    assert abs(shared.plan.log_z - np.log(2 * np.pi) / 2) < LOG_Z_LIMIT
    outcome, _ = chain_of(problem_of(**given, guess=np.r_[30.0, [np.nan] * 29]), rng, shared)
    assert abs(outcome.checks["stray_mass"] - 1 / 2) < 0.2


def test_a_costly_model_that_is_not_searched_keeps_within_a_small_cap():
    rng = seeds.generator()
    problem = problem_of(bowl, 3, rng, has_gradient=False, is_costly=True, budget=Budget(cap=3000))
    assert warmed_up(problem, rng, 0)[2] == {"no_search"} and problem.evaluations < 3000


@pytest.mark.long
def test_a_large_model_has_its_symmetry_found():
    rng = seeds.generator()
    problem = problem_of(densities.Blocks(30, 0.0).at, 30, rng, sites=one_site(30))
    found, outcome, codes = warmed_up(problem, rng)
    assert outcome.plan.symmetry and not codes and abs(found.plan.log_z) < LOG_Z_LIMIT


def signs_and_a_needle(x):
    """Half of the mass is in copies of one mode, and half in a needle that has no copies."""

    def signs(x):
        values, scores = densities.Blocks(x.shape[1], 0.0).at(x)
        return values + x.shape[1] / 2 * np.log(2 * np.pi), scores

    return with_a_needle(-30.0, 0.05, signs)(x)


def test_a_chain_whose_guess_breaks_the_symmetry_says_so():
    rng = seeds.generator()
    given = {"density": signs_and_a_needle, "dimension": 8, "rng": rng, "sites": one_site(8)}
    found, outcome, codes = warmed_up(problem_of(**given), rng)
    assert outcome.plan.symmetry and not codes
    outcome, codes = chain_of(problem_of(**given, guess=-30.01), rng, found)
    assert outcome.checks["breaks_symmetry"] and codes == {"modes_disagree"}


@pytest.mark.parametrize("when", ["first", "after_refining"])
def test_a_symmetry_that_a_scout_breaks_is_given_up_and_its_find_is_kept(when, monkeypatch):
    def change(recipe):
        party = put_at(-30.0, recipe.first[0])._replace(abreast=2)
        parties = (*recipe.first, party) if when == "first" else (party,)
        return dataclasses.replace(recipe, **{when: parties})

    change_recipe(monkeypatch, change)
    rng = seeds.generator()
    found, outcome, _ = warmed_up(problem_of(signs_and_a_needle, 5, rng, sites=one_site(5)), rng)
    assert not outcome.plan.symmetry
    assert abs((found.draws.positions[:, 0] < -15).mean() - 0.5) < 0.14


def test_more_modes_than_the_reference_has_room_for():
    def density(x):
        values, scores = bowl(x)
        return values + 50 * np.cos(40 * x).sum(axis=1), scores - 2000 * np.sin(40 * x)

    rng = seeds.generator()
    assert "too_many_modes" in warmed_up(problem_of(density, 2, rng), rng, 200)[2]


def test_modes_that_few_ascents_reach():
    def density(x):
        # Of hundreds of narrow peaks, one in each unit square, a twentieth hold all the mass.
        cell, (prior, slope) = np.floor(x), bowl(x / 6)
        values, scores = bowl((x - cell - 0.5) / 1e-3)
        values -= 100 * ((cell[:, 0] + 7 * cell[:, 1]) % 20 > 0)
        return values + prior, scores / 1e-3 + slope / 6

    rng = seeds.generator()
    assert "rare_modes" in warmed_up(problem_of(density, 2, rng, prior_sd=6.0), rng, 100)[2]


@pytest.mark.parametrize(
    ("dimension", "facts", "regime", "left_out"),
    [
        (3, {}, Regime.STANDARD, LeftOut(0)),
        (
            3,
            {"cost": 1000 * CHEAP},
            Regime.STANDARD,
            LeftOut.FULL_SIZE | LeftOut.SPIKES | LeftOut.OWN_SCOUTS,
        ),
        (25, {}, Regime.LARGE, LeftOut.SPIKES),
        (25, {"has_gradient": False}, Regime.GRADIENT_FREE, LeftOut.SPIKES),
        (
            12,
            {"has_gradient": False, "is_costly": True},
            Regime.COSTLY,
            LeftOut.STRUCTURE | LeftOut.SPIKES | LeftOut.ROUNDING | LeftOut.OWN_SCOUTS,
        ),
    ],
)
def test_each_kind_of_model_gets_its_recipe(dimension, facts, regime, left_out):
    problem = problem_of(bowl, dimension, seeds.generator(), sites=one_site(dimension), **facts)
    recipe = choose_recipe(problem, Request(1000))
    assert (recipe.regime, recipe.left_out) == (regime, left_out)
    assert ("Left out" in describe(regime, left_out)) == bool(left_out)


def test_choices_that_make_too_many_modes_for_a_mixture_get_a_product():
    rng = seeds.generator()
    problem = problem_of(densities.Blocks(9, 0.7).at, 9, rng, sites=one_site(9))
    found, outcome, codes = warmed_up(problem, rng, 400)
    assert outcome.plan.product and not codes and abs(found.plan.log_z) < LOG_Z_LIMIT


def test_modes_whose_heavy_tails_leave_a_gaussian_no_efficiency_are_all_kept():
    rng = seeds.generator()
    modes = densities.scattered(rng, 60, 5, densities.STUDENT)
    found = warmed_up(problem_of(modes.at, 60, rng), rng, 400)[0]
    assert found.table.peaks.efficiency < 0.3 and found.table.peaks.are_useful
    nearest = cdist(modes.centres, found.plan.reference.centres()).argmin(axis=0)
    np.testing.assert_allclose(np.bincount(nearest, found.masses, 5), modes.weights, atol=0.15)


@pytest.mark.parametrize(("memory", "has_room"), [(1, False), (256, True)])
def test_room_for_modes_follows_the_memory(memory, has_room, monkeypatch):
    monkeypatch.setattr("numpyro_sfs.fit.problem.max_components", lambda dimension: 6)
    rng = seeds.generator()
    modes = densities.scattered(rng, 4, 12)
    found, _, raised = warmed_up(problem_of(modes.at, 4, rng, max_memory_mb=memory), rng, 400)
    assert (not raised) if has_room else "too_many_modes" in raised
    assert (abs(found.plan.log_z) < LOG_Z_LIMIT) == has_room


@pytest.mark.long
def test_forty_modes_in_fifty_dimensions_all_get_a_place():
    """Their widths differ, so the narrowest are found only by luck, which the run may say."""
    outcome = bench.warm_up("large", "40 modes, d = 50", seeds.SEED)
    assert not outcome.has_missed and outcome.codes <= {"rare_modes"}


@pytest.mark.parametrize("sends_chains", [True, in_long_tier(False)])
def test_a_curved_mode_that_only_ascents_reach_is_kept(sends_chains, monkeypatch):
    """It is far out in the prior, and so bent that chains from there are still on their way."""
    if not sends_chains:
        monkeypatch.setattr(hmc_chains, "from_peaks", lambda mission: None)
    sds = np.tile([0.2, 0.06], 20)
    pair = densities.Modes(
        densities.banana(2.3), np.outer([2, -2], np.ones(40)), sds, np.full(2, 0.5)
    )
    found = warmed_up(problem_of(pair.at, 40, rng := seeds.generator(), prior_sd=2.0), rng)[0]
    assert (len(set(found.plan.centres().mean(axis=1) > 0)) == 2) == sends_chains


@pytest.mark.parametrize(
    ("weight", "chains", "codes"),
    [
        (0.4, "settled", {"unfinished_search"}),
        (0.4, "scattered", {"unfinished_search"}),
        (0.4, "none", {"unfinished_search"}),
        # The mass of a peak that fits badly can be off by as much.
        (1e-3, "settled", {"unfinished_search"}),
        (1e-8, "settled", set()),
    ],
)
def test_a_heavy_mode_that_refining_drops_is_warned_of(weight, chains, codes, monkeypatch):
    def on_one_side(refiner, generation):
        return refiner.result().mixture.centres().mean(axis=1) > 0

    def dropped(problem, sent, *rest, judge=chain_clusters.dropped):
        lone = Chains([record.take([0]) for record in sent.records])
        return judge(problem, {"settled": sent, "scattered": lone, "none": None}[chains], *rest)

    monkeypatch.setattr(chain_clusters, "dropped", dropped)
    monkeypatch.setattr(LargeRefiner, "_are_wanted", on_one_side)
    monkeypatch.setattr(LargeRefiner, "_goes_on", lambda *_: False)
    centres, weights = np.outer([1, -1], np.ones(30)), np.array([1 - weight, weight])
    pair = densities.Modes(densities.banana(0.6), centres, 0.05, weights)
    assert warmed_up(problem_of(pair.at, 30, rng := seeds.generator()), rng)[2] == codes


def steep_pair(weight):
    """No mixture fits these, so their masses swing by tens of nats as it is refined."""
    centres, sds = np.outer([0.75, -0.75], np.ones(60)), np.tile([0.1, 0.03], 30)
    return densities.Modes(densities.banana(2.3), centres, sds, np.array([1 - weight, weight]))


def test_a_doubtful_mode_that_has_been_heavy_stays_unweighed_when_it_seems_light():
    pair, rng = steep_pair(0.5), seeds.generator()
    problem, draws = problem_of(pair.at, 60, rng), pair.draws_by_mode(rng, 512)
    fits = [normal(x.mean(axis=0), x.std(axis=0)) for x in draws]
    candidates = [Candidate(fits[0], 0.0), Candidate(fits[1], 0.0, is_doubtful=True)]
    walkers = list(map(problem.at, draws))
    refiner = LargeRefiner(problem, rng, candidates, walkers, walkers[0])

    def is_flagged_as_light(swing):
        pair.weights[:] = special.softmax([0, swing])
        refiner.tune()
        return refiner.result().pool.masses[1] < 0.01 and refiner.result().has_unweighed

    for _ in range(LargeRefiner.rough_generations + 1):
        is_flagged_as_light(25)
    # Its walkers can all jump away in one generation, and then show nothing.
    assert any(map(is_flagged_as_light, [-25] * 4))


@pytest.mark.long
@pytest.mark.parametrize("seed", [21, 29])
def test_a_mode_that_cannot_be_fitted_keeps_some_weight_or_is_warned_of(seed, monkeypatch):
    """A product of one mode's blocks is tried with the first seed; the second drops a mode."""
    fits = []
    monkeypatch.setattr(bench, "fit", lambda *given: fits.append(warmup.fit(*given)) or fits[0])
    codes = bench.warm_up("large", lambda _: steep_pair(0.3), seeds.SEED + seed).codes
    plan = fits[0].plan
    sides = np.bincount(plan.centres().mean(axis=1) > 0, np.exp(plan.reference.log_weights), 2)
    assert codes or (plan.product is None and sides.min() > 1e-3)


def test_the_peak_of_a_hierarchy_is_no_dropped_mode_though_it_is_far_from_the_mass():
    seen = 1.3 * stats.norm.ppf((np.arange(400) + 0.5) / 400)

    def non_centred(x):
        scale, units = np.exp(x[:, :1] / 3), x[:, 1:]
        misses = seen - scale * units
        scores = np.c_[(misses * scale * units).sum(axis=1) / 3, misses * scale] - x
        return -((x**2).sum(axis=1) + (misses**2).sum(axis=1)) / 2, scores

    assert not warmed_up(problem_of(non_centred, 401, rng := seeds.generator()), rng)[2]
