"""What does the search of a costly likelihood find, without gradients? Only the fit is run."""

import argparse

import numpy as np
from black_boxes import blobs, needle, waves
from scipy import special

from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.warmup import Request, fit
from numpyro_sfs.structure.seams import log_stretch

BOXES = {
    "40 modes in 2 dimensions": lambda seed: blobs(2, 40, 0.003, seed),
    **{
        f"4 modes in {d} dimensions": lambda seed, d=d: blobs(d, 4, 0.03, seed) for d in (5, 10, 15)
    },
    **{f"2 curved modes in {d} dimensions": lambda _, d=d: waves(d) for d in (4, 10)},
    **{
        f"a needle of 1 / {n:,} in 3 dimensions": lambda seed, n=n: needle(3, 1 / n, seed)
        for n in (1000, 10_000)
    },
}


def search(box, seed, is_costly):
    """Whether the fit has all the modes and their mass, and its evaluations."""

    def evaluate(x):
        values = box.log_likelihood(special.expit(x)) + log_stretch(x).sum(axis=1)
        return values, np.full_like(x, np.nan)

    rng, d = np.random.default_rng(seed), box.dimension
    problem = Problem(evaluate, rng.logistic(size=(2048, d)), np.full(d, np.nan), 2.0, False)
    problem.is_costly = is_costly
    with np.errstate(all="ignore"):
        found = fit(problem, rng, Request(1000))
    reached = box.log_densities(special.expit(found.plan.reference.means)).argmax(axis=-1)
    return len(set(reached)) == len(box.weights) and abs(
        found.plan.log_z
    ) < 0.1, problem.evaluations


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--seeds", type=int, default=4)
parser.add_argument("--search", nargs="+", choices=["costly", "cheap"], default=["costly", "cheap"])
options = parser.parse_args()
print(
    "| Posterior |", " | ".join(options.search), "|\n" + "| --- " * (len(options.search) + 1) + "|"
)
for name, box_of in BOXES.items():
    cells = []
    for kind in options.search:
        runs = [search(box_of(seed), seed, kind == "costly") for seed in range(options.seeds)]
        right, calls = np.sum(runs, axis=0)
        cells.append(f"{right} of {len(runs)}, in {round(calls / len(runs), -3):,.0f} evaluations")
    print(f"| {name} |", " | ".join(cells), "|", flush=True)
