"""Redraw the paper's ten experiments, and compare what they give with what it claims."""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
from experiments import EXPERIMENTS, FULL, QUICK

parser = argparse.ArgumentParser(prog="python examples/paper", description=__doc__)
parser.add_argument("--quick", action="store_true", help="fewer paths, steps and targets")
parser.add_argument("--out", type=Path, default=Path("paper-figures"), help="where figures go")
parser.add_argument("--only", type=int, nargs="+", choices=range(1, 11), default=range(1, 11))
arguments = parser.parse_args()
arguments.out.mkdir(parents=True, exist_ok=True)

print("| # | The paper finds | We measure | Agree |\n| --- | --- | --- | --- |")
for number in arguments.only:
    figure, rows = EXPERIMENTS[number - 1](QUICK if arguments.quick else FULL)
    figure.savefig(arguments.out / f"experiment-{number}.png", dpi=80)
    plt.close(figure)
    for row in rows:
        agrees = "yes" if row.agrees else "no"
        print(f"| {number} | {row.claim} | {row.measured} | {agrees} |", flush=True)
