"""Likelihoods in plain Python: few calls, many workers, a budget and checkpoints."""

import multiprocessing
import re
import signal
import sqlite3
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import seeds
from costly_models import CENTRES, WEIGHTS, CountsItsPickles, fails_in_a_corner, two_blobs
from jax.experimental import io_callback
from models import Y, folded, on_the_square
from montecarlo import draws, evidence_matches, make, mean_matches, python, run

from numpyro_sfs import SFS, SFSWarning, black_box, diagnose, modes, num_calls, sample
from numpyro_sfs.stored.checkpoint import Checkpoint

SHORT = {"num_samples": 500, "num_chains": 2, "seed": seeds.SEED}


def recording(seen, function=two_blobs):
    return on_the_square(black_box(lambda x: seen.append(x) or function(x), batched=True))


@pytest.fixture(scope="module")
def unbroken():
    batches = []
    return sample(recording(batches), **SHORT), batches


def test_few_calls_in_large_batches_and_none_twice(unbroken):
    result, batches = unbroken
    points = np.concatenate(batches)
    assert mean_matches(result.posterior["x"].values, WEIGHTS @ CENTRES)
    assert evidence_matches(result, 0) and len(modes(result).weights) == 2
    assert num_calls(result) == len(points) == len(np.unique(points, axis=0)) < 40_000
    assert points.dtype == np.float64 and sum(len(x) for x in batches if len(x) < 8) < 200
    np.testing.assert_allclose(
        result.log_likelihood["data"], two_blobs(result.posterior["x"].values), atol=1e-3
    )


@pytest.mark.long
def test_one_point_at_a_time_with_nan_and_dictionaries_and_an_array_for_a_result():
    @black_box(shape=2)
    def predict(parameters, offset):
        assert parameters["a"].shape == () and offset.dtype == np.float64
        return np.array([parameters["a"], offset]) if offset > 0 else np.full(2, np.nan)

    def model():
        a, b = numpyro.sample("a", dist.Normal()), numpyro.sample("b", dist.Normal())
        mean = numpyro.deterministic("mean", predict({"a": a}, b))
        numpyro.factor("data", -((mean - np.array([1.0, 0.0])) ** 2).sum() / 2)

    mcmc = run(model)
    assert mean_matches(draws(mcmc, "mean"), [0.5, np.pi**-0.5]) and draws(mcmc, "b").min() > 0
    assert evidence_matches(mcmc, np.log(1 / 4) - 1 / 4)


@pytest.mark.long
@pytest.mark.long
def test_each_run_of_one_kernel_keeps_its_own_count():
    seen = []
    kernel = SFS(recording(seen))
    first, second = (make(kernel, num_warmup=200, num_samples=size) for size in (200, 3000))
    first.run(seeds.key())
    jax.block_until_ready(first.get_samples())
    own = sum(map(len, seen))
    second.run(seeds.key(1))
    jax.block_until_ready(second.get_samples())
    both = sum(map(len, seen))
    # Asking may make a few more calls, which count.
    assert own <= num_calls(first) <= own + sum(map(len, seen)) - both < both


def test_two_callbacks_of_one_function_are_not_mixed_up():
    def model():
        x = numpyro.sample("x", dist.Normal())
        for i, y in enumerate([1.0, 5.0]):
            value = jax.pure_callback(lambda x, y=y: -((np.asarray(x) - y) ** 2) / 2, x, x)
            numpyro.factor(f"data{i}", value)

    assert mean_matches(draws(run(model, num_warmup=300, num_samples=500), "x"), 2.0)


@pytest.mark.parametrize("batched", [False, True])
def test_an_exception_arrives_as_it_was_raised_with_its_point(batched):
    with ThreadPoolExecutor(2) as pool, pytest.raises(ZeroDivisionError, match="no sol") as caught:
        run(on_the_square(black_box(fails_in_a_corner, batched=batched, workers=pool)))
    point = re.fullmatch(r".* called with: \[(.*), (.*)\]", caught.value.__notes__[0]).groups()
    assert min(map(float, point)) > 0.9


