"""What users stored keeps opening."""

import gzip
import pickle
import shutil

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import seeds
from costly_models import two_blobs
from models import (
    Y,
    flat_model,
    folded,
    folded_truth,
    on_the_square,
    skewed,
    vague_student,
    vague_student_truth,
)
from montecarlo import draws, evidence_matches, make, mean_matches, python
from stored_states import STORED, gone_on_from, load_stored
from structured_models import (
    LOG_Z,
    MEANS,
    choices,
    choices_truth,
    mixture,
    signs_and_angles,
    signs_truth,
)
from tiers import in_long_tier

from numpyro_sfs import (
    SFS,
    black_box,
    diagnose,
    fold,
    log_evidence,
    modes,
    sample,
    spread_chains,
    state,
)

GO_ON = """
import pickle, sys, numpy, seeds
from models import Y
from numpyro_sfs import log_evidence
from numpyro_sfs.chains import starting
starting.fit = None  # going on must not fit again
with open(sys.argv[1], "rb") as file:
    warmed, finished = pickle.load(file)
warmed.run(seeds.key(1), Y)
numpy.save(sys.argv[2], warmed.get_samples()["x"])
print(log_evidence(finished).value)
"""


@pytest.mark.long
def test_a_pickle_goes_on_in_another_process(one_chain, tmp_path):
    warmed, finished = make(SFS(folded)), one_chain
    warmed.warmup(seeds.key(), Y)
    (tmp_path / "runs").write_bytes(pickle.dumps((warmed, finished)))
    printed = python("-c", GO_ON, tmp_path / "runs", tmp_path / "x.npy")
    warmed.run(seeds.key(1), Y)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), warmed.get_samples()["x"])
    assert log_evidence(finished).value == float(printed)


def test_a_pickle_names_only_stable_paths(one_chain):
    stored = pickle.dumps(one_chain, protocol=0).decode("latin-1")
    modules = {line.split("c", 1)[1] for line in stored.split("\n") if "cnumpyro_sfs" in line}
    assert modules == {"numpyro_sfs.kernel", "numpyro_sfs.state"}


def paths_of(tree):
    return {jax.tree_util.keystr(path): x for path, x in jax.tree.leaves_with_path(tree)}


@pytest.mark.parametrize("file", sorted(STORED.glob("*.npz")), ids=lambda file: file.stem)
def test_a_stored_state_opens_whole_and_gains_what_a_new_one_has(file, one_chain):
    stored = load_stored(*file.stem.split("-format-"))
    opened = state.to_dict(state.from_dict(stored))
    assert opened.pop("format_version") == state.FORMAT_VERSION >= stored.pop("format_version")
    found = paths_of(opened)
    for path, array in paths_of(stored).items():
        np.testing.assert_array_equal(found[path], array, err_msg=path)
    first, latest = load_stored("guided", 1)["warmup_checks"], one_chain.last_state.warmup_checks
    assert opened["warmup_checks"].keys() >= latest.keys() - first.keys()


# The first passes through every migration.
VERSIONS = [1, *map(in_long_tier, range(2, state.FORMAT_VERSION + 1))]


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_guided_state_goes_on(version):
    mcmc = gone_on_from("guided", version, SFS(folded), Y)
    share, _, log_z = folded_truth(Y)
    assert mean_matches(draws(mcmc, "x") > 0, share) and evidence_matches(mcmc, log_z)


@pytest.mark.parametrize("version", VERSIONS)
def test_a_stored_euler_state_goes_on(version):
    model = flat_model(lambda x: -((x - 0.5) ** 2).sum() / 4, 2)
    mcmc = gone_on_from("euler", version, SFS(model, scheme="euler", num_steps=50), num_samples=500)
    assert mean_matches(draws(mcmc, "x"), 0.5) and evidence_matches(mcmc, np.log(4 * np.pi))


@pytest.mark.long
@pytest.mark.parametrize(
    ("name", "version", "model", "log_z"),
    [
        ("labels", 3, mixture, LOG_Z),
        ("signs", 3, signs_and_angles, signs_truth()[-1]),
        ("choices", 3, choices, choices_truth()[-1]),
        ("choices", 9, choices, choices_truth()[-1]),
        ("stock", 3, on_the_square(black_box(two_blobs, batched=True)), 0.0),
    ],
)
def test_a_stored_state_with_structure_or_prefetched_points_goes_on(name, version, model, log_z):
    mcmc = gone_on_from(name, version, SFS(model), num_samples=1000)
    assert evidence_matches(mcmc, log_z)


