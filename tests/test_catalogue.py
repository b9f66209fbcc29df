"""`sample_many`: each data set gets its own right answer, whoever fits it and in whatever order."""

import datetime
import json
import multiprocessing
import os
import shutil
import signal
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import seeds
from catalogue_models import DATA_SETS, SIZES, truth, unsigned
from hypothesis import given
from hypothesis import strategies as st
from montecarlo import LIMIT, ROOT, mean_matches, python
from numpyro.handlers import scope

from numpyro_sfs import Catalogue, SFSWarning, log_evidence, modes, sample, sample_many
from numpyro_sfs.interaction.precision import enable_x64
from numpyro_sfs.many import names

YS = {
    name: np.ravel(list(x.values()) if isinstance(x, dict) else x) for name, x in DATA_SETS.items()
}


@pytest.fixture(scope="module")
def unbroken():
    return sample_many(unsigned, DATA_SETS, **SIZES)


def assert_same(first, second):
    pd.testing.assert_frame_equal(first.table, second.table, check_like=True, check_exact=True)
    for name in DATA_SETS:
        np.testing.assert_array_equal(first[name].posterior["x"], second[name].posterior["x"])


def test_each_row_has_its_own_evidence_and_modes(unbroken):
    assert list(unbroken) == list(unbroken.table.index) == list(DATA_SETS)
    for (name, row), y in zip(unbroken.table.iterrows(), YS.values(), strict=True):
        (log_z, positive), draws = truth(y), unbroken[name].posterior["x"].values
        assert abs(row["log_evidence"] - log_z) < LIMIT * row["log_evidence_se"] < 0.03
        assert mean_matches(draws > 0, positive) and row["mode_weight"] == (draws > 0).mean()
        assert row["num_modes"] == 2 and abs(row["x"] - y.mean()) < 0.1
        assert row["warnings"] == row["error"] == ""
        # Another data set's answer would not pass.
        assert all(abs(truth(other)[0] - log_z) > 0.03 for other in YS.values() if other is not y)


def test_a_rows_seed_gives_its_draws_again(unbroken):
    alone = sample(unsigned, YS[7], **SIZES | {"seed": int(unbroken.table["seed"][7])})
    np.testing.assert_array_equal(alone.posterior["x"], unbroken[7].posterior["x"])


def test_failures_are_rows_and_there_is_one_warning(unbroken):
    class Lazy(dict):
        def __getitem__(self, name):
            return open("no such file") if name == "unread" else super().__getitem__(name)

    sets = Lazy(misnamed={"z": 1}, unread=None, longer=np.full(3, 2.0), nowhere=np.full(2, np.inf))
    sets |= dict(reversed(DATA_SETS.items()))
    with pytest.warns(SFSWarning, match="3 of the 7 data sets failed.*misnamed") as caught:
        found = sample_many(unsigned, sets, **SIZES)
    assert len(caught) == 1 and len(found) == 4 and "misnamed" not in found
    assert found.table["error"]["unread"].startswith("FileNotFoundError")
    with pytest.raises(KeyError, match="unexpected keyword argument 'z'"):
        found["misnamed"]
    assert abs(log_evidence(found["longer"]).value - truth(sets["longer"])[0]) < 0.02
    for name in DATA_SETS:
        np.testing.assert_array_equal(found[name].posterior["x"], unbroken[name].posterior["x"])


def test_doubts_are_counted_in_one_warning():
    with pytest.warns(SFSWarning, match=r"2 of the 2 .*no_search \(2\)") as caught:
        found = sample_many(unsigned, [np.zeros(2), np.ones(2)], num_warmup=0, **SIZES)
    assert len(caught) == 1 and found.table["warnings"].str.startswith("no_search").all()


@pytest.mark.long
def test_a_pool_of_processes_changes_nothing(unbroken):
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_same(sample_many(unsigned, DATA_SETS, workers=pool, **SIZES), unbroken)

        # The worker was not told of float64 when it started.
        with enable_x64(True), pytest.warns(SFSWarning, match="2459000.123 2459000.123"):
            day = jnp.array(2459000.123)

            def model(other_day):
                raise ValueError(f"{float(day)} {float(other_day)}")

            sample_many(model, [day], workers=pool)


@pytest.mark.long
def test_dask_changes_nothing(unbroken):
    from distributed import Client, LocalCluster

    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        assert_same(sample_many(unsigned, DATA_SETS, workers=client, **SIZES), unbroken)


