"""A checkpoint never answers for another model, and never ends a run."""

import contextlib
import re
import shutil
import sqlite3

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from costly_models import CENTRES, two_blobs
from models import Y, flat_model, folded, folded_truth, on_the_square, switching
from montecarlo import ROOT, evidence_matches, mean_matches
from structured_models import LOG_Z, choices, choices_truth, mixture, signs_and_angles, signs_truth
from tiers import in_long_tier

from numpyro_sfs import black_box, modes, sample
from numpyro_sfs.chains import starting
from numpyro_sfs.checks.work import Work
from numpyro_sfs.stored import checkpoint
from numpyro_sfs.stored.checkpoint import Checkpoint

SHORT = {
    "num_warmup": 300,
    "num_samples": 300,
    "num_chains": 1,
    "log_likelihood": False,
    "seed": seeds.SEED,
}


def forget(path, condition):
    with contextlib.closing(sqlite3.connect(path)) as database, database:
        database.execute(f"DELETE FROM records WHERE {condition}")


def test_an_edit_round_the_lighter_mode_of_a_black_box_is_refused(tmp_path):
    def edited(x):
        return two_blobs(x) - (np.linalg.norm(x - CENTRES[1], axis=-1) < 0.05)

    path = tmp_path / "run.sfs"
    sample(on_the_square(black_box(two_blobs, batched=True)), checkpoint=path, **SHORT)
    # Without the probes of the fit, as after an early kill, the calls themselves show it.
    for condition, reason in ("0", "the density differs"), ("rowid > 2", "another result"):
        forget(path, f"kind = 'probes' AND {condition}")
        with pytest.raises(ValueError, match=reason):
            sample(on_the_square(black_box(edited, batched=True)), checkpoint=path, **SHORT)


def test_one_chain_comes_back_without_a_fit_unless_its_lighter_mode_was_edited(
    tmp_path, monkeypatch
):
    def model(tilt):
        return flat_model(lambda x: jnp.logaddexp(-((x - 4) ** 2), tilt - (x + 4) ** 2).sum(), 1)

    options = SHORT | {"checkpoint": tmp_path / "run.sfs"}
    first = sample(model(-3.0), **options)
    np.testing.assert_allclose(first.posterior["x"], sample(model(-3.0), **SHORT).posterior["x"])
    monkeypatch.setattr(starting, "fit", None)
    assert sample(model(-3.0), **options).posterior["x"].equals(first.posterior["x"])
    with pytest.raises(ValueError, match="the density differs"):
        sample(model(-3.2), **options)


@pytest.mark.long
def test_a_run_that_lost_its_last_chain_ends_as_an_unbroken_one(tmp_path):
    options = SHORT | {"num_chains": 2, "checkpoint": tmp_path / "run.sfs"}
    first = sample(folded, Y, **options)
    forget(options["checkpoint"], "rowid = (SELECT max(rowid) FROM records WHERE kind = 'chains')")
    assert sample(folded, Y, **options).posterior["x"].equals(first.posterior["x"])


def shares():
    """Its evidence is 1 / 21, as the five draws can fall in 21 ways that are alike."""
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(3)))
    numpyro.sample("counts", dist.Multinomial(5, weights), obs=jnp.array([3, 2, 0]))


STORED = {
    "simplex": (shares, {}, -np.log(21)),
    "plain": (lambda: folded(Y), {}, folded_truth(Y)[2]),
    "labels": (mixture, {}, LOG_Z),
    "signs": (signs_and_angles, {}, signs_truth()[-1]),
    "choices": (choices, {}, choices_truth()[-1]),
    "euler": (
        flat_model(lambda x: -((x - 0.5) ** 2).sum() / 4, 2),
        {"scheme": "euler", "num_steps": 50},
        np.log(4 * np.pi),
    ),
}
STORED_SIZES = {"num_samples": 400, "num_chains": 2, "log_likelihood": False}


@pytest.mark.parametrize(
    "name", [x if x in ("plain", "signs") else in_long_tier(x) for x in STORED]
)
def test_a_chain_of_format_1_comes_back_as_it_was_and_the_next_uses_its_fit(
    name, tmp_path, monkeypatch
):
    """Each file was stopped after the first of two chains."""
    model, options, log_z = STORED[name]
    path = shutil.copy(ROOT / "tests" / "stored" / f"chain-{name}-format-1.sfs", tmp_path)
    before = ROOT.joinpath("tests", "stored", f"chain-{name}-format-1.sfs").read_bytes()
    monkeypatch.setattr(starting, "fit", None)
    result = sample(model, checkpoint=path, sfs_options=options, **STORED_SIZES)
    for first, second in (x.values for x in result.posterior.data_vars.values()):
        assert first.tobytes()[:64] in before and not np.array_equal(first, second)
    assert evidence_matches(result, log_z)
    if name == "plain":
        assert mean_matches(result.posterior["x"].values > 0, folded_truth(Y)[0])
        again = sample(model, checkpoint=path, **STORED_SIZES)
        assert again.posterior["x"].equals(result.posterior["x"])