@pytest.mark.long
def test_a_stored_state_with_bounds_goes_on():
    mcmc, (mean, log_z) = gone_on_from("bounds", 4, SFS(vague_student)), vague_student_truth()
    assert "bounds" in mcmc.last_state.adapt_state
    assert mean_matches(np.log(draws(mcmc, "freedom")), mean) and evidence_matches(mcmc, log_z)


@pytest.mark.long
@pytest.mark.parametrize("version", [4, 10], ids=["with jumps in every draw", "in some"])
def test_a_stored_state_with_tuned_nuts_goes_on(version):
    mcmc = gone_on_from("tuning", version, SFS(skewed), num_samples=1000)
    assert "tuning" in mcmc.last_state.adapt_state
    assert mean_matches(draws(mcmc, "x"), np.euler_gamma)


@pytest.mark.long
def test_a_stored_state_with_a_straightened_component_goes_on():
    gumbels = flat_model(lambda x: -(x + jnp.exp(-x)).sum(), 12)
    mcmc = gone_on_from("straightened", 11, SFS(gumbels, use_gradient=False), num_samples=1000)
    assert "bends" in mcmc.last_state.adapt_state["reference"]["warps"]
    assert mean_matches(draws(mcmc, "x"), np.euler_gamma)


@pytest.mark.long
def test_a_stored_state_with_a_ladder_goes_on(optimised):
    mcmc = gone_on_from("ladder", 6, SFS(folded, tempering=2), Y, num_samples=1000)
    assert evidence_matches(mcmc, folded_truth(Y)[-1]) and "round trips" in modes(mcmc).reach


def test_a_checkpoint_of_format_1_answers_for_its_calls(tmp_path):
    """It was stopped after a batch of 256 calls. Another JAX rounds a fifth of them otherwise."""
    path, counts = shutil.copy(STORED / "checkpoint-format-1.sfs", tmp_path), []

    def stopping(x):
        counts.append(len(x))
        if len(x) > 64:
            raise TimeoutError
        return two_blobs(x)

    with pytest.raises(TimeoutError):
        sample(on_the_square(black_box(stopping, batched=True)), checkpoint=path)
    assert max(counts) > 256


def test_a_netcdf_file_of_format_3_folds():
    loaded = az.from_netcdf(STORED / "run-format-3.nc")
    assert "120 copies" in str(modes(loaded)) and len(modes(loaded).distinct.weights) == 1
    assert mean_matches(fold(loaded).posterior["mean"].values, MEANS)


def test_a_finished_run_pickled_in_format_1_gives_its_results_and_goes_on():
    stored = pickle.loads(gzip.decompress((STORED / "run-format-1.pickle.gz").read_bytes()))
    assert stored["chain_method"] is spread_chains and stored["finding"].chains == (1,)
    np.testing.assert_allclose(stored["mixture"].weights, [0.25, 0.75])
    assert stored["modes"].scouts is None and "0.710" in str(stored["modes"])
    # The rest of a pickled `MCMC` is NumPyro's own, and tied to its version.
    mcmc = make(stored["kernel"], num_chains=2, num_samples=200)
    mcmc.__dict__.update(_args=(Y,), _kwargs={}, _states=stored["collected"])
    mcmc._last_state = stored["state"]
    assert log_evidence(mcmc).value == pytest.approx(stored["evidence"].value)
    assert str(modes(mcmc)).endswith(str(stored["modes"]))
    mcmc.post_warmup_state = mcmc.last_state
    mcmc.run(seeds.key(1), Y)
    share, _, log_z = folded_truth(Y)
    assert mean_matches(draws(mcmc, "x") > 0, share) and evidence_matches(mcmc, log_z)


def test_a_netcdf_file_of_format_1_gives_its_results():
    loaded = az.from_netcdf(STORED / "run-format-1.nc")
    found = modes(loaded)
    np.testing.assert_allclose(found.weights, [0.71, 0.29])
    assert found.scouts is None and not diagnose(loaded)
    assert log_evidence(loaded).value == pytest.approx(-4.049, abs=1e-3)


def test_a_newer_format_is_refused():
    later = state.FORMAT_VERSION + 1
    with pytest.raises(ValueError, match=rf"format {later}.*Upgrade"):
        state.from_dict({"format_version": np.array(later)})
    with pytest.raises(ValueError, match="Upgrade"):
        SFS.__new__(SFS).__setstate__({"format_version": later})


def test_a_state_of_another_model_or_scheme_is_refused():
    for kernel, args in (
        (SFS(flat_model(jax.numpy.sum, 2)), ()),
        (SFS(folded, scheme="euler"), (Y,)),
    ):
        with pytest.raises(ValueError, match="post_warmup_state = None"):
            kernel.sample(state.from_dict(load_stored("guided", 1)), args, {})
