"""The fit alone, on plain NumPy densities."""

import numpy as np
import pytest
from scipy import special, stats

from numpyro_sfs.fit import mixtures, plan, refine
from numpyro_sfs.fit.anneal import Annealed
from numpyro_sfs.fit.finds import pool_finds
from numpyro_sfs.fit.peaks import Find, Peak, Peaks
from numpyro_sfs.fit.problem import Points, Problem
from numpyro_sfs.fit.search import Search
from numpyro_sfs.fit.starts import Starts, survey
from numpyro_sfs.fit.trial import Trial
from numpyro_sfs.fit.warmup import Request, fit
from numpyro_sfs.mixture.reference import Gaussian, Reference, max_components
from numpyro_sfs.mixture.scales import diagonal_scale

# The fit's own log Z rests on about a thousand points, with a relative error of 2 %.
LOG_Z_LIMIT = 0.1


def fitted(log_density, dimension, is_costly, prior_sd=1.0):
    def evaluate(x):
        return log_density(x), np.full_like(x, np.nan)

    rng = np.random.default_rng(0)
    prior = rng.normal(0, prior_sd, size=(2048, dimension))
    problem = Problem(evaluate, prior, np.full(dimension, np.nan), 2.0, False, is_costly=is_costly)
    with np.errstate(all="ignore"):
        return fit(problem, rng, Request(1000)).plan, problem.evaluations


def two_normals(*shapes):
    return lambda x: np.logaddexp(*(stats.norm.logpdf(x, *shape).sum(axis=1) for shape in shapes))


def test_sifting_finds_a_narrow_mode_beside_a_wide_one_by_its_flank():
    """Half of the mass rises above the rest in a thousandth of the prior."""
    found, evaluations = fitted(two_normals((-1, 1), (1, 0.014)), 2, is_costly=True)
    assert abs(found.log_z - np.log(2)) < LOG_Z_LIMIT and evaluations < 40_000


@pytest.mark.parametrize("climbs", [True, False])
def test_climbs_on_differences_find_a_mode_that_tempering_loses(climbs, monkeypatch):
    if not climbs:
        monkeypatch.setattr(Search, "grope", lambda *_: [])
    found, _ = fitted(two_normals((-0.9, 0.3), (0.9, 0.1)), 7, is_costly=True)
    assert abs(found.log_z - np.log(2 if climbs else 1)) < LOG_Z_LIMIT


@pytest.mark.parametrize("widens", [True, False])
def test_the_long_tails_of_modes_against_a_bound_are_covered(widens, monkeypatch):
    def log_density(x):
        across = special.logsumexp(stats.norm.logpdf(x[:, :1], places, 0.01), axis=1, b=1 / 8)
        return across + stats.gumbel_l.logpdf(x[:, 1], -4)

    if not widens:
        monkeypatch.setattr(plan, "enveloped", lambda mixture, _: mixture)
        monkeypatch.setattr(refine, "widened", lambda mixture: mixture)
    rng, places = np.random.default_rng(1), np.linspace(-2, 2, 8)
    exact = np.c_[rng.normal(rng.choice(places, 20_000), 0.01), -rng.gumbel(4, size=20_000)]
    reference = fitted(log_density, 2, is_costly=False, prior_sd=1.7)[0].reference
    ratios = log_density(exact) - mixtures.log_density(reference, exact, tempered=True)
    # A chain would stick for dozens of draws there. A run of 4,000 should meet that once at most.
    assert ((ratios > 4).mean() < 1 / 4000) == widens


def test_a_full_mixture_makes_room_for_envelopes_and_keeps_its_lightest_mode():
    def evaluate(x):
        heavy, light = stats.norm.logpdf(x[:, 0]), stats.norm.logpdf(x[:, 0], 50) - 7
        return np.logaddexp(heavy, light), np.full_like(x, np.nan)

    def find(mean, log_mass):
        return Find(Gaussian(np.array([mean]), diagonal_scale(np.full(1, 0.5))), log_mass)

    rng, room = np.random.default_rng(0), max_components(1) - 1
    problem = Problem(evaluate, np.zeros((1, 1)), np.full(1, np.nan), 2.0, False)
    finds = [find(mean, -np.log(room)) for mean in rng.normal(size=room - 1)] + [find(50.0, -7)]
    with np.errstate(all="ignore"):
        refiner = refine.Refiner(problem, rng, finds, [], problem.at(np.zeros((1, 1))))
        refiner.refine(4000)
        reference = plan.plan(problem, rng, refiner, None, None).reference
    envelopes = reference.means[refiner.trial.mixture.size :, 0]
    np.testing.assert_allclose(envelopes, [0, 50], atol=1)


