"""Running chains, and judging them within their Monte Carlo error."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import seeds
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from numpyro_sfs import SFS, log_evidence
from numpyro_sfs.model.target import from_model

ROOT = Path(__file__).parent.parent
# A right answer lies further out once in 150,000 checks.
LIMIT = 4.5
# A slow chain has a large error, which must not excuse it.
MIN_EFFECTIVE_SHARE = 0.1
# A test's own process is ended this many seconds after its start, before the test's time is up.
PROCESS_LIMIT = 240


def make(kernel, **options):
    defaults = {"num_warmup": 1000, "num_samples": 2000, "chain_method": "sequential"}
    return MCMC(kernel, **(defaults | {"progress_bar": False} | options))


def run(model, *args, seed=0, sfs=None, **options):
    mcmc = make(SFS(model, **(sfs or {})), **options)
    mcmc.run(seeds.key(seed), *args)
    return mcmc


def target_of(model, max_memory_mb=256, use_gradient=None, **options):
    return from_model(model, 2.0, use_gradient, max_memory_mb, **options)


def draws(mcmc, name):
    return np.asarray(mcmc.get_samples(group_by_chain=True)[name], float)


def mean_matches(series, truth):
    """Whether a (chain, draw, ...) series has mean `truth`."""
    series = np.asarray(series, float)
    size = effective_sample_size(series)
    error = series.std(axis=(0, 1)) / np.sqrt(size)
    close = np.abs(series.mean(axis=(0, 1)) - truth) < LIMIT * error
    return bool(np.all(close & (size > MIN_EFFECTIVE_SHARE * series.shape[0] * series.shape[1])))


def moments_match(series, mean, variance):
    return mean_matches(series, mean) and mean_matches((series - mean) ** 2, variance)


def independent_mean_matches(values, truth):
    values = np.asarray(values, float)
    error = values.std(axis=0, ddof=1) / np.sqrt(len(values))
    return bool(np.all(np.abs(values.mean(axis=0) - truth) < LIMIT * error))


def evidence_matches(result, truth):
    evidence = log_evidence(result)
    return abs(evidence.value - truth) < LIMIT * evidence.se and evidence.se < 0.03


def start_python(*arguments):
    """A new process, which can import the tests' models."""
    environment = os.environ | {"PYTHONPATH": str(ROOT / "tests")}
    command, pipe = [sys.executable, *map(str, arguments)], subprocess.PIPE
    return subprocess.Popen(command, env=environment, stdout=pipe, stderr=pipe, text=True)


def output_of(process, status=0):
    """What it printed, once it has ended with that status."""
    try:
        printed, errors = process.communicate(timeout=PROCESS_LIMIT)
    finally:
        process.kill()
    assert process.returncode == status, errors[-3000:]
    return printed


def python(*arguments, status=0):
    return output_of(start_python(*arguments), status)
