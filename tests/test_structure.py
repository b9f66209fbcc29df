"""More modes than a mixture has room for, and results that can be read."""

import itertools
from types import SimpleNamespace

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from models import Y, flat_model, folded, folded_truth
from montecarlo import LIMIT, draws, evidence_matches, mean_matches, moments_match, run
from numpyro.infer import Predictive
from scipy import special, stats
from structured_models import (
    LOG_Z,
    MEANS,
    SIZES,
    VARIANCES,
    choices,
    choices_truth,
    mixture,
    signs_and_angles,
    signs_truth,
)

from numpyro_sfs import (
    compare,
    compare_evidence,
    fold,
    log_evidence,
    modes,
    select_mode,
    summarize_modes,
    to_inference_data,
)
from numpyro_sfs.model.sites import inspect
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.proposals.product import Block, Product
from numpyro_sfs.results.analysis import reading_of
from numpyro_sfs.results.blocks import label_blocks
from numpyro_sfs.results.groups import container_from, groups_of
from numpyro_sfs.results.observations import Observations, are_same, hash_of


def rank_of_the_first(values):
    return (values < values[..., :1]).sum(axis=-1, keepdims=True) == np.arange(values.shape[-1])


@pytest.mark.long
def test_every_labelling_is_drawn_and_counted_and_folds_into_one(tmp_path, optimised):
    mcmc = run(mixture, num_chains=2, num_samples=1500)
    assert mean_matches(rank_of_the_first(draws(mcmc, "mean")), 1 / 5)
    assert evidence_matches(mcmc, LOG_Z) and not evidence_matches(mcmc, LOG_Z - np.log(2))
    to_inference_data(mcmc).to_netcdf(tmp_path / "run.nc")
    loaded = az.from_netcdf(tmp_path / "run.nc")
    for found in modes(mcmc), modes(loaded):
        assert found.search.startswith("Search: standard")
        assert len(found.weights) == 120 and found.distinct.weights.tolist() == [1]
        assert "5 components of mean and share can be relabelled: 120 copies" in str(found)
    posterior = fold(loaded).posterior
    assert moments_match(posterior["mean"].values, MEANS, VARIANCES)
    assert mean_matches(posterior["share"].values, (SIZES + 1) / (SIZES + 1).sum())
    np.testing.assert_allclose(
        posterior["moment"], posterior["share"] * posterior["mean"].values, rtol=1e-4
    )
    few = loaded.isel(draw=slice(20))
    assert modes(few).weights.sum() == pytest.approx(1) and (modes(few).weights == 0).any()
    assert az.rhat(fold(mcmc))["mean"].max() < 1.01 and len(modes(fold(loaded)).weights) == 1


@pytest.mark.long
def test_one_term_that_breaks_the_symmetry_is_weighed_and_not_folded_away(optimised):
    mcmc, logs = run(mixture, 0.04, num_samples=3000), 0.04 * MEANS + 0.04**2 * VARIANCES / 2
    ranks = rank_of_the_first(draws(mcmc, "mean"))
    assert mean_matches(ranks, special.softmax(logs)) and not mean_matches(ranks, 1 / 5)
    assert evidence_matches(mcmc, LOG_Z + special.logsumexp(logs) - np.log(5))
    found = modes(mcmc)
    assert "can nearly be relabelled" in found.structure[0] and found.distinct is found


@pytest.mark.long
def test_copies_that_overlap_are_not_counted_twice():
    centres = np.array(list(itertools.permutations([-9.0, 0.0, 0.5, 9.0, 18.0])))
    mcmc = run(flat_model(lambda x: jax.nn.logsumexp(dist.Normal(centres).log_prob(x).sum(1)), 5))
    assert evidence_matches(mcmc, np.log(120))
    # The gap between the two that overlap is that of N(0.5, 2), whichever way round they are.
    assert mean_matches(np.diff(np.sort(draws(mcmc, "x")))[..., 1] ** 2, 2.25)
    assert len(modes(mcmc).weights) == 60 and len(modes(mcmc).distinct.weights) == 1


@pytest.mark.long
def test_a_thousand_unequal_signs_and_angles_on_their_seam():
    mcmc, (shares, log_z) = run(signs_and_angles), signs_truth()
    positive = draws(mcmc, "x") > 0
    assert mean_matches(positive, shares) and not mean_matches(positive, 0.5)
    assert evidence_matches(mcmc, log_z)
    assert mean_matches(fold(mcmc).posterior["phase"].values, 0.05)
    found = modes(mcmc)
    assert len(found.weights) == len(np.unique(positive[0], axis=0))
    assert "1,024 modes of unequal weight" in str(found) and "phase wrap around" in str(found)


