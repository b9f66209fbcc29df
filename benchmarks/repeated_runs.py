"""How much does memory grow over many runs on new data, by `sample` or by one `MCMC`?"""

import argparse
import resource

import jax
import numpy as np
from calibration import model
from numpyro.infer import MCMC, NUTS

from numpyro_sfs import SFS, sample

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("sampler", choices=["sample", "sfs", "nuts"])
parser.add_argument("--runs", type=int, default=50)
parser.add_argument("--warmup", type=int, default=1000)
parser.add_argument("--bar", action="store_true", help="with `jit_model_args`, compile only once")
options = parser.parse_args()
sizes = {"num_warmup": options.warmup, "num_samples": options.warmup, "num_chains": 1}
kernel = NUTS(model) if options.sampler == "nuts" else SFS(model)
mcmc, peaks = MCMC(kernel, progress_bar=options.bar, jit_model_args=options.bar, **sizes), []
for run in range(options.runs):
    y = np.array([2.0, 3.0]) + run / options.runs
    if options.sampler == "sample":
        sample(model, y, seed=run, **sizes)
    else:
        mcmc.run(jax.random.key(run), y)
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024)
print(
    f"{options.sampler}: peak MB after each tenth of the runs:",
    *peaks[:: options.runs // 10],
    peaks[-1],
)
