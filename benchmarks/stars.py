"""A catalogue of stars with aliased periods, by `sample_many` and by NUTS under `vmap`.

Each star has a sinusoid of unknown frequency, amplitude and phase, and is seen on 20 nights at
nearly the same hour. So a frequency and those one cycle a day from it fit almost equally well. The
right weights and evidence come from quadrature.
"""

import argparse
import multiprocessing
import os
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

# Workers inherit this. With a process for each core, more threads would only spin.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC, NUTS
from scipy import special, stats

from numpyro_sfs import SFSWarning, sample_many

NIGHTS, SPAN, NOISE, HIGHEST = 20, 40, 0.5, 2.0
# A star is right if its weights are within this total variation, and its log evidence this close.
MAX_VARIATION, MAX_EVIDENCE_ERROR = 0.05, 0.1
GRID = (np.arange(8000) + 0.5) * HIGHEST / 8000


def model(days, seen):
    frequency = numpyro.sample("frequency", dist.Uniform(0, HIGHEST))
    cosine, sine = (numpyro.sample(name, dist.Normal(0, 1)) for name in ("cosine", "sine"))
    angles = 2 * jnp.pi * frequency * days
    numpyro.sample(
        "seen", dist.Normal(cosine * jnp.cos(angles) + sine * jnp.sin(angles), NOISE), obs=seen
    )


def star(number):
    rng = np.random.default_rng(number)
    days = rng.choice(SPAN, NIGHTS, replace=False) - SPAN / 2 + rng.normal(0, 0.02, NIGHTS)
    angles = 2 * np.pi * rng.uniform(0, HIGHEST) * days + rng.uniform(0, 2 * np.pi)
    return {"days": days, "seen": rng.normal(rng.uniform(0.7, 1.5) * np.cos(angles), NOISE)}


def log_likelihoods(days, seen):
    """At each frequency of the grid, with the two amplitudes integrated out."""
    angles = 2 * np.pi * GRID[:, None] * days
    basis = np.stack([np.cos(angles), np.sin(angles)], axis=1) / NOISE
    precisions, pulls = basis @ basis.mT + np.eye(2), basis @ seen / NOISE
    gains = (pulls * np.linalg.solve(precisions, pulls[..., None])[..., 0]).sum(axis=1)
    return stats.norm.logpdf(seen, 0, NOISE).sum() + (gains - np.linalg.slogdet(precisions)[1]) / 2


def errors(data, frequencies, log_z=np.nan):
    """The total variation between the weights of the frequency's peaks, and the error of log Z."""
    logs = log_likelihoods(**data)
    valleys = GRID[1:-1][(logs[1:-1] < logs[:-2]) & (logs[1:-1] <= logs[2:])]
    exact = np.bincount(np.searchsorted(valleys, GRID), special.softmax(logs))
    found = np.bincount(np.searchsorted(valleys, np.ravel(frequencies)), minlength=len(exact))
    variation = np.abs(found / found.sum() - exact).sum() / 2
    return variation, abs(log_z - special.logsumexp(logs) + np.log(len(GRID)))


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024


def memory_of_a_worker(_):
    time.sleep(0.5)
    return os.getpid(), peak_megabytes()


def by_sfs(stars, num_workers, **options):
    start = time.perf_counter()
    with ProcessPoolExecutor(num_workers, multiprocessing.get_context("spawn")) as pool:
        catalogue = sample_many(model, stars, workers=pool, **options)
        seconds = time.perf_counter() - start
        peaks = [peak_megabytes(), *dict(pool.map(memory_of_a_worker, range(8))).values()]
    table = catalogue.table
    found = np.array(
        [
            errors(stars[i], result.posterior["frequency"], table["log_evidence"][i])
            for i, result in catalogue.items()
        ]
    )
    is_right = (found < [MAX_VARIATION, MAX_EVIDENCE_ERROR]).all(axis=1)
    is_silent = (table["warnings"] == "")[list(catalogue)]
    print(
        f"SFS: {seconds:.0f} s; peak MB of each process {np.round(peaks)}; {is_right.sum()} of "
        f"{len(stars)} right; {(~is_silent).sum()} warned; {(is_silent & ~is_right).sum()} "
        f"silently wrong; worst errors {found.max(axis=0).round(3)}"
    )


def by_nuts(stars):
    def fit(key, data):
        options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, **options)
        mcmc.run(key, **data)
        return mcmc.get_samples()["frequency"]

    start, keys = time.perf_counter(), jax.random.split(jax.random.key(0), len(stars))
    draws = np.asarray(jax.jit(jax.vmap(fit))(keys, jax.tree.map(lambda *x: np.stack(x), *stars)))
    seconds = time.perf_counter() - start
    right = sum(
        errors(data, own)[0] < MAX_VARIATION for data, own in zip(stars, draws, strict=True)
    )
    print(f"NUTS under vmap: {seconds:.0f} s; {right} of {len(stars)} have the right weights")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("samplers", nargs="+", choices=["sfs", "nuts"])
    parser.add_argument("--stars", type=int, default=200)
    parser.add_argument("--workers", type=int, default=2)
    parser.add_argument("--warmup", type=int, default=1000)
    parser.add_argument("--chains", type=int, default=4, help="that share 4,000 draws")
    parser.add_argument("--folder")
    options = parser.parse_args()
    warnings.simplefilter("ignore", SFSWarning)
    stars = [star(number) for number in range(options.stars)]
    if "sfs" in options.samplers:
        sizes = {"num_chains": options.chains, "num_samples": 4000 // options.chains}
        by_sfs(stars, options.workers, folder=options.folder, num_warmup=options.warmup, **sizes)
    if "nuts" in options.samplers:
        by_nuts(stars)


if __name__ == "__main__":
    main()
