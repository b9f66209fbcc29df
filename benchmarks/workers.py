"""A likelihood that sleeps 5 ms, on one thread and on eight. Compiling is included."""

import time
from concurrent.futures import ThreadPoolExecutor

import arviz  # noqa: F401  (no run is timed on its imports)
import numpy as np
from black_boxes import blobs, model_of

from numpyro_sfs import num_calls, sample

BOX = blobs(2, 3, 0.02)


def sleeping(x):
    time.sleep(0.005)
    return np.logaddexp.reduce(BOX.log_densities(x) + np.log(BOX.weights))


seconds, draws = {}, {}
# Eight go first, so that whatever a process compiles only once counts against them.
for threads in 8, 1:
    with ThreadPoolExecutor(threads) as pool:
        start = time.perf_counter()
        result = sample(model_of(BOX.dimension, sleeping, workers=pool))
        seconds[threads], draws[threads] = time.perf_counter() - start, result.posterior["x"].values
    print(f"{threads} threads: {seconds[threads]:.1f} s, {num_calls(result):,} calls", flush=True)
print(f"ratio {seconds[8] / seconds[1]:.3f}; same draws: {np.array_equal(draws[1], draws[8])}")
