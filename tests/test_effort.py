"""`min_ess` and `max_effort`: a run goes on until its answer is good, and stops when it is."""

import re
import warnings
from types import SimpleNamespace as Fake

import arviz as az
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
import seeds
from costly_models import WEIGHTS, two_blobs
from hypothesis import given
from hypothesis import strategies as st
from models import Y, flat_model, folded, folded_truth, on_the_square
from montecarlo import evidence_matches, independent_mean_matches, mean_matches
from scipy import signal
from tiers import in_long_tier

from numpyro_sfs import SFSWarning, black_box, diagnose, modes, num_calls, sample, sample_many
from numpyro_sfs.checks import precision
from numpyro_sfs.checks.doubts import Doubt
from numpyro_sfs.checks.precision import Shortfall
from numpyro_sfs.checks.work import GROWTH, Work
from numpyro_sfs.effort import goal, pursuit
from numpyro_sfs.effort.attempt import Attempt
from numpyro_sfs.fit import warmup
from numpyro_sfs.run import loop


def sampled(model=folded, *args, seed=0, **options):
    args = args or (Y,) * (model is folded)
    return sample(model, *args, seed=seeds.SEED + seed, log_likelihood=False, **options)


def codes_of(result):
    return [finding.code for finding in diagnose(result)]


def effort_of(result):
    return float(re.search(r"or (\S+) times those of a plain", modes(result).effort)[1])


@pytest.fixture(scope="module")
def plain():
    return sampled()


@pytest.mark.parametrize("min_ess", [400, 3000])
def test_it_draws_until_arviz_agrees_and_the_chains_are_those_of_a_plain_run(min_ess, plain):
    result = sampled(min_ess=min_ess)
    table, x = az.summary(result, round_to=5), result.posterior["x"].values
    assert table[["ess_bulk", "ess_tail"]].to_numpy().min() >= min_ess
    assert table["r_hat"].max() <= 1.01 and min_ess < x.size < 4 * min_ess
    shared = min(x.shape[1], 1000)
    np.testing.assert_array_equal(x[:, :shared], plain.posterior["x"][:, :shared])
    assert f"{x.shape[1]:,} draws a chain" in str(modes(result))


def test_without_a_doubt_the_effort_changes_nothing(plain):
    result = sampled(max_effort=30)
    assert result.posterior.equals(plain.posterior) and effort_of(result) == 1
    assert not modes(plain).effort


@given(seed=st.integers(0, 2**31), lag=st.floats(0, 0.9))
def test_the_shortfall_is_no_less_than_arviz_would_find(seed, lag):
    x = np.exp(signal.lfilter([1], [1, -lag], np.random.default_rng(seed).normal(size=(4, 500))))
    sizes, rhat = precision._of_columns(x[..., None], ["x"], 400)
    theirs = min(az.ess(x), az.ess(x, method="tail", prob=(0.05, 0.95)), x.size)
    assert 1 <= sizes.factor * theirs / 400 < 1.25
    np.testing.assert_allclose(1 + rhat.factor / 100, az.rhat(x), atol=1e-3)


def test_a_mode_that_is_seldom_left_has_too_few_draws():
    labels = seeds.generator().integers(2, size=(4, 1000))
    assert precision.of_the_modes(labels, 400).factor < 1
    assert precision.of_the_modes(np.repeat(labels[:, :20], 50, axis=1), 400).factor > 1


def test_it_stops_at_its_limit_and_says_so(monkeypatch):
    monkeypatch.setattr(goal, "_MAX_GROWTH", 0.5)
    with pytest.warns(SFSWarning, match=r"few_draws.* 500 draws a chain.*`num_samples=\d+`"):
        result = sampled(min_ess=4000, num_samples=200)
    assert result.posterior.sizes["draw"] == 500


@pytest.mark.parametrize("name", goal.KEYWORDS)
@pytest.mark.parametrize("value", [0, -1, np.inf, np.nan, "30", True])
def test_a_bad_value_is_refused_before_any_work(name, value):
    for call in lambda **x: sample(lambda: 1 / 0, **x), lambda **x: sample_many(folded, [Y], **x):
        with pytest.raises(ValueError, match=name):
            call(**{name: value})


def test_the_paths_of_euler_are_refused():
    with pytest.raises(ValueError, match="default `scheme`"):
        sampled(min_ess=400, sfs_options={"scheme": "euler"})


