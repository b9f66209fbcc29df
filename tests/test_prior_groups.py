"""The prior, the predictives and the effect of a prior's width, on models that make them hard."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from montecarlo import LIMIT, independent_mean_matches, run
from numpyro import handlers
from scipy import stats

from numpyro_sfs import prior_sensitivity, to_inference_data
from numpyro_sfs.many.calibration import _simulated
from numpyro_sfs.results.groups import container_from, groups_of
from numpyro_sfs.results.widening import Widening, slopes_of, widening_of

X, PAIR = jnp.array([0.7, 2.9]), jnp.array([[1.0, 0.0], [0.6, 0.8]])
WIDENED = {
    "normal": lambda s: dist.Normal(1.0, 2 * s).expand([2]).to_event(1),
    "student": lambda s: dist.StudentT(3.0, -1.0, s),
    "log-normal": lambda s: dist.LogNormal(0.5, 3 * s),
    "half-Cauchy": lambda s: dist.HalfCauchy(s),
    "gamma": lambda s: dist.Gamma(1e-3, 1e-3 / s),
    "inverse gamma": lambda s: dist.InverseGamma(2.0, s),
    "truncated": lambda s: dist.TruncatedNormal(1.0, 2 * s, low=0.0, high=3.0),
    "multivariate": lambda s: dist.MultivariateNormal(jnp.ones(2), scale_tril=s * PAIR),
    "masked": lambda s: dist.Laplace(0.0, s).expand([2]).mask(np.array([True, False])),
}


def widening_at(prior, value, scale=None):
    return widening_of({"fn": prior, "value": value, "scale": scale})


@pytest.mark.parametrize("family", WIDENED.values(), ids=WIDENED)
def test_the_slope_is_that_in_the_log_of_the_scale(family):
    @jax.jit
    def both():
        exact = jax.grad(lambda log: 0.3 * family(jnp.exp(log)).log_prob(X).sum())(0.0)
        return widening_at(family(1.0), X, 0.3).slope, exact

    np.testing.assert_allclose(*both(), rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize(
    "prior",
    [
        lambda: dist.Beta(2.0, 3.0),
        lambda: dist.Dirichlet(jnp.ones(2)),
        lambda: dist.VonMises(0.0, 1.0),
        lambda: dist.Poisson(3.0),
        lambda: dist.Normal().mask(False),
        lambda: dist.ImproperUniform(dist.constraints.positive, (), ()),
    ],
)
def test_some_priors_have_no_width(prior):
    assert np.isnan(jax.jit(lambda: widening_at(prior(), jnp.array([0.3, 0.7])).slope)())


@pytest.mark.parametrize("centre", [1.0, 3.0])
def test_a_uniform_prior_lets_in_the_mass_at_its_bounds(centre):
    """The likelihood is N(centre, 0.4²), and the prior is even between -1 and 3."""
    likelihood = stats.norm(centre, 0.4)
    inside = likelihood.cdf([-1, 3])
    x = likelihood.ppf(seeds.generator().uniform(*inside, size=(1, 20_000)))
    found = jax.jit(jax.vmap(jax.vmap(lambda x: widening_at(dist.Uniform(-1.0, 3.0), x))))(x)
    slopes = slopes_of(Widening(*map(np.asarray, found)))
    exact = -1 + 2 * likelihood.pdf([-1, 3]).sum() / np.ptp(inside)
    assert abs(slopes.mean() - exact) < LIMIT * slopes.std() / slopes.size**0.5 + 1e-4


def with_keys_of_its_own(y=None):
    design = jax.random.normal(numpyro.prng_key(), (3,))
    slope = numpyro.sample("slope", dist.Normal(0, 2), sample_shape=(1,))
    numpyro.sample("share", dist.Beta(2.0, 2.0))
    numpyro.factor("nothing", 0.0)
    mean = numpyro.deterministic("mean", slope * design)
    numpyro.sample("y", dist.Normal(mean, 0.1), obs=y)


def test_the_groups_of_a_model_with_a_seed_a_key_and_a_factor():
    mcmc = run(lambda: handlers.seed(with_keys_of_its_own, 5)(np.zeros(3)), num_warmup=200)
    groups = ["prior", "prior_predictive", "posterior_predictive", "log_prior"]
    found = to_inference_data(mcmc, extra_groups=groups)
    assert list(found.observed_data) == list(found.posterior_predictive) == ["y"]
    assert independent_mean_matches(found.prior["slope"].values[0] ** 2, 4)
    for name in "prior", "posterior":
        noise = found[f"{name}_predictive"]["y"].values - found[name]["mean"].values
        assert independent_mean_matches(noise[0] ** 2, 0.01)
    with pytest.warns(UserWarning, match=r"\['share'\] have no width"):
        table = prior_sensitivity(found)["log evidence"]
    # The data pin the slope to zero, so twice the width halves the evidence.
    assert np.isnan(table["share"]) and table["slope"] == pytest.approx(-np.log(2), abs=0.01)


def test_a_container_of_an_earlier_release_gives_its_old_figure_and_says_so(one_chain):
    found = to_inference_data(one_chain, extra_groups=["log_prior"])
    groups, new = groups_of(found), prior_sensitivity(found)
    expected = groups.pop("log_prior_slope")[["x"]] * 0 - stats.norm(0, 2).entropy()
    with pytest.warns(UserWarning, match="only for a plain normal"):
        old = prior_sensitivity(container_from(groups | {"expected_log_prior": expected}))
    np.testing.assert_allclose(old.loc["x"], new.loc["x"], rtol=1e-3)


def test_simulated_data_sets_vary_with_a_models_own_seed_and_keep_its_own_key():
    def model():
        design = jax.random.normal(numpyro.prng_key())
        numpyro.sample("y", dist.Normal(design * numpyro.sample("x", dist.Normal()), 1e-6))

    for given in model, lambda: handlers.seed(model, 3)():
        sets = [_simulated(given, ["y"], seed) for seed in (0, 1)]
        (first, a), (second, b) = ((data["y"] / truth["x"], truth["x"]) for data, truth, _ in sets)
        assert a != b and first == pytest.approx(second, rel=1e-3)
