"""Is the evidence's stated error honest? Each estimator, over seeds, where the truth is known.

A right error gives scores whose root mean square is 1, of which 95 % lie within 2.
"""

import argparse
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from numpyro_sfs.chains.session import Session
from numpyro_sfs.effort.drawing import Chains, Sizes
from numpyro_sfs.kernel import setup_of
from numpyro_sfs.results import evidence

COUNTS = np.array([4, 7, 5])


def two_modes():
    either = dist.Normal(jnp.array([-3.0, 2.0]), jnp.array([0.3, 1.0]))
    numpyro.sample("x", dist.MixtureSameFamily(dist.Categorical(jnp.array([0.3, 0.7])), either))
    numpyro.sample("y", dist.Gumbel().expand([2]))


def funnel():
    numpyro.sample(
        "x", dist.StudentT(4.0, 0.0, numpyro.sample("scale", dist.HalfNormal())).expand([8])
    )


def thinned_count():
    size = numpyro.sample("size", dist.Geometric(0.05))
    numpyro.sample(
        "seen", dist.Binomial(size, numpyro.sample("chance", dist.Uniform())), obs=COUNTS
    )


def _log_z_of_thinned_count():
    size, total = np.arange(COUNTS.max(), 1000), COUNTS.sum()
    logs = np.log(special.comb(size[:, None], COUNTS)).sum(axis=1)
    logs += special.betaln(total + 1, 3 * size - total + 1) + stats.geom.logpmf(size + 1, 0.05)
    return special.logsumexp(logs)


def gentle():
    numpyro.sample("x", dist.Normal(0.5, 1.0).expand([2]))


def recorded(run):
    return evidence.combine(run, *evidence.by_chain(run))


def up_the_ladder(run):
    return evidence.combine(run, *evidence._with_errors(*evidence._up_the_ladder(run)))


def annealed_as_if_independent(run):
    honest, evidence._effective_size = evidence._effective_size, len
    try:
        return evidence.by_annealing(run)
    finally:
        evidence._effective_size = honest


# For each run: its model, the kernel's options, its log Z, and the estimators that read it.
RUNS = {
    "Two modes": (two_modes, {}, 0.0, {"jumps": recorded}),
    "Two modes, tempered": (two_modes, {"tempering": 1}, 0.0, {"ladder": up_the_ladder}),
    "A funnel": (
        funnel,
        {},
        0.0,
        {
            "jumps": recorded,
            "annealing": evidence.by_annealing,
            "annealing, as if independent": annealed_as_if_independent,
        },
    ),
    "A count": (
        thinned_count,
        {},
        _log_z_of_thinned_count(),
        {"jumps": recorded, "annealing": evidence.by_annealing},
    ),
    "A Gaussian": (
        gentle,
        {"scheme": "euler", "num_steps": 30},
        0.0,
        {"Euler's weights": recorded},
    ),
}


def errors_of(name, seed):
    """For each estimator, its true and its stated error."""
    model, options, log_z, estimators = RUNS[name]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        session = Session.of_sample(setup_of(model, progress_bar=False, **options))
        run = Chains(session, seed, Sizes(300, 500, 4)).with_more(500).reading.run
        found = [estimator(run) for estimator in estimators.values()]
    return [(x.value - log_z, x.se) for x in found]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=40)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--only", default="", help="part of a run's name")
    options = parser.parse_args()
    print("| Model | Estimator | True error | Stated | Scores' root mean square | Within 2 |")
    print("| --- " * 6 + "|")
    with ProcessPoolExecutor(options.jobs, get_context("spawn")) as pool:
        for name in (name for name in RUNS if options.only in name):
            found = np.array(
                list(pool.map(errors_of, [name] * options.seeds, range(options.seeds)))
            )
            for estimator, (true, stated) in zip(
                RUNS[name][3], found.transpose(1, 2, 0), strict=True
            ):
                sizes = np.sqrt(np.square([true, stated, true / stated]).mean(axis=1))
                print(
                    f"| {name} | {estimator} | {sizes[0]:.4f} | {sizes[1]:.4f} | {sizes[2]:.2f} | "
                    f"{(abs(true) < 2 * stated).sum()} of {options.seeds} |",
                    flush=True,
                )


if __name__ == "__main__":
    main()
