"""One timed run, in a process of its own."""

import json
import os
import resource
import subprocess
import sys
import time
import warnings

import numpy as np

# A run is right within these errors in total variation, beyond sampling noise, and in log Z.
WEIGHT_LIMIT, LOG_Z_LIMIT = 0.025, 0.05


def _measure(family, arguments, sampler, seed, options):
    import jax
    import posteriors
    from samplers import SAMPLERS

    posterior, compiling = getattr(posteriors, family)(*arguments), []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, seconds, **_: compiling.append(seconds * ("backend_compile" in event))
    )
    start = time.perf_counter()
    result = SAMPLERS[sampler](posterior, seed, **options)
    figures = {
        "seconds": time.perf_counter() - start,
        "compiling": sum(compiling),
        "evaluations": result.evaluations,
        "smallest ESS": result.ess,
        "peak MB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
    }
    truth, count = posterior.weights, len(result.draws)
    shares = np.bincount(posterior.mode_of(result.draws), minlength=len(truth)) / count
    weight_error = np.abs(shares - truth).sum() / 2 if len(truth) > 1 else np.nan
    log_z_error = abs(result.log_z() - posterior.log_z)
    noise = np.sqrt(truth * (1 - truth) / (2 * np.pi * count)).sum()
    return figures | {
        "weight error": weight_error,
        "log Z error": log_z_error,
        "right": not (weight_error > WEIGHT_LIMIT + noise or log_z_error > LOG_Z_LIMIT),
        "warned": result.warned(),
    }


def measure(family, arguments, sampler, seed, timeout=None, **options):
    """The figures of `sampler` on `posteriors.family(*arguments)`, or None past `timeout`."""
    command = [sys.executable, __file__, json.dumps([family, arguments, sampler, seed, options])]
    try:
        done = subprocess.run(command, capture_output=True, timeout=timeout)
    except subprocess.TimeoutExpired:
        return None
    assert done.returncode == 0, done.stderr.decode()[-2000:]
    return json.loads(done.stdout.splitlines()[-1])


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    os.environ.pop("CI", None)  # it would turn NumPyro's progress bar off
    print(json.dumps({name: float(x) for name, x in _measure(*json.loads(sys.argv[1])).items()}))
