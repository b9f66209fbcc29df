"""Models and scripts that work with NUTS give the right answer, and keep their draws."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import Y, folded, folded_truth
from montecarlo import draws, evidence_matches, mean_matches, moments_match, run, target_of
from numpyro import handlers
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import sparse, special, stats

from numpyro_sfs import (
    SFSWarning,
    compare,
    comparison,
    diagnose,
    log_evidence,
    modes,
    sample,
    to_inference_data,
)
from numpyro_sfs.model import arguments
from numpyro_sfs.results import analysis


def prior_draws(model, count=2000):
    streams = seeds.generator().integers(2**32, size=(count, 2), dtype=np.uint32)
    return np.asarray(jax.jit(jax.vmap(target_of(model).draw_prior.__call__))(streams))


@pytest.mark.long
def test_missing_waiting_times_under_a_scale():
    times, seen = np.array([0.5, np.nan, 2.0, 1.0]), np.array([True, False, True, True])

    def model():
        rate = numpyro.sample("rate", dist.Gamma(3.0, 1.0))
        with numpyro.plate("row", 4), handlers.scale(scale=2.0):
            numpyro.sample("time", dist.Exponential(rate), obs=times, obs_mask=seen)

    # NumPyro scales the Jacobian too, so the missing row integrates to 1/4 at any rate.
    mcmc = run(model)
    assert moments_match(draws(mcmc, "rate"), *stats.gamma.stats(9, scale=1 / 8))
    assert evidence_matches(mcmc, special.gammaln(9) - 9 * np.log(8) - np.log(2) - np.log(4))
    predicted = draws(mcmc, "time_unobserved")[..., seen] * draws(mcmc, "rate")[..., None]
    assert moments_match(predicted, 1, 1)


def test_hand_written_imputation_is_left_as_it_is():
    def model():
        hidden = numpyro.sample("y_unobserved", dist.Normal().mask(False))
        numpyro.sample("y_observed", dist.Normal(hidden), obs=1.0)
        numpyro.deterministic("y", 2 * hidden)

    found = jax.jit(target_of(model).density.values)(np.array([[3.0]]))
    np.testing.assert_allclose(found, stats.norm.logpdf(2), rtol=1e-6)


def test_a_random_key_in_the_model_is_the_one_that_nuts_gives():
    def model():
        numpyro.sample("x", dist.Normal(jax.random.normal(numpyro.prng_key())))

    found = jax.jit(target_of(model).density.values)(np.zeros((1, 1)))
    np.testing.assert_allclose(found, stats.norm.logpdf(jax.random.normal(jax.random.key(0))), 1e-6)


def test_a_param_with_a_random_initialiser_has_one_value():
    rng = seeds.generator()

    def model():
        centre = numpyro.deterministic("centre", jnp.asarray(numpyro.param("c", rng.normal())))
        numpyro.sample("x", dist.Normal(centre))

    target = target_of(model)
    centre = target.constrain({"x": np.float32(0)})["centre"]
    found = jax.jit(target.density.values)(np.zeros((1, 1)))
    np.testing.assert_allclose(found, stats.norm.logpdf(centre), rtol=1e-6)


class Careless(dist.Laplace):
    def sample(self, key, sample_shape=()):
        return jax.random.laplace(key, sample_shape)


class Undrawable(dist.Laplace):
    def sample(self, key, sample_shape=()):
        raise ImportError("drawing needs another package")


@pytest.mark.long
@pytest.mark.parametrize("kind", [Careless, Undrawable])
def test_a_prior_that_draws_wrongly_or_not_at_all(kind):
    centres = np.array([4.0, -1.0])
    assert moments_match(draws(run(lambda: numpyro.sample("x", kind(centres))), "x"), centres, 2)


def test_a_model_with_its_own_seed_is_searched_from_its_prior():
    def model():
        def step(previous, _):
            return (numpyro.sample("walk", dist.Normal(previous, 100.0)),) * 2

        scan(step, 0.0, None, length=2)

    found = prior_draws(handlers.seed(model, 3))
    steps = np.diff(found, prepend=0) / 100
    assert moments_match(steps[None], 0, 1) and mean_matches(steps.prod(axis=1)[None], 0)


def test_a_derivative_rule_follows_its_data():
    def density_for(centre):
        @jax.custom_jvp
        def fit(x):
            return -jnp.sum((x - centre) ** 2) / 2

        fit.defjvp(lambda x, dx: (fit(*x), jnp.sum((centre - x[0]) * dx[0])))
        flat = dist.ImproperUniform(dist.constraints.real, (), (2,))
        return target_of(lambda: numpyro.factor("fit", fit(numpyro.sample("x", flat)))).density

    evaluate = jax.jit(lambda density: density.values_and_scores(jnp.zeros((1, 2)))[1][0])
    for centre in np.array([[1.0, 2.0], [-5.0, 7.0]]):
        np.testing.assert_allclose(evaluate(density_for(centre)), centre)


def test_a_bug_in_a_derivative_is_shown_and_a_known_limit_is_not(recwarn):
    @jax.custom_jvp
    def broken(x):
        return x

    broken.defjvp(lambda *_: {}["misspelt"])

    def model(function):
        numpyro.factor("f", function(numpyro.sample("x", dist.Normal())))

    for known in (
        lambda x: jax.lax.while_loop(lambda v: v > 1, lambda v: v / 2, x),
        lambda x: jax.pure_callback(np.sin, jax.ShapeDtypeStruct((), x.dtype), x),
    ):
        assert not target_of(functools.partial(model, known)).density.differentiable
    assert not [w for w in recwarn if "gradients" in str(w.message)]
    with pytest.warns(UserWarning, match="without gradients.*KeyError: 'misspelt'"):
        assert not target_of(functools.partial(model, broken)).density.differentiable


def test_a_model_that_caches_what_it_computes():
    @functools.cache
    def spread():
        return jnp.sqrt(jnp.arange(1.0, 3.0))

    target = target_of(lambda: numpyro.sample("x", dist.Normal(0.0, spread())))
    found = jax.jit(target.density.values)(np.ones((1, 2)))
    np.testing.assert_allclose(found, stats.norm.logpdf(1, 0, spread()).sum(), rtol=1e-6)


def test_sparse_matrices_and_dtypes_as_arguments():
    def digest(matrix):
        return arguments.digest((sparse.csr_matrix(matrix), jnp.float32, np.float64), {})

    assert digest(np.eye(2)) == digest(np.eye(2)) != digest(np.eye(2)[::-1])


@pytest.mark.long
def test_an_unwrapped_angle_on_the_seam_is_one_mode_with_its_evidence():
    @handlers.reparam(config={"heading": CircularReparam()})
    def model():
        heading = numpyro.sample("heading", dist.VonMises(-3.0, 3.0))
        numpyro.sample("seen", dist.VonMises(heading, 12.0), obs=3.05)

    mcmc, pull = run(model), 3 * np.exp(-3j) + 12 * np.exp(3.05j)
    assert mean_matches(np.sin(draws(mcmc, "heading") - np.angle(pull)), 0)
    log_z = np.log(special.i0(abs(pull)) / (2 * np.pi * special.i0(3) * special.i0(12)))
    assert evidence_matches(mcmc, log_z) and not log_evidence(mcmc).improper_prior
    assert len(modes(mcmc).weights) == 1


@pytest.mark.long
def test_tiny_parameters_raise_no_alarm():
    def model():
        numpyro.sample("y", dist.Normal(numpyro.sample("x", dist.Normal(0, 1e-21)), 1e-21), obs=0.0)

    mcmc = run(model)
    assert moments_match(1e21 * draws(mcmc, "x"), 0, 1 / 2) and not diagnose(mcmc)


def test_what_arviz_cannot_convert_keeps_its_draws_and_its_analysis(monkeypatch, one_chain):
    monkeypatch.setattr("arviz.from_dict", lambda *_, **__: 1 / 0)
    mcmc = one_chain
    with pytest.warns(UserWarning, match="without `observed_data`.*ZeroDivisionError"):
        result = to_inference_data(mcmc)
    np.testing.assert_array_equal(result.posterior["size"], draws(mcmc, "size"))
    assert log_evidence(result) == log_evidence(mcmc) and result.log_likelihood["y"].shape[2] == 4


def test_a_failed_log_likelihood_and_a_failed_analysis_keep_the_draws(monkeypatch):
    monkeypatch.setattr("numpyro_sfs.results.inference_data.log_likelihoods", lambda _: [][0])
    monkeypatch.setattr(analysis, "grouping_of", lambda _: 1 / 0)
    with pytest.warns(UserWarning) as caught:
        result = sample(folded, Y, num_chains=1, seed=seeds.SEED)
    assert any("without the log likelihood" in str(w.message) for w in caught)
    assert any(w.category is SFSWarning and "unchecked" in str(w.message) for w in caught)
    assert mean_matches(result.posterior["x"], folded_truth(Y)[1])
    assert [finding.code for finding in diagnose(result)] == ["unchecked"]
    with pytest.raises(ValueError, match=r"no modes and no evidence.*ZeroDivisionError"):
        modes(result)


@pytest.mark.long
def test_a_failed_comparison_keeps_both_runs(monkeypatch):
    monkeypatch.setattr(comparison, "_positions_of", lambda *_: 1 / 0)
    with pytest.warns(UserWarning, match="could not be compared"):
        result = compare(folded, Y, num_chains=1, seed=seeds.SEED)
    assert result.sfs.posterior["x"].shape == result.nuts.posterior["x"].shape == (1, 1000)
