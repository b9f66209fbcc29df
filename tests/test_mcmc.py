"""What `MCMC` offers works as it does with NUTS."""

import copy
import gc
import weakref

import compiler
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from models import Y, flat_model, folded, folded_truth
from montecarlo import draws, evidence_matches, make, mean_matches, moments_match, run
from numpyro.infer import Predictive, init_to_median
from tiers import in_long_tier

from numpyro_sfs import SFS, SFSWarning, diagnose, log_evidence, modes, sample
from numpyro_sfs.chains import starting
from numpyro_sfs.run import loop


def is_right(mcmc, y=Y):
    share, mean, log_z = folded_truth(y)
    x = draws(mcmc, "x")
    return mean_matches(x > 0, share) and mean_matches(x, mean) and evidence_matches(mcmc, log_z)


def is_numpyros_loop(compiled):
    """By its name in NumPyro's newer or older releases."""
    return "_fori_collect_loop" in compiled or "loop_fn" in compiled


@pytest.fixture
def fits(monkeypatch):
    calls, fit = [], starting.fit
    monkeypatch.setattr(starting, "fit", lambda *args: calls.append(1) or fit(*args))
    return calls


@pytest.mark.parametrize("method", ["sequential", "vectorized"])
def test_chains_share_one_fit(method, fits):
    mcmc = run(folded, Y, num_chains=2, chain_method=method)
    assert is_right(mcmc)
    assert not np.array_equal(*draws(mcmc, "x")) and len(fits) == 1
    found = modes(mcmc)
    assert found.num_scouts == 13 and np.all(found.scouts >= 8)


def test_sample_compiles_its_draws_once_and_makes_those_of_mcmc(two_chains, monkeypatch):
    # No other test has parts of this size, so their loop has to be compiled.
    monkeypatch.setattr(loop, "_MAX_PART", 7)
    with compiler.watching() as compiled:
        for size in 20, 53:
            result = sample(
                folded, Y, num_chains=2, num_samples=size, log_likelihood=False, seed=seeds.SEED
            )
    assert sum("_go_on" in line for line in compiled) == 1
    assert not any("_single_chain_mcmc" in line or is_numpyros_loop(line) for line in compiled)
    np.testing.assert_allclose(result.posterior["x"], draws(two_chains, "x")[:, :53], rtol=1e-5)


def test_vmap_as_the_chain_method():
    mcmc = run(folded, Y, num_chains=2, chain_method=jax.vmap)
    assert is_right(mcmc) and modes(mcmc).num_scouts == 2 * 13


@pytest.mark.long
def test_many_options_at_once():
    options = {"num_chains": 2, "chain_method": "vectorized", "thinning": 2, "jit_model_args": True}
    mcmc, starts = make(SFS(folded, init_strategy=init_to_median), **options), {"x": np.ones(2)}
    mcmc.warmup(jax.random.PRNGKey(seeds.SEED), Y, init_params=starts)
    mcmc.run(jax.random.PRNGKey(seeds.SEED + 1), Y, extra_fields=["i"])
    assert is_right(mcmc) and np.all(np.diff(mcmc.get_extra_fields(True)["i"]) == 2)
    mcmc.post_warmup_state = None
    mcmc.run(jax.random.PRNGKey(seeds.SEED + 2), 1.5 * Y)
    assert is_right(mcmc, 1.5 * Y)


@pytest.mark.long
def test_the_whole_run_under_vmap_with_one_data_set_that_fails():
    def posterior(y):
        return run(folded, y).get_samples()["x"]

    with pytest.warns(SFSWarning, match="not finite at any"):
        x = np.asarray(jax.vmap(posterior)(np.stack([Y, 2 * Y, np.nan * Y])))
        jax.effects_barrier()
    assert mean_matches(x[:1], folded_truth(Y)[1]) and mean_matches(x[1:2], folded_truth(2 * Y)[1])
    assert np.isnan(x[2]).all()


def test_results_raise_on_a_fit_that_failed_while_traced(one_chain):
    mcmc = copy.deepcopy(one_chain)
    mcmc.last_state.warmup_checks["found_mass"] = jnp.zeros(())
    with pytest.raises(ValueError, match="not finite at any"):
        log_evidence(mcmc)


@pytest.mark.long
def test_keys_of_either_style_decide_the_draws(one_chain):
    def draws_with(key):
        mcmc = make(SFS(folded))
        mcmc.run(key, Y)
        return draws(mcmc, "x")

    first = draws(one_chain, "x")
    np.testing.assert_array_equal(first, draws_with(jax.random.PRNGKey(seeds.SEED)))
    assert not np.isin(first, draws_with(seeds.key(4))).mean() > 0.1


@pytest.mark.long
def test_thinning_and_extra_fields():
    every, thinned = (
        run(folded, Y, sfs={"num_particles": 5}),
        make(SFS(folded, num_particles=5), thinning=4),
    )
    fields = "i", "num_steps", "adapt_state.step_size", "~z.rate"
    thinned.run(seeds.key(), Y, extra_fields=fields)
    np.testing.assert_allclose(draws(thinned, "x"), draws(every, "x")[:, 3::4], rtol=1e-5)
    extra = thinned.get_extra_fields()
    np.testing.assert_array_equal(extra["i"], np.arange(1004, 3001, 4))
    assert np.all(extra["num_steps"] == 2 * 6) and "rate" not in thinned.get_samples()
    assert is_right(thinned)


