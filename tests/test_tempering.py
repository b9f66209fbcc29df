"""The last resort: parallel tempering, and its sign of when it has done enough."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from models import Y, folded, folded_truth
from montecarlo import draws, evidence_matches, make, mean_matches, run
from scipy import special, stats

from numpyro_sfs import SFS, SFSWarning, diagnose, modes, to_inference_data
from numpyro_sfs.moves.ladder import Logistics, effective_lineages
from numpyro_sfs.results import evidence
from numpyro_sfs.results.analysis import reading_of


@given(st.lists(st.integers(1, 50), min_size=1, max_size=20))
def test_lineages_count_by_their_shares(counts):
    lineages = seeds.generator().permutation(np.repeat(np.arange(len(counts)), counts))
    assert effective_lineages(lineages) == pytest.approx(sum(counts) ** 2 / np.square(counts).sum())


def test_the_base_agrees_with_its_draws_and_its_gradient():
    base, x = Logistics(np.ones(1), np.array([[0.01], [2.0]])), np.array([[-300.0], [0.99], [4.0]])
    drawn = base.draw(seeds.generator().random((2, 20_000, 1)))[:, 0]
    parts = [stats.logistic(1, scale) for scale in (0.01, 2.0)]
    assert stats.kstest(drawn, lambda y: sum(part.cdf(y) for part in parts) / 2).pvalue > 1e-4
    exact = special.logsumexp([part.logpdf(x[:, 0]) for part in parts], axis=0, b=0.5)
    np.testing.assert_allclose(base.values(x), exact, 1e-4)
    np.testing.assert_allclose(base.scores(x), jax.grad(lambda y: base.values(y).sum())(x), 1e-3)


def ripples():
    """Hundreds of unequal modes, in two coordinates that depend on each other."""
    x = numpyro.sample("x", dist.Normal(0.3, 1).expand([2]))
    numpyro.factor("ripples", 100 * (jnp.cos(25 * x) - 1).sum() - (x[0] - x[1]) ** 2 / 2)


def ripples_truth():
    """The mean of x[0] x[1], and the log evidence."""
    x = np.arange(-6, 6.5, 0.002)
    x = x[np.cos(25 * x) > 0.8]
    each = stats.norm.logpdf(x, 0.3) + 100 * (np.cos(25 * x) - 1)
    logs = each[:, None] + each - (x[:, None] - x) ** 2 / 2
    return x @ special.softmax(logs) @ x, special.logsumexp(logs, b=0.002**2)


@pytest.mark.long
def test_too_many_modes_are_tempered_unasked(optimised):
    mcmc, (product, log_z) = run(ripples, num_samples=1000), ripples_truth()
    assert mean_matches(draws(mcmc, "x").prod(axis=-1), product) and evidence_matches(mcmc, log_z)
    # The ladder's own estimate, whichever was the better.
    (value,), (error,) = evidence._with_errors(*evidence._up_the_ladder(reading_of(mcmc).run))
    assert abs(value - log_z) < 4.5 * error < 0.1
    assert modes(to_inference_data(mcmc)).reach.endswith("which is enough.")


@pytest.mark.long
def test_and_are_warned_of_if_that_is_forbidden():
    with pytest.warns(SFSWarning) as caught:
        SFS(ripples, tempering=0).init(seeds.key(), 1000)
    assert any(
        "too_many_modes" in str(x.message) and "`tempering=" in str(x.message) for x in caught
    )


def test_too_few_round_trips_are_warned_of_with_the_sweeps_that_it_takes():
    with pytest.warns(SFSWarning, match=r"few_round_trips.*foretells.*`tempering=\d+`"):
        mcmc = run(folded, Y, sfs={"tempering": 1}, num_warmup=20, num_samples=150)
    assert "few_round_trips" in {finding.code for finding in diagnose(mcmc)}


@pytest.mark.long
def test_a_traced_chain_without_gradients_is_tempered(optimised):
    def sampled(key):
        mcmc = make(SFS(folded, tempering=2, use_gradient=False), num_samples=1000)
        mcmc.run(key, Y)
        return mcmc.get_samples(True)["x"], mcmc.get_extra_fields()["record"]["lineage"]

    x, lineages = jax.jit(sampled)(seeds.key())
    assert mean_matches(x > 0, folded_truth(Y)[0]) and effective_lineages(lineages) > 100


@pytest.mark.parametrize(
    "options",
    [
        {"tempering": True},
        {"tempering": -1},
        {"tempering": 2.5},
        {"tempering": 5, "scheme": "euler"},
        {"tempering": 5, "max_calls": 10**6},
    ],
)
def test_a_bad_setting_is_refused(options):
    with pytest.raises(ValueError, match=r"`tempering`.*(Pass|Leave)"):
        SFS(folded, **options)