def test_a_models_own_argument_wins(plain):
    result = sampled(lambda min_ess: folded(min_ess), min_ess=Y)
    assert result.posterior.equals(plain.posterior)


@given(setting=st.sampled_from(list(GROWTH)), sweeps=st.integers(0, 9), each=st.floats(1, 1e5))
def test_a_remedy_costs_more_and_counted_work_adds_up(setting, sweeps, each):
    work = Work(1000, 500, sweeps, 4, 2e5, 40.0, 1000.0)
    assert work.with_(setting, work.raised(setting, 2)).total > work.total
    counted = work.counted(3e4, 2000 * each)
    np.testing.assert_allclose(
        counted.with_("num_samples", 1000).total - counted.total, 2000 * each
    )


def test_advice_has_its_price_and_the_run_can_follow_it():
    price = r"`num_warmup=1000`. That takes about \S+ times the evaluations. With `max_effort=\d+`"
    with pytest.warns(SFSWarning, match=price):
        sampled(num_warmup=0, num_samples=200)
    result, (share, _, log_z) = sampled(num_warmup=0, max_effort=30), folded_truth(Y)
    assert "For `no_search` it tried `num_warmup=1000`" in modes(result).effort
    assert mean_matches(result.posterior["x"].values > 0, share) and evidence_matches(result, log_z)


def test_an_effort_that_cannot_pay_leaves_the_doubt():
    with pytest.warns(SFSWarning, match="no_search"):
        result = sampled(num_warmup=0, max_effort=1)
    assert effort_of(result) == 1 and "would cost more" in modes(result).effort


def test_no_effort_buys_a_search_past_the_largest(monkeypatch):
    monkeypatch.setattr(pursuit, "_MOST_WARMUP", 0)
    with pytest.warns(SFSWarning, match="no_search"):
        result = sampled(num_warmup=0, num_samples=100, max_effort=1e6)
    assert "num_warmup" not in modes(result).effort


def test_what_only_the_user_can_mend_takes_no_effort():
    with pytest.warns(SFSWarning) as caught:
        result = sampled(flat_model(lambda x: -(x[0] ** 2), 2), max_effort=30, num_samples=100)
    assert any("improper" in str(warning.message) for warning in caught)
    assert effort_of(result) == 1 and "Only you" in modes(result).effort


def with_a_needle(x):
    """Half of the mass is at 500, where no slope leads."""
    squares = jnp.sum((x - 500) ** 2)
    return jnp.where(squares < 64, -squares / 2, -jnp.sum(x**2) / 2)


@pytest.mark.parametrize("offers", [True, in_long_tier(False)])
def test_a_doubt_does_not_go_by_a_retry_that_misses_its_mode(offers, monkeypatch):
    """A retry is offered the mode. If that fails, it has less evidence, and is set aside."""
    if not offers:
        monkeypatch.setattr(pursuit, "offered_by", lambda draws: None)
    options = {"start_from": {"x": np.full((1, 2), 500.0)}, "num_warmup": 200, "max_effort": 4}
    with pytest.warns(SFSWarning, match="rare_modes"):
        result = sampled(flat_model(with_a_needle, 2), **options)
    assert mean_matches(result.posterior["x"].values > 250, 0.5) and 1 < effort_of(result) < 4.5
    assert ("the doubt remained" if offers else "no better") in modes(result).effort


@pytest.mark.parametrize("errors", [(0.01, 0.01), (0.3, 0.01), (0.01, 0.3)])
def test_clearly_more_evidence_outweighs_any_doubt(errors):
    def attempt(value, se, *codes):
        evidence, doubts = Fake(value=value, se=se), [Doubt(code, "") for code in codes]
        return Attempt(Fake(reading=Fake(analysis=Fake(evidence=evidence, doubts=doubts))), None)

    doubtful = attempt(-10.0, errors[0], "rare_modes")
    blind, settled = (attempt(value, errors[1]) for value in (-15.0, -10.02))
    assert doubtful.is_no_worse_than(blind) and not blind.is_no_worse_than(doubtful)
    assert settled.is_no_worse_than(doubtful) and not doubtful.is_no_worse_than(settled)


def test_a_stage_that_failed_is_tried_with_another_seed(monkeypatch):
    attempt = warmup._attempt

    def failing_once(problem, *rest):
        monkeypatch.setattr(warmup, "_attempt", attempt)
        problem.history.has_lost_a_search = True
        return attempt(problem, *rest)

    monkeypatch.setattr(warmup, "_attempt", failing_once)
    assert re.match("For `failed_stage`.*seed.*settled it", modes(sampled(max_effort=5)).effort)


