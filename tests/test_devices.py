"""Several devices and several processes, each in Python processes of their own."""

import os
import pickle
import socket
import subprocess
import sys

import jax
import numpy as np
import pytest
from costly_models import WEIGHTS
from models import Y, folded, folded_truth
from montecarlo import ROOT, draws, mean_matches, python, run

ENVIRONMENT = {"PYTHONPATH": str(ROOT / "tests")}
RUN = """
import pickle, sys, jax
{setup}
from models import Y, folded
from montecarlo import draws, run
from numpyro_sfs import log_evidence, spread_chains
found = []
for method, chains in {methods}:
    mcmc = run(folded, Y, num_chains=chains, chain_method=method)
    found.append((draws(mcmc, "x"), log_evidence(mcmc)))
with open(sys.argv[1], "wb") as file:
    pickle.dump(found, file)
"""


def test_two_devices(tmp_path):
    setup = 'jax.config.update("jax_num_cpu_devices", 2)'
    script = RUN.format(setup=setup, methods='[(spread_chains, 3), ("parallel", 2)]')
    python("-c", script, tmp_path / "out", env=os.environ | ENVIRONMENT)
    (spread, _), (parallel, evidence) = pickle.loads((tmp_path / "out").read_bytes())
    np.testing.assert_array_equal(spread, draws(run(folded, Y, num_chains=3), "x"))
    _, mean, log_z = folded_truth(Y)
    assert mean_matches(parallel, mean) and abs(evidence.value - log_z) < 4.5 * evidence.se


OTHER_REGIMES = """
import pickle, sys, jax
jax.config.update("jax_num_cpu_devices", 2)
from costly_models import two_blobs
from models import flat_model, on_the_square
from montecarlo import draws, run
from numpyro_sfs import black_box, modes
large = flat_model(lambda x: -2 * (x[1:] ** 2).sum() - 8 * (abs(x[0]) - 2) ** 2, 26)
found = []
for model in large, on_the_square(black_box(two_blobs, batched=True)):
    mcmc = run(model, num_chains=2, num_warmup=200, num_samples=500, chain_method="parallel")
    found.append((draws(mcmc, "x")[..., 0], modes(mcmc).search))
with open(sys.argv[1], "wb") as file:
    pickle.dump(found, file)
"""


@pytest.mark.skipif(jax.__version_info__ < (0, 7), reason="the costly model hangs: see the manual")
@pytest.mark.slow
def test_large_and_costly_models_on_two_devices(tmp_path):
    python("-c", OTHER_REGIMES, tmp_path / "out", env=os.environ | ENVIRONMENT)
    (large, of_large), (costly, of_costly) = pickle.loads((tmp_path / "out").read_bytes())
    assert mean_matches(large > 0, 0.5) and mean_matches(costly < 0.5, WEIGHTS[0])
    assert "large" in of_large and "Left out: symmetries" in of_large and "costly" in of_costly


def test_two_processes(tmp_path):
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{free.getsockname()[1]}"
    setup = f'jax.distributed.initialize("{address}", 2, int(sys.argv[2]))'
    script = RUN.format(setup=setup, methods="[(spread_chains, 3)]")
    workers = [
        subprocess.Popen(
            [sys.executable, "-c", script, str(tmp_path / rank), rank], env=os.environ | ENVIRONMENT
        )
        for rank in "01"
    ]
    try:
        assert [worker.wait(timeout=400) for worker in workers] == [0, 0]
    finally:
        for worker in workers:
            worker.kill()
    alone = draws(run(folded, Y, num_chains=3), "x")
    for rank in "01":
        np.testing.assert_array_equal(pickle.loads((tmp_path / rank).read_bytes())[0][0], alone)
