"""Closed-form posteriors and evidence, for each kind of constraint."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from montecarlo import draws, evidence_matches, mean_matches, moments_match, run
from numpyro.distributions import constraints
from scipy import special, stats

from numpyro_sfs import log_evidence, modes


def test_real_vector_far_from_the_origin():
    design = np.c_[np.ones(6), 100 + np.arange(6.0)]
    y = design @ [2000.0, -3.0] + np.array([0.3, -1.1, 0.4, 0.9, -0.2, 0.1])

    def model():
        coef = numpyro.sample("coef", dist.Normal(0.0, 1000.0).expand([2]).to_event(1))
        numpyro.sample("y", dist.Normal(design @ coef, 1.0), obs=y)

    mcmc = run(model)
    covariance = np.linalg.inv(design.T @ design + np.eye(2) / 1e6)
    mean, variance = covariance @ design.T @ y, np.diag(covariance)
    marginal = np.eye(6) + 1e6 * design @ design.T
    log_z = -(y @ np.linalg.solve(marginal, y) + np.linalg.slogdet(2 * np.pi * marginal)[1]) / 2
    assert moments_match(draws(mcmc, "coef"), mean, variance)
    assert evidence_matches(mcmc, log_z)
    assert not log_evidence(mcmc).improper_prior
    # The checks can fail: a tenth too much spread, or a twentieth of a nat, is too much.
    assert not moments_match(mean + 1.15 * (draws(mcmc, "coef") - mean), mean, variance)
    assert not evidence_matches(mcmc, log_z + 0.05)


@pytest.mark.long
def test_positive_and_unit_interval():
    counts = np.array([3, 0, 5, 2])

    def model():
        rate = numpyro.sample("rate", dist.Gamma(2.0, 0.5))
        chance = numpyro.sample("chance", dist.Beta(1.5, 2.0))
        with numpyro.plate("day", 4):
            numpyro.sample("counts", dist.Poisson(rate), obs=counts)
        numpyro.sample("wins", dist.Binomial(20, chance), obs=19)

    mcmc = run(model)
    assert moments_match(draws(mcmc, "rate"), *stats.gamma.stats(12, scale=1 / 4.5))
    assert moments_match(draws(mcmc, "chance"), *stats.beta.stats(20.5, 3))
    of_counts = 2 * np.log(0.5) + special.gammaln(12) - 12 * np.log(4.5)
    of_counts -= special.gammaln(counts + 1).sum()
    assert evidence_matches(mcmc, of_counts + stats.betabinom.logpmf(19, 20, 1.5, 2))


def test_simplex():
    prior, counts = np.array([0.7, 1.0, 2.0]), np.array([0, 9, 3])

    def model():
        p = numpyro.sample("p", dist.Dirichlet(prior))
        numpyro.sample("counts", dist.Multinomial(12, p), obs=counts)

    mcmc, posterior = run(model), stats.dirichlet(prior + counts)
    assert moments_match(draws(mcmc, "p"), posterior.mean(), posterior.var())
    assert evidence_matches(mcmc, stats.dirichlet_multinomial.logpmf(counts, prior, 12))


@pytest.mark.long
def test_ordered_vector_with_an_improper_prior():
    def model():
        x = numpyro.sample("x", dist.ImproperUniform(constraints.ordered_vector, (), (2,)))
        numpyro.factor("normal", dist.Normal(5.0, 2.0).log_prob(x).sum())

    mcmc = run(model)
    mean = 5 + np.array([-2, 2]) / np.sqrt(np.pi)
    assert moments_match(draws(mcmc, "x"), mean, 4 * (1 - 1 / np.pi))
    assert evidence_matches(mcmc, np.log(0.5))
    assert log_evidence(mcmc).improper_prior


@pytest.mark.long
def test_circular_across_the_seam_and_zero_sum():
    def model():
        angle = numpyro.sample("angle", dist.VonMises(3.0, 2.0))
        effect = numpyro.sample("effect", dist.ZeroSumNormal(1.0, (2,)))
        numpyro.sample("bearing", dist.VonMises(angle, 10.0), obs=-3.1)
        numpyro.sample("gap", dist.Normal(effect[0] - effect[1], 1.0), obs=1.5)

    mcmc, pull = run(model), 2 * np.exp(3j) + 10 * np.exp(-3.1j)
    resultant = special.i1(abs(pull)) / special.i0(abs(pull))
    offsets = draws(mcmc, "angle") - np.angle(pull)
    assert mean_matches(np.cos(offsets), resultant) and mean_matches(np.sin(offsets), 0)
    assert moments_match(draws(mcmc, "effect"), np.array([0.5, -0.5]), 1 / 6)
    of_bearing = np.log(special.i0(abs(pull)) / (2 * np.pi * special.i0(2) * special.i0(10)))
    assert evidence_matches(mcmc, of_bearing + stats.norm.logpdf(1.5, 0, np.sqrt(3)))
    assert len(modes(mcmc).weights) == 1


@pytest.mark.long
def test_positive_definite_and_cholesky_factor():
    y = np.array([[1.0, 0.8], [-0.5, -0.9], [2.0, 1.1], [0.1, 0.4], [-1.2, -0.7]])

    def model():
        precision = numpyro.sample("precision", dist.Wishart(4.0, jnp.eye(2)))
        numpyro.sample("factor", dist.LKJCholesky(2, 3.0))
        numpyro.sample("y", dist.MultivariateNormal(0.0, precision_matrix=precision), obs=y)

    mcmc, scatter = run(model), np.eye(2) + y.T @ y
    posterior = stats.wishart(9, np.linalg.inv(scatter))
    assert moments_match(draws(mcmc, "precision"), posterior.mean(), posterior.var())
    assert moments_match(draws(mcmc, "factor")[..., 1, 0], 0, 1 / 7)
    log_z = special.multigammaln(4.5, 2) - special.multigammaln(2, 2) - 5 * np.log(np.pi)
    assert evidence_matches(mcmc, log_z - 4.5 * np.linalg.slogdet(scatter)[1])
