"""Models of PyMC and Bambi. These tests need `pip install ".[pymc]" bambi`."""

import jax
import numpy as np
import pandas as pd
import pytest
import seeds
from montecarlo import LIMIT, evidence_matches, mean_matches, python
from numpyro.diagnostics import effective_sample_size
from scipy import stats

from numpyro_sfs import compare, fold, log_evidence, modes, plots, sample
from numpyro_sfs.interaction.precision import enable_x64

pm, bmb = pytest.importorskip("pymc"), pytest.importorskip("bambi")
pytestmark = [pytest.mark.long, pytest.mark.filterwarnings("ignore:PyTensor could not link")]

import arviz as az  # noqa: E402
import pytensor  # noqa: E402
import pytensor.tensor as pt  # noqa: E402
from twins import TWINS  # noqa: E402

from numpyro_sfs.model import from_pymc  # noqa: E402

IN_PYTHON = {"compile_kwargs": {"mode": "FAST_COMPILE"}, "progressbar": False}


def agree(first, second):
    errors = (x.var(axis=(0, 1)) / effective_sample_size(x) for x in (first, second))
    gaps = np.abs(first.mean(axis=(0, 1)) - second.mean(axis=(0, 1)))
    return bool(np.all(gaps < LIMIT * np.sqrt(sum(errors))))


@pytest.mark.parametrize("name", TWINS)
def test_a_model_has_the_posterior_and_the_evidence_of_its_twin(name):
    model, twin = TWINS[name](seeds.generator())
    results = [sample(model, seed=seeds.SEED)]
    with enable_x64(True):
        results.append(sample(twin, seed=seeds.SEED + 1))
    ours, theirs = (fold(x).posterior if name == "mixture" else x.posterior for x in results)
    shared = set(ours.data_vars) & set(theirs.data_vars)
    assert len(shared) > 1
    for site in shared:
        first, second = (1.0 * x[site].values for x in (ours, theirs))
        centre, sd = second.mean(axis=(0, 1)), second.std(axis=(0, 1))
        assert agree(first, second) and agree((first - centre) ** 2, (second - centre) ** 2), site
        assert not agree(first + sd / 3, second)
    found = [log_evidence(x) for x in results]
    assert abs(found[0].value - found[1].value) < LIMIT * np.hypot(found[0].se, found[1].se) < 0.15


def test_every_default_transform_keeps_its_prior():
    with pm.Model() as model:
        top = pm.Uniform("top", 1, 3)
        pm.Uniform("under", 0, top), pm.Beta("share", 2, 3), pm.ZeroSumNormal("sum", shape=3)
        pm.TruncatedNormal("cut", 1, 2, lower=0), pm.LKJCorr("root", n=2, eta=2)
    result = sample(model, seed=seeds.SEED)
    x = {name: own.values for name, own in result.posterior.data_vars.items()}
    assert evidence_matches(result, 0.0) and x["top"].dtype == np.float64
    assert mean_matches(x["under"], 1.0) and mean_matches(x["share"], 0.4)
    assert mean_matches(x["cut"], stats.truncnorm.mean(-0.5, np.inf, 1, 2))
    assert mean_matches(x["sum"] ** 2, 2 / 3) and mean_matches(x["root"][..., 1, 0] ** 2, 1 / 5)


def test_a_prior_that_is_ordered_or_flat_gives_no_bayes_factor():
    with pm.Model() as ordered:
        pm.Normal("x", 500, 1, shape=2, transform=pm.distributions.transforms.ordered)
    with pm.Model() as flat:
        pm.Potential("pull", -(pm.Normal("x", pm.Flat("centre")) ** 2) / 2)
    first, second = (sample(model, seed=seeds.SEED) for model in (ordered, flat))
    assert mean_matches(first.posterior["x"].values, 500 + np.array([-1, 1]) / np.pi**0.5)
    assert evidence_matches(first, -np.log(2)) and evidence_matches(second, np.log(2 * np.pi) / 2)
    assert log_evidence(first).improper_prior and log_evidence(second).improper_prior


def test_a_prior_without_a_constant_is_known_by_its_parts():
    with pm.Model() as model:
        pm.ICAR("areas", W=1 - np.eye(3, dtype=int))
        pm.GaussianRandomWalk("free", init_dist=pm.Flat.dist(), steps=2)
        pm.GaussianRandomWalk("tied", init_dist=pm.Normal.dist(), steps=2)
        pm.CustomDist("own", logp=lambda x: -abs(x) - np.log(2))
    with enable_x64(True):
        variables = from_pymc.Translation(model)._variables
    assert [x.rv.name for x in variables if x.is_improper] == ["areas", "free"]


