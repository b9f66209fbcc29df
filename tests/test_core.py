"""Laws of the building blocks that hold for all inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from montecarlo import independent_mean_matches
from scipy import stats
from scipy.special import logsumexp

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density, map_in_batches
from numpyro_sfs.fit.numerics import mixtures
from numpyro_sfs.fit.numerics.importance import ImportanceSample
from numpyro_sfs.fit.numerics.refit import refit
from numpyro_sfs.fit.numerics.weights import next_temperature, resample
from numpyro_sfs.fit.problem import Points
from numpyro_sfs.fit.refine.held_out import Generation, HeldOutCheck
from numpyro_sfs.model.chunks import evaluator
from numpyro_sfs.proposals.reference import Gaussian, Reference, log_sum
from numpyro_sfs.proposals.scales import LOW_RANK, DenseScale, LowRankScale, diagonal_scale

SEEDS = st.integers(0, 2**31)


def dense_scale(rng, d):
    factor = np.eye(d) + 0.4 * rng.normal(size=(d, d)) / d**0.5
    return DenseScale(factor, np.linalg.inv(factor), np.linalg.slogdet(factor)[1])


def low_rank_scale(rng, d):
    diagonal, stretch = rng.uniform(0.5, 2, d), rng.uniform(0.3, 3, LOW_RANK)
    basis = np.linalg.qr(rng.normal(size=(d, LOW_RANK)))[0]
    return LowRankScale(diagonal, basis, stretch, np.log(diagonal).sum() + np.log(stretch).sum())


@pytest.mark.parametrize("make", [dense_scale, low_rank_scale])
@given(seed=SEEDS)
def test_a_scale_is_one_matrix(make, seed):
    rng, eye = np.random.default_rng(seed), np.eye(40)
    scale = make(rng, 40)
    factor = scale.color(eye).T
    inverse, column = np.linalg.inv(factor), rng.normal(size=(40, 1))
    for found, expected in (
        (scale.whiten(eye), inverse.T),
        (scale.whiten_score(eye), factor),
        (scale.color_score(eye), inverse),
        (scale.log_det, np.linalg.slogdet(factor)[1]),
        (scale.squared_radii(column), ((inverse @ column) ** 2).sum()),
        (scale.sds() ** 2, np.diag(factor @ factor.T)),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-8, atol=1e-8)


@given(seed=SEEDS, count=st.sampled_from([1, 7]), beta=st.floats(0.5, 6))
def test_the_reference_is_the_tempered_mixture_in_numpy_and_in_jax(seed, count, beta):
    rng = np.random.default_rng(seed)
    parts = [Gaussian(2 * rng.normal(size=3), dense_scale(rng, 3)) for _ in range(count)]
    reference, x = Reference.of(parts, rng.normal(size=count), beta), 3 * rng.normal(size=(8, 3))
    terms = [
        np.log(share)
        + log_weight
        + stats.multivariate_normal.logpdf(x, mean, beta**power * scale.factor @ scale.factor.T)
        for log_weight, (mean, scale, _) in zip(reference.log_weights, parts, strict=True)
        for share, power in ((0.9, 0), (0.08, 1), (0.02, 4))
    ]
    expected = logsumexp(terms, axis=0)
    np.testing.assert_allclose(mixtures.log_density(reference, x, with_tails=True), expected)
    found = log_sum(jax.jit(Reference.log_terms)(reference, x))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("d", [3, 20])
def test_draws_from_a_mixture_have_its_density(d):
    rng = seeds.generator()
    parts = [Gaussian(rng.normal(size=d), dense_scale(rng, d)) for _ in range(3)]
    reference = Reference.of(parts, [0.0, 1.0, -1.0], 2.0)
    x = mixtures.draw(rng, reference, 20_000, with_tails=True)
    shares = np.exp(mixtures.log_terms(reference, x) - mixtures.log_density(reference, x, True))
    assert independent_mean_matches(shares.T, np.exp(reference.log_weights))


@given(seed=SEEDS)
def test_gradients_fit_a_gaussian_exactly_from_points_off_its_centre(seed):
    rng = np.random.default_rng(seed)
    mean, factor = rng.normal(size=3), dense_scale(rng, 3).factor
    covariance, points = factor @ factor.T, rng.normal(size=(12, 3))
    scores = -np.linalg.solve(covariance, (points - mean).T).T
    start = Gaussian(np.zeros(3), diagonal_scale(np.ones(3)))
    fitted = refit(start, points, scores, np.ones(12), inertia=1e-9, use_moments=False)
    np.testing.assert_allclose(fitted.mean, mean, atol=1e-2)
    np.testing.assert_allclose(fitted.scale.factor @ fitted.scale.factor.T, covariance, atol=1e-5)


@given(seed=SEEDS)
def test_resampling_gives_each_walker_its_due_to_within_one(seed):
    rng = np.random.default_rng(seed)
    weights = rng.exponential(size=50) * (np.arange(50) % 3 > 0)
    counts = np.bincount(resample(rng, weights, 50), minlength=50)
    assert np.all(np.abs(counts - 50 * weights / weights.sum()) < 1.001)
    assert not counts[weights == 0].any()


@given(seed=SEEDS, count=st.integers(1, 4))
def test_an_importance_sample_has_the_rates_of_its_latest_sources(seed, count):
    rng, places = np.random.default_rng(seed), [-1.0, 0.0, 2.0]
    drawn = [Points(x := rng.normal(place, size=(5, 1)), np.zeros(5), x) for place in places]
    sources = [
        lambda p, place=place: stats.norm.logpdf(p.positions[:, 0], place) for place in places
    ]
    sample = ImportanceSample(drawn[0], sources[0])
    for points, source in zip(drawn[1:], sources[1:], strict=True):
        sample.add(points, source)
    sample.keep_latest(count)
    kept = Points.joined(drawn[-count:])
    np.testing.assert_array_equal(sample.points.positions, kept.positions)
    np.testing.assert_allclose(sample.log_rates, logsumexp([s(kept) for s in sources[-count:]], 0))


@given(exponent=st.floats(-30, 1))
def test_the_next_temperature_keeps_enough_points_and_hardly_more(exponent):
    found = next_temperature(lambda t: 10**exponent / t, 1e-39, 1.0, 1.0)
    assert 0.99 < found / min(10**exponent, 1) <= 1


@given(count=st.integers(1, 12), size=st.integers(1, 5))
def test_batches_do_not_change_the_result(count, size):
    points = np.arange(2.0 * count).reshape(count, 2)
    np.testing.assert_array_equal(map_in_batches(jnp.sum, points, size), points.sum(axis=1))


SQUARES = Partial(jax.value_and_grad(lambda x: x @ x))


@given(count=st.integers(0, 1100), size=st.sampled_from([1, 5, 1000]))
def test_chunks_do_not_change_the_result(count, size):
    points = np.arange(2 * count, dtype="f4").reshape(count, 2)
    values, scores = evaluator(Density(SQUARES, True, size), 2)(points)
    np.testing.assert_array_equal(values, (points**2).sum(axis=1))
    np.testing.assert_array_equal(scores, 2 * points)


def test_a_density_that_is_not_finite_counts_as_zero():
    density = Density(Partial(lambda x: -jnp.log(x[0])), False)
    values = density.values(jnp.array([[-1.0], [0.0], [1.0], [jnp.nan]]))
    np.testing.assert_array_equal(values, [-np.inf, -np.inf, 0, -np.inf])


def test_noise_has_the_right_laws_and_does_not_repeat():
    stream, first = noise.uniforms(noise.stream_of(seeds.key()), (20_000,))
    _, second = noise.uniforms(stream, (20_000,))
    assert stats.kstest(noise.to_normal(first), "norm").pvalue > 1e-4
    assert independent_mean_matches((first - 0.5) * (second - 0.5), 0)
    categories = noise.to_category(jnp.array([0.0, 1.0, 0.0, 3.0, 0.0]), second)
    assert set(np.unique(categories)) == {1, 3}
    assert independent_mean_matches(categories == 3, 0.75)


def test_a_walker_far_below_all_fresh_points_costs_only_its_share():
    proposal = Reference.of([Gaussian(np.zeros(1), diagonal_scale(np.ones(1)))], [0.0], 2.0)
    x = mixtures.draw(seeds.generator(), proposal, 100, with_tails=True)
    # The target is the proposal times e³.
    fresh = Points(x, 3 + mixtures.log_density(proposal, x, with_tails=True), x)
    stranded = Points(x[:1], np.array([-5000.0]), x[:1])
    with np.errstate(all="ignore"):
        log_z = HeldOutCheck.of(
            proposal, [], Generation(proposal, fresh, [fresh, stranded])
        ).weighted.log_z
    # It is one in 101 walkers, and has no mass.
    assert log_z == pytest.approx(3 + np.log(100 / 101), abs=1e-3)