@pytest.mark.long
def test_a_chain_of_format_1_gets_back_the_first_step_of_an_enumerated_scan(tmp_path):
    stored = ROOT / "tests" / "stored" / "chain-scan-format-1.sfs"
    posterior = sample(
        switching, checkpoint=shutil.copy(stored, tmp_path), **STORED_SIZES
    ).posterior
    assert posterior["level"].shape == (2, 400, 3)
    assert posterior["level"].values[0, :8, 1:].tobytes() in stored.read_bytes()
    np.testing.assert_allclose(posterior["double"], 2 * posterior["level"])


def test_a_chain_of_format_2_comes_back_as_it_was(tmp_path):
    """The file was stopped after the first of two chains."""
    stored = ROOT / "tests" / "stored" / "chain-plain-format-2.sfs"
    result = sample(STORED["plain"][0], checkpoint=shutil.copy(stored, tmp_path), **STORED_SIZES)
    first, second = result.posterior["x"].values
    assert first.tobytes()[:64] in stored.read_bytes() and not np.array_equal(first, second)
    assert evidence_matches(result, folded_truth(Y)[2])


def test_a_run_whose_evaluations_were_not_counted_can_be_drawn_on(tmp_path, monkeypatch):
    path = shutil.copy(ROOT / "tests" / "stored" / "chain-plain-format-2.sfs", tmp_path)
    model, account = STORED["plain"][0], "draws a chain.*No doubt was left"
    # As if its second chain too had been finished by the release that made the file.
    monkeypatch.setattr(Work, "counted", lambda work, *counts: work)
    result = sample(model, checkpoint=path, min_ess=1000, **STORED_SIZES)
    assert result.posterior.sizes["draw"] > 400 and re.search(account, modes(result).effort)


def test_a_long_record_is_cut_into_parts(tmp_path, monkeypatch):
    monkeypatch.setattr(checkpoint, "_PART_BYTES", 1000)
    written, numbers = Checkpoint(tmp_path / "run.sfs", {}), np.arange(5000.0)
    for part in numbers, numbers[:3]:
        written.add("chains", [part])
    written.save()
    (long,), (short,) = Checkpoint(written.path, {}).take("chains")
    assert np.array_equal(long, numbers) and np.array_equal(short, numbers[:3])
    with contextlib.closing(sqlite3.connect(written.path)) as database:
        assert database.execute("SELECT max(length(data)) FROM records").fetchone() == (1000,)


def test_the_path_is_fixed_when_the_run_starts(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    with contextlib.chdir(tmp_path):
        opened = Checkpoint("near.sfs", {}), Checkpoint("~/home.sfs", {})
    for each in opened:
        each.add("calls", [np.zeros(1)])
        each.save()
    assert sorted(path.name for path in tmp_path.iterdir()) == ["home.sfs", "near.sfs"]


def test_a_failed_save_warns_once_and_is_made_up_for(tmp_path):
    (folder := tmp_path / "scratch").mkdir()
    opened = Checkpoint(folder / "run.sfs", {})
    folder.rmdir()
    with pytest.warns(UserWarning, match="could not be saved") as caught:
        for number in range(2):
            opened.add("calls", [np.array(number)])
            opened.save()
    folder.mkdir()
    opened.save()
    assert len(caught) == 1 and Checkpoint(opened.path, {}).take("calls") == [[0], [1]]


def test_a_locked_file_and_a_folder_are_not_called_damaged(tmp_path, monkeypatch):
    opened, connect = Checkpoint(tmp_path / "run.sfs", {}), sqlite3.connect
    opened.add("calls", [np.zeros(1)])
    opened.save()
    monkeypatch.setattr(sqlite3, "connect", lambda path: connect(path, timeout=0))
    with contextlib.closing(connect(opened.path)) as other:
        other.execute("BEGIN EXCLUSIVE")
        for path, reason in (opened.path, "no other run is using it"), (tmp_path, "is a folder"):
            with pytest.raises(ValueError, match=reason) as caught:
                Checkpoint(path, {})
            assert "delete" not in str(caught.value)
