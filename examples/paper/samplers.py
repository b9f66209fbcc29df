"""Each sampler of the experiments, as a function that returns draws."""

import warnings

import jax
import numpy as np
from numpyro.infer import MCMC

from numpyro_sfs import SFS, SFSWarning, diagnose, euler_paths, langevin

KEY = jax.random.key(0)
BASELINES = {
    "overdamped": langevin.overdamped,
    "underdamped": langevin.underdamped,
    "BAOAB": langevin.baoab,
}


def black_box(log_density, count, **options):
    """Draws from a density on the plane, and whether the run warned."""
    kernel = SFS(potential_fn=lambda x: -log_density(x), progress_bar=False, **options)
    mcmc = MCMC(kernel, num_warmup=1000, num_samples=count, progress_bar=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", SFSWarning)
        mcmc.run(KEY, init_params=np.zeros(2))
    return np.asarray(mcmc.get_samples()), bool(diagnose(mcmc))


def exact_drift(mixture, count, beta, num_steps):
    dimension = mixture.means.shape[1]
    options = {"beta": beta, "num_paths": count, "num_steps": num_steps}
    return np.asarray(euler_paths(KEY, mixture.drift, dimension, **options))


def baseline(name, mixture, count, num_steps):
    """Chains start at the origin, as the diffusion does, and run to T = 10 with friction 1."""
    starts, steps = np.zeros((count, mixture.means.shape[1])), 10 * num_steps
    ends = BASELINES[name](KEY, mixture.log_prob, starts, step_size=10 / steps, num_steps=steps)
    return np.asarray(ends)
