"""Laws of the building blocks that hold for all inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from montecarlo import independent_mean_matches
from scipy import stats
from scipy.special import logsumexp

from numpyro_sfs import noise, staging
from numpyro_sfs.diffusion.density import Density, map_in_batches
from numpyro_sfs.mixture.reference import single_gaussian
from numpyro_sfs.mixture.scales import LOW_RANK, DenseScale, LowRankScale
from numpyro_sfs.warmup.refit import Rules, refit
from numpyro_sfs.warmup.walkers import Noise, evaluate_reference, resample

seeds = st.integers(0, 2**31)


def dense_scale(rng, d):
    factor = np.eye(d) + 0.4 * rng.normal(size=(d, d)) / d**0.5
    return DenseScale(factor, np.linalg.inv(factor), np.linalg.slogdet(factor)[1])


def low_rank_scale(rng, d):
    diagonal, stretch = rng.uniform(0.5, 2, d), rng.uniform(0.3, 3, LOW_RANK)
    basis = np.linalg.qr(rng.normal(size=(d, LOW_RANK)))[0]
    return LowRankScale(diagonal, basis, stretch, np.log(diagonal).sum() + np.log(stretch).sum())


@pytest.mark.parametrize("make", [dense_scale, low_rank_scale])
@given(seed=seeds)
def test_a_scale_is_one_matrix(make, seed):
    rng, eye = np.random.default_rng(seed), np.eye(40)
    scale = make(rng, 40)
    factor = np.asarray(scale.color(eye), float).T
    inverse, column = np.linalg.inv(factor), rng.normal(size=(40, 1))
    radii, pulls = scale.radii_and_pulls(column)
    for found, expected in (
        (scale.whiten(eye), inverse.T),
        (scale.whiten_score(eye), factor),
        (scale.color_score(eye), inverse),
        (scale.log_det, np.linalg.slogdet(factor)[1]),
        (radii, ((inverse @ column) ** 2).sum()),
        (pulls, inverse.T @ inverse @ column),
    ):
        np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-3)


@given(seed=seeds, count=st.integers(1, 20), beta=st.floats(0.5, 6))
def test_the_reference_is_the_tempered_mixture(seed, count, beta):
    rng = np.random.default_rng(seed)
    reference = single_gaussian(jnp.zeros(3), jnp.ones(3), beta)._replace(count=count)
    reference = reference.with_weights(jnp.asarray(rng.normal(size=len(reference.means))))
    parts = [(2 * rng.normal(size=3), dense_scale(rng, 3)) for _ in range(count)]
    for slot, part in enumerate(parts):
        reference = reference.with_component(slot, *part)

    def log_density(x):
        terms = [
            np.log(share)
            + float(reference.log_weights[slot])
            + stats.multivariate_normal.logpdf(x, mean, beta**power * scale.factor @ scale.factor.T)
            for slot, (mean, scale) in enumerate(parts)
            for share, power in ((0.9, 0), (0.08, 1), (0.02, 4))
        ]
        return logsumexp(terms, axis=0)

    x, step = 3 * rng.normal(size=(8, 3)), np.array([1e-5, 0, 0])
    shares, values, scores = evaluate_reference(reference, jnp.asarray(x))
    np.testing.assert_allclose(values, log_density(x), rtol=1e-4, atol=1e-4)
    np.testing.assert_allclose(shares.sum(axis=0), 1, rtol=1e-4)
    slope = (log_density(x + step) - log_density(x - step)) / 2e-5
    np.testing.assert_allclose(scores[:, 0], slope, rtol=1e-2, atol=1e-3)


@given(seed=seeds)
def test_gradients_fit_a_gaussian_exactly_from_points_off_its_centre(seed):
    rng = np.random.default_rng(seed)
    mean, factor = rng.normal(size=3), dense_scale(rng, 3).factor
    covariance, points = factor @ factor.T, rng.normal(size=(12, 3))
    scores = -np.linalg.solve(covariance, (points - mean).T).T
    start = single_gaussian(jnp.zeros(3), jnp.ones(3), 2.0)
    rules = Rules(use_scores=True, use_moments=False, inertia=1e-6)
    fitted = refit(start, 0, 1, points, scores, np.ones((len(start.means), 12)), rules)
    np.testing.assert_allclose(fitted.means[0], mean, atol=1e-2)
    found = fitted.scales.factor[0]
    np.testing.assert_allclose(found @ found.T, covariance, atol=1e-2)


@given(seed=seeds, offset=st.floats(0.001, 0.999))
def test_resampling_gives_each_walker_its_due_to_within_one(seed, offset):
    weights = np.random.default_rng(seed).exponential(size=50) * (np.arange(50) % 3 > 0)
    randomness = Noise(jnp.zeros((50, 1)), jnp.full((50, 2), offset))
    chosen = resample(jnp.arange(50)[:, None], jnp.log(weights), randomness)
    counts = np.bincount(chosen[:, 0], minlength=50)
    assert np.all(np.abs(counts - 50 * weights / weights.sum()) < 1.001)
    assert not counts[weights == 0].any()


@given(count=st.integers(1, 12), size=st.integers(1, 5))
def test_batches_do_not_change_the_result(count, size):
    points = np.arange(2.0 * count).reshape(count, 2)
    np.testing.assert_array_equal(map_in_batches(jnp.sum, points, size), points.sum(axis=1))


def test_a_density_that_is_not_finite_counts_as_zero():
    density = Density(Partial(lambda x: -jnp.log(x[0])), False)
    values = density.values(jnp.array([[-1.0], [0.0], [1.0], [jnp.nan]]))
    np.testing.assert_array_equal(values, [-np.inf, -np.inf, 0, -np.inf])


def test_noise_has_the_right_laws_and_does_not_repeat():
    stream, first = noise.uniforms(noise.stream_of(jax.random.key(0)), (20_000,))
    _, second = noise.uniforms(stream, (20_000,))
    assert stats.kstest(noise.to_normal(first), "norm").pvalue > 1e-4
    assert independent_mean_matches((first - 0.5) * (second - 0.5), 0)
    categories = noise.to_category(jnp.array([0.0, 1.0, 0.0, 3.0, 0.0]), second)
    assert set(np.unique(categories)) == {1, 3}
    assert independent_mean_matches(categories == 3, 0.75)


@given(start=st.integers(1, 50))
def test_staged_control_flow_is_the_same_when_traced(start):
    def collatz_steps(n):
        def step(state):
            halved = staging.select(state[0] % 2 == 0, state[0] // 2, 3 * state[0] + 1)
            return halved, staging.when(halved > 10, lambda count: count + 1, state[1])

        return staging.while_loop(lambda state: state[0] > 1, step, (n, 0))[1]

    assert jax.jit(collatz_steps)(start) == collatz_steps(start)