@pytest.mark.long
def test_the_progress_bar_changes_no_draw(one_chain, monkeypatch, capsys):
    for name in ("CI", "PYTEST_XDIST_WORKER"):
        monkeypatch.delenv(name, raising=False)
    shown = run(folded, Y, progress_bar=True)
    assert f"{shown.last_state.num_steps} evaluations" in capsys.readouterr().err
    np.testing.assert_allclose(draws(shown, "x"), draws(one_chain, "x"), rtol=1e-5)


def test_summary_and_predictive(one_chain, capsys):
    mcmc = one_chain
    mcmc.print_summary()
    printed = capsys.readouterr().out
    assert f"{draws(mcmc, 'x').mean():.2f}" in printed and "size" not in printed
    predicted = Predictive(folded, {"x": mcmc.get_samples()["x"]})(seeds.key(1), Y)
    np.testing.assert_allclose(predicted["size"], mcmc.get_samples()["size"], rtol=1e-6)


@pytest.mark.long
def test_no_warmup_uses_the_standard_reference_and_says_so():
    with pytest.warns(SFSWarning, match="no_search"):
        mcmc = run(flat_model(lambda x: -jnp.sum((x - 0.5) ** 2) / 2, 2), num_warmup=0)
    reference = mcmc.last_state.adapt_state["reference"]
    assert reference["count"] == 1 and not reference["means"][0].any()
    np.testing.assert_allclose(reference["scales"]["factor"][0], np.sqrt(2) * np.eye(2), rtol=1e-6)
    assert moments_match(draws(mcmc, "x"), 0.5, 1)


@pytest.mark.long
def test_a_small_warmup_still_searches():
    assert is_right(run(folded, Y, num_warmup=5))


@pytest.mark.parametrize("chains", [1, in_long_tier(2)])
def test_warmup_then_run_then_go_on(chains, fits):
    mcmc = make(SFS(folded), num_chains=chains)
    mcmc.warmup(seeds.key(), Y)
    with pytest.raises(ValueError, match="only warmed up"):
        log_evidence(mcmc)
    mcmc.run(seeds.key(1), Y)
    first = draws(mcmc, "x")
    assert is_right(mcmc)
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(mcmc.last_state.rng_key, Y)
    assert is_right(mcmc) and not np.array_equal(first, draws(mcmc, "x"))
    assert len(fits) == 1


@pytest.mark.long
def test_a_second_run_on_the_same_arrays_makes_one_fit_of_its_own(fits):
    mcmc = run(folded, Y, num_chains=2)
    mcmc.run(seeds.key(1), Y)
    assert is_right(mcmc) and len(fits) == 2


def test_a_batch_of_keys_with_no_keyword_arguments_makes_one_fit(fits):
    state = SFS(folded).init(jax.random.split(seeds.key(), 3), 1000, None, (Y,))
    assert state.z["x"].shape == (3,) and len(fits) == 1


def test_new_data_is_fitted_anew_but_not_compiled_anew():
    mcmc = run(folded, Y)
    with compiler.watching() as compiled:
        mcmc.run(seeds.key(), 1.5 * Y)
    assert compiled and all(map(is_numpyros_loop, compiled))
    assert is_right(mcmc, 1.5 * Y) and not is_right(mcmc, Y)


@pytest.mark.filterwarnings("ignore:.no_search")
def test_the_kernel_keeps_only_the_latest_data():
    sampler, seen = SFS(folded), []
    for shift in range(5):
        y = Y + shift / 10
        sampler.init(seeds.key(), 0, None, (y,), {})
        seen.append(weakref.ref(y))
    gc.collect()
    assert sum(reference() is not None for reference in seen) <= 2


@pytest.mark.parametrize("options", [{}, in_long_tier({"num_chains": 2, "chain_method": jax.vmap})])
def test_going_on_with_other_data_warns(options):
    mcmc = make(SFS(folded), **options)
    mcmc.warmup(seeds.key(), Y)
    with pytest.warns(SFSWarning, match="other_data"):
        mcmc.run(seeds.key(1), Y + 0.1)
    assert is_right(mcmc, Y + 0.1)


def test_data_changed_in_place_is_never_silently_stale():
    """`MCMC` draws with the loop that it made for the old values."""
    y = Y.copy()
    mcmc = run(folded, y)
    y += 2
    with pytest.warns(SFSWarning, match="changed_model"):
        mcmc.run(seeds.key(), y)
    assert diagnose(mcmc)[0].code == "changed_model"


def test_a_new_run_sees_a_change_in_place_deep_in_its_arguments():
    data = {"y": Y.copy()}
    for _ in range(2):
        data["y"] += 1
        x = sample(lambda data: folded(data["y"]), data, num_chains=1, seed=seeds.SEED).posterior[
            "x"
        ]
        assert mean_matches(x, folded_truth(data["y"])[1])