@pytest.mark.long
def test_signs_change_in_every_draw_where_trajectories_do_all_else():
    def log_density(x):
        signs, skewed = x[:6], x[6:]
        return (0.2 * signs - 4 * (signs**2 - 2) ** 2).sum() + (skewed - jnp.exp(skewed)).sum()

    mcmc, grid = run(flat_model(log_density, 40)), np.linspace(-3, 3, 6000)
    share = special.softmax(0.2 * grid - 4 * (grid**2 - 2) ** 2) @ (grid > 0)
    finished, positive = reading_of(mcmc).run, draws(mcmc, "x")[..., :6] > 0
    assert finished.plans[0].symmetry and finished.has(Nuts) and mean_matches(positive, share)
    # Independent draws would change a sign twice as often.
    assert np.diff(positive, axis=1).mean() > share * (1 - share)


@pytest.mark.long
def test_an_angle_that_its_interval_cuts_in_two_is_one_mode():
    mcmc = run(flat_model(lambda x: 20 * jnp.cos(x - 0.1).sum(), 2, dist.Uniform(0, 2 * np.pi)))
    assert (draws(mcmc, "x") > np.pi).mean() > 0.2 and modes(mcmc).weights.tolist() == [1]


@pytest.mark.long
def test_choices_that_share_only_a_rate(optimised):
    mcmc, (slab, rate, log_z) = run(choices), choices_truth()
    assert mean_matches(draws(mcmc, "x") > 0.4, slab) and mean_matches(draws(mcmc, "rate"), rate)
    assert evidence_matches(mcmc, log_z)
    assert "almost independently: 4,096 combinations" in str(modes(mcmc))


@pytest.mark.long
def test_a_funnel_beside_choices_is_sampled_by_nuts(optimised):
    def model():
        either = dist.Normal(jnp.array([-1.0, 4.0]), jnp.array([0.2, 0.5]))
        which = dist.Categorical(jnp.array([0.25, 0.75]))
        numpyro.sample("choice", dist.MixtureSameFamily(which, either).expand([8]))
        log_variance = numpyro.sample("log_variance", dist.Normal())
        numpyro.sample("x", dist.Normal(0, jnp.exp(log_variance / 2)).expand([4]))

    mcmc = run(model)
    finished = reading_of(mcmc).run
    assert finished.product and finished.has(Nuts) and mean_matches(draws(mcmc, "choice") > 0, 0.75)
    assert moments_match(draws(mcmc, "log_variance"), 0, 1)


@pytest.mark.parametrize(("clump", "count"), [(0.0, 2), (0.03, 3)])
def test_a_peak_of_a_blocks_mixture_is_a_mode_only_if_the_density_has_it(clump, count):
    """The mixture has a narrow component on the flank of a wide one, as if fitted to a clump."""
    means, sds = np.array([0.0, 3.0, 2.0, 0.0]), np.array([0.05, 0.5, 0.02, 5.0])
    weights, rng = np.array([0.5, 0.5 - clump, clump, 0]), seeds.generator()
    fitted = np.log([0.47, 0.47, 0.03, 0.03]), means[:, None], sds[:, None, None]
    sources = rng.choice(4, (1, 2000, 2), p=weights)
    finished = SimpleNamespace(
        product=Product.of([Block(np.array([axis]), *fitted) for axis in range(2)]),
        positions=rng.normal(means[sources], sds[sources]),
        log_density=lambda x: np.log(stats.norm.pdf(x[..., None], means, sds) @ weights).sum(1),
    )
    labels = label_blocks(finished, finished.positions[0], np.zeros(0, int))
    assert [len(np.unique(block)) for block in labels.T] == [count] * 2
    np.testing.assert_array_equal(
        labels == labels[sources[0].argmin(axis=0), [0, 1]], sources[0] == 0
    )


def test_nuts_is_right_up_to_relabelling():
    def model():
        centre = numpyro.sample("centre", dist.Normal(0.0, 5.0).expand([2]))
        both = dist.MixtureSameFamily(dist.Categorical(np.ones(2) / 2), dist.Normal(centre, 0.7))
        numpyro.sample("y", both, obs=np.repeat([-2.0, 2.0], 3))

    result = compare(model, num_chains=1, seed=seeds.SEED)
    assert "right up to relabelling" in result.verdict
    assert not result.missed_modes and not result.differing
    assert len(np.unique(result.nuts.sample_stats["mode"])) == 1 < len(modes(result.sfs).weights)
    assert "<table>" in result._repr_html_() and "<td>1.000</td>" in modes(result.sfs)._repr_html_()


