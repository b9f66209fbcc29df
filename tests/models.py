"""Models that several tests share. Most have two dimensions, so they share compiled stages too."""

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import stats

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