def stop_at_chain(number, monkeypatch, error=KeyboardInterrupt):
    run_chain, calls = loop.run_chain, []

    def stopping(*arguments):
        if len(calls) == number:
            raise error
        calls.append(arguments[3])
        return run_chain(*arguments)

    monkeypatch.setattr(loop, "run_chain", stopping)
    return calls


def test_an_interrupt_returns_what_was_finished_and_a_checkpoint_goes_on(tmp_path, monkeypatch):
    options = {"num_warmup": 0, "max_effort": 30, "num_samples": 300}
    whole, options["checkpoint"] = sampled(**options), tmp_path / "run.sfs"
    with monkeypatch.context() as patch, pytest.warns(SFSWarning):
        stop_at_chain(10, patch)
        stopped = sampled(**options)
    assert codes_of(stopped)[:2] == ["interrupted", "no_search"]
    calls = stop_at_chain(-1, monkeypatch)
    resumed = sampled(**options)
    assert calls == [200, 200] and resumed.posterior.equals(whole.posterior)
    assert modes(resumed).effort == modes(whole).effort


def test_an_error_in_a_later_step_loses_no_draws(monkeypatch):
    stop_at_chain(4, monkeypatch, MemoryError)
    with pytest.warns(UserWarning) as caught:
        result = sampled(min_ess=2000, num_samples=100)
    assert "MemoryError" in str(caught[0].message) and codes_of(result) == ["few_draws"]


def test_a_catalogue_has_both_and_an_interrupt_ends_it(monkeypatch):
    catalogue = sample_many(folded, [Y], min_ess=400, max_effort=30, num_warmup=0)
    assert catalogue[0].posterior.sizes["draw"] < 1000 and not diagnose(catalogue[0])
    stop_at_chain(4, monkeypatch)
    with pytest.raises(KeyboardInterrupt):
        sample_many(folded, [Y, Y], min_ess=2000, num_samples=100)


@pytest.mark.long
def test_a_costly_model_goes_on_within_its_cap():
    model = on_the_square(black_box(two_blobs, batched=True))
    result = sampled(model, min_ess=2500, max_calls=100_000, num_samples=100)
    assert mean_matches(result.posterior["x"].values[..., 0] < 0.5, WEIGHTS[0])
    with pytest.warns(SFSWarning, match="few_draws"):
        capped = sampled(model, min_ess=25_000, max_calls=100_000, num_samples=100)
    assert num_calls(result) < num_calls(capped) <= 100_000 and codes_of(capped) == ["few_draws"]


@pytest.mark.long
def test_the_calls_of_a_retry_count_though_it_is_set_aside(monkeypatch):
    sizes = []

    def counted(x):
        sizes.append(len(x))
        return two_blobs(x)

    monkeypatch.setattr(Attempt, "is_no_worse_than", lambda *_: False)
    monkeypatch.setattr(pursuit._Pursuit, "go_on", lambda self: self._take(next(self._wanted())))
    model = on_the_square(black_box(counted, batched=True))
    with pytest.warns(SFSWarning):
        result = sampled(model, num_warmup=0, num_samples=100, num_chains=1, max_effort=30)
    assert "no better" in modes(result).effort and num_calls(result) == sum(sizes)


@pytest.mark.long
@pytest.mark.parametrize("peeks", [False, True])
def test_stopping_leaves_no_bias(peeks, monkeypatch):
    """Its twin stops when it likes the answer. The mean of a skewed site would show that most."""

    def while_the_mean_is_low(run, min_ess):
        return Shortfall(2.0 * (run.sites["rate"].mean() < dist.LogNormal(0, 0.5).mean))

    if peeks:
        monkeypatch.setattr(precision, "of_the_sites", while_the_mean_is_low)
        monkeypatch.setattr(precision, "of_the_modes", lambda *_: Shortfall())
        monkeypatch.setattr(goal, "_MAX_GROWTH", 5)
    options = {"min_ess": 150, "num_samples": 20, "num_chains": 1, "num_warmup": 100}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SFSWarning)
        runs = [sampled(seed=seed, **options).posterior for seed in range(80)]
    means = [(run["rate"].mean(), (run["x"] > 0).mean()) for run in runs]
    assert independent_mean_matches(means, (np.exp(1 / 8), folded_truth(Y)[0])) != peeks
