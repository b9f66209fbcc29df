"""Draw the README's picture: NUTS and SFS on the sensor network."""

import sys

import matplotlib.pyplot as plt
from sensors import ANCHORS, main

result = main()
figure, axes = plt.subplots(1, 2, figsize=(8, 4), sharex=True, sharey=True, layout="constrained")
styles = [("#0072B2", "o"), ("#E69F00", "^"), ("#009E73", "s"), ("#CC79A7", "D")]
for ax, name, run in zip(axes, ("NUTS", "SFS"), (result.nuts, result.sfs), strict=True):
    positions = run.posterior["position"].values.reshape(-1, 4, 2)
    for sensor, (color, marker) in enumerate(styles):
        label = f"sensor {sensor + 1}"
        ax.scatter(*positions[:, sensor].T, 4, color, marker=marker, alpha=0.4, lw=0, label=label)
    ax.scatter(*ANCHORS.T, 70, "black", marker="*", label="known")
    ax.set(title=f"{name}, 4 chains", xlabel="x", aspect="equal")
axes[0].set_ylabel("y")
figure.legend(*axes[1].get_legend_handles_labels(), loc="outside right center", markerscale=2)
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "sensors.png", dpi=100)
