"""Models with whole-number unknowns, and their answers by direct sums."""

import itertools

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

SEEN = np.array([[3, 9, 0, 5, 14], [5, 7, 1, 5, 11]])
SWITCHES = np.array(list(itertools.product([0, 1], repeat=4)))


def flocks(seen):
    """A plate of counts with no upper bound, which no draw of the prior is sure to allow."""
    chance = numpyro.sample("chance", dist.Beta(4.0, 4.0))
    with numpyro.plate("pond", seen.shape[1]):
        birds = numpyro.sample("birds", dist.Geometric(0.1))
        with numpyro.plate("visit", len(seen)):
            numpyro.sample("seen", dist.Binomial(birds, chance), obs=seen)
    numpyro.deterministic("total", birds.sum())


def flocks_truth(seen):
    """The mean of each count, and log Z."""
    birds, chance = np.arange(400)[:, None], (np.arange(400) + 0.5) / 400
    joint = stats.binom.pmf(seen[..., None, None], birds, chance).prod(0) * 0.1 * 0.9**birds
    weights = joint.sum(axis=1).prod(axis=0) * stats.beta.pdf(chance, 4, 4)
    means = (joint * birds).sum(axis=1) / joint.sum(axis=1)
    return means @ weights / weights.sum(), np.log(weights.mean())


def switches(noise=0.5):
    """NumPyro enumerates this without complaint, as "all off" and "all on"."""
    level = numpyro.sample("level", dist.Normal())
    with numpyro.plate("switch", 4):
        on = numpyro.sample("on", dist.Bernoulli(0.4))
    total = (on * jnp.arange(1.0, 5)).sum(axis=-1, keepdims=True)
    numpyro.sample("y", dist.Normal(level + total, noise), obs=4.2)


def switches_truth(noise=0.5):
    logs = stats.norm.logpdf(4.2, SWITCHES @ np.arange(1, 5), np.hypot(1, noise))
    logs += stats.bernoulli.logpmf(SWITCHES, 0.4).sum(axis=1)
    return special.softmax(logs) @ SWITCHES, special.logsumexp(logs)