def test_workers_that_have_only_map_and_workers_that_die(unbroken):
    class Plain:
        map = staticmethod(map)

    class Dead(Executor):
        def submit(self, *_):
            raise RuntimeError("the pool is broken")

    assert_same(sample_many(unsigned, DATA_SETS, workers=Plain(), **SIZES), unbroken)
    with pytest.warns(SFSWarning, match="3 of the 3 data sets failed.*the pool is broken"):
        sample_many(unsigned, DATA_SETS, workers=Dead(), **SIZES)


KILLED = """
import os, signal, sys
from catalogue_models import DATA_SETS, SIZES, unsigned
from numpyro_sfs import sample_many

def model(y):
    if y[0] == 1.6:
        os.kill(os.getpid(), signal.SIGKILL)
    unsigned(y)

sample_many(model, DATA_SETS, folder=sys.argv[1], **SIZES)
"""


@pytest.mark.long
def test_a_killed_run_goes_on_to_the_results_of_an_unbroken_one(unbroken, tmp_path):
    folder = tmp_path / "results"
    python("-c", KILLED, folder, status=-signal.SIGKILL)
    assert len(Catalogue.from_folder(folder)) == 2
    written = {file: file.stat().st_mtime_ns for file in folder.iterdir()}
    with ThreadPoolExecutor(2) as threads:
        resumed = sample_many(unsigned, DATA_SETS, folder=folder, workers=threads, **SIZES)
    assert all(file.stat().st_mtime_ns == time for file, time in written.items())
    assert_same(resumed, unbroken)
    assert_same(Catalogue.from_folder(folder), unbroken)
    assert list(tmp_path.iterdir()) == [folder]
    assert repr(modes(resumed[7])) == repr(modes(unbroken[7]))


def test_other_data_or_settings_neither_get_a_folders_results_nor_overwrite_them(
    unbroken, tmp_path
):
    folder = tmp_path / "results"
    sample_many(unsigned, DATA_SETS, folder=folder, **SIZES)
    with pytest.warns(SFSWarning, match="another model or other data"):
        assert not sample_many(unsigned, {7: YS[7] + 0.01}, folder=folder, **SIZES)
    with pytest.warns(SFSWarning, match="another model or other data"):
        assert not sample_many(scope(unsigned, "other"), {7: YS[7]}, folder=folder, **SIZES)
    with pytest.raises(ValueError, match="another `start_from`"):
        sample_many(unsigned, {}, folder=folder, sfs_options={"start_from": unbroken[7]}, **SIZES)
    with pytest.raises(ValueError, match=f"another `seed`: {seeds.SEED}"):
        sample_many(unsigned, DATA_SETS, folder=folder, **SIZES | {"seed": seeds.SEED + 1})
    assert_same(Catalogue.from_folder(folder), unbroken)


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_opens_and_goes_on(version, tmp_path):
    folder = shutil.copytree(
        ROOT / f"tests/stored/catalogue-format-{version}", tmp_path / "results"
    )
    stored = Catalogue.from_folder(folder)
    assert abs(log_evidence(stored[7]).value - truth(YS[7])[0]) < 0.03
    again = sample_many(unsigned, {7: YS[7]}, folder=folder, num_samples=200, num_chains=1)
    pd.testing.assert_frame_equal(again.table, stored.table)
    (folder / "catalogue.json").write_text(json.dumps({"format": 3, "settings": {}}))
    with pytest.raises(ValueError, match="later release"):
        Catalogue.from_folder(folder)


def test_a_folder_that_another_call_took_while_it_was_empty_is_not_written(tmp_path):
    class Slow(dict):
        def __getitem__(self, name):
            sample_many(unsigned, {}, folder=tmp_path, **SIZES | {"seed": seeds.SEED + 1})
            return super().__getitem__(name)

    with pytest.warns(SFSWarning, match="in memory only.*another `seed`"):
        assert 7 in sample_many(unsigned, Slow({7: YS[7]}), folder=tmp_path, **SIZES)
    assert not Catalogue.from_folder(tmp_path)


@pytest.fixture(scope="module")
def filled(tmp_path_factory):
    sample_many(unsigned, DATA_SETS, folder=(folder := tmp_path_factory.mktemp("filled")), **SIZES)
    return folder


def contents_of(folder):
    return {file.name: file.read_bytes() for file in folder.iterdir()}