def test_bad_arguments_are_refused():
    with pytest.raises(ValueError, match=r"returned shape \(2,\), not shape \(\)"):
        run(on_the_square(black_box(np.negative)))
    with pytest.raises(TypeError, match="needs a `map` method"):
        black_box(two_blobs, workers=8)
    with pytest.raises(ValueError, match="at least 5,000"):
        SFS(folded, max_calls=100)
    with pytest.raises(ValueError, match="needs the default scheme"):
        SFS(folded, max_calls=1e5, scheme="euler")
    with pytest.warns(UserWarning, match="no effect on the sampler"), pytest.raises(KeyError):
        sample(lambda **data: data["y"], max_calls=1e5)
    impure = on_the_square(lambda x: io_callback(lambda x: x[0], x[0], x))
    for option in {"max_calls": 1e5}, {"checkpoint": "unused.sfs"}:
        with pytest.raises(ValueError, match="neither counted nor saved"):
            sample(impure, **option)
    box = black_box(two_blobs)
    with pytest.raises(ValueError, match=r"2 calls at each point.*at least 10,000"):
        sample(on_the_square(lambda x: box(x) + box(1 - x)), max_calls=6000)


@pytest.mark.long
def test_processes_and_dask_give_the_same_draws_and_seldom_get_the_function(unbroken):
    from distributed import Client, LocalCluster

    CountsItsPickles.pickles = 0
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        box = black_box(CountsItsPickles(), batched=True, workers=pool)
        result = sample(on_the_square(box), **SHORT)
        data = [1.0]
        scaled = black_box(lambda x: data[0] * x, workers=pool)
        assert scaled(2.0) == 2
        data[0] = 3.0
        assert scaled(2.0) == 6
    np.testing.assert_array_equal(result.posterior["x"], unbroken[0].posterior["x"])
    # Once for each program that is traced, against thousands of tasks.
    assert CountsItsPickles.pickles <= 3
    # Dask takes milliseconds for a task, so it is given one batch and not a run.
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 2}
    with LocalCluster(n_workers=1, **options) as cluster, Client(cluster) as client:
        box = black_box(lambda x: x @ [1, 2], workers=client)
        points = np.arange(40.0).reshape(20, 2)
        for batch in points, -points:
            np.testing.assert_array_equal(jax.vmap(box)(batch), batch @ [1, 2])


def test_a_cap_holds_and_what_it_cuts_is_warned_of():
    batches = []
    with pytest.warns(SFSWarning, match="out_of_calls"):
        result = sample(recording(batches), max_calls=12_000, seed=seeds.SEED)
    x, messages = result.posterior["x"].values, str(diagnose(result))
    assert sum(map(len, batches)) == num_calls(result) <= 12_000 and 100 < x.shape[1] < 1000
    assert (
        "cut the search" in messages and "left room for" in messages and "reached" not in messages
    )
    assert mean_matches(x, WEIGHTS @ CENTRES)
    batches.clear()
    with pytest.warns(SFSWarning, match="out_of_calls") as caught:
        run(recording(batches), sfs={"max_calls": 6000}, num_samples=3000)
    assert sum(map(len, batches)) == 6000 and any("reached" in str(w.message) for w in caught)


def test_a_cap_and_a_checkpoint_probe_the_model_where_its_prior_is(tmp_path):
    def of_temperature(kelvin):
        batches.append(kelvin)
        if max(map(len, batches)) > 8:
            raise TimeoutError("the search has begun")
        return -kelvin

    def model():
        numpyro.factor("data", box(numpyro.sample("kelvin", dist.Normal(300.0, 5.0))))

    box, batches = black_box(of_temperature, batched=True), []
    with pytest.raises(TimeoutError):
        sample(model, max_calls=5000, checkpoint=tmp_path / "run.sfs")
    assert np.concatenate(batches[: np.argmax(list(map(len, batches)))]).min() > 250


