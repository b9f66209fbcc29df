"""Calls of a NumPy likelihood for one answer: SFS beside dynesty, nautilus and pocoMC."""

import argparse

import numpy as np
from black_boxes import blobs, model_of, students, waves
from scipy import stats

import numpyro_sfs

BOXES = {
    "blobs_2d": blobs(2, 12, 0.004),
    "waves_4d": waves(4),
    "blobs_8d": blobs(8, 4, 0.03),
    "students_12d": students(12, 3),
    "waves_20d": waves(20),
    "blobs_30d": blobs(30, 3, 0.03),
}


def sfs(dimension, log_likelihood, seed):
    result = numpyro_sfs.sample(model_of(dimension, log_likelihood, batched=True), seed=seed)
    points = np.concatenate(result.posterior["x"].values)
    return points, None, numpyro_sfs.log_evidence(result).value


def dynesty(dimension, log_likelihood, seed):
    """With all its defaults."""
    from dynesty import NestedSampler

    rng = np.random.default_rng(seed)
    sampler = NestedSampler(log_likelihood, lambda x: x, dimension, rstate=rng)
    sampler.run_nested(print_progress=False)
    return sampler.results.samples, sampler.results.importance_weights(), sampler.results.logz[-1]


def nautilus(dimension, log_likelihood, seed):
    """For about as many effective draws as SFS, without its exploration, as its docs advise."""
    from nautilus import Sampler

    sampler = Sampler(lambda x: x, log_likelihood, n_dim=dimension, vectorized=True, seed=seed)
    sampler.run(n_eff=2000, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    return points, np.exp(log_weights), sampler.log_z


def pocomc(dimension, log_likelihood, seed):
    """With all its defaults. It needs PyTorch, so install it yourself."""
    from pocomc import Prior, Sampler

    prior = Prior([stats.uniform()] * dimension)
    sampler = Sampler(prior, log_likelihood, vectorize=True, random_state=seed)
    sampler.run(progress=False)
    return *sampler.posterior()[:2], sampler.evidence()[0]


SAMPLERS = {f.__name__: f for f in (sfs, dynesty, nautilus, pocomc)}


def measure(box, sampler, seed):
    calls = []

    def counted(x):
        calls.append(x.size // box.dimension)
        return box.log_likelihood(x)

    points, weights, log_z = SAMPLERS[sampler](box.dimension, counted, seed)
    return f"{sum(calls):,} | {box.weight_error(points, weights):.3f} | {abs(log_z):.3f}"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--posteriors", nargs="+", choices=BOXES, default=list(BOXES))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS)[:3])
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    print("| posterior | sampler | calls | weight error | log Z error |\n" + "| --- " * 5 + "|")
    for name in options.posteriors:
        for sampler in options.samplers:
            print(
                f"| {name} | {sampler} | {measure(BOXES[name], sampler, options.seed)} |",
                flush=True,
            )
