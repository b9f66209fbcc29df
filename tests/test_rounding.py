"""Mass that is only rounding, where no bound can keep it out."""

import numpy as np
import pytest
import seeds
from models import COUNTS, near_poisson, near_poisson_truth
from montecarlo import draws, evidence_matches, mean_matches, run
from numpy_problems import bowl, problem_of, warmed_up
from stored_states import gone_on_from

from numpyro_sfs import SFS
from numpyro_sfs.fit import rounding
from numpyro_sfs.fit.search.starts import Starts

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def noisy(nats_at):
    """A bowl whose values scatter by so many nats, anew at each float."""

    def density(x):
        values, scores = bowl(x)
        return values + nats_at(x[:, 0]) * np.sin(1e20 * x.sum(axis=1) ** 3), scores

    return density


def in_a_slab(x):
    return np.minimum((0.01 / (x - 0.3)) ** 2, 1e20)


def in_a_tail(x):
    return np.exp(np.minimum(x - 7, 40))


def test_noise_in_the_middle_of_an_axis_gets_a_ceiling_and_no_bound():
    rng = seeds.generator()
    found, _, _ = warmed_up(problem_of(noisy(in_a_slab), 2, rng), rng, 200)
    assert found.plan.bounds is None and 0 < found.plan.ceiling < 3
    assert abs(found.plan.log_z - np.log(2 * np.pi)) < 0.1


@pytest.mark.parametrize(
    ("nats_at", "low", "high", "hides_mass"),
    [
        (in_a_tail, -np.inf, 5.7, False),
        (in_a_tail, 13, np.inf, True),
        (in_a_slab, -np.inf, 0.27, True),
    ],
)
def test_a_bound_is_refused_if_it_hides_mass(nats_at, low, high, hides_mass):
    problem = problem_of(noisy(nats_at), 2, rng := seeds.generator())
    bounds = np.array([[low, -np.inf], [high, np.inf]])
    assert rounding._hides_mass(problem, Starts(problem, rng), bounds) == hides_mass


def test_no_luck_in_the_noise_raises_a_ceiling():
    problem = problem_of(noisy(in_a_slab), 2, rng := seeds.generator())
    rounding.put_under_a_ceiling(problem)
    for size in 10 ** rng.uniform(-7, -3, 200):
        problem.at(np.array([0.3, 0]) + rng.normal(size=(20, 2)) * [size, 1])
    assert problem.history.ceiling < 3


def test_noise_shows_among_neighbours_that_it_makes_impossible():
    def density(x):
        values, scores = noisy(lambda _: 100)(x)
        return np.where(values > -80, values, -np.inf), scores

    problem = problem_of(density, 2, rng := seeds.generator())
    assert (rounding.roughness_at(problem, rng.normal(size=(50, 2))) > 1).mean() > 0.8


def test_a_ceiling_that_cuts_into_the_posterior_is_warned_of():
    rng = seeds.generator()
    _, _, codes = warmed_up(
        problem_of(noisy(lambda x: 30 * in_a_slab(0.3 + x / 50)), 2, rng), rng, 100
    )
    assert "coarse_floats" in codes


@pytest.mark.long
@pytest.mark.parametrize("is_stored", [False, True])
def test_the_draws_keep_under_the_ceiling(is_stored):
    mcmc = (
        gone_on_from("ceiling", 8, SFS(near_poisson), COUNTS)
        if is_stored
        else run(near_poisson, COUNTS)
    )
    square, log_z = near_poisson_truth()
    assert "ceiling" in mcmc.last_state.adapt_state
    assert mean_matches(draws(mcmc, "root") ** 2, square) and evidence_matches(mcmc, log_z)
