"""The benchmark posteriors. Each has a N(0, prior_sd²) prior, so every peer can run it."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats


class Posterior(NamedTuple):
    dimension: int
    prior_sd: float
    log_likelihood: Callable
    log_z: float
    weights: np.ndarray = np.ones(1)
    mode_of: Callable = lambda x: np.zeros(len(x), int)

    def model(self):
        prior = dist.Normal(0.0, self.prior_sd).expand([self.dimension]).to_event(1)
        numpyro.factor("likelihood", self.log_likelihood(numpyro.sample("x", prior)))

    def log_prior(self, x):
        return jax.scipy.stats.norm.logpdf(x, 0, self.prior_sd).sum()


def regression(rows, columns, correlation=0.0):
    rng = np.random.default_rng(rows)
    design = np.sqrt(1 - correlation) * rng.normal(size=(rows, columns))
    design += np.sqrt(correlation) * rng.normal(size=(rows, 1))
    y = design @ rng.normal(size=columns) + rng.normal(size=rows)
    precision, shift = design.T @ design + np.eye(columns) / 9, design.T @ y
    log_z = shift @ np.linalg.solve(precision, shift) - np.linalg.slogdet(9 * precision)[1]
    log_z = log_z / 2 + stats.norm.logpdf(y).sum()
    return Posterior(columns, 3.0, lambda x: dist.Normal(design @ x).log_prob(y).sum(), log_z)


def counts(groups):
    """Poisson counts near zero: a skewed posterior."""
    y, grid = np.arange(groups) % 4, np.linspace(-15, 6, 20_001)[:, None]
    integrand = stats.poisson.pmf(y, np.exp(grid)) * stats.norm.pdf(grid, 0, 2)
    log_z = np.log(np.trapezoid(integrand, grid[:, 0], axis=0)).sum()
    return Posterior(groups, 2.0, lambda x: dist.Poisson(jnp.exp(x)).log_prob(y).sum(), log_z)


def parabolas(dimension, mirrored):
    """x[1] follows 2 + x[0]² closely; if mirrored, so may -x[1], with less weight."""
    grid = np.linspace(-8, 8, 20_001)
    curve = stats.norm.pdf(grid, 0, 2) * stats.norm.pdf(2 + grid**2, 0, np.hypot(2, 0.1))
    weights = np.array([0.7, 0.3] if mirrored else [1.0])

    def log_likelihood(x):
        sides = dist.Normal(2 + x[0] ** 2, 0.1).log_prob(x[1] * np.array([1, -1])[: len(weights)])
        return jax.nn.logsumexp(sides + np.log(weights))

    log_z = np.log(np.trapezoid(curve, grid))
    return Posterior(
        dimension, 2.0, log_likelihood, log_z, weights, lambda x: mirrored * (x[:, 1] < 0)
    )


def blobs(dimension, number, sd=0.3):
    """Separate Gaussian modes, placed at random where the prior is typical."""
    rng = np.random.default_rng(number)
    centres = rng.normal(size=(number, dimension))
    centres *= 4 * np.sqrt(dimension) / np.linalg.norm(centres, axis=1, keepdims=True)
    if dimension == 2:
        side = int(np.ceil(np.sqrt(number)))
        centres = 12 * (np.indices((side, side)).reshape(2, -1).T[:number] + 0.5) / side - 6
        sd = min(sd, 1 / side)
    heights = rng.uniform(1, 3, number)
    masses = np.log(heights) + stats.norm.logpdf(centres, 0, np.hypot(4, sd)).sum(axis=1)

    def log_likelihood(x):
        return jax.nn.logsumexp(dist.Normal(centres, sd).log_prob(x).sum(-1) + np.log(heights))

    def nearest(x):
        return ((centres**2).sum(axis=1) - 2 * x @ centres.T).argmin(axis=1)

    return Posterior(
        dimension, 4.0, log_likelihood, special.logsumexp(masses), special.softmax(masses), nearest
    )


def frequency():
    """A sinusoid seen at nearly whole times, so its frequency x[0] has aliases."""
    rng = np.random.default_rng(1)
    t = np.arange(-6, 7) + 0.02 * rng.normal(size=13)
    y = 2 * np.cos(2 * np.pi * 0.3 * t) + 0.5 * rng.normal(size=13)
    grid = np.linspace(-5, 5, 200_001)
    basis = np.cos(2 * np.pi * grid[:, None] * t)
    precision, shift = 1 + 4 * (basis**2).sum(axis=1), 4 * basis @ y
    logs = stats.norm.logpdf(grid) + (shift**2 / precision - np.log(precision)) / 2
    log_z = special.logsumexp(logs) + np.log(5e-5) + stats.norm.logpdf(y, 0, 0.5).sum()

    def cell(f):
        return np.clip(np.floor(2 * f) + 10, 0, 19).astype(int)

    def log_likelihood(x):
        return dist.Normal(x[1] * jnp.cos(2 * jnp.pi * x[0] * t), 0.5).log_prob(y).sum()

    weights = np.bincount(cell(grid), special.softmax(logs))
    return Posterior(2, 1.0, log_likelihood, log_z, weights, lambda x: cell(x[:, 0]))


def skewed_pair(dimension):
    """Two modes with an exponential tail and a sharp edge in every coordinate, facing outward."""
    grid, signs, heights = (
        np.linspace(-20, 20, 40_001),
        np.array([[1], [-1]]),
        np.array([0.75, 0.25]),
    )
    each = np.trapezoid(stats.gumbel_r.pdf(grid, 2, 0.6) * stats.norm.pdf(grid, 0, 3), grid)

    def log_likelihood(x):
        # The cap keeps the sharp edge from overflowing, where there is no mass.
        sides = dist.Gumbel(2.0, 0.6).log_prob(jnp.maximum(signs * x, -10)).sum(axis=1)
        return jax.nn.logsumexp(sides + np.log(heights))

    log_z = dimension * np.log(each)
    return Posterior(dimension, 3.0, log_likelihood, log_z, heights, lambda x: 1 * (x[:, 0] < 0))


def product():
    """Four noisy products of a gain and a signal, so two thin, curved sheets of opposite sign."""
    y, gain = np.array([1.5, -0.7, 2.2, 0.4]), np.linspace(-8, 8, 16_000)
    logs = stats.norm.logpdf(y, 0, np.hypot(gain, 0.05)[:, None]).sum(axis=1)
    logs += stats.norm.logpdf(gain) + 0.4 * gain

    def log_likelihood(x):
        return dist.Normal(x[0] * x[1:], 0.05).log_prob(y).sum() + 0.4 * x[0]

    log_z = special.logsumexp(logs) + np.log(gain[1] - gain[0])
    weights = np.bincount(gain < 0, special.softmax(logs))
    return Posterior(5, 1.0, log_likelihood, log_z, weights, lambda x: 1 * (x[:, 0] < 0))
