"""Up to what dimension does the search find every mode without gradients?"""

import warnings

import jax
import numpy as np
from numpyro.infer import MCMC
from posteriors import blobs

from numpyro_sfs import SFS, SFSWarning, diagnose

warnings.simplefilter("ignore", SFSWarning)
print("| Dimension | Modes found, of 4 | Error in the weights | Warnings |")
print("| --- | --- | --- | --- |")
for dimension in (5, 10, 15, 20):
    posterior = blobs(dimension, 4, sd=1.0)
    options = {"num_chains": 4, "chain_method": "sequential"}
    kernel = SFS(posterior.model, use_gradient=False)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=1000, **options)
    mcmc.run(jax.random.key(0))
    labels = posterior.mode_of(np.asarray(mcmc.get_samples()["x"]))
    error = np.abs(np.bincount(labels, minlength=4) / len(labels) - posterior.weights).sum() / 2
    codes = ", ".join(finding.code for finding in diagnose(mcmc)) or "none"
    print(f"| {dimension} | {len(set(labels))} | {error:.3f} | {codes} |", flush=True)
