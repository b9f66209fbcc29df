"""Models that several tests share. Most have two dimensions, so they share compiled stages too."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from scipy import special, stats

Y = np.array([2.6, 3.4, 3.1, 2.9])
PRIOR_MEAN, PRIOR_SD, NOISE = 0.5, 2.0, 0.5


def folded(y):
    """`x` is seen only through its size, so it has two modes. `rate` keeps its prior."""
    x = numpyro.sample("x", dist.Normal(PRIOR_MEAN, PRIOR_SD))
    numpyro.sample("rate", dist.LogNormal(0.0, 0.5))
    size = numpyro.deterministic("size", jnp.abs(x))
    with numpyro.plate("row", len(y)):
        numpyro.sample("y", dist.Normal(size, NOISE), obs=jnp.asarray(y))


def folded_truth(y):
    """P(x > 0), the mean of x and the log evidence, for data well away from zero."""
    y, signs = np.asarray(y, float), np.array([1, -1])
    covariance = NOISE**2 * np.eye(len(y)) + PRIOR_SD**2
    logs = [stats.multivariate_normal.logpdf(s * y - PRIOR_MEAN, cov=covariance) for s in signs]
    log_z = np.logaddexp(*logs)
    weights, precision = np.exp(logs - log_z), PRIOR_SD**-2 + len(y) / NOISE**2
    means = (PRIOR_MEAN / PRIOR_SD**2 + signs * y.sum() / NOISE**2) / precision
    return weights[0], weights @ means, log_z


HEAVY_Y = stats.t.ppf((np.arange(300) + 0.5) / 300, 4)


def vague_student():
    """The tail of the prior reaches 10⁷, where float32 has the density wrong by many nats."""
    freedom = numpyro.sample("freedom", dist.LogNormal(2.0, 6.0))
    scale = numpyro.sample("scale", dist.LogNormal(0.0, 1.0))
    numpyro.sample("y", dist.StudentT(freedom, 0.0, scale), obs=HEAVY_Y)


def vague_student_truth():
    """The mean of the log of `freedom`, and the log evidence."""
    a, b = np.meshgrid(np.arange(-1, 30, 0.05), np.arange(-0.6, 0.6, 0.02))
    logs = stats.t.logpdf(HEAVY_Y[:, None, None], np.exp(a), 0, np.exp(b)).sum(axis=0)
    logs += stats.norm.logpdf(a, 2, 6) + stats.norm.logpdf(b)
    return (special.softmax(logs) * a).sum(), special.logsumexp(logs, b=0.05 * 0.02)


COUNTS = np.array([3, 9, 5, 6, 11, 4])


def near_poisson(counts):
    """Where `root` passes zero, a negative binomial's `lgamma`s cancel, and leave only noise."""
    root = numpyro.sample("root", dist.Normal(0.0, 1.0))
    numpyro.sample("y", dist.NegativeBinomial2(6.0, root**-2), obs=counts)


def near_poisson_truth():
    """The mean square of `root`, and the log evidence."""
    root = np.arange(0.0005, 5, 0.001)
    logs = stats.nbinom.logpmf(COUNTS[:, None], root**-2, 1 / (1 + 6 * root**2)).sum(axis=0)
    logs += stats.norm.logpdf(root)
    return special.softmax(logs) @ root**2, special.logsumexp(logs, b=0.002)


def skewed():
    """Too many skewed coordinates for jumps, so its chains run NUTS."""
    numpyro.sample("x", dist.Gumbel(jnp.zeros(30), 1.0))


def switching():
    """A hidden Markov model that has continuous sites at each step."""
    stay = numpyro.sample("stay", dist.Beta(2.0, 2.0))
    numpyro.deterministic("leave", 1 - stay)

    def step(last, y):
        level = numpyro.sample("level", dist.Normal(1.0, 1.0))
        numpyro.deterministic("double", 2 * level)
        prior = dist.Bernoulli(jnp.where(last, stay, 1 - stay))
        state = numpyro.sample("state", prior, infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(state * level, 1.0), obs=y)
        return state, None

    scan(step, 0, jnp.array([0.1, 1.2, 0.9]))


def flat_model(log_density, dimension, prior=None):
    """One site `x` with a flat prior, or with `prior` on each coordinate, times a density."""

    def model():
        flat = dist.ImproperUniform(dist.constraints.real, (), (dimension,))
        x = numpyro.sample("x", flat if prior is None else prior.expand([dimension]).to_event(1))
        numpyro.factor("density", log_density(x))

    return model


def on_the_square(box):
    def model():
        numpyro.factor("data", box(numpyro.sample("x", dist.Uniform().expand([2]))))

    return model