@pytest.mark.filterwarnings("ignore:Data in y contains missing values")
def test_pymc_and_arviz_take_the_container_as_their_own():
    with pm.Model(coords={"day": ["mon", "tue", "wed"], "sensor": [7, 9]}) as model:
        gain, level = pm.Data("gain", [1.0, 2.0], dims="sensor"), pm.Normal("level", 1, 2)
        mean = pm.Deterministic("mean", gain * level**2, dims="sensor")
        readings = np.array([[4.1, 8.2], [3.8, 7.7], [4.3, 8.1]])
        pm.Normal("readings", mean, 0.5, observed=readings, dims=("day", "sensor"))
        pm.Normal("y", level**2, 0.5, observed=[4.0, np.nan, 4.2], dims="day")
        with pytensor.config.change_flags(mode="FAST_COMPILE"):
            theirs = pm.sample(5, tune=0, chains=1, step=pm.Metropolis(), progressbar=False)
        result = sample(model, seed=seeds.SEED, num_samples=200)
        for group in "posterior", "observed_data", "constant_data":
            own, other = (x[group].to_dataset() for x in (result, theirs))
            assert {k: x.dims for k, x in own.items()} == {k: x.dims for k, x in other.items()}
            assert all(own[x].equals(other[x]) for x in other.coords if x not in ("chain", "draw"))
        predicted = pm.sample_posterior_predictive(result, random_seed=seeds.SEED, **IN_PYTHON)
    assert mean_matches(predicted.posterior_predictive["readings"] - result.posterior["mean"], 0)
    expected = stats.norm.logpdf(readings, result.posterior["mean"].values[:, :, None], 0.5)
    np.testing.assert_allclose(result.log_likelihood["readings"], expected, rtol=1e-6)
    assert np.isfinite(az.loo(result, var_name="readings").elpd)
    assert len(modes(result).weights) == 2 and plots.plot_mode_weights(result).patches
    assert "day" in compare(model, num_samples=100, num_chains=1).nuts.posterior["y"].dims


def test_bambi_predicts_from_the_container():
    rng = seeds.generator()
    table = pd.DataFrame(
        {"x": rng.normal(10, 1, 60), "g": list("abcde") * 12, "c": list("uvw") * 20}
    )
    table["y"] = 2 * table["x"] + (table["g"] == "a") * (table["c"] == "w") + rng.normal(0, 0.3, 60)
    spread = bmb.Prior("LogNormal", mu=0, sigma=0.2)
    priors = {"c|g": bmb.Prior("Normal", mu=0, sigma=spread), "sigma": 0.3}
    model = bmb.Model("y ~ x + (0 + c|g)", table, priors=priors)
    result = sample(model, seed=seeds.SEED, num_samples=200)
    assert "mu" not in result.posterior
    model.predict(result)
    terms = stats.norm.logpdf(table["y"].to_numpy(), result.posterior["mu"].values, 0.3)
    np.testing.assert_allclose(result.log_likelihood["y"], terms, rtol=1e-6)


def test_a_parameter_out_of_its_range_is_impossible():
    with pm.Model() as model:
        pm.Bernoulli("y", pm.Normal("chance", 0.5, 1.0), observed=[1, 1])
    truth = stats.truncnorm(-0.5, 0.5, 0.5)
    chance = sample(model, seed=seeds.SEED).posterior["chance"].values
    assert chance.max() <= 1 and mean_matches(chance, truth.moment(3) / truth.moment(2))


def test_a_scan_may_start_from_a_variable_that_only_dims_give_a_size():
    def step(before, last):
        after = pm.Normal.dist(before)
        return after, pm.pytensorf.collect_default_updates([after])

    def walk(start, size):
        lags = {"initial": start, "taps": [-2, -1]}
        return pytensor.scan(step, outputs_info=[lags], n_steps=4)[0]

    seen = np.array([2.0, -1.0, 2.5, 0.0])
    with pm.Model(coords={"lag": [-2, -1]}) as model:
        pm.CustomDist("y", pm.Normal("start", dims="lag"), dist=walk, observed=seen)
    result = sample(model, seed=seeds.SEED)
    log_z = stats.norm.logpdf(seen, [0, 0, *seen[:2]], np.sqrt([2, 2, 1, 1])).sum()
    assert mean_matches(result.posterior["start"].values, seen[:2] / 2)
    assert evidence_matches(result, log_z)


def test_what_cannot_be_run_is_refused_with_the_way_round():
    @pytensor.wrap_py(itypes=[pt.dscalar], otypes=[pt.dscalar])
    def my_solver(x):
        return x

    with pm.Model() as model:
        pm.Normal("y", my_solver(pm.Normal("x")), observed=1.0)
    with pytest.raises(ValueError, match=r"no JAX form.*my_solver.*black_box"):
        sample(model)
    with pytest.raises(TypeError, match="num_samples"):
        sample(model, draws=10)
    with pytest.raises(ValueError, match="sample_prior_predictive"):
        sample(model, extra_groups=["prior"])
    with pm.Model() as masked:
        x = pm.Normal("x", shape=3)
        pm.Potential("pull", -pt.log1p(x[x > 0]).prod())
    with pytest.raises(ValueError, match=r"no JAX form.*boolean.*fixed sizes"):
        sample(masked)
    with pm.Model() as batched:
        pm.Normal(
            "y", pm.Normal("x"), observed=pm.Minibatch(np.arange(9.0), batch_size=3), total_size=9
        )
    with pytest.raises(ValueError, match="Minibatch"):
        sample(batched)


def test_no_global_setting_changes_and_a_later_annealing_has_the_runs_precision():
    script = """
import os, sys, jax, numpyro_sfs
print("pymc" in sys.modules)
import pymc as pm
from numpyro_sfs.results import evidence
evidence.deserves_annealing = lambda *_: True
before = dict(jax.config.values), os.environ.get("XLA_FLAGS")
with pm.Model() as model:
    pm.Gamma("x", 3, 1)
found = numpyro_sfs.log_evidence(numpyro_sfs.sample(model, num_samples=200))
print(before == (dict(jax.config.values), os.environ.get("XLA_FLAGS")), abs(found.value) / found.se)
"""
    was_imported, is_unchanged, score = python("-c", script).split()
    assert (was_imported, is_unchanged) == ("False", "True") and float(score) < LIMIT
    assert not jax.config.jax_enable_x64
