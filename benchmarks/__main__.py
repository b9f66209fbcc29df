"""Time SFS beside its peers, each run in a new process. Run it on a quiet machine."""

import argparse

import numpy as np
from measure import measure

# Functions of `posteriors`, and their arguments.
ONE_MODE = {
    "collinear": ("regression", [200, 12, 0.99]),
    "many_rows": ("regression", [30_000, 4]),
    "counts": ("counts", [15]),
    "banana": ("parabolas", [4, False]),
}
SEVERAL_MODES = {
    "aliases": ("frequency", []),
    "two_bananas": ("parabolas", [4, True]),
    "skewed_pair": ("skewed_pair", [6]),
    "hyperbolas": ("product", []),
    "grid_25": ("blobs", [2, 25]),
    "blobs_20d": ("blobs", [20, 6]),
}
POSTERIORS = ONE_MODE | SEVERAL_MODES
LOCAL, GLOBAL = ["sfs", "min_ess", "nuts"], ["sample", "nuts", "smc", "nested"]
# A peer that is wrong tries again with these multiples of its work.
BUDGETS = [1, 4, 16]
COLUMNS = {
    "seconds": ".1f",
    "compiling": ".1f",
    "evaluations": ".1e",
    "smallest ESS": ".0f",
    "weight error": ".3f",
    "log Z error": ".3f",
    "peak MB": ".0f",
}


def runs_of(name, sampler, seeds, timeout):
    """A label and a run for each seed, at the least budget that is right, or the most that fits."""
    budgets = BUDGETS if sampler in ("smc", "nested") else [None]
    last = sampler, None
    for budget in budgets:
        runs, options = [], {"budget": budget} if budget else {}
        label = f"{sampler} ×{budget}" if budget else sampler
        for seed in range(seeds):
            if (run := measure(*POSTERIORS[name], sampler, seed, timeout, **options)) is None:
                return last
            runs.append(run)
            if not run["right"] and budget != budgets[-1] and run["seconds"] < timeout / 3:
                last = label, runs
                break
        else:
            return label, runs


def cells(runs):
    """Medians over the seeds, and how many runs were right."""
    medians = ((np.median([run[column] for run in runs]), f) for column, f in COLUMNS.items())
    right, warned = (int(sum(run[flag] for run in runs)) for flag in ("right", "warned"))
    verdict = f"{right} of {len(runs)}" + (f", {warned} warned" if warned else "")
    if np.isnan([runs[0]["weight error"], runs[0]["log Z error"]]).all():
        verdict = "–"  # one mode and no evidence: there is nothing to judge
    return [*(format(x, style) if np.isfinite(x) else "–" for x, style in medians), verdict]


def main():
    parser = argparse.ArgumentParser(prog="python benchmarks", description=__doc__)
    parser.add_argument("--posteriors", nargs="+", choices=POSTERIORS, default=list(POSTERIORS))
    parser.add_argument(
        "--samplers", nargs="+", choices=sorted({*LOCAL, *GLOBAL, "nuts_dense", "nautilus"})
    )
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--timeout", type=float, default=60, help="seconds for one run")
    options = parser.parse_args()
    print("| posterior | sampler |", " | ".join(COLUMNS), "| right |")
    print("| --- " * (len(COLUMNS) + 3) + "|")
    for name in options.posteriors:
        for sampler in options.samplers or (LOCAL if name in ONE_MODE else GLOBAL):
            label, runs = runs_of(name, sampler, options.seeds, options.timeout)
            too_slow = [f"over {options.timeout:.0f}", *["–"] * len(COLUMNS)]
            row = [name, label, *(cells(runs) if runs else too_slow)]
            print("|", " | ".join(row), "|", flush=True)


main()
