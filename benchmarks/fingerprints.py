"""Short runs of every kind of plan, each reduced to a hash of its draws and its evidence.

A change that should only move code leaves every line the same:

    python benchmarks/fingerprints.py > before.txt
    python benchmarks/fingerprints.py | diff before.txt -

The hashes hold for one processor and one version of JAX, so none are kept.
"""

import functools
import hashlib
import multiprocessing
import sys
import tempfile
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist

import numpyro_sfs as sfs

sys.path.append(str(Path(__file__).parent.parent / "tests"))
import compiler
import costly_models
import integer_models
import models
import structured_models
import test_embedded
import test_tempering

SIZES = {"num_warmup": 300, "num_samples": 120, "num_chains": 2}
folded = functools.partial(models.folded, models.Y)
flocks = functools.partial(integer_models.flocks, integer_models.SEEN)
boxed = models.on_the_square(sfs.black_box(costly_models.two_blobs, batched=True))


def banana():
    x = numpyro.sample("x", dist.Normal())
    numpyro.sample("y", dist.Gumbel(x**2, 0.5).expand([3]))


def by_mcmc(model, chain_method="sequential", **options):
    kernel = sfs.SFS(model, **options)
    mcmc = numpyro.infer.MCMC(kernel, chain_method=chain_method, progress_bar=False, **SIZES)
    mcmc.run(jax.random.key(1))
    return sfs.to_inference_data(mcmc, log_likelihood=False)


def by_sample(model, **options):
    return sfs.sample(model, seed=1, sfs_options=options, log_likelihood=False, **SIZES)


def saved_and_resumed(model):
    with tempfile.TemporaryDirectory() as folder:
        return [by_sample(model, checkpoint=Path(folder, "run.sfs")) for _ in range(2)][1]


RUNS = {
    "whole numbers, traced": lambda: by_mcmc(integer_models.switches, jax.vmap),
    "whole numbers": lambda: by_mcmc(integer_models.switches),
    "whole numbers in a plate": lambda: by_sample(flocks),
    "jumps alone": lambda: by_mcmc(folded),
    "jumps alone, by sample": lambda: by_sample(folded),
    "given particles and steps": lambda: by_mcmc(folded, num_particles=5, num_steps=3),
    "vectorized": lambda: by_mcmc(folded, "vectorized"),
    "traced": lambda: by_mcmc(folded, jax.vmap),
    "curved": lambda: by_mcmc(banana),
    "no gradients": lambda: by_mcmc(banana, use_gradient=False),
    "NUTS": lambda: by_sample(models.skewed),
    "NUTS under a cap": lambda: by_sample(models.skewed, max_calls=60_000),
    "carried jumps": lambda: by_sample(test_embedded.skewed_either_way),
    "steps": lambda: by_sample(test_embedded.change_over_groups),
    "labels": lambda: by_sample(structured_models.mixture),
    "signs and angles": lambda: by_mcmc(structured_models.signs_and_angles),
    "product": lambda: by_sample(structured_models.choices),
    "bounds": lambda: by_sample(models.vague_student),
    "ceiling": lambda: by_sample(functools.partial(models.near_poisson, models.COUNTS)),
    "ladder": lambda: by_mcmc(test_tempering.ripples, tempering=2),
    "ladder and NUTS": lambda: by_sample(models.skewed, tempering=1),
    "ladder, traced": lambda: by_mcmc(folded, jax.vmap, tempering=1),
    "prefetched": lambda: by_mcmc(boxed),
    "prefetched under a cap": lambda: by_sample(boxed, max_calls=8000),
    "Euler": lambda: by_sample(folded, scheme="euler", num_steps=20),
    "checkpoint": lambda: saved_and_resumed(folded),
    "an earlier result": lambda: by_sample(folded, start_from={"x": np.array([-3.0, 3.0])}),
}


def fingerprint(name):
    warnings.simplefilter("ignore")
    result = RUNS[name]()
    arrays = [*result.posterior.data_vars.values(), *result.sample_stats.data_vars.values()]
    digests = sorted(hashlib.sha256(np.ascontiguousarray(x)).digest() for x in arrays)
    draws = hashlib.sha256(b"".join(digests)).hexdigest()[:16]
    codes = [finding.code for finding in sfs.diagnose(result)]
    return f"{name:28}{draws} {result.sample_stats.attrs['log_evidence']!r} {codes}"


if __name__ == "__main__":
    compiler.prefer_quick_compiling(Path(tempfile.gettempdir(), "sfs-fingerprints"))
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        for line in pool.map(fingerprint, sys.argv[1:] or RUNS):
            print(line, flush=True)
