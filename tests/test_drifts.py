"""The paper's drifts, the Euler scheme on them, and the Langevin baselines."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from jax.tree_util import Partial
from montecarlo import independent_mean_matches
from scipy import linalg, special, stats
from tiers import in_long_tier

from numpyro_sfs import GaussianMixture, euler_paths, langevin, stein_drift
from numpyro_sfs.core.density import Density
from numpyro_sfs.paper.drifts import Estimator, estimate_drift

WEIGHTS, MEANS = [0.3, 0.7], np.array([[-1.0, 0.5], [1.5, -0.5]])
COVARIANCES = [np.array([[0.6, 0.3], [0.3, 0.5]]), np.array([[0.9, -0.4], [-0.4, 0.7]])]
MIXTURE, KEY = GaussianMixture(WEIGHTS, MEANS, COVARIANCES), seeds.key()


def log_prob(x):
    parts = [stats.multivariate_normal.logpdf(x, *p) for p in zip(MEANS, COVARIANCES, strict=True)]
    return special.logsumexp(parts, axis=0, b=np.reshape(WEIGHTS, (2,) + (1,) * (x.ndim - 1)))


def drift_by_quadrature(x, t, beta, rho=0.0):
    nodes, weights = np.polynomial.hermite_e.hermegauss(120)
    grid, weights = np.stack(np.meshgrid(nodes, nodes), -1), np.outer(weights, weights)

    def log_mean_ratio(at):
        points = at + np.sqrt((1 - t) * beta) * grid
        log_g = log_prob(points) - stats.norm.logpdf(points, 0, np.sqrt(beta)).sum(-1)
        return np.log((weights * ((1 - rho) * np.exp(log_g) + rho)).sum())

    steps = 1e-5 * np.eye(2)
    return beta * np.array([log_mean_ratio(x + h) - log_mean_ratio(x - h) for h in steps]) / 2e-5


@pytest.mark.parametrize("t", [0.0, 0.4, 1.0])
@given(x=st.tuples(st.floats(-2, 2), st.floats(-2, 2)), beta=st.floats(1, 3))
def test_the_exact_drift_against_quadrature(t, x, beta):
    expected = drift_by_quadrature(np.array(x), t, beta)
    np.testing.assert_allclose(MIXTURE.drift(np.array(x), t, beta), expected, atol=1e-3)


def test_the_exact_drift_does_not_overflow():
    far = GaussianMixture([1, 1], np.outer([-60, 80], np.ones(30)), [0.25, 0.25])
    np.testing.assert_allclose(far.drift(jnp.full(30, 40.0), 0.5, 1.0), 80, rtol=1e-5)


def test_density_and_draws():
    x = MIXTURE.sample(KEY, (20_000,))
    np.testing.assert_allclose(MIXTURE.log_prob(x[:50]), log_prob(np.asarray(x[:50])), rtol=1e-4)
    product = sum(
        w * (c[0, 1] + m.prod()) for w, m, c in zip(WEIGHTS, MEANS, COVARIANCES, strict=True)
    )
    assert independent_mean_matches(np.c_[x, x.prod(axis=1)], [*(WEIGHTS @ MEANS), product])


def test_the_three_forms_of_covariance_agree():
    forms = [0.5, [0.2, 0.3]], [[0.5, 0.5], np.diag([0.2, 0.3])]
    first, second = (GaussianMixture([2, 6], MEANS, form).log_prob(MEANS) for form in forms)
    np.testing.assert_allclose(first, second, rtol=1e-6)


@pytest.mark.parametrize("bad", [-1.0, [1.0, 0.0], [[1, 2], [2, 1]], [[1, 0.5], [0, 1]], np.nan])
def test_a_covariance_that_is_not_positive_definite(bad):
    with pytest.raises(ValueError, match="component 1 is not positive definite"):
        GaussianMixture(WEIGHTS, MEANS, [1.0, bad])


def estimates(estimator, particles, repeats=400):
    vectors = jax.random.normal(seeds.key(particles), (2, repeats, particles))
    x = jnp.broadcast_to(jnp.array([[0.3], [-0.2]]), (2, repeats))
    density = Density(Partial(jax.value_and_grad(MIXTURE.log_prob)))
    return np.asarray(
        jax.jit(lambda v: estimate_drift(density, estimator, x, 0.4, v))(vectors)[0]
    ).T


@pytest.mark.parametrize("use_gradient", [False, True])
@pytest.mark.parametrize("rho", [in_long_tier(0.0), 0.3])
def test_estimated_drifts_converge_at_the_monte_carlo_rate(use_gradient, rho):
    exact, sizes = drift_by_quadrature(np.array([0.3, -0.2]), 0.4, 2.0, rho), (100, 3200)
    found = [estimates(Estimator(2.0, use_gradient, rho), size) for size in sizes]
    errors = [np.sqrt(((values - exact) ** 2).mean()) for values in found]
    # Each error is known to 1 / √(2 · 400), so the slope is known to 0.015.
    assert np.log(errors[1] / errors[0]) / np.log(32) == pytest.approx(-0.5, abs=0.065)
    assert independent_mean_matches(found[1], exact)
    assert not independent_mean_matches(found[1], 1.05 * exact)


def test_a_drift_whose_particles_all_have_zero_density_is_zero():
    drift = stein_drift(lambda x: jnp.log(-jnp.sum(x**2)), jax.random.normal(KEY, (10, 2)))
    np.testing.assert_array_equal(drift(jnp.ones(2), 0.5, 2.0), 0)


@pytest.mark.long
def test_strong_order_one_on_shared_brownian_paths():
    target = GaussianMixture([1, 1], [-0.5, 0.5], [0.8, 0.8])

    def solve(steps):
        return euler_paths(KEY, target.drift, 1, beta=1, num_steps=steps, brownian_steps=2048)

    exact = solve(2048)
    coarse, fine = (np.sqrt(((solve(steps) - exact) ** 2).mean()) for steps in (8, 64))
    # Each error is known to about 3 %, so the order is known to 0.02.
    assert np.log(coarse / fine) / np.log(8) == pytest.approx(1, abs=0.09)


def test_kept_paths_run_from_the_origin_to_the_target():
    paths = euler_paths(KEY, MIXTURE.drift, 2, num_paths=2000, num_steps=300, keep_paths=True)
    assert paths.shape == (2000, 301, 2) and not paths[:, 0].any()
    assert independent_mean_matches(paths[:, -1], WEIGHTS @ MEANS)
    assert independent_mean_matches(paths[:, 150], WEIGHTS @ MEANS / 2)


def underdamped_variance(h):
    update = np.array([[1, h], [-h, 1 - h]])
    return linalg.solve_discrete_lyapunov(update, np.diag([0, 2 * h]))[0, 0]


@pytest.mark.parametrize(
    ("sampler", "variance"),
    [
        (langevin.overdamped, 1 / (1 - 0.4 / 2)),
        (langevin.underdamped, underdamped_variance(0.4)),
        (langevin.baoab, 1.0),
    ],
)
def test_langevin_has_its_known_stationary_variance(sampler, variance):
    starts = np.zeros((20_000, 1))
    ends = sampler(KEY, lambda x: -jnp.sum(x**2) / 2, starts, step_size=0.4, num_steps=200)
    assert independent_mean_matches(ends**2, variance)
    assert not independent_mean_matches(ends**2, 1.1 * variance)
