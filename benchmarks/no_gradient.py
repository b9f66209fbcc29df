"""What does the search of a costly likelihood find, without gradients? Only the fit is run."""

import argparse

import numpy as np
from black_boxes import blobs, needle, unequal, waves
from scipy import special

from numpyro_sfs.fit import mixtures
from numpyro_sfs.fit.problem import Problem
from numpyro_sfs.fit.warmup import Request, fit
from numpyro_sfs.structure.seams import log_stretch

BOXES = {
    "40 modes in 2 dimensions": lambda seed: blobs(2, 40, 0.003, seed),
    "4 modes in 5 dimensions": lambda seed: blobs(5, 4, 0.03, seed),
    "4 modes in 10 dimensions": lambda seed: blobs(10, 4, 0.03, seed),
    "2 curved modes in 4 dimensions": lambda _: waves(4),
    "2 curved modes in 10 dimensions": lambda _: waves(10),
    "2 modes in 5 dimensions, one 4 times narrower": lambda seed: unequal(5, 4, seed),
    "2 modes in 10 dimensions, one 2 times narrower": lambda seed: unequal(10, 2, seed),
    "A needle of 1 / 1,000 in 3 dimensions": lambda seed: needle(3, 1e-3, seed),
    "A needle of 1 / 10,000 in 3 dimensions": lambda seed: needle(3, 1e-4, seed),
}


def search(box, seed, is_costly):
    """Whether the fit covers every mode, and its evaluations."""

    def evaluate(x):
        values = box.log_likelihood(special.expit(x)) + log_stretch(x).sum(axis=1)
        return values, np.full_like(x, np.nan)

    rng, d = np.random.default_rng(seed), box.dimension
    problem = Problem(evaluate, rng.logistic(size=(2048, d)), np.full(d, np.nan), 2.0, False)
    problem.is_costly = is_costly
    with np.errstate(all="ignore"):
        reference = fit(problem, rng, Request(1000)).plan.reference
    # As many fresh points as the draws of a run would get must give each mode half of its mass.
    x = mixtures.draw(rng, reference, 8000, tempered=True)
    ratios = np.exp(evaluate(x)[0] - mixtures.log_density(reference, x, tempered=True))
    labels = box.log_densities(special.expit(x)).argmax(axis=-1)
    masses = np.bincount(labels, np.minimum(ratios, 20), len(box.weights)) / len(x)
    return (masses > box.weights / 2).all(), problem.evaluations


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
