"""How much does memory grow over 50 runs of one `MCMC` on new data? Pass `sfs` or `nuts`."""

import resource
import sys

import jax
import numpy as np
from calibration import model
from numpyro.infer import MCMC, NUTS

from numpyro_sfs import SFS

kernel = {"sfs": SFS, "nuts": NUTS}[sys.argv[1]](model)
mcmc, peaks = MCMC(kernel, num_warmup=1000, num_samples=1000, progress_bar=False), []
for run in range(52):
    mcmc.run(jax.random.key(run), np.array([2.0, 3.0]) + run / 50)
    peaks.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024)
print(f"{sys.argv[1]}: {peaks[1]:.0f} MB after 2 runs, {peaks[-1]:.0f} MB after 50 more")
