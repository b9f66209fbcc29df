"""NumPy likelihoods on the unit cube. Each integrates to one, so its log evidence is zero."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import numpyro
import numpyro.distributions as dist
from scipy import special, stats

from numpyro_sfs import black_box


class Box(NamedTuple):
    dimension: int
    weights: np.ndarray
    log_densities: Callable  # of each mode, along a new last axis

    def log_likelihood(self, x):
        return np.logaddexp.reduce(self.log_densities(x) + np.log(self.weights), axis=-1)

    def weight_error(self, points, weights=None):
        labels = (self.log_densities(points) + np.log(self.weights)).argmax(axis=-1)
        shares = np.bincount(labels, weights, len(self.weights))
        return np.abs(shares / shares.sum() - self.weights).sum() / 2


def model_of(dimension, function, **options):
    box = black_box(function, **options)

    def model():
        numpyro.factor("data", box(numpyro.sample("x", dist.Uniform().expand([dimension]))))

    return model


def _shares(number):
    return np.arange(number, 2 * number) / np.arange(number, 2 * number).sum()


def _normal(offsets, sd):
    return -((offsets / sd) ** 2 / 2 + np.log(np.sqrt(2 * np.pi) * sd)).sum(axis=-1)


def blobs(dimension, number, sd, seed=0):
    centres = stats.qmc.Halton(dimension, seed=seed).random(number) * 0.7 + 0.15
    return Box(dimension, _shares(number), lambda x: _normal(x[..., None, :] - centres, sd))


def unequal(dimension, ratio, seed):
    """Half of the mass is in a mode whose sds are this many times smaller than the other's."""
    side = np.random.default_rng(seed).choice([-0.2, 0.2], dimension)
    centres, sds = 0.5 + np.array([side, -side]), np.array([[0.06], [0.06 / ratio]])
    return Box(dimension, np.array([0.5, 0.5]), lambda x: _normal(x[..., None, :] - centres, sds))


def waves(dimension):
    """Two modes, in each of which the second coordinate follows a sine of the first."""

    def log_densities(x):
        offsets = x[..., None, :] - np.array([[0.3], [0.7]])
        offsets[..., 1] -= 0.06 * np.sin(25 * offsets[..., 0])
        return _normal(offsets, np.r_[0.05, 0.01, [0.04] * (dimension - 2)])

    return Box(dimension, _shares(2), log_densities)


def students(dimension, number, df=4, seed=0):
    """Each coordinate has Student tails, of which a few millionths lie outside the cube."""
    centres = stats.qmc.Halton(dimension, seed=seed).random(number) * 0.3 + 0.35
    peak = stats.t.logpdf(0, df, scale=0.01)

    def log_densities(x):
        squares = ((x[..., None, :] - centres) / 0.01) ** 2
        return (peak - (df + 1) / 2 * np.log1p(squares / df)).sum(axis=-1)

    return Box(dimension, _shares(number), log_densities)


def needle(dimension, basin, seed):
    """Half of the mass is in a mode that rises above the other in this share of the cube."""
    place = np.random.default_rng(seed).uniform(0.6, 0.9, dimension)
    radius = (basin * special.gamma(dimension / 2 + 1)) ** (1 / dimension) / np.sqrt(np.pi)

    def log_densities(x):
        inside = ((x - place) ** 2).sum(axis=-1) < radius**2
        narrow = np.where(inside, _normal(x - place, radius / 6), -np.inf)
        return np.stack([_normal(x - 0.3, 0.07), narrow], axis=-1)

    return Box(dimension, np.array([0.5, 0.5]), log_densities)
