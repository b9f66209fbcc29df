"""Results in the user's own terms, and the groups for ArviZ's other checks."""

import dataclasses

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import flat_model
from montecarlo import LIMIT, independent_mean_matches, mean_matches, run
from scipy import special, stats

from numpyro_sfs import (
    fold,
    modes,
    plots,
    prior_sensitivity,
    sample,
    select_mode,
    summarize_modes,
    to_inference_data,
)
from numpyro_sfs.fit.regimes import LeftOut
from numpyro_sfs.results.analysis import reading_of
from numpyro_sfs.results.groups import container_from, groups_of, is_old_arviz
from numpyro_sfs.results.predictive import EXTRA_GROUPS
from numpyro_sfs.results.reach import describe_reach
from numpyro_sfs.separation.valleys import cut_at_valleys


def tones():
    """Two exchangeable tones. The lower is the louder, and has one of two pitches."""
    with numpyro.plate("tone", 2):
        pitch = numpyro.sample("pitch", dist.LogNormal(3.0, 3.0))
        volume = numpyro.sample("volume", dist.Normal(0, 3.0))
    hum = numpyro.sample("hum", dist.Normal(0, 3.0))
    numpyro.deterministic("octave", jnp.log2(pitch))
    numpyro.deterministic("gap", pitch[1] - pitch[0])
    near = dist.Normal(jnp.log(jnp.array([[3.0], [9.0], [400.0]])), 0.05).log_prob(jnp.log(pitch))
    low = jnp.logaddexp(near[0], near[1] - 1) + dist.Normal(0.6).log_prob(volume)
    high = near[2] + dist.Normal(-0.6).log_prob(volume)
    numpyro.factor("tones", log_sum(low + high[::-1]))
    numpyro.factor("hums", log_sum(dist.Normal(jnp.arange(-4.0, 5, 2), 0.1).log_prob(hum)))


def log_sum(logs):
    return jnp.logaddexp.reduce(logs, initial=-jnp.inf)


@pytest.fixture(scope="module")
def result():
    return sample(tones, num_chains=2, seed=seeds.SEED)


def test_components_are_ordered_by_the_best_site_or_by_the_one_named(result, tmp_path):
    assert modes(result).ordered_by == ("pitch",) and "in order by pitch" in str(modes(result))
    by_default = fold(result).posterior
    assert (by_default["pitch"][..., 0] < 20).all() and (by_default["gap"] > 0).all()
    result.to_netcdf(tmp_path / "run.nc")
    with pytest.warns(UserWarning, match=r"\['gap'\] are left out"):
        again = fold(az.from_netcdf(tmp_path / "run.nc"), order_by="volume")
    assert (np.diff(again.posterior["volume"]) > 0).all() and modes(again).ordered_by == ("volume",)
    np.testing.assert_allclose(again.posterior["octave"], np.log2(again.posterior["pitch"]), 1e-5)
    assert fold(again, order_by="octave").posterior["volume"].equals(by_default["volume"])
    with pytest.raises(ValueError, match=r"ordered by 'hum'.*one of.*'pitch'"):
        fold(result, order_by="hum")


@pytest.mark.long
def test_components_that_overlap_can_be_ordered_too():
    def model():
        size = numpyro.sample("size", dist.Normal(0, 1).expand([2]))
        side = numpyro.sample("side", dist.Normal(0.3, 2))
        numpyro.factor("data", -((size.sum() - 1) ** 2) - 8 * (abs(side) - 2) ** 2)

    result = sample(model, num_chains=1, seed=seeds.SEED)
    assert not modes(result).ordered_by and (np.diff(fold(result).posterior["size"]) < 0).any()
    ordered = fold(result, order_by="size")
    np.testing.assert_array_equal(ordered.posterior["size"], np.sort(result.posterior["size"]))


def test_modes_of_chosen_sites_ignore_the_others(result):
    found, prior = modes(result, sites="octave"), stats.lognorm.pdf([3, 9], 3, 0, np.exp(3))
    truth = special.softmax(np.log(prior * [3, 9]) - [0, 1])
    assert len(modes(result).distinct.weights) == 10 and len(found.weights) == 2
    assert mean_matches(found.labels == 0, truth[0])
    np.testing.assert_allclose(2 ** found.locations["octave"], [[3, 400], [9, 400]], 0.02)
    assert (abs(select_mode(result, 1, sites="octave").posterior["pitch"][..., 0] - 9) < 3).all()
    assert summarize_modes(result, sites="pitch")["weight"].tolist() == [
        *np.repeat(found.weights, 2)
    ]
    with pytest.raises(ValueError, match="no site 'tone'"):
        modes(result, sites=["tone"])


