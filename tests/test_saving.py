"""What users stored keeps opening."""

import os
import pickle

import jax
import numpy as np
import pytest
from models import Y, flat_model, folded, folded_truth
from montecarlo import ROOT, draws, evidence_matches, make, mean_matches, python, run

from numpyro_sfs import SFS, state

GO_ON = """
import pickle, sys, jax, numpy
from models import Y
from numpyro_sfs import kernel, log_evidence
kernel.fit = None  # going on must not fit again
with open(sys.argv[1], "rb") as file:
    warmed, finished = pickle.load(file)
warmed.run(jax.random.key(1), Y)
numpy.save(sys.argv[2], warmed.get_samples()["x"])
print(log_evidence(finished).value)
"""


def load_stored(scheme):
    """A state of format 1, kept as plain arrays under the paths of `state.to_dict`."""
    nested = {}
    with np.load(ROOT / "tests" / "stored" / f"{scheme}-format-1.npz") as arrays:
        for path, value in arrays.items():
            *parents, name = path.split("/")
            node = nested
            for parent in parents:
                node = node.setdefault(parent, {})
            node[name] = value
    return nested


def test_a_pickle_goes_on_in_another_process(tmp_path):
    warmed, finished = make(SFS(folded)), run(folded, Y)
    warmed.warmup(jax.random.key(0), Y)
    (tmp_path / "runs").write_bytes(pickle.dumps((warmed, finished)))
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    printed = python("-c", GO_ON, tmp_path / "runs", tmp_path / "x.npy", env=environment)
    warmed.run(jax.random.key(1), Y)
    np.testing.assert_array_equal(np.load(tmp_path / "x.npy"), warmed.get_samples()["x"])
    assert evidence_matches(finished, float(printed))


def test_a_pickle_names_only_stable_paths():
    stored = pickle.dumps(run(folded, Y), protocol=0).decode("latin-1")
    modules = {line.split("c", 1)[1] for line in stored.split("\n") if "cnumpyro_sfs" in line}
    assert modules == {"numpyro_sfs.kernel", "numpyro_sfs.state"}


def test_a_stored_guided_state_goes_on():
    mcmc = make(SFS(folded))
    mcmc.post_warmup_state = state.from_dict(load_stored("guided"))
    mcmc.run(jax.random.key(0), Y)
    share, _, log_z = folded_truth(Y)
    assert mean_matches(draws(mcmc, "x") > 0, share) and evidence_matches(mcmc, log_z)


def test_a_stored_euler_state_goes_on():
    model = flat_model(lambda x: -((x - 0.5) ** 2).sum() / 4, 2)
    mcmc = make(SFS(model, scheme="euler", num_steps=50), num_samples=500)
    mcmc.post_warmup_state = state.from_dict(load_stored("euler"))
    mcmc.run(jax.random.key(0))
    assert mean_matches(draws(mcmc, "x"), 0.5) and evidence_matches(mcmc, np.log(4 * np.pi))


def test_a_newer_format_is_refused():
    with pytest.raises(ValueError, match=r"format 2.*Upgrade"):
        state.from_dict({"format_version": np.array(2)})
    with pytest.raises(ValueError, match="Upgrade"):
        SFS.__new__(SFS).__setstate__({"format_version": 2})


def test_a_state_of_another_model_or_scheme_is_refused():
    for kernel, args in (
        (SFS(flat_model(jax.numpy.sum, 2)), ()),
        (SFS(folded, scheme="euler"), (Y,)),
    ):
        with pytest.raises(ValueError, match="post_warmup_state = None"):
            kernel.sample(state.from_dict(load_stored("guided")), args, {})