def test_a_folded_search_that_is_given_up_hands_on_its_later_finds():
    def evaluate(x):
        return -((np.abs(x) - 1) ** 2).sum(axis=1) * 50, (np.sign(x) - x) * 100

    rng = np.random.default_rng(0)
    problem = Problem(evaluate, rng.normal(size=(2048, 1)), np.full(1, np.nan), 2.0, True)
    search = Search(problem, rng, Starts(problem, rng), 1000)
    with np.errstate(all="ignore"):
        other, _ = search.folded(problem)
        other.one_more()
        assert not search.peaks.heavy()
        search.inherit(other)
    np.testing.assert_allclose(sorted(p.gaussian.mean[0] for p in search.inherited), [-1, 1], 1e-3)
    assert search.num_scouts == 1 and all(peak.scouts == {0} for peak in search.inherited)


def annealed_log_zs(evaluate, seed=0):
    rng = np.random.default_rng(seed)
    problem = Problem(evaluate, rng.normal(0, 10, (2048, 6)), np.full(6, np.nan), 2.0, True)
    starts = Starts(problem, rng)
    search = Search(problem, rng, starts, 1000)
    with np.errstate(all="ignore"):
        search.first_round(survey(problem, rng, starts))
    return np.array([result.log_z for result in search._annealed.values()])


def test_thin_rings_whose_peaks_pass_for_gaussians_are_annealed_again(monkeypatch):
    def rings(x):
        pairs = x.reshape(len(x), 3, 2)
        radii = np.linalg.norm(pairs, axis=2, keepdims=True)
        off = (radii - 1) / width
        scores = pull - off / width * pairs / radii
        return (pairs @ pull - off[..., 0] ** 2 / 2).sum(axis=1), scores.reshape(x.shape)

    width, pull = 0.003, np.array([2.0, 0.0])
    exact = 3 * np.log((2 * np.pi) ** 1.5 * width * special.i0(2))
    # Probes are few, and on such a target they come out this well for some keys only.
    monkeypatch.setattr(Peaks, "efficiency", 0.4)
    errors = np.abs([annealed_log_zs(rings, seed) - exact for seed in range(3)])
    # The gain is about 3 nats for a key, with an sd of 1.6.
    assisting, insuring = errors.reshape(3, 2, 4).mean(axis=(0, 2))
    assert assisting < insuring
    monkeypatch.undo()
    assert len(annealed_log_zs(lambda x: (-(x**2).sum(axis=1) / 2, -x))) == 4


def test_a_clump_of_walkers_does_not_drag_a_good_gaussian_off_its_mode():
    rng = np.random.default_rng(0)
    problem = Problem(
        lambda x: (-(x**2).sum(axis=1) / 2, -x), np.zeros((1, 4)), np.full(4, np.nan), 2.0, True
    )
    clump = problem.at(rng.normal(1, 0.01, size=(2000, 4)))
    exact = Find(Gaussian(np.zeros(4), diagonal_scale(np.ones(4))), 0.0)
    refiner = refine.Refiner(problem, rng, [exact], [clump], clump)
    # A thousand fresh points place the mean to 0.03.
    assert np.abs(refiner.pool.weights @ refiner.pool.points.positions).max() < 0.15


def test_a_heavy_peak_is_kept_though_a_broad_cluster_spans_it():
    def normal(mean, sd):
        return Gaussian(np.array([mean]), diagonal_scale(np.array([sd])))

    places = np.random.default_rng(0).normal(np.repeat([-1.0, 1.0], 100), 0.001)[:, None]
    height = np.log(1 / 3) + stats.norm.logpdf(0, 0, 0.001)
    walkers = Points(places, np.full(200, height), places)
    annealed = Annealed(walkers, True, 0.0, Reference.of([normal(0, 1.0)], [0.0], 1.0), 0.1, places)
    between = Peak(normal(0.0, 0.001), np.log(1 / 3), height=height, efficiency=0.05)
    assert between in pool_finds([between], {0: annealed})


@pytest.mark.parametrize("generations", [2, 8])
def test_a_tail_that_receded_for_long_is_left_to_the_corrector_too(generations, monkeypatch):
    """However well the last generations seem to cover it."""
    monkeypatch.setattr(Trial, "has_outliers", property(lambda _: len(seen) <= generations))
    monkeypatch.setattr(Trial, "gain_over", lambda *_: seen.append(1) or 1.0)
    seen, rng = [], np.random.default_rng(0)
    problem = Problem(
        lambda x: (-(x**2).sum(axis=1) / 2, -x), np.zeros((1, 2)), np.full(2, np.nan), 2.0, True
    )
    exact = Find(Gaussian(np.zeros(2), diagonal_scale(np.ones(2))), 0.0)
    with np.errstate(all="ignore"):
        refiner = refine.Refiner(problem, rng, [exact], [], problem.at(np.zeros((1, 2))))
        refiner.refine(4000)
        found = plan.plan(problem, rng, refiner, None, None)
    assert (found.schedule.num_moves > 0) == (generations == 8)