def test_light_modes_are_pooled_unless_asked_for(result):
    weights, table = modes(result).distinct.weights, summarize_modes(result, "hum")
    assert table.index.get_level_values("mode").tolist() == [*range(7), "rest"]
    assert table["weight"].iloc[-1] == pytest.approx(weights[7:].sum())
    assert len(summarize_modes(result, "hum", max_modes=10)) == 10
    ax = plots.plot_pairs(fold(result), ["pitch[0]", "hum"], max_modes=2)[0, 0]
    entries = [f"mode 0 ({weights[0]:.1%})", f"mode 1 ({weights[1]:.1%})"]
    assert [x.get_text() for x in ax.get_legend().texts] == [
        *entries,
        f"the rest ({(modes(result).distinct.labels > 1).mean():.1%})",
    ]
    assert (ax.get_xscale(), ax.get_yscale()) == ("log", "linear") and not ax.texts


@pytest.mark.long
def test_a_scale_with_two_peaks_has_two_modes_though_the_joint_density_has_one():
    def log_density(x):
        peaks = dist.Normal(jnp.array([-1.1, 1.1]), 0.45).log_prob(x[0]) + np.log([0.6, 0.4])
        return log_sum(peaks) + dist.Normal(0, jnp.exp(x[0])).log_prob(x[1:]).sum()

    found = modes(run(flat_model(log_density, 9), num_chains=2))
    assert len(found.weights) == 2 and mean_matches(found.labels == 0, 0.6)


def test_a_ring_has_no_valley_from_any_side():
    rng = seeds.generator()
    ring = rng.normal(size=(4000, 2))
    ring *= rng.normal(1, 0.002, (4000, 1)) / np.linalg.norm(ring, axis=1, keepdims=True)
    assert cut_at_valleys(ring[:, :1])[0].any() and not cut_at_valleys(ring)[0].any()


def test_the_prior_the_predictives_and_the_effect_of_a_priors_width():
    def model(y):
        x = numpyro.sample("x", dist.Normal(1.0, 2.0))
        with numpyro.plate("row", 3):
            numpyro.sample("y", dist.Normal(jnp.abs(x), 0.4), obs=y)

    def truth(width):
        logs = stats.norm.logpdf([2, -2], 1, np.hypot(width, 0.4 / 3**0.5))
        return np.r_[special.logsumexp(logs), special.softmax(logs)[0]]

    found = to_inference_data(run(model, np.full(3, 2.0), num_chains=2), extra_groups=EXTRA_GROUPS)
    x, before = found.posterior["x"].values, found.prior["x"].values[0]
    assert independent_mean_matches(np.c_[before, (before - 1) ** 2], [1, 4])
    for group, given in ((found.prior_predictive, before), (found.posterior_predictive, x.ravel())):
        noise = group["y"].values.reshape(-1, 3) - abs(given)[:, None]
        assert group["y"].dims[-1] == "row" and independent_mean_matches(noise**2, 0.16)
    np.testing.assert_allclose(found.log_prior["x"], stats.norm.logpdf(x, 1, 2), 1e-5)
    assert select_mode(found, 1).log_prior.sizes["draw"] < 1000

    row, slopes = prior_sensitivity(found).loc["x"], (truth(2.002) - truth(2)) / np.log2(1.001)
    for name, slope in zip(("log evidence", "mode 0"), slopes, strict=True):
        assert abs(row[name] - slope) < LIMIT * row[f"{name} se"] < 0.12
    if is_old_arviz():
        assert az.plot_ppc(found, num_pp_samples=3).lines
    else:
        assert az.psense_summary(found).loc["x", "prior"] > 0
        assert az.plot_ppc_dist(found, num_samples=3).viz
    with pytest.raises(ValueError, match="`extra_groups` is a list"):
        sample(model, np.ones(3), extra_groups=["posterior_predictiv"])


def test_a_table_says_what_its_rows_and_columns_stand_for(result):
    whole = str(modes(result))
    assert f"There are {len(modes(result).distinct.weights)} distinct modes" in whole
    assert "independent searches found the mode" in whole
    assert "2 copies" in str(modes(result, sites="pitch"))
    assert "cop" not in str(modes(result, sites="hum"))


def test_elements_are_named_by_their_coords(result):
    groups = groups_of(result)
    groups["posterior"] = groups["posterior"].assign_coords(tone=["bass", "treble"])
    named = container_from(groups)
    assert "pitch[treble]" in str(modes(named)) and "pitch[1]" in str(modes(result))
    assert "volume[bass]" in summarize_modes(named).loc[0].index
    ((ax,),) = plots.plot_pairs(named, ["pitch[0]", "volume[treble]"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("pitch[bass]", "volume[treble]")


def test_a_search_that_was_cut_says_so_beside_the_modes(one_chain):
    finished = reading_of(one_chain).run
    checks = finished.warmup_checks | {"left_out": np.array([LeftOut.FULL_SIZE])}
    assert "cut short" in describe_reach(dataclasses.replace(finished, warmup_checks=checks))
    assert describe_reach(finished) in str(modes(one_chain)) and "cut" not in str(modes(one_chain))
