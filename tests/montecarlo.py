"""Running chains, and judging them within their Monte Carlo error."""

import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC

from numpyro_sfs import SFS, log_evidence

ROOT = Path(__file__).parent.parent
# A right answer lies further out once in 150,000 checks.
LIMIT = 4.5
# A slow chain has a large error, which must not excuse it.
MIN_EFFECTIVE_SHARE = 0.1


def make(kernel, **options):
    defaults = {"num_warmup": 1000, "num_samples": 2000, "chain_method": "sequential"}
    return MCMC(kernel, **(defaults | {"progress_bar": False} | options))


def run(model, *args, seed=0, sfs=None, **options):
    mcmc = make(SFS(model, **(sfs or {})), **options)
    mcmc.run(jax.random.key(seed), *args)
    return mcmc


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


def python(*arguments, **options):
    """Run Python in a new process, and return what it printed."""
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=900, **options)
    assert done.returncode == 0, done.stderr[-3000:]
    return done.stdout
