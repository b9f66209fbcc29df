"""A regression with centred group effects, as it grows: SFS beside three kinds of NUTS."""

import argparse
import os
import pickle
import resource
import subprocess
import sys
import time

import blackjax
import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from evaluations import counting
from numpyro.diagnostics import effective_sample_size
from numpyro.infer.util import initialize_model
from samplers import CHAINS, DRAWS, WARMUP, run_mcmc, run_nuts
from scipy import special

from numpyro_sfs import SFS, diagnose

SIZES = (100, 10_000), (1000, 10_000), (100, 100_000)  # dimensions and rows
COVARIATES = 3


def data_of(dimension, rows):
    rng, groups = np.random.default_rng(0), dimension - COVARIATES - 3
    # Some groups are far larger than others, and the covariates differ between groups.
    group = rng.choice(groups, rows, p=rng.dirichlet(np.ones(groups)))
    x = rng.normal(size=(rows, COVARIATES)) + rng.normal(size=(groups, COVARIATES))[group]
    y = rng.normal(1, 0.3, groups)[group] + x @ [0.5, -1.0, 0.2] + rng.normal(size=rows)
    return groups, group, x, y


def model_of(dimension, rows):
    groups, group, x, y = data_of(dimension, rows)

    def model():
        mean = numpyro.sample("mean", dist.Normal(0.0, 5.0))
        spread, noise = (numpyro.sample(name, dist.HalfNormal(1.0)) for name in ("spread", "noise"))
        effect = numpyro.sample("effect", dist.Normal(mean, spread).expand([groups]))
        slope = numpyro.sample("slope", dist.Normal(0.0, 2.0).expand([COVARIATES]))
        numpyro.sample("y", dist.Normal(effect[group] + x @ slope, noise), obs=y)

    return model


def exact_means(dimension, rows):
    """By algebra given the two scales, and quadrature over those. In the order of sites' names."""
    groups, group, x, y = data_of(dimension, rows)
    design, sizes = np.c_[np.ones(rows), x], np.bincount(group, minlength=groups)
    sums = np.stack([np.bincount(group, column, groups) for column in (*design.T, y)], axis=1)
    products, logs, means = np.c_[design, y].T @ np.c_[design, y], [], []
    for spread in np.linspace(0.15, 0.5, 71):
        for noise in np.linspace(0.95, 1.05, 101):
            shrinking = 1 / (sizes + (noise / spread) ** 2)
            left = (products - sums.T * shrinking @ sums) / noise**2
            precision, shift = (
                left[:-1, :-1] + np.diag([1 / 25] + [1 / 4] * COVARIATES),
                left[-1, :-1],
            )
            fixed = np.linalg.solve(precision, shift)
            volume = np.linalg.slogdet(precision)[1] + np.log1p(sizes * (spread / noise) ** 2).sum()
            squares = left[-1, -1] - shift @ fixed + spread**2 + noise**2
            logs.append(-(squares + volume) / 2 - rows * np.log(noise))
            effects = fixed[0] + shrinking * (sums[:, -1] - sums[:, :-1] @ fixed)
            means.append(np.r_[effects, fixed[0], noise, fixed[1:], spread])
    return special.softmax(logs) @ np.array(means)


def sfs(model):
    with counting() as counts:
        mcmc = run_mcmc(SFS(model), 0, WARMUP, DRAWS // CHAINS)
    return mcmc.get_samples(group_by_chain=True), sum(counts), lambda: diagnose(mcmc)


def nuts(model):
    return *run_nuts(model, 0), list


def vectorized(model):
    """The gradients are those that the chains use, and not those for which they wait."""
    return *run_nuts(model, 0, "vectorized"), list


def low_rank(model):
    """With BlackJAX's defaults, compiled once for all the chains."""
    info = initialize_model(jax.random.split(jax.random.key(0), CHAINS), model)

    def log_density(z):
        return -info.potential_fn(z)

    @jax.jit
    def chain(key, start):
        adaptation = blackjax.window_adaptation_low_rank(blackjax.nuts, log_density)
        (state, tuned), seen = adaptation.run(jax.random.fold_in(key, 0), start, WARMUP)

        def step(state, key):
            state, record = blackjax.nuts(log_density, **tuned).step(key, state)
            return state, (info.postprocess_fn(state.position), record.num_integration_steps)

        _, (draws, steps) = jax.lax.scan(step, state, jax.random.split(key, DRAWS // CHAINS))
        return draws, steps.sum() + seen.info.num_integration_steps.sum()

    starts = (jax.tree.map(lambda x, c=c: x[c], info.param_info.z) for c in range(CHAINS))
    chains = [chain(jax.random.key(c), start) for c, start in enumerate(starts)]
    draws, steps = jax.tree.map(lambda *x: np.stack(x), *chains)
    return draws, steps.sum(), list


SAMPLERS = {f.__name__: f for f in (nuts, vectorized, low_rank, sfs)}


def measure(sampler, dimension, rows):
    model, start = model_of(dimension, rows), time.perf_counter()
    sites, evaluations, doubts = SAMPLERS[sampler](model)
    draws = [np.reshape(sites[name], (CHAINS, DRAWS // CHAINS, -1)) for name in sorted(sites)]
    seconds, draws = time.perf_counter() - start, np.concatenate(draws, axis=-1, dtype=float)
    warnings, size = [finding.code for finding in doubts()], effective_sample_size(draws)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
    means, errors = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1)) / size**0.5
    ends = np.quantile(draws, [0.05, 0.95], axis=(0, 1))
    sizes = size.min(), min(effective_sample_size(1.0 * (draws < end)).min() for end in ends)
    costs = (total / each for total in (1000 * seconds, evaluations) for each in sizes)
    return (seconds, *sizes, *costs, peak), means, errors, warnings


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--size", nargs=2, type=int, metavar=("DIMENSIONS", "ROWS"))
    parser.add_argument("--exact", action="store_true", help="judge means against quadrature")
    parser.add_argument("--child", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.child:
        os.environ.pop("CI", None)
        return sys.stdout.buffer.write(pickle.dumps(measure(*options.samplers, *options.size)))
    each = (f"{x} a {part} draw" for x in ("ms", "evaluations") for part in ("bulk", "tail"))
    columns = ["dimensions", "rows", "sampler", "seconds", "bulk ESS", "tail ESS", *each]
    columns += ["peak MB", "largest z", "warnings"]
    print("|", " | ".join(columns), "|\n" + "| --- " * len(columns) + "|")
    for size in [options.size] if options.size else SIZES:
        first = (exact_means(*size), 0) if options.exact else None
        for sampler in options.samplers:
            arguments = "--child", "--samplers", sampler, "--size", *map(str, size)
            done = subprocess.run([sys.executable, __file__, *arguments], capture_output=True)
            assert done.returncode == 0, done.stderr.decode()[-2000:]
            figures, means, errors, warnings = pickle.loads(done.stdout)
            # The largest difference from those means or the first sampler's, in standard errors.
            z = first and f"{np.max(np.abs(means - first[0]) / np.hypot(errors, first[1])):.1f}"
            first = first or (means, errors)
            cells = map(format, figures, (".1f", ".0f", ".0f", ".1f", ".1f", ".0f", ".0f", ".0f"))
            row = *size, sampler, *cells, z or "–", ", ".join(warnings) or "–"
            print("|", " | ".join(map(str, row)), "|", flush=True)


if __name__ == "__main__":
    main()
