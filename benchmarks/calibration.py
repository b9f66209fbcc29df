"""Are the draws calibrated, and do the error bars cover the truth as often as they claim?

Each trial draws parameters from the prior and data from a model with up to four modes, then runs
two chains, or `sample` if `--min-ess` is to stop it. The true evidence and mode weights of each
data set come from quadrature.
"""

import argparse
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.infer import MCMC
from scipy import special, stats

from numpyro_sfs import SFS, SFSWarning, diagnose, log_evidence, modes, sample

NOISE, THINNING, BINS = 0.25, 10, 8


def model(y):
    x = numpyro.sample("x", dist.Normal(0.5, 2.0).expand([2]).to_event(1))
    numpyro.sample("y", dist.Normal(jnp.abs(x) + 0.1 * x, NOISE), obs=y)


def truth(y):
    """The log evidence, and for each coordinate the probability that it is positive."""
    grid = np.linspace(-12, 12, 48_000)[:, None]
    logs = stats.norm.logpdf(grid, 0.5, 2) + stats.norm.logpdf(y, np.abs(grid) + 0.1 * grid, NOISE)
    log_z = special.logsumexp(logs, axis=0) + np.log(grid[1, 0] - grid[0, 0])
    return log_z.sum(), special.softmax(logs, axis=0)[grid[:, 0] > 0].sum(axis=0)


def by_mcmc(mcmc, seed, y):
    mcmc.run(jax.random.key(seed), jnp.asarray(y))
    return mcmc, np.asarray(mcmc.get_samples()["x"])


def by_sample(min_ess, seed, y):
    result = sample(model, y, seed=seed, min_ess=min_ess, progress_bar=False)
    return result, np.concatenate(result.posterior["x"].values)


def trial(run, seed):
    rng = np.random.default_rng(seed)
    x = rng.normal(0.5, 2, 2)
    y = rng.normal(np.abs(x) + 0.1 * x, NOISE)
    result, draws = run(seed, y)
    # The ranks of the truth then fall evenly into the bins.
    draws = draws[::THINNING][: (len(draws) // THINNING + 1) // BINS * BINS - 1]
    (log_z, positive), evidence, found = truth(y), log_evidence(result), modes(result)
    weight_scores = []
    if y.min() > 5 * NOISE:  # the four quadrants are then four modes
        exact = np.where(found.locations["x"] > 0, positive, 1 - positive).prod(axis=1)
        weight_scores = list((found.weights - exact) / found.se)
    rank = (draws < x).sum(axis=0) * BINS // (len(draws) + 1)
    return rank, (evidence.value - log_z) / evidence.se, weight_scores, bool(diagnose(result))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=100)
    parser.add_argument("--min-ess", type=float)
    given = parser.parse_args()
    warnings.simplefilter("ignore", SFSWarning)
    options = {"num_chains": 2, "chain_method": "sequential", "jit_model_args": True}
    mcmc = MCMC(SFS(model, progress_bar=False), num_warmup=1000, num_samples=995, **options)
    run = partial(by_sample, given.min_ess) if given.min_ess else partial(by_mcmc, mcmc)
    trials = [trial(run, seed) for seed in range(given.trials)]
    ranks, evidence_scores, weight_scores, warned = zip(*trials, strict=True)
    counts = np.bincount(np.ravel(ranks), minlength=BINS)
    print(f"ranks of the truth: {counts}, p = {stats.chisquare(counts).pvalue:.2f} if uniform")
    for name, scores in ("log Z", evidence_scores), ("weights", np.concatenate(weight_scores)):
        one, two = (np.mean(np.abs(scores) < z) for z in (1, 1.96))
        print(f"{name}: of {len(scores)} intervals, 68 % cover {one:.0%} and 95 % cover {two:.0%}")
    print(f"runs that warned: {sum(warned)} of {len(trials)}")


if __name__ == "__main__":
    main()
