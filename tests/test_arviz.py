"""ArviZ's container, and what can be done with it."""

import collections

import arviz as az
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import NOISE, Y, folded, folded_truth
from montecarlo import draws, evidence_matches, make, mean_matches, moments_match
from scipy import stats

from numpyro_sfs import SFS, SFSWarning, diagnose, log_evidence, modes, sample, to_inference_data


def test_groups_hold_the_right_values(two_chains):
    result = to_inference_data(two_chains, coords={"day": list("abcd")}, dims={"y": ["day"]})
    x, rate = draws(two_chains, "x"), draws(two_chains, "rate")
    pointwise = stats.norm.logpdf(Y, np.abs(x)[..., None], NOISE)
    np.testing.assert_array_equal(result.posterior["x"], x)
    np.testing.assert_allclose(result.observed_data["y"], Y)
    np.testing.assert_allclose(
        result.log_likelihood["y"].sel(day="c"), pointwise[..., 2], atol=1e-4
    )
    prior = stats.norm.logpdf(x, 0.5, 2) + stats.norm.logpdf(np.log(rate), 0, 0.5)
    np.testing.assert_allclose(result.sample_stats["lp"], prior + pointwise.sum(-1), atol=1e-3)
    assert not hasattr(to_inference_data(two_chains, log_likelihood=False), "log_likelihood")
    np.testing.assert_array_equal(az.from_numpyro(two_chains).posterior["x"], x)


def test_arviz_diagnostics(two_chains):
    result = to_inference_data(two_chains)
    assert float(az.summary(result).loc["rate", "mean"]) == pytest.approx(
        draws(two_chains, "rate").mean(), abs=0.01
    )
    assert az.rhat(result)["x"] < 1.01 and az.ess(result)["x"] > 2000
    exact = sum(folded_truth(Y)[2] - folded_truth(np.delete(Y, i))[2] for i in range(4))
    loo = az.loo(result)
    assert (loo.elpd if hasattr(loo, "elpd") else loo.elpd_loo) == pytest.approx(exact, abs=0.1)
    az.plot_trace(result)
    assert any(ax.lines for ax in plt.gcf().axes)
    plt.close("all")


def test_the_table_of_modes(two_chains):
    found = modes(two_chains)
    np.testing.assert_array_equal(found.labels, draws(two_chains, "x") < 0)
    assert found.structure == ("one sign in x can nearly be flipped: 2 modes of unequal weight",)
    _, header, first, second, _, reach = (line.split() for line in str(found).splitlines())
    assert reach == found.reach.split() and "basin" in reach
    assert header == ["mode", "weight", "se", "rate", "x", "scouts", "chains"]
    assert float(first[1]) == pytest.approx(found.weights[0], abs=1e-3) and first[-1] == "0,1"
    assert float(second[4]) == pytest.approx(
        np.median(draws(two_chains, "x")[found.labels == 1]), 1e-3
    )


def test_a_potential_with_a_named_tuple_of_parameters():
    point = collections.namedtuple("point", "a b")
    mcmc = make(SFS(potential_fn=lambda p: ((p.a - 1) ** 2 + p.b**2 / 4) / 2), num_chains=2)
    mcmc.run(seeds.key(), init_params=point(jnp.zeros(2), jnp.zeros(2, int)))
    result = to_inference_data(mcmc)
    assert moments_match(result.posterior["a"].values, 1, 1)
    assert moments_match(result.posterior["b"].values, 0, 4)
    assert evidence_matches(result, np.log(4 * np.pi))


@pytest.mark.long
def test_sample_passes_on_arguments_that_share_a_name_with_ours():
    def model(seed, model, init_params):
        folded(Y * seed * model * init_params)

    result = sample(model, model_kwargs={"seed": 2}, model=0.25, init_params=3, seed=seeds.SEED + 5)
    share, _, log_z = folded_truth(1.5 * Y)
    assert result.posterior["x"].shape == (4, 1000)
    assert mean_matches(result.posterior["x"].values > 0, share) and evidence_matches(result, log_z)


def test_sample_keeps_its_draws_despite_bad_coords_and_a_broadcast_observation():
    def model():
        x = numpyro.sample("x", dist.Normal(np.zeros(2), 1.0))
        numpyro.sample("zero", dist.Normal(x, 1.0), obs=0.0)

    with pytest.warns(UserWarning, match="`coords` and `dims` do not fit"):
        result = sample(
            model, num_chains=1, coords={"side": [1, 2, 3]}, dims={"x": ["side"]}, seed=seeds.SEED
        )
    x = result.posterior["x"].values
    assert mean_matches(x**2, 1 / 2)
    np.testing.assert_allclose(result.log_likelihood["zero"], stats.norm.logpdf(x), rtol=1e-5)


def test_modes_evidence_and_warnings_survive_netcdf(tmp_path):
    with pytest.warns(SFSWarning):
        result = sample(folded, Y, num_warmup=0, num_chains=2, seed=seeds.SEED)
        result.to_netcdf(tmp_path / "run.nc")
        loaded = az.from_netcdf(tmp_path / "run.nc")
        assert log_evidence(loaded) == log_evidence(result)
        assert str(modes(loaded)) == str(modes(result))
    assert diagnose(loaded) == diagnose(result)
    assert ("no_search", (0, 1)) in [(f.code, f.chains) for f in diagnose(loaded)]
    # Whoever opens the file has not heard them.
    with pytest.warns(SFSWarning, match="no_search"):
        modes(az.from_netcdf(tmp_path / "run.nc"))
