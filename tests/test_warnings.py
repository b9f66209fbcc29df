"""A wrong answer says so. Every other test treats an `SFSWarning` as an error."""

import dataclasses
import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from hypothesis import given
from hypothesis import strategies as st
from models import Y, flat_model, folded
from montecarlo import draws, make, mean_matches, run
from numpy_problems import bowl, problem_of

from numpyro_sfs import SFS, SFSWarning, diagnose, log_evidence, modes, to_inference_data
from numpyro_sfs.chains.outcome import failed_outcome
from numpyro_sfs.checks import evidence, mixing, paths, warmup
from numpyro_sfs.checks.doubts import Voice
from numpyro_sfs.checks.draws import judge, judge_jumps, judge_tails
from numpyro_sfs.checks.findings import CONSEQUENCES, Announcer, Finding
from numpyro_sfs.fit.regimes import LeftOut
from numpyro_sfs.fit.request import Request
from numpyro_sfs.results.analysis import reading_of


def codes_of_run(*args, **options):
    """What reaches a user who only calls `mcmc.run`."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mcmc = run(*args, **options)
    ours = [w for w in caught if w.category is SFSWarning]
    assert all("numpyro" not in w.filename.split("/")[-2] for w in ours), "point at the user's code"
    return mcmc, {str(w.message).split("]")[0][1:] for w in ours}


@pytest.mark.long
def test_a_reference_that_fits_badly():
    model = flat_model(lambda x: -jnp.sum((x - 3) ** 2) * 1e6, 2)
    mcmc, codes = codes_of_run(model, num_warmup=0, sfs={"use_gradient": False})
    assert codes == {"no_search"} and "few_jumps" in {x.code for x in diagnose(mcmc)}


def test_an_improper_posterior():
    mcmc, codes = codes_of_run(flat_model(lambda x: -(x[0] ** 2), 2))
    assert "unfinished_search" in codes and "improper" in str(diagnose(mcmc))


def test_chains_that_disagree_on_the_modes():
    mcmc = make(SFS(folded), num_chains=2)
    mcmc.warmup(seeds.key(), Y)
    # Make the second chain forget the lighter mode, as if its search had missed it.
    state = jax.tree.map(lambda x: x, mcmc.post_warmup_state)
    reference = state.adapt_state["reference"]
    reference["means"] = reference["means"].at[1].set(reference["means"][1, 0])
    state.z["x"] = jnp.abs(state.z["x"])
    mcmc.post_warmup_state = state
    mcmc.run(seeds.key(1), Y)
    assert {"modes_disagree", "evidence_disagrees"} <= {f.code for f in diagnose(mcmc)}
    with pytest.warns(SFSWarning) as caught:
        assert log_evidence(mcmc).se > 0.05 and modes(mcmc).se[0] > 0.05
        modes(to_inference_data(mcmc))
    (message,) = (str(w.message) for w in caught)
    assert "disagree on the modes" in message and "may be off by 0." in message


def needle(x):
    """Half of the mass is at 500, where no slope leads."""
    squares = jnp.sum((x - 500) ** 2)
    return jnp.where(squares < 64, -squares / 2, -jnp.sum(x**2) / 2)


@pytest.mark.long
def test_a_mode_that_only_a_later_chains_guess_leads_to():
    mcmc, guesses = (
        make(SFS(flat_model(needle, 2)), num_chains=2),
        np.array([[0.0] * 2, [501.0] * 2]),
    )
    with pytest.warns(SFSWarning, match="modes_disagree.*own scout found (4|5).%"):
        mcmc.run(seeds.key(), init_params={"x": guesses})
    far = draws(mcmc, "x")[..., 0] > 250
    assert not far[0].any() and mean_matches(far[1:], 0.5)
    # From the first chain's guess, it is in every chain.
    mcmc.run(seeds.key(), init_params={"x": guesses[::-1]})
    assert all(mean_matches(chain[None] > 250, 0.5) for chain in draws(mcmc, "x")[..., 0])


@pytest.mark.long
def test_a_chain_that_seldom_changes_mode():
    mcmc = make(SFS(folded), num_samples=6000)
    mcmc.warmup(seeds.key(), Y)
    reference = mcmc.post_warmup_state.adapt_state["reference"]
    reference["log_weights"] = (
        reference["log_weights"].at[:2].set(jnp.log(jnp.array([0.9998, 2e-4])))
    )
    mcmc.run(seeds.key(1), Y)
    assert {"few_mode_changes", "heavy_tails"} <= {f.code for f in diagnose(mcmc)}


@given(st.lists(st.lists(st.sampled_from(list(CONSEQUENCES)), max_size=12), max_size=4))
def test_a_run_raises_its_gravest_doubt_and_at_most_three_codes_once_each(rounds):
    announcer = Announcer()
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for codes in rounds:
            announcer.warn(Finding(code, "Seen.") for code in codes)
    raised, first = (
        [str(w.message)[1:].split("]")[0] for w in caught],
        next(filter(None, rounds), []),
    )
    assert len(set(raised)) == len(raised) <= 3
    assert raised[:1] == [code for code in CONSEQUENCES if code in first][:1]


def no_mass():
    return failed_outcome(problem_of(bowl, 2, seeds.generator()), Request(0))


def test_advice_names_only_what_the_caller_has():
    checks = no_mass().checks | {"found_mass": 1, "crowded": 1}
    crowded = warmup.judge(checks)[:1]

    def advice(doubts=crowded, **caller):
        return Voice(Announcer(), **caller).worded(doubts)[0].message

    assert "`tempering=10` to `SFS`" in advice() and "chain_method" not in advice()
    assert '`sfs_options={"tempering": 10}`' in advice(is_sample=True)
    assert "tempering" not in advice(is_capped=True)
    assert "chain_method" in advice(warmup.judge(checks | {"left_out": LeftOut.SHARED_FIT}))
    assert [(x.setting, x.value) for x in crowded[0].remedies] == [
        ("max_memory_mb", 1024),
        ("tempering", 10),
    ]


@pytest.mark.parametrize(("wait", "codes"), [(50, []), (200, ["heavy_tails"])])
def test_one_long_wait_counts_by_its_share_of_all_the_draws(wait, codes, one_chain):
    finished = reading_of(one_chain).run
    fields = {name: x[:, :1000] for name, x in finished.fields.items()}
    four = jax.tree.map(lambda x: np.repeat(x, 4, axis=0), fields)
    four["log_ratio"][0, :wait] = 5
    waiting = dataclasses.replace(finished, fields=four, plans=4 * finished.plans)
    assert [finding.code for finding in judge_jumps(waiting, 0)] == codes
    assert not judge_jumps(waiting, 1)


@pytest.mark.parametrize(("wait", "is_heavy"), [(1, False), (150, True)])
def test_a_chain_that_stands_still_in_a_tail_or_is_slow_to_leave_it(wait, is_heavy, one_chain):
    finished = reading_of(one_chain).run
    positions, (site,) = finished.positions.copy(), finished.target.coordinates_of(["rate"])
    positions[0, 500 : 500 + wait] = positions[0, 500]
    positions[0, 500 : 500 + wait, site] = 3
    waiting = dataclasses.replace(
        finished,
        fields=finished.fields | {"position": positions},
        warmup_checks=finished.warmup_checks | {"relies_on_jumps": np.zeros(1)},
    )
    found = judge(waiting, np.zeros(positions.shape[:2], int))
    assert any("stood still" in finding.seen for finding in found) == is_heavy
    assert [finding.code for finding in judge_tails(waiting, {})] == ["heavy_tails"] * is_heavy


@pytest.mark.parametrize(
    ("flag", "code"),
    [
        ("skipped", "no_search"),
        ("cut_short", "out_of_calls"),
        ("failed_stage", "failed_stage"),
        ("short_search", "short_search"),
        ("outrun", "heavy_tails"),
        ("crowded", "too_many_modes"),
        ("rare_mass", "rare_modes"),
        ("stray_mass", "modes_disagree"),
        ("breaks_symmetry", "modes_disagree"),
        ("improper", "unfinished_search"),
        ("unfinished", "unfinished_search"),
        ("grainy_share", "coarse_floats"),
    ],
)
def test_each_sign_that_warm_up_records_has_its_warning(flag, code, one_chain):
    checks = one_chain.last_state.warmup_checks
    assert [finding.code for finding in warmup.judge(checks | {flag: 1})] == [code]


def test_chains_that_stay_apart(two_chains):
    finished = reading_of(two_chains).run
    positions = finished.positions.copy()
    # Each chain keeps to one sign of `x`, which for the two is not the same.
    (site,) = finished.target.coordinates_of(["x"])
    positions[..., site] = np.abs(positions[..., site]) * [[1], [-1]]
    apart = dataclasses.replace(finished, fields=finished.fields | {"position": positions})
    for finished_run, is_apart in (finished, False), (apart, True):
        labels = (finished_run.positions[..., site] < 0).astype(int)
        assert ("chains_disagree" in {x.code for x in judge(finished_run, labels)}) == is_apart


@pytest.mark.parametrize(("error", "codes"), [(0.02, []), (0.5, ["noisy_evidence"])])
def test_an_evidence_with_a_large_error(error, codes):
    assert [finding.code for finding in evidence.judge_error(error)] == codes


def test_a_traced_fit_that_found_no_mass():
    outcome = no_mass()
    assert [finding.code for finding in warmup.judge(outcome.checks)] == ["no_mass"]
    assert np.isnan(outcome.position).all()


@pytest.mark.parametrize(
    ("tilt", "stein_ess", "codes"),
    [(0.0, 50.0, []), (0.4, 50.0, ["biased_paths"]), (0.0, 1.2, ["degenerate_drift"])],
)
def test_the_checks_of_euler_paths(tilt, stein_ess, codes):
    """Weights of exp(tilt x) move the mean of a standard normal by `tilt`."""
    x, one = seeds.generator().normal(size=(2000, 1)), np.zeros(2000, int)
    found = paths.judge(x, tilt * x[:, 0], np.full(2000, stein_ess), one, np.ones(1))
    assert [finding.code for finding in found] == codes


@pytest.mark.parametrize(
    ("figures", "codes"),
    [
        ((0.3, 0.8, 0.0), []),
        ((0.97, 0.8, 0.0), ["stuck"]),
        ((0.3, 0.01, 0.9), ["few_jumps"]),
        ((0.3, 0.8, 0.2), ["heavy_tails"]),
        ((np.nan, np.nan, 0.0), ["stuck", "few_jumps"]),
    ],
)
def test_the_checks_of_mixing(figures, codes):
    found = mixing.judge_movement(figures[0]) + mixing.judge_jumps(*figures[1:])
    assert [finding.code for finding in found] == codes
