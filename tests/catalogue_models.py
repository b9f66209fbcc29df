"""A model with a closed form, for catalogues. Workers and scripts import it."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import seeds
from scipy import special, stats

SIZES = {"num_samples": 1000, "num_chains": 1, "seed": seeds.SEED}
DATA_SETS = {
    "../up": {"y": np.array([2.2, 2.4])},
    ("b", 2): np.array([3.1, 2.7]),
    7: (np.array([1.6, 1.9]),),
}


def unsigned(y=None):
    x = numpyro.sample("x", dist.Normal(0.5, 2))
    numpyro.sample("y", dist.Normal(jnp.abs(x), 0.3).expand([2 if y is None else len(y)]), obs=y)


def truth(y):
    """The log evidence, and the probability that x is positive."""
    grid = np.linspace(-10, 10, 20_000)
    logs = stats.norm.logpdf(grid, 0.5, 2) + stats.norm.logpdf(y[:, None], abs(grid), 0.3).sum(0)
    return special.logsumexp(logs) + np.log(grid[1] - grid[0]), special.softmax(logs) @ (grid > 0)
