"""Refining and the plan, on plain NumPy densities."""

import densities
import numpy as np
import pytest
import seeds
from numpy_problems import bowl, normal, problem_of, warmed_up
from scipy import stats

from numpyro_sfs.fit import plan
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.refit import fit_anew
from numpyro_sfs.fit.recipe import choose_recipe
from numpyro_sfs.fit.refine import gradient_free
from numpyro_sfs.fit.refine.large import LargeRefiner
from numpyro_sfs.fit.refine.refiner import Refiner
from numpyro_sfs.fit.request import Request
from numpyro_sfs.fit.search.candidates import Candidate
from numpyro_sfs.proposals.reference import max_components

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def planned(problem, rng, candidates):
    recipe, origin = choose_recipe(problem, Request(1000)), np.zeros((1, problem.dimension))
    refiner = recipe.refiner(problem, rng, candidates, [], problem.at(origin))
    refiner.refine(4000)
    return refiner.result(), plan.plan(problem, rng, refiner.result(), recipe, Request(1000))


@pytest.mark.long
@pytest.mark.parametrize("widens", [True, False])
def test_the_long_tails_of_modes_against_a_bound_are_covered(widens, monkeypatch):
    # The small clusters of tempering are what shrinks. A peak's Gaussian spans its whole mode.
    monkeypatch.setattr("numpyro_sfs.fit.recipe._with_dear_ascents", lambda *given: given[2])
    if not widens:
        monkeypatch.setattr(plan, "defended", lambda mixture, *_: mixture)
        monkeypatch.setattr(gradient_free, "widened", lambda mixture: mixture)
    rng, centres = seeds.generator(1), np.c_[np.full(8, -4.0), np.linspace(-2, 2, 8)]
    modes = densities.Modes(densities.WALL, centres, np.array([1, 0.01]), np.full(8, 1 / 8))
    density, exact = modes.at, np.vstack(modes.draws_by_mode(rng, 2500))
    reference = warmed_up(problem_of(density, 2, rng, False, 1.7), rng)[0].plan.reference
    ratios = density(exact)[0] - mixtures.log_density(reference, exact, with_tails=True)
    # A chain would stick for dozens of draws there. A run of 4,000 should meet that once at most.
    assert ((ratios > 4).mean() < 1 / 4000) == widens


def test_a_full_mixture_makes_room_for_defensive_components_and_keeps_its_lightest_mode():
    def density(x):
        return np.logaddexp(stats.norm.logpdf(x[:, 0]), stats.norm.logpdf(x[:, 0], 50) - 7), x

    rng, room = seeds.generator(), max_components(1) - 1
    candidates = [Candidate(normal(x, 0.5), -np.log(room)) for x in rng.normal(size=room - 1)]
    problem = problem_of(density, 1, rng, has_gradient=False)
    refined, found = planned(problem, rng, [*candidates, Candidate(normal(50, 0.5), -7)])
    np.testing.assert_allclose(
        found.plan.reference.means[refined.mixture.size :, 0], [0, 50], atol=1
    )


def test_a_clump_of_walkers_does_not_drag_a_good_gaussian_off_its_mode():
    problem = problem_of(bowl, 4, rng := seeds.generator())
    clump = problem.at(rng.normal(1, 0.01, size=(2000, 4)))
    exact = Candidate(normal(np.zeros(4), 1), 0.0)
    pool = Refiner(problem, rng, [exact], [clump], clump).result().pool
    # A thousand fresh points place the mean to 0.03.
    assert np.abs(pool.weights @ pool.points.positions).max() < 0.15


def test_a_heavy_mode_that_fresh_points_take_for_a_light_one_is_known_to_be_unweighed():
    rng = seeds.generator()
    density = densities.unlike(rng, 190, densities.banana(1.0))
    problem = problem_of(density.at, 190, rng)
    walkers = [problem.at(draws) for draws in density.draws_by_mode(rng, 512)]
    gaussians = [fit_anew(x.positions, x.scores, np.full(512, 1 / 512)) for x in walkers]
    candidates = [Candidate(gaussian, 0.0) for gaussian in gaussians]
    refined = LargeRefiner(problem, rng, candidates, walkers, walkers[0]).result()
    # It holds half of the mass.
    assert refined.pool.masses[1] < 0.02 and refined.has_unweighed


@pytest.mark.long
@pytest.mark.parametrize(("slope", "has_corrector"), [(0.0, False), (2.0, True)])
def test_a_neck_that_the_mixture_cannot_follow_is_left_to_the_corrector(slope, has_corrector):
    problem = problem_of(densities.funnel(slope).at, 10, rng := seeds.generator())
    _, found = planned(problem, rng, [Candidate(normal(np.zeros(10), 1), 0.0)])
    assert (len(found.plan.moves) > 1) == has_corrector