@pytest.mark.long
def test_a_capped_run_resumes_and_knows_data_that_are_impossible_at_first_sight(tmp_path):
    def in_a_corner(x, shift, last_call):
        counts.append(len(x))
        if sum(counts) > last_call:
            raise TimeoutError
        return np.where((x > [0.5, 0.7]).all(axis=1), two_blobs(x + shift), -np.inf)

    def attempt(name, shift=0.0, last_call=np.inf):
        counts.clear()
        box = black_box(lambda x: in_a_corner(x, shift, last_call), batched=True)
        model = on_the_square(lambda x: box(x) + box(x * 0.999))
        return sample(model, checkpoint=tmp_path / name, max_calls=14_000, **SHORT)

    counts = []
    with pytest.raises(TimeoutError):
        attempt("broken", last_call=4000)
    with pytest.raises(ValueError, match="another model or other data"):
        attempt("broken", shift=0.01)
    with pytest.warns(SFSWarning, match="out_of_calls"):
        resumed, whole = attempt("broken"), attempt("whole")
    np.testing.assert_array_equal(resumed.posterior["x"], whole.posterior["x"])
    assert sum(counts) <= 14_000 and "reached" not in str(diagnose(whole))


KILLED = f"""
import os, signal, sys
from costly_models import two_blobs
from models import on_the_square
from numpyro_sfs import black_box, sample
from numpyro_sfs.stored import checkpoint
checkpoint._SAVING_INTERVAL, calls = 0, 0
def dying(x):
    global calls
    if (calls := calls + len(x)) > int(sys.argv[2]):
        os.kill(os.getpid(), signal.SIGKILL)
    return two_blobs(x)
sample(on_the_square(black_box(dying, batched=True)), checkpoint=sys.argv[1], **{SHORT})
"""


@pytest.mark.long
def test_a_killed_run_goes_on_to_the_same_draws_and_another_run_is_refused(unbroken, tmp_path):
    path, total = tmp_path / "run.sfs", num_calls(unbroken[0])
    # In the search, later in the fit, and in the draws. Each count starts where the last ended.
    for calls in 3000, total // 2, total - total // 2 - 5000:
        python("-c", KILLED, path, calls, status=-signal.SIGKILL)
    batches = []
    result = sample(recording(batches), checkpoint=path, **SHORT)
    np.testing.assert_array_equal(result.posterior["x"], unbroken[0].posterior["x"])
    assert 0 < sum(map(len, batches)) < 3500

    saved = path.read_bytes()
    for model, options, reason in (
        (recording([]), {"seed": seeds.SEED + 1}, "other `seed`"),
        (recording([], lambda x: two_blobs(x + 0.01)), {}, "another model or other data"),
    ):
        with pytest.raises(ValueError, match=reason):
            sample(model, checkpoint=path, **SHORT | options)
        assert path.read_bytes() == saved


@pytest.mark.long
def test_a_model_in_jax_is_saved_too_and_keeps_an_argument_named_checkpoint(tmp_path, monkeypatch):
    options = {"sfs_options": {"checkpoint": tmp_path / "run.sfs"}, "checkpoint": Y, **SHORT}
    first = sample(lambda checkpoint: folded(checkpoint), **options)
    add = Checkpoint.add
    monkeypatch.setattr(Checkpoint, "add", lambda c, kind, x: add(c, {"probes": kind}[kind], x))
    again = sample(lambda checkpoint: folded(checkpoint), **options)
    np.testing.assert_array_equal(again.posterior["x"], first.posterior["x"])
    with pytest.raises(ValueError, match="deterministic sites differ"):
        sample(lambda checkpoint: (folded(checkpoint), numpyro.deterministic("a", 1.0)), **options)


@pytest.mark.parametrize("damage", ["cut", "flipped", "empty", "foreign", "newer"])
def test_a_damaged_file_is_refused_and_left(damage, tmp_path):
    path, numbers = tmp_path / "run.sfs", np.arange(5000.0)
    checkpoint = Checkpoint(path, {})
    checkpoint.add("calls", [numbers])
    checkpoint.save()
    np.testing.assert_array_equal(Checkpoint(path, {}).take("calls"), [[numbers]])
    whole = path.read_bytes()
    if damage == "newer":
        sqlite3.connect(path).execute("PRAGMA user_version = 3").connection.close()
    else:
        flipped = whole.replace(numbers[77].tobytes(), numbers[78].tobytes())
        contents = {"cut": whole[:-9000], "flipped": flipped, "empty": b"", "foreign": b"text" * 99}
        path.write_bytes(contents[damage])
    before = path.read_bytes()
    with pytest.raises(ValueError, match="upgrade" if damage == "newer" else "is damaged"):
        Checkpoint(path, {})
    assert path.read_bytes() == before
