"""Every mode, with its right weight, on targets of each hard kind."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from models import flat_model
from montecarlo import LIMIT, draws, evidence_matches, mean_matches, moments_match, run
from scipy import stats
from tiers import in_long_tier

from numpyro_sfs import GaussianMixture, modes


def weights_match(mcmc, truth):
    found = modes(mcmc)
    if len(found.weights) != len(truth):
        return False
    close = np.abs(found.weights - np.sort(truth)[::-1]) < LIMIT * found.se + 1e-9
    return bool(close.all() and found.se.max() < 0.025)


def two_modes(first, second):
    return lambda x: jnp.logaddexp(np.log(0.7) + first(x).sum(), np.log(0.3) + second(x).sum())


KINDS = {
    "narrow beside wide": two_modes(
        dist.Normal(5.0, 0.05).log_prob, dist.Normal(-2.0, 1.5).log_prob
    ),
    "spike on a slab": two_modes(dist.Normal(2.2, 0.01).log_prob, dist.Normal(0.0, 1.5).log_prob),
    "heavy tails": two_modes(dist.StudentT(3, 30.0).log_prob, dist.StudentT(3, -30.0).log_prob),
    "skewed": two_modes(dist.Gumbel(8.0).log_prob, lambda x: dist.Gumbel(8.0).log_prob(-x)),
}


@pytest.mark.parametrize("kind", [x if x == "spike on a slab" else in_long_tier(x) for x in KINDS])
def test_two_modes_of_awkward_shape(kind):
    mcmc = run(flat_model(KINDS[kind], 2))
    assert weights_match(mcmc, [0.7, 0.3])
    assert not weights_match(mcmc, [0.5, 0.5])
    assert evidence_matches(mcmc, 0)


@pytest.mark.long
def test_dozens_of_modes():
    centres = 6.0 * (np.indices((5, 5)).reshape(2, -1).T - 2)
    mixture = GaussianMixture(np.arange(10, 35), centres, [0.1] * 25)
    model = flat_model(mixture.log_prob, 2, dist.Uniform(-20.0, 20.0))
    mcmc = run(model, num_chains=2)
    found = modes(mcmc)
    nearest = np.linalg.norm(found.locations["x"][:, None] - centres, axis=-1).argmin(axis=1)
    assert sorted(nearest) == list(range(25))
    truth = mixture.weights[nearest]
    # With counts this small, the error must be taken at the true weight and not at the estimate.
    assert np.all(np.abs(found.weights - truth) < LIMIT * found.se * np.sqrt(truth / found.weights))
    assert evidence_matches(mcmc, -np.log(1600))


@pytest.mark.long
def test_modes_far_out_in_the_priors_tail_and_against_a_bound():
    def model():
        x = numpyro.sample("x", dist.Normal(0.002, 1.0))
        p = numpyro.sample("p", dist.Uniform())
        numpyro.sample("y", dist.Normal(jnp.abs(x), 0.1), obs=25.0)
        numpyro.factor("f", two_modes(dist.Beta(1, 3000).log_prob, dist.Beta(40, 40).log_prob)(p))

    either = stats.norm.logpdf([25, -25], 0.002, np.sqrt(1.01))
    sides, mcmc = np.exp(either - np.logaddexp(*either)), run(model)
    assert weights_match(mcmc, np.outer(sides, [0.7, 0.3]).ravel())
    assert evidence_matches(mcmc, np.logaddexp(*either))


@pytest.mark.long
def test_a_period_with_aliases_and_a_step():
    def model():
        turns = numpyro.sample("turns", dist.Uniform(0.0, 4.0))
        when = numpyro.sample("when", dist.Uniform(0.0, 4.0))
        numpyro.factor("phase", 30 * jnp.cos(2 * jnp.pi * (turns - 0.5)) - turns / 2)
        numpyro.factor("steps", jnp.array([0.0, -9.0, -9.0, -1.0])[when.astype(int)])

    aliases, steps = np.exp(-np.arange(4) / 2), np.exp([0, -1])
    mcmc = run(model)
    assert weights_match(mcmc, np.outer(aliases / aliases.sum(), steps / steps.sum()).ravel())


@pytest.mark.long
def test_a_ring_is_one_mode():
    mcmc = run(flat_model(lambda x: -((jnp.linalg.norm(x) - 3) ** 2) / 0.02, 2), num_chains=2)
    x = draws(mcmc, "x")
    assert weights_match(mcmc, [1.0])
    assert moments_match(x, 0, (9 + 3 * 0.01) / 2)
    assert evidence_matches(mcmc, np.log(6 * np.pi * np.sqrt(0.02 * np.pi)))


@pytest.mark.long
def test_two_thin_bananas_are_two_modes():
    def log_density(x):
        return dist.Normal(1.5, 1.0).log_prob(x[0]) + dist.Normal(1 + x[0] ** 2, 0.05).log_prob(
            jnp.abs(x[1])
        )

    # About one chain in 30 stays for some draws at a far tip, which would dominate a short run.
    mcmc = run(flat_model(log_density, 2), num_samples=8000)
    assert weights_match(mcmc, [0.5, 0.5])
    assert moments_match(draws(mcmc, "x")[..., 0], 1.5, 1)


@pytest.mark.long
def test_a_funnel_is_one_mode_and_its_unbounded_neck_traps_nothing():
    def model():
        scale = numpyro.sample("scale", dist.Exponential())
        centre = numpyro.sample("centre", dist.Normal())
        numpyro.sample("x", dist.Normal(centre, scale).expand([4]))

    mcmc = run(model, num_chains=2)
    assert weights_match(mcmc, [1.0])
    assert mean_matches(np.log(draws(mcmc, "scale")), -np.euler_gamma)
    assert mean_matches(draws(mcmc, "scale") < 0.1, 1 - np.exp(-0.1))
    assert evidence_matches(mcmc, 0)
