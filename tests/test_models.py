"""Kinds of model that trip samplers, each against its right value."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import flat_model
from montecarlo import draws, evidence_matches, make, mean_matches, moments_match, run
from numpyro.contrib.control_flow import scan
from numpyro.distributions import constraints
from numpyro.infer import init_to_value
from scipy import special, stats

from numpyro_sfs import SFS, SFSWarning, log_evidence, to_inference_data
from numpyro_sfs.interaction.precision import enable_x64


@pytest.mark.long
def test_a_vague_gamma_and_a_bound_that_depends_on_it():
    def model():
        top = numpyro.sample("top", dist.Gamma(0.001, 0.001))
        numpyro.sample("below", dist.ImproperUniform(constraints.interval(0.0, top), (), ()))
        numpyro.sample("count", dist.Poisson(top), obs=6)

    # Integrating `below` out multiplies the density by `top`.
    mcmc = run(model)
    assert moments_match(draws(mcmc, "top"), *stats.gamma.stats(7.001, scale=1 / 1.001))
    assert moments_match(draws(mcmc, "below") / draws(mcmc, "top"), 1 / 2, 1 / 12)


@pytest.mark.long
def test_enumerated_sites_and_their_log_likelihood():
    y = np.array([-2.1, 1.8, 2.4, 2.0])

    def model():
        size = numpyro.sample("size", dist.Normal(0.0, 3.0))
        with numpyro.plate("row", 4):
            up = numpyro.sample("up", dist.Bernoulli(0.6), infer={"enumerate": "parallel"})
            numpyro.sample("y", dist.Normal(jnp.where(up, size, -size), 0.5), obs=y)

    grid = np.linspace(-6, 6, 6001)
    rows = 0.6 * stats.norm.pdf(y, grid[:, None], 0.5) + 0.4 * stats.norm.pdf(
        y, -grid[:, None], 0.5
    )
    density = stats.norm.pdf(grid, 0, 3) * rows.prod(axis=1)
    mcmc = run(model)
    assert mean_matches(draws(mcmc, "size"), np.average(grid, weights=density))
    assert evidence_matches(mcmc, np.log(np.trapezoid(density, grid)))
    # Each row's sign is certain given `size`, so only the sizes are left to differ.
    expected = stats.norm.logpdf(np.abs(y), np.abs(draws(mcmc, "size"))[..., None], 0.5)
    np.testing.assert_allclose(to_inference_data(mcmc).log_likelihood["y"], expected, atol=1e-4)


@pytest.mark.long
def test_masked_nan_observations_and_a_density_that_is_nan_in_places():
    y = np.array([0.5, np.nan, 1.5])

    def model():
        x = numpyro.sample("x", dist.Normal(0.0, 2.0))
        half = numpyro.sample("half", dist.Normal())
        numpyro.factor("defined", 0 * jnp.log(half))
        numpyro.sample("y", dist.Normal(x, 1.0, validate_args=False).mask(~np.isnan(y)), obs=y)

    mcmc = run(model)
    assert moments_match(draws(mcmc, "x"), 2 / 2.25, 1 / 2.25)
    assert moments_match(draws(mcmc, "half"), *stats.halfnorm.stats())
    log_z = stats.multivariate_normal.logpdf([0.5, 1.5], cov=np.eye(2) + 4) + np.log(0.5)
    assert evidence_matches(mcmc, log_z)


def test_rows_that_obs_mask_marks_as_missing():
    def model():
        x = numpyro.sample("x", dist.Normal(0.0, 2.0))
        with numpyro.plate("row", 3):
            seen = np.array([True, False, True])
            numpyro.sample("y", dist.Normal(x, 1.0), obs=np.array([0.5, 9, 1.5]), obs_mask=seen)

    mcmc = run(model)
    assert moments_match(draws(mcmc, "y")[..., 1], 2 / 2.25, 1 + 1 / 2.25)
    assert evidence_matches(mcmc, stats.multivariate_normal.logpdf([0.5, 1.5], cov=np.eye(2) + 4))
    assert not log_evidence(mcmc).improper_prior


@pytest.mark.long
def test_latent_sites_inside_scan():
    def model():
        def step(previous, y):
            level = numpyro.sample("level", dist.LogNormal(jnp.log(previous), 0.5))
            numpyro.sample("y", dist.Normal(jnp.log(level), 0.5), obs=y)
            return level, None

        scan(step, 1.0, jnp.array([1.0, -0.5]))

    mcmc, prior = run(model), np.array([[1, 1], [1, 2]]) / 4
    covariance = np.linalg.inv(np.linalg.inv(prior) + 4 * np.eye(2))
    assert moments_match(np.log(draws(mcmc, "level")), covariance @ [4, -2], np.diag(covariance))
    assert evidence_matches(
        mcmc, stats.multivariate_normal.logpdf([1, -0.5], cov=prior + np.eye(2) / 4)
    )


@pytest.mark.long
def test_a_raised_plateau_that_gradients_cannot_see():
    def log_density(x):
        return jnp.where(jnp.abs(x - 1.5).max() < 0.25, np.log(50.0), 0.0)

    mcmc = run(flat_model(log_density, 2, dist.Uniform(-2.0, 2.0)))
    inside = np.abs(draws(mcmc, "x") - 1.5).max(axis=-1) < 0.25
    assert mean_matches(inside, 50 / (50 + 63))
    assert evidence_matches(mcmc, np.log((50 + 63) / 64))


@pytest.mark.long
def test_a_while_loop_runs_without_gradients():
    def log_density(x):
        _, half = jax.lax.while_loop(lambda s: s[0] < 1, lambda s: (s[0] + 1, s[1] / 2), (0, x))
        return -jnp.sum((jnp.abs(half) - 2) ** 2) * 8

    mcmc = run(flat_model(log_density, 2))
    assert mean_matches(draws(mcmc, "x") > 0, 0.5)
    assert moments_match(np.abs(draws(mcmc, "x")), 4, 1 / 4)


@pytest.mark.long
def test_use_gradient_false_differentiates_nothing():
    @jax.custom_jvp
    def guarded(x):
        return -jnp.sum((x - 3) ** 2) / 2

    guarded.defjvp(lambda *_: pytest.fail("differentiated"))
    assert moments_match(draws(run(flat_model(guarded, 2), sfs={"use_gradient": False}), "x"), 3, 1)


@pytest.mark.long
def test_many_rows_in_small_batches(optimised):
    y = seeds.generator().normal(-2, 1, 4000)

    def model():
        mean = numpyro.sample("mean", dist.Normal())
        numpyro.sample("y", dist.Normal(mean, 1.0), obs=y)

    mcmc = run(model, sfs={"max_memory_mb": 1.6})
    assert moments_match(draws(mcmc, "mean"), y.sum() / 4001, 1 / 4001)


@pytest.mark.long
def test_a_guess_leads_to_support_that_no_search_would_find():
    def log_density(x):
        squares = jnp.sum((x - 500) ** 2)
        return jnp.where(squares < 64, -squares / 2, -jnp.inf)

    model, guess = flat_model(log_density, 2), {"x": jnp.array([501.0, 499.0])}
    by_strategy = run(model, sfs={"init_strategy": init_to_value(values=guess)})
    by_params = make(SFS(model, use_gradient=False))
    by_params.run(seeds.key(), init_params=guess)
    for mcmc in (by_strategy, by_params):
        assert moments_match(draws(mcmc, "x"), 500, 1)


@pytest.mark.long
def test_hundreds_of_dimensions_use_a_low_rank_reference():
    d = 240
    sds, direction = np.geomspace(0.1, 10, d), np.ones(d) / d**0.5

    def log_density(x):
        return -(jnp.sum((x / sds) ** 2) + 99 * (x / sds @ direction) ** 2) / 2

    mcmc = run(flat_model(log_density, d), num_warmup=500, num_samples=1000)
    assert max(np.size(x) for x in jax.tree.leaves(mcmc.last_state.adapt_state)) < 2 * d * d
    assert moments_match(draws(mcmc, "x") / sds @ direction, 0, 1 / 100)
    assert mean_matches(((draws(mcmc, "x") / sds) ** 2).sum(axis=-1), d - 0.99)
    assert evidence_matches(mcmc, np.log(np.sqrt(2 * np.pi) * sds).sum() - np.log(10))


@pytest.mark.long
def test_a_posterior_narrower_than_float32_says_so_and_float64_gets_it():
    model = flat_model(lambda x: -jnp.sum((x - 3e6) ** 2) * 50, 2, dist.Normal(3e6, 1e3))
    with pytest.warns(SFSWarning) as caught:
        run(model)
    assert any("enable_x64" in str(warning.message) for warning in caught)
    with enable_x64():
        mcmc = run(model)
        assert mcmc.get_samples()["x"].dtype == np.float64
        assert moments_match(draws(mcmc, "x"), 3e6, 0.01)
        assert evidence_matches(mcmc, special.xlogy(2, 1e-4))
