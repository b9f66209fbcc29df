"""Several devices and several processes, each in Python processes of their own."""

import pickle
import socket

import numpy as np
import pytest
from costly_models import WEIGHTS
from models import Y, folded
from montecarlo import LIMIT, draws, mean_matches, output_of, python, run, start_python

pytestmark = pytest.mark.long

RUN = """
import pickle, sys, jax
{setup}
from costly_models import two_blobs
from models import Y, flat_model, folded, on_the_square
from montecarlo import draws, run
from numpyro_sfs import black_box, log_evidence, modes, spread_chains
found = [draws(run(folded, Y, num_chains=3, chain_method=spread_chains), "x")]
{more}
with open(sys.argv[1], "wb") as file:
    pickle.dump(found, file)
"""
IN_PARALLEL = """
large = flat_model(lambda x: -2 * (x[1:] ** 2).sum() - 8 * (abs(x[0]) - 2) ** 2, 26)
for model in large, on_the_square(black_box(two_blobs, batched=True)):
    mcmc = run(model, num_chains=2, num_warmup=200, num_samples=500, chain_method="parallel")
    found.append((draws(mcmc, "x")[..., 0], modes(mcmc).search, log_evidence(mcmc)))
"""


@pytest.fixture(scope="module")
def on_one_device():
    return draws(run(folded, Y, num_chains=3), "x")


def test_spread_chains_and_large_and_costly_models_on_two_devices(on_one_device, tmp_path):
    setup = 'jax.config.update("jax_num_cpu_devices", 2)'
    python("-c", RUN.format(setup=setup, more=IN_PARALLEL), tmp_path / "out")
    spread, *parallel = pickle.loads((tmp_path / "out").read_bytes())
    np.testing.assert_array_equal(spread, on_one_device)
    (large, of_large, evidence), (costly, of_costly, _) = parallel
    assert mean_matches(large > 0, 0.5) and mean_matches(costly < 0.5, WEIGHTS[0])
    assert abs(evidence.value - 13 * np.log(np.pi / 2)) < LIMIT * evidence.se
    assert "large" in of_large and "Left out: symmetries" in of_large and "costly" in of_costly


def test_two_processes(on_one_device, tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    setup = f'jax.distributed.initialize("{address}", 2, int(sys.argv[2]))'
    script = RUN.format(setup=setup, more="")
    first, second = (start_python("-c", script, tmp_path / rank, rank) for rank in "01")
    try:
        output_of(first), output_of(second)
    finally:
        second.kill()
    for rank in "01":
        (found,) = pickle.loads((tmp_path / rank).read_bytes())
        np.testing.assert_array_equal(found, on_one_device)
