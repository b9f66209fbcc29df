"""Variable selection beside `DiscreteHMCGibbs`, each run in a new process, on a quiet machine."""

import argparse
import os
import pickle
import subprocess
import sys
import time

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS, DiscreteHMCGibbs

from numpyro_sfs import SFS

EFFECTS, NEIGHBOURS_CORRELATION = [1.0, -0.7, 0.5, -0.35, 0.25], 0.6
KERNELS = {
    "SFS": SFS,
    "DiscreteHMCGibbs": lambda model: DiscreteHMCGibbs(NUTS(model), modified=True),
}


def model(x, y):
    with numpyro.plate("predictor", x.shape[1]):
        included = numpyro.sample("included", dist.Bernoulli(len(EFFECTS) / x.shape[1]))
        effect = numpyro.sample("effect", dist.Normal())
    noise = numpyro.sample("noise", dist.HalfNormal(2.0))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(x @ (included * effect), noise), obs=y)


def data(predictors, rows=100):
    rng, places = np.random.default_rng(0), np.arange(predictors)
    covariance = NEIGHBOURS_CORRELATION ** np.abs(places[:, None] - places)
    x = rng.multivariate_normal(np.zeros(predictors), covariance, rows, method="cholesky")
    return x, x[:, :: predictors // len(EFFECTS)] @ EFFECTS + rng.normal(size=rows)


def run(name, predictors, seed):
    """The seconds, compiling included, and the draws of what a user would report."""
    mcmc = MCMC(
        KERNELS[name](model),
        num_warmup=1000,
        num_samples=1000,
        num_chains=4,
        chain_method="sequential",
    )
    arguments, start = data(predictors), time.perf_counter()
    mcmc.run(jax.random.key(seed), *arguments)
    draws = jax.device_get(mcmc.get_samples(group_by_chain=True))
    included = draws["included"].astype(float)
    reported = included, included * draws["effect"], included.sum(axis=2), draws["noise"]
    return time.perf_counter() - start, np.dstack(reported)


def in_a_new_process(*arguments):
    environment = {name: x for name, x in os.environ.items() if name != "CI"}
    command = [sys.executable, __file__, "--child", *map(str, arguments)]
    return pickle.loads(subprocess.run(command, capture_output=True, env=environment).stdout)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--predictors", type=int, nargs="+", default=[10, 100, 500])
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        name, *numbers = options.child
        return pickle.dump(run(name, *map(int, numbers)), sys.stdout.buffer)
    print("| predictors | seconds | smallest ESS | Gibbs: seconds | smallest ESS | ratio | gap |")
    print("| --- " * 7 + "|")
    for predictors in options.predictors:
        seconds, draws = zip(
            *(in_a_new_process(name, predictors, options.seed) for name in KERNELS), strict=True
        )
        # An indicator that is nearly always on, or off, has no effective size to speak of.
        shares = np.mean([x[..., :predictors].mean(axis=(0, 1)) for x in draws], axis=0)
        judged = np.r_[np.abs(shares - 0.5) < 0.48, shares > 0.02, True, True]
        draws = [x[..., judged] for x in draws]
        sizes = [np.nan_to_num(effective_sample_size(x), nan=1).clip(1) for x in draws]
        errors = np.concatenate(draws).std(axis=(0, 1)) * np.sqrt(1 / sizes[0] + 1 / sizes[1])
        gap = np.abs((draws[0] - draws[1]).mean(axis=(0, 1)) / errors).max()
        rates = [size.min() / wait for size, wait in zip(sizes, seconds, strict=True)]
        cells = [f"{wait:.0f} | {x.min():.0f}" for wait, x in zip(seconds, sizes, strict=True)]
        row = predictors, *cells, f"{rates[0] / rates[1]:.1f}", f"{gap:.1f}"
        print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