@pytest.fixture(scope="module")
def two_modes(two_chains):
    return to_inference_data(two_chains)


def test_one_modes_draws_serve_arviz_and_predictive(two_modes):
    x = two_modes.posterior["x"].values
    lighter = select_mode(two_modes, 1)
    kept = lighter.posterior["x"].values
    np.testing.assert_array_equal(kept.ravel(), x[x < 0][: kept.size])
    assert kept.shape[0] == 2 and kept.size >= (x < 0).sum() - 1
    assert lighter.log_likelihood["y"].shape == (*kept.shape, 4)
    assert float(az.summary(lighter).loc["x", "mean"]) == pytest.approx(kept.mean(), abs=0.02)
    predicted = Predictive(folded, select_mode(two_modes, 1, as_dict=True), return_sites=["size"])
    np.testing.assert_allclose(predicted(seeds.key(), Y)["size"], -x[x < 0])
    with pytest.raises(ValueError, match=r"no mode 2.*0 to 1"):
        select_mode(two_modes, 2)


def test_the_table_of_each_mode(two_modes):
    x, row = two_modes.posterior["x"].values, summarize_modes(two_modes).loc[1, "x"]
    expected = (x < 0).mean(), x[x < 0].mean(), x[x < 0].std(ddof=1), np.median(x[x < 0])
    np.testing.assert_allclose(row[["weight", "mean", "sd", "50%"]], expected, rtol=1e-5)


def test_a_part_of_a_run_and_a_run_with_prior_draws_can_be_read(two_modes):
    groups, x = groups_of(two_modes), two_modes.posterior["x"].values
    prior = groups["posterior"].isel(chain=[0], draw=slice(7))
    assert select_mode(container_from(groups | {"prior": prior}), 1).prior["x"].shape == (1, 7)
    with pytest.warns(UserWarning, match="`predictions` is left out"):
        assert "predictions" not in select_mode(container_from(groups | {"predictions": prior}), 1)
    lighter = two_modes.isel(chain=[0], draw=np.flatnonzero(x[0] < 0))
    assert summarize_modes(lighter, "x")["weight"].to_dict() == {(1, "x"): 1}


def test_masks_and_factors_count_among_the_observations():
    def seen(mask, has_factor=False):
        def model():
            x = numpyro.sample("x", dist.Normal())
            with numpyro.handlers.mask(mask=mask):
                numpyro.sample("y", dist.Normal(x).expand([4]), obs=Y)
            if has_factor:
                numpyro.factor("more", -(x**2))

        sites = inspect(model)[0]
        return Observations(hash_of([Y]), [], sites.has_factor, hash_of(sites.unmasked))

    mask = np.array([True, True, True, False])
    assert are_same(seen(mask), seen(mask)) and are_same(seen(mask), seen(mask[::-1])) is False
    assert are_same(seen(True), seen(True, has_factor=True)) is None
    assert are_same(seen(mask), Observations(hash_of([Y]), []))


def test_the_table_of_evidences_and_what_it_refuses(two_modes):
    def plain(y):
        numpyro.sample("seen", dist.Normal(numpyro.sample("x", dist.Normal(0, 2.0)), 0.5), obs=y)

    other = run(plain, Y[::-1])
    table = compare_evidence({"plain": other, "folded": two_modes})
    factor = stats.multivariate_normal.logpdf(Y, cov=0.25 * np.eye(4) + 4) - folded_truth(Y)[2]
    row = table.loc["plain"]
    assert (
        list(table.index) == ["folded", "plain"]
        and row["log_evidence"] == log_evidence(other).value
    )
    assert abs(row["log_bayes_factor"] - factor) < LIMIT * row["log_bayes_factor_se"] < 0.05
    assert abs(row["probability"] - special.expit(factor)) < LIMIT * row["probability_se"] < 0.02
    with pytest.raises(ValueError, match="different observations"):
        compare_evidence({"shifted": run(plain, Y + 1), "folded": two_modes})
    with pytest.raises(ValueError, match="'flat' has an improper prior"):
        compare_evidence({"flat": run(flat_model(lambda x: -x @ x, 2)), "folded": two_modes})
