"""Many dimensions without gradients: ascents on finite differences, and straightened modes."""

import densities
import numpy as np
import pytest
import seeds
from black_boxes import model_of, students, waves
from hypothesis import given
from hypothesis import strategies as st
from montecarlo import evidence_matches, independent_mean_matches, mean_matches
from numpy_problems import bowl, normal, problem_of, warmed_up
from scipy import stats
from tiers import in_long_tier

from numpyro_sfs import SFSWarning, diagnose, modes, num_calls, sample
from numpyro_sfs.fit import warmup
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.problem import Budget, Points
from numpyro_sfs.fit.refine import gradient_free, large, straighten
from numpyro_sfs.fit.search import differences
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.proposals.straightening import Straightening

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def random_map(rng, d=4):
    axes = stats.ortho_group.rvs(d, random_state=rng) * rng.uniform(0.5, 2, d)
    bends = rng.normal(0, 0.3, (d // 2, d)) * (np.arange(d) >= d // 2)
    shapes = bends, rng.normal(0, 0.3, d), rng.uniform(0.4, 1, d)
    return Straightening(rng.normal(size=d), axes, np.linalg.inv(axes), *shapes)


@given(seed=st.integers(0, 2**31))
def test_a_straightening_has_its_inverse_and_its_volume(seed):
    warp, x = random_map(rng := np.random.default_rng(seed)), 2 * rng.normal(size=4)
    noncentred, log_volume = warp.noncentre(x)
    np.testing.assert_allclose(warp.recentre(noncentred), x, atol=1e-9)
    steps = 1e-7 * np.eye(4)
    jacobian = (warp.recentre(noncentred + steps) - warp.recentre(noncentred - steps)) / 2e-7
    np.testing.assert_allclose(np.linalg.slogdet(jacobian)[1], log_volume, atol=1e-3)


@given(seed=st.integers(0, 2**31))
def test_a_straightening_carries_a_gradient_there_and_back(seed):
    warp, x = random_map(rng := np.random.default_rng(seed)), 2 * rng.normal(size=4)

    def log_density(noncentred):
        points = warp.recentre(noncentred)
        return bowl(points)[0] + warp.noncentre(points)[1]

    place, steps, score = warp.noncentre(x)[0], 1e-6 * np.eye(4), warp.noncentre_score(x, -x)
    slopes = (log_density(place + steps) - log_density(place - steps)) / 2e-6
    np.testing.assert_allclose(score, slopes, rtol=1e-3, atol=1e-3)
    np.testing.assert_allclose(warp.recentre_score(x, score), -x, atol=1e-8)


@pytest.mark.parametrize("learns_tails", [True, in_long_tier(False)])
def test_gradients_give_modes_their_heavy_tails(learns_tails, monkeypatch):
    if not learns_tails:
        monkeypatch.setattr(large, "with_its_tails", lambda *_: [])
    pair = densities.opposite(rng := seeds.generator(), 40, densities.STUDENT, 0.05)
    found, _, codes = warmed_up(problem_of(pair.at, 40, rng), rng)
    assert (holds_all_the_mass(pair, found.plan.reference) and not codes) == learns_tails


def test_the_identity_rounds_nothing():
    x = seeds.generator().normal(1e4, 1, (5, 3)).astype("f4")
    identity = Straightening._make(part.astype("f4") for part in Straightening.none(3).padded(1))
    assert (identity.noncentre(x)[0] == x).all() and (identity.recentre(x) == x).all()


@given(seed=st.integers(0, 2**31))
def test_the_misfit_has_its_gradient(seed):
    warp = random_map(rng := np.random.default_rng(seed))
    shapes = warp.bends[:, 2:], warp.skews, warp.powers, rng.normal(size=4), np.zeros(())
    numbers = straighten._Numbers(warp.centre, warp.axes, *shapes)
    seen = rng.normal(size=(20, 4)), rng.normal(size=20), np.full(20, 0.05)
    step = 1e-7 * rng.normal(size=len(numbers.flat()))
    above, below = (
        straighten._misfit(numbers.filled_from(numbers.flat() + x), *seen)[0] for x in (step, -step)
    )
    slope = straighten._misfit(numbers, *seen)[1].flat()
    np.testing.assert_allclose(above - below, 2 * slope @ step, rtol=1e-3, atol=1e-11)


@pytest.mark.parametrize(
    ("shape", "dimension"),
    [(densities.banana(0.5), 6), (densities.STUDENT, 6), (densities.WALL, 2)],
    ids=["curved", "heavy tails", "skewed"],
)
def test_values_alone_straighten_a_mode_along_no_axis(shape, dimension):
    """The points are draws of a Gaussian, and the target's own have never been seen."""
    rng = seeds.generator()
    density = densities.turned(rng, densities.single(rng, dimension, shape, 1.0, 0.0))
    exact = density._turned(density.parts[0].draws_by_mode(rng, 4000)[0])
    x, first = 1.5 * rng.normal(size=(3000, dimension)), normal(np.zeros(dimension), 1.0)
    points = Points(x, *density.at(x))
    weights = np.exp((points.values - bowl(x / 1.5)[0]) / 2)

    def divergence(gaussian):
        alone = Reference.of([gaussian], [0.0], 1.0)
        return (density.at(exact)[0] - mixtures.log_density(alone, exact)).mean()

    assert divergence(straighten.straightened(rng, first, points, weights)) < divergence(first) / 10


@pytest.mark.parametrize(
    "spoil", [lambda x: x, lambda x: densities.noisy(x, 0.01), lambda x: densities.rounded(x, 1e5)]
)
def test_differences_suit_the_widths_and_the_noise(spoil):
    rng, sds = seeds.generator(), np.geomspace(1e-4, 0.3, 8)
    exact = densities.Modes(densities.NORMAL, np.zeros((1, 8)), sds, np.ones(1))
    sloped = differences.Differenced.of(problem_of(spoil(exact).at, 8, rng, False), np.ones(8))
    x = sds * rng.normal(size=(50, 8))
    # In these units a slope is about 1, and the best step leaves an error of √noise / 3.
    assert np.std(sds * (sloped.at(x).scores - exact.at(x)[1])) < 0.1


def costly(density, rng, num_warmup=1000, **facts):
    problem = problem_of(density.at, density.dimension, rng, False, is_costly=True, **facts)
    found, outcome, codes = warmed_up(problem, rng, num_warmup)
    return found, outcome.checks["prior_starts"], codes, problem.evaluations


def holds_all_the_mass(density, reference):
    x = mixtures.draw(seeds.generator(1), reference, 20_000, with_tails=True)
    ratios = np.exp(density.at(x)[0] - mixtures.log_density(reference, x, with_tails=True))
    return independent_mean_matches(ratios, 1) and ratios.std() < 2


@pytest.mark.parametrize("noise", [0.0, in_long_tier(0.01)])
def test_ascents_spare_a_smooth_function_its_tempering_and_earn_a_reach(noise):
    rng = seeds.generator()
    curved = densities.turned(rng, densities.opposite(rng, 12, densities.banana(0.3), 0.08))
    found, reach, codes, calls = costly(densities.noisy(curved, noise), rng)
    assert reach > 0 and not codes and not found.table.num_populations and calls < 200_000
    assert holds_all_the_mass(curved, found.plan.reference)


def test_where_ascents_are_of_no_use_it_tempers_and_says_that_it_was_blind():
    rng = seeds.generator()
    flat = densities.floored(rng, densities.single(rng, 11, densities.NORMAL), 0.8)
    found, reach, codes, _ = costly(flat, rng, 300)
    assert found.table.num_populations and not reach and codes == {"blind_search"}
    assert holds_all_the_mass(flat, found.plan.reference)


@pytest.mark.parametrize("falls_short", [False, True])
def test_peaks_that_refine_into_no_good_fit_are_not_trusted(falls_short, monkeypatch):
    if falls_short:
        monkeypatch.setattr(warmup, "_POOR_INEFFICIENCY", 1.0)
    pair = densities.opposite(rng := seeds.generator(), 6)
    found, reach, *_ = costly(pair, rng, 300)
    assert bool(found.table.num_populations) == (not reach) == falls_short
    assert holds_all_the_mass(pair, found.plan.reference)


@pytest.mark.parametrize("straightens", [True, in_long_tier(False)])
def test_a_curved_mode_gets_sweeps_unless_it_has_been_straightened(straightens, monkeypatch):
    if not straightens:
        monkeypatch.setattr(gradient_free, "straightenings", lambda *_: [])
    curved = densities.single(rng := seeds.generator(), 14, densities.banana(0.6), 0.1)
    assert (costly(curved, rng, 300)[0].plan.jump.num_sweeps == 0) == straightens


@pytest.mark.parametrize(("dimension", "codes"), [(30, set()), (31, {"blind_search"})])
def test_ascents_are_trusted_only_as_far_as_they_were_measured(dimension, codes):
    rng = seeds.generator()
    assert costly(densities.single(rng, dimension, densities.NORMAL), rng, 200)[2] == codes


@pytest.mark.parametrize("screens", [True, False])
def test_a_small_basin_shows_in_two_calls_by_where_it_leans(screens, monkeypatch):
    """The narrow mode's basin is about a thousandth of the prior."""
    if not screens:
        monkeypatch.setattr(differences, "_NUDGE", 0.0)
    pair = densities.opposite(rng := seeds.generator(), 10, narrower=3)
    assert holds_all_the_mass(pair, costly(pair, rng)[0].plan.reference) == screens


def test_a_cap_that_ends_the_ascents_on_their_way_is_kept_and_warned_of():
    """The fit then seldom has both modes."""
    pair = densities.opposite(rng := seeds.generator(), 8)
    _, _, raised, calls = costly(pair, rng, budget=Budget(cap=6000))
    assert raised - {"rare_modes"} == {"out_of_calls"} and calls < 1.2 * 6000


@pytest.mark.parametrize(("cap", "codes"), [(15_000, {"out_of_calls"}), (60_000, set())])
def test_a_cap_cuts_the_ascents_short_only_if_they_need_more(cap, codes):
    pair = densities.opposite(rng := seeds.generator(), 8)
    found, _, raised, calls = costly(pair, rng, budget=Budget(cap=cap))
    assert raised - {"rare_modes"} == codes and calls < 1.2 * cap
    assert holds_all_the_mass(pair, found.plan.reference)


@pytest.mark.long
def test_a_black_box_with_heavy_tails_in_twelve_dimensions():
    box = students(12, 3)
    result = sample(model_of(12, box.log_likelihood, batched=True), seed=seeds.SEED)
    x = result.posterior["x"].values
    labels = box.log_densities(x).argmax(axis=-1)
    assert mean_matches(labels[..., None] == np.arange(3), box.weights)
    # The mean log density of a Student law is minus its entropy.
    assert mean_matches(box.log_densities(x).max(axis=-1), -12 * stats.t.entropy(4, scale=0.01))
    assert evidence_matches(result, 0.0) and not diagnose(result) and num_calls(result) < 300_000
    assert len(modes(result).weights) == 3 and "of the prior" in modes(result).reach


@pytest.mark.long
def test_a_winding_mode_whose_ends_the_fit_cannot_reach_is_warned_of():
    """Its draws can mix well in all that they see, so only the fit knows."""
    model = model_of(20, waves(20).log_likelihood, batched=True)
    with pytest.warns(SFSWarning) as caught:
        sample(model, seed=seeds.SEED, num_samples=10, num_chains=1)
    assert any("follow a curved mode" in str(warning.message) for warning in caught)
