"""Models whose modes come from structure, with their right answers."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

CENTRES, SIZES, PRIOR_SD = np.array([-20.0, -10, 0, 10, 20]), np.array([3, 9, 4, 6, 2]), 15.0
POINTS = np.repeat(CENTRES, SIZES)
# The groups are far apart, so in one labelling each mean has its conjugate posterior.
VARIANCES = 1 / (SIZES + PRIOR_SD**-2)
MEANS = SIZES * CENTRES * VARIANCES
LOG_Z = special.gammaln([6, 5, *SIZES + 1]).sum() - special.gammaln(5 + SIZES.sum())
LOG_Z += sum(
    stats.multivariate_normal.logpdf([c] * n, cov=np.eye(n) + PRIOR_SD**2)
    for c, n in zip(CENTRES, SIZES, strict=True)
)


def mixture(tilt=0.0):
    share = numpyro.sample("share", dist.Dirichlet(np.ones(5)))
    with numpyro.plate("component", 5):
        mean = numpyro.sample("mean", dist.Normal(0.0, PRIOR_SD))
        numpyro.deterministic("moment", share * mean)
    numpyro.factor("tilt", tilt * mean[0])
    numpyro.sample(
        "y", dist.MixtureSameFamily(dist.Categorical(share), dist.Normal(mean)), obs=POINTS
    )


TILTS = np.linspace(-0.2, 0.2, 10)


def signs_and_angles():
    x = numpyro.sample("x", dist.Normal(TILTS, 1.0))
    numpyro.sample("size", dist.Normal(jnp.abs(x), 0.3), obs=np.full(10, 3.0))
    phase = numpyro.sample("phase", dist.Uniform(0, 2 * np.pi).expand([3]))
    numpyro.factor("wave", 30 * jnp.cos(phase - 0.05).sum())


def signs_truth():
    """Each P(x > 0), and the log evidence."""
    sides = stats.norm.logpdf([[3], [-3]], TILTS, np.hypot(1, 0.3))
    log_z = special.logsumexp(sides, axis=0).sum() + 3 * np.log(special.i0(30))
    return special.softmax(sides, axis=0)[0], log_z


EFFECTS, SDS, PLACES = np.linspace(-1, 4, 12), np.array([0.05, 0.5]), np.array([0.0, 3.0])


def choices():
    rate = numpyro.sample("rate", dist.Beta(3.0, 3.0))
    which = dist.Categorical(jnp.stack([1 - rate, rate]))
    x = numpyro.sample("x", dist.MixtureSameFamily(which, dist.Normal(PLACES, SDS)).expand([12]))
    numpyro.sample("y", dist.Normal(x, 2.0), obs=EFFECTS)


def choices_truth():
    """Each chance of the slab, the mean of the rate, and the log evidence."""
    rate = (np.arange(1000) + 0.5) / 1000
    seen = stats.norm.pdf(EFFECTS[:, None], PLACES, np.hypot(SDS, 2))
    joint = np.c_[1 - rate, rate][:, None] * seen
    logs = np.log(joint.sum(-1)).sum(-1) + stats.beta.logpdf(rate, 3, 3) - np.log(1000)
    weights = special.softmax(logs)
    return weights @ (joint[..., 1] / joint.sum(-1)), weights @ rate, special.logsumexp(logs)
