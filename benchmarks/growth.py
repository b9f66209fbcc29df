"""Plot SFS's time and memory against the size of the job, out to ten times the usual."""

import argparse

import matplotlib.pyplot as plt
from measure import measure

# For each axis, the usual size and the run at a size.
AXES = {
    "dimensions": (20, lambda size: measure("blobs", [size, 2], "sfs", 0)),
    "rows": (10_000, lambda size: measure("regression", [size, 4], "sfs", 0)),
    "draws": (4000, lambda size: measure("blobs", [2, 4], "sfs", 0, draws=size)),
    "modes": (8, lambda size: measure("blobs", [2, size], "sfs", 0)),
}
FACTORS = 1, 3, 10

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--out", default="growth.png")
path = parser.parse_args().out
figure, grid = plt.subplots(2, 4, figsize=(11, 5), sharex="col", sharey="row", layout="constrained")
for (axis, (usual, run_at)), (above, below) in zip(AXES.items(), grid.T, strict=True):
    sizes, runs = [usual * factor for factor in FACTORS], []
    for size in sizes:
        runs.append(run_at(size))
        print(size, axis, *(f"{name}={x:.4g}" for name, x in runs[-1].items()), flush=True)
    above.plot(sizes, [run["seconds"] for run in runs], "o-", color="#0072B2", label="all")
    above.plot(sizes, [run["compiling"] for run in runs], "s--", color="#E69F00", label="compiling")
    below.plot(sizes, [run["peak MB"] for run in runs], "o-", color="#0072B2")
    below.set(xlabel=axis, xticks=sizes)
for ax, label in zip(grid[:, 0], ("seconds", "peak MB"), strict=True):
    ax.set(ylabel=label, ylim=(0, 1.05 * ax.get_ylim()[1]))
grid[0, 0].legend()
figure.savefig(path, dpi=90)
