"""Models with whole-number unknowns, from the user's side."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from integer_models import SEEN, flocks, flocks_truth, switches, switches_truth
from montecarlo import draws, evidence_matches, mean_matches, moments_match, run
from numpyro.contrib.control_flow import scan
from scipy import special, stats
from stored_states import STORED, gone_on_from
from tiers import in_long_tier

from numpyro_sfs import SFS, SFSWarning, compare, diagnose, modes, plots, sample, summarize_modes
from numpyro_sfs.chains import integers
from numpyro_sfs.checks import findings, mixing
from numpyro_sfs.checks.draws import judge
from numpyro_sfs.fit import stages
from numpyro_sfs.fit.integers import warmup
from numpyro_sfs.model.target import from_model
from numpyro_sfs.moves.nuts import Nuts
from numpyro_sfs.peers import why_there_is_none
from numpyro_sfs.results.analysis import reading_of

pytestmark = pytest.mark.filterwarnings("ignore:Some algorithms will automatically")
SAMPLED = {"enumerate": "sequential"}
Y = np.array([0.3, -0.5, 2.4, 1.9, 2.2])


def year_of_change():
    year = numpyro.sample("year", dist.DiscreteUniform(2001, 2004))
    after = numpyro.sample("after", dist.Normal(0, 2))
    numpyro.deterministic("years_since", 2005 - year)
    with numpyro.plate("row", 5):
        numpyro.sample("y", dist.Normal(after * (2000 + jnp.arange(5) >= year)), obs=Y)


def labels(pick=lambda means, label: means[label]):
    means = numpyro.sample("means", dist.Normal(jnp.array([-1.0, 1.0]), 0.3).to_event(1))
    with numpyro.plate("row", 20):
        label = numpyro.sample("label", dist.Categorical(jnp.array([0.3, 0.7])))
        numpyro.sample("y", dist.Normal(pick(means, label), 0.4), obs=np.resize([-1.0, 1.0], 20))


def hidden_chain(remembers=False, reverse=False):
    shift = numpyro.sample("shift", dist.Normal())

    def step(last, y):
        now = numpyro.sample("state", dist.Bernoulli(0.2 + 0.6 * last[0]))
        numpyro.sample("y", dist.Normal(shift + now + remembers * last[1]), obs=y)
        return (now, last[0] if remembers else 0), None

    scan(step, (0, 0), Y, reverse=reverse)


def summed_away():
    terms = numpyro.sample("terms", dist.Categorical(jnp.ones(3) / 3))
    size = numpyro.sample("size", dist.Normal())
    numpyro.sample("y", dist.Normal(jnp.sum(size * (jnp.arange(3) < terms[..., None]))), obs=1.0)


@pytest.mark.parametrize(
    ("model", "is_summed"),
    [
        (labels, True),
        (hidden_chain, True),
        (lambda: hidden_chain(reverse=True), False),
        (lambda: hidden_chain(remembers=True), False),
        (lambda: labels(lambda means, label: means[jnp.roll(label, 1, -1)]), False),
        (summed_away, False),
        (lambda: numpyro.handlers.condition(switches, {"y": 3e6})(), False),
    ],
)
def test_only_a_true_enumeration_is_used(model, is_summed):
    sites = from_model(model, 2.0, False, 256).sites
    assert bool(sites.discrete) == is_summed and bool(sites.integers) != is_summed


def test_a_year_is_summed_out_from_its_own_start_and_drawn():
    late = np.arange(5) >= np.arange(1, 5)[:, None]
    logs = [stats.multivariate_normal.logpdf(Y, cov=np.eye(5) + 4 * np.outer(x, x)) for x in late]
    result, chances = sample(year_of_change, num_chains=2, seed=seeds.SEED), special.softmax(logs)
    year = result.posterior["year"].values
    assert year.dtype.kind == "i" and mean_matches(year, chances @ np.arange(2001, 2005))
    assert evidence_matches(result, special.logsumexp(logs) - np.log(4))
    np.testing.assert_array_equal(result.posterior["years_since"], 2005 - year)
    share = (year == 2002).mean()
    assert modes(result).probabilities["P(year = 2002)"] == pytest.approx([share])
    assert summarize_modes(result).loc[(0, "P(year = 2002)"), "mean"] == pytest.approx(share)
    heights = [bar.get_height() for bar in plots.plot_probabilities(result).patches]
    assert heights == pytest.approx(np.unique(year, return_counts=True)[1] / year.size)


@pytest.mark.long
def test_a_label_for_each_row_is_drawn_on_request():
    sizes = {"num_chains": 1, "num_samples": 200, "seed": seeds.SEED}
    assert "label" not in sample(labels, **sizes).posterior
    label = sample(labels, all_discrete=True, **sizes).posterior["label"]
    assert label.dims == ("chain", "draw", "row") and (label == np.arange(20) % 2).mean() > 0.99


@pytest.fixture(scope="module")
def switched():
    return run(switches)


def test_indicators_that_interact_are_sampled(switched):
    shares, log_z = switches_truth()
    assert mean_matches(draws(switched, "on"), shares) and evidence_matches(switched, log_z)
    assert "P(on[3] = 1)" in str(modes(switched))


def test_slow_whole_numbers_are_named_with_their_own_remedy(switched):
    finished = reading_of(switched).run
    lazy = np.repeat(finished.positions[:, ::25], 25, axis=1)
    slow = dataclasses.replace(finished, fields=finished.fields | {"position": lazy})
    (found,) = (x for x in judge(slow, np.zeros(lazy.shape[:2], int)) if x.code == "slow_integers")
    assert not diagnose(switched) and "`on[" in found.seen
    (stuck,) = reading_of(switched).voice.worded(mixing.judge_movement(0.96))
    assert "sum it out" in stuck.message and "LocScaleReparam" not in stuck.message
    assert len(findings.causes([stuck, found])) == 2


@pytest.mark.long
def test_they_are_compared_with_gibbs_sampling():
    """With this much noise one indicator can change alone, so that the peer mixes too."""
    found, (shares, log_z) = (
        compare(switches, 2.5, num_chains=1, seed=seeds.SEED),
        switches_truth(2.5),
    )
    assert mean_matches(found.sfs.posterior["on"], shares) and evidence_matches(found.sfs, log_z)
    assert mean_matches(found.nuts.posterior["on"], shares)
    assert found.peer == "DiscreteHMCGibbs" and "SFS and DiscreteHMCGibbs agree" in found.verdict


@pytest.mark.long
def test_counts_in_chains_that_fit_alone_under_a_transformation():
    seen = SEEN[:, :2]
    mcmc = run(flocks, seen, num_chains=2, num_warmup=100, num_samples=500, chain_method=jax.vmap)
    (means, log_z), found = flocks_truth(seen), mcmc.get_samples()
    assert found["birds"].dtype.kind == "i" and (found["total"] == found["birds"].sum(1)).all()
    assert mean_matches(draws(mcmc, "birds"), means) and evidence_matches(mcmc, log_z)
    assert not mean_matches(draws(mcmc, "birds"), 1.15 * means)
    assert not diagnose(pickle.loads(pickle.dumps(mcmc)))
    # Its jumps carry it, so the NUTS that its fixed shape holds stays off.
    assert not reading_of(mcmc).run.has(Nuts)


@pytest.mark.long
@pytest.mark.parametrize("version", [7, 9], ids=["alone", "with a ladder"])
def test_a_stored_state_with_tables_goes_on(version):
    mcmc = gone_on_from(
        "integers", version, SFS(flocks), SEEN, num_samples=1000, jit_model_args=True
    )
    assert mean_matches(draws(mcmc, "birds"), flocks_truth(SEEN)[0])


def test_a_stored_run_of_a_wrong_sum_opens_and_says_so():
    with open(STORED / "wrong-sum-format-6.pickle", "rb") as file:
        mcmc = pickle.load(file)
    assert "wrong_sum" in [finding.code for finding in diagnose(mcmc)]
    assert mcmc.get_samples()["level"].shape == (100,)


@pytest.mark.long
def test_a_support_that_depends_on_a_site_with_two_modes_and_a_checkpoint(tmp_path):
    def episode():
        start = numpyro.sample("start", dist.DiscreteUniform(0, 199))
        end = numpyro.sample("end", dist.DiscreteUniform(start, 199))
        numpyro.factor("fit", log_fit(start, end))

    def log_fit(start, end):
        return -(((abs(start - 90) - 60) / 2) ** 2) - ((end - start - 20) / 3) ** 2

    start, end = np.triu_indices(200)
    logs = log_fit(start, end) - np.log(200 * (200 - start))
    options = {"num_chains": 1, "checkpoint": tmp_path / "run.sfs", "seed": seeds.SEED}
    result, share = sample(episode, **options), special.softmax(logs) @ (start > 90)
    assert mean_matches(result.posterior["start"] > 90, share)
    assert evidence_matches(result, special.logsumexp(logs))
    np.testing.assert_array_equal(modes(result).labels == 0, result.posterior["start"] > 90)
    assert sample(episode, **options).posterior["end"].equals(result.posterior["end"])


@pytest.mark.long
def test_a_count_that_floats_would_cut_off_is_warned_of():
    def model():
        size = numpyro.sample("size", dist.DiscreteUniform(0, 5 * 10**7), infer=SAMPLED)
        numpyro.sample("guess", dist.Laplace(size, 3e6), obs=9e6)

    with pytest.warns(SFSWarning, match="coarse_floats.*a count"):
        SFS(model).init(seeds.key(), 1)


@pytest.mark.long
def test_a_funnel_beside_a_count_is_sampled_by_nuts():
    def model():
        numpyro.sample("count", dist.Poisson(3.0))
        log_variance = numpyro.sample("log_variance", dist.Normal(0, 1.5))
        numpyro.sample("x", dist.Normal(0, jnp.exp(log_variance / 2)).expand([4]))

    mcmc = run(model, num_samples=4000)
    assert moments_match(draws(mcmc, "log_variance"), 0, 1.5**2) and reading_of(mcmc).run.has(Nuts)
    assert moments_match(draws(mcmc, "count"), 3, 3)


def failing(*_):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize(
    "stage", ["group", *map(in_long_tier, ("leave_the_prior", "fit_the_tables"))]
)
def test_a_stage_that_fails_is_warned_of_and_ends_no_run(stage, monkeypatch):
    monkeypatch.setattr(stages, "IS_STRICT", False)
    monkeypatch.setattr(warmup._Stages, stage, failing)
    with pytest.warns(SFSWarning) as caught:
        state = SFS(switches).init(seeds.key(), 1000)
    assert "failed_stage" in str(caught[0].message) and np.isfinite(state.potential_energy)


def test_an_error_of_the_model_in_a_walk_is_no_failed_stage(monkeypatch):
    monkeypatch.setattr(stages, "IS_STRICT", False)
    monkeypatch.setattr(integers, "_walk", failing)
    with pytest.raises(np.linalg.LinAlgError):
        SFS(switches).init(seeds.key(), 1000)


def test_compare_knows_when_numpyro_has_no_kernel():
    target = from_model(lambda: flocks(SEEN), 2.0, False, 256)
    assert "cannot list the values of ['birds']" in why_there_is_none(target)