@pytest.mark.parametrize(
    ("suffix", "spoil"),
    [
        (".nc", lambda data: data[: len(data) // 2]),
        (".nc", lambda data: data[:-9] + bytes([data[-9] ^ 1]) + data[-8:]),
        (".json", lambda data: data.replace(b'"num_modes": 2', b'"num_modes": 1')),
        (".json", lambda data: b""),
    ],
    ids=["cut short", "one bit", "an edited row", "an empty record"],
)
def test_a_damaged_result_is_named_kept_and_fitted_again(suffix, spoil, unbroken, filled, tmp_path):
    shutil.copytree(filled, tmp_path, dirs_exist_ok=True)
    file = tmp_path / (names.stem_of(7) + suffix)
    file.write_bytes(spoiled := spoil(file.read_bytes()))
    with pytest.warns(SFSWarning, match=f"1 of the results cannot be read.*{file.name}"):
        assert list(Catalogue.from_folder(tmp_path)) == list(DATA_SETS)[:2]
    with pytest.warns(SFSWarning, match=r"results of \[7\] were damaged"):
        assert_same(sample_many(unsigned, DATA_SETS, folder=tmp_path, **SIZES), unbroken)
    assert spoiled in contents_of(tmp_path).values()
    assert_same(Catalogue.from_folder(tmp_path), unbroken)


def test_files_that_are_not_the_folders_own_are_neither_used_nor_overwritten(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    ours, theirs = tmp_path / "ours", tmp_path / "theirs"
    for seed, folder in enumerate(("~/ours", theirs), seeds.SEED):
        sample_many(unsigned, {7: YS[7]}, folder=folder, **SIZES | {"seed": seed})
    for file in theirs.glob(f"{names.stem_of(7)}.*"):
        shutil.copy(file, ours)
    with pytest.warns(SFSWarning, match="from another folder"):
        assert not Catalogue.from_folder("~/ours")
    (theirs / "catalogue.json").write_text('{"stars": ["Vega"]}')
    before = contents_of(theirs)
    with pytest.raises(ValueError, match="not ours"):
        sample_many(unsigned, DATA_SETS, folder=theirs, **SIZES)
    assert contents_of(theirs) == before


@pytest.mark.parametrize(
    "labels",
    [
        pd.date_range("2024-03-30", periods=2, tz="Europe/Paris"),
        pd.date_range("2024", periods=2, tz=datetime.timezone(datetime.timedelta(hours=9), "Ours")),
        pd.CategoricalIndex(["b", "a"]),
        pd.period_range("2024", periods=2, freq="Q"),
        pd.MultiIndex.from_tuples([("a", 1), ("b", 2)], names=["site", "visit"]),
    ],
    ids=lambda labels: type(labels).__name__,
)
def test_a_folder_keeps_the_coordinates_that_sample_takes(labels, tmp_path):
    options = SIZES | {"coords": {"row": labels}, "dims": {"y": ["row"]}}
    sample_many(unsigned, {7: YS[7]}, folder=tmp_path, **options)
    kept, given = Catalogue.from_folder(tmp_path)[7], sample(unsigned, YS[7], **options)
    kept, given = (x.observed_data.indexes["row"] for x in (kept, given))
    # ArviZ 0.x makes plain tuples of a `MultiIndex`.
    is_text = isinstance(given[0], pd.Period | tuple) and not isinstance(given, pd.MultiIndex)
    assert list(kept) == list(map(str, given) if is_text else given)


@pytest.mark.long
def test_a_pool_whose_worker_dies_gives_an_error():
    with (
        multiprocessing.get_context("spawn").Pool(1) as pool,
        pytest.warns(SFSWarning, match="1 of the 1 data sets failed.*exit code 3"),
    ):
        sample_many(os._exit, [3], workers=pool)


def test_what_is_wrong_for_all_is_refused_at_once():
    with pytest.raises(TypeError, match="mapping from names"):
        sample_many(unsigned, iter([]))
    with pytest.raises(TypeError, match="read differently"):
        sample_many(unsigned, {object(): YS[7]})
    with pytest.raises(ValueError, match="beta"):
        sample_many(unsigned, DATA_SETS, sfs_options={"beta": -1})
    with pytest.warns(SFSWarning, match="There is no site 'z'"):
        assert not sample_many(unsigned, DATA_SETS, sites="z")
    forking = ProcessPoolExecutor(1, multiprocessing.get_context("fork"))
    with forking, pytest.raises(ValueError, match="spawn"):
        sample_many(unsigned, DATA_SETS, workers=forking)


@given(st.recursive(st.text() | st.integers(), lambda inner: st.tuples(inner, inner)))
def test_any_name_comes_back_and_is_no_path(name):
    assert names.name_from(names.text_of(name)) == name and names.stem_of(name).isalnum()
    assert names.seed_of(0, name) != names.seed_of(1, name) != names.seed_of(1, (name,))
