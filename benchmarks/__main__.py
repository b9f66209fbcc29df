"""Time SFS beside its peers, each run in a new process. Run it on a quiet machine."""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
from posteriors import POSTERIORS
from samplers import DRAWS, SAMPLERS

# A run is right within these errors in total variation, beyond sampling noise, and in log Z.
WEIGHT_LIMIT, LOG_Z_LIMIT = 0.025, 0.05
COLUMNS = {
    "seconds": ".1f",
    "compiling": ".1f",
    "evaluations": ".2g",
    "smallest ESS": ".0f",
    "weight error": ".3f",
    "log Z error": ".3f",
    "peak MB": ".0f",
}


def measure(name, sampler, seed):
    posterior, compiling = POSTERIORS[name](), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    start = time.perf_counter()
    result = SAMPLERS[sampler](posterior, seed)
    seconds, compiled = time.perf_counter() - start, sum(compiling)
    memory, truth = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024, posterior.weights
    shares = np.bincount(posterior.mode_of(result.draws), minlength=len(truth)) / len(result.draws)
    weight_error, log_z_error = (
        np.abs(shares - truth).sum() / 2,
        abs(result.log_z() - posterior.log_z),
    )
    noise = np.sqrt(truth * (1 - truth) / (2 * np.pi * DRAWS)).sum()
    right = weight_error <= WEIGHT_LIMIT + noise and not log_z_error > LOG_Z_LIMIT
    figures = seconds, compiled, result.evaluations, result.ess, weight_error, log_z_error, memory
    return [float(x) for x in (*figures, right)]


def in_new_process(name, sampler, seed, timeout):
    command = [sys.executable, Path(__file__).parent, "--child", name, sampler, str(seed)]
    try:
        done = subprocess.run(command, stdout=subprocess.PIPE, timeout=timeout, check=True)
    except subprocess.TimeoutExpired:
        return [timeout, *[np.nan] * (len(COLUMNS) - 1), 0]
    return json.loads(done.stdout.splitlines()[-1])


def main():
    parser = argparse.ArgumentParser(prog="python benchmarks", description=__doc__)
    parser.add_argument("--posteriors", nargs="+", choices=POSTERIORS, default=list(POSTERIORS))
    parser.add_argument("--samplers", nargs="+", choices=SAMPLERS, default=list(SAMPLERS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--timeout", type=float, default=300, help="seconds for one run")
    parser.add_argument("--child", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.child:
        name, sampler, seed = arguments.child
        print(json.dumps(measure(name, sampler, int(seed))))
        return
    print("| posterior | sampler |", " | ".join(COLUMNS), "| right |")
    print("| --- " * (len(COLUMNS) + 3) + "|")
    for name in arguments.posteriors:
        for sampler in arguments.samplers:
            seeds = range(arguments.seeds)
            runs = np.array([in_new_process(name, sampler, s, arguments.timeout) for s in seeds])
            medians = zip(np.median(runs[:, :-1], axis=0), COLUMNS.values(), strict=True)
            cells = [format(x, style) if np.isfinite(x) else "–" for x, style in medians]
            right = f"{runs[:, -1].sum():.0f} of {len(runs)}"
            print("|", " | ".join([name, sampler, *cells, right]), "|", flush=True)


main()
