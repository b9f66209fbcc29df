"""The targets of Wang and Zhang's experiments (arXiv:2512.23965), with exact draws."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from numpyro_sfs import GaussianMixture


class Planar(NamedTuple):
    """A density on the plane, and a box that holds nearly all of its mass."""

    log_density: Callable
    box: tuple[float, float, float, float]
    view: tuple[float, float, float, float]

    def grid(self, box, size):
        x, y = np.meshgrid(np.linspace(*box[:2], size), np.linspace(*box[2:], size))
        values = np.asarray(self.log_density(np.stack([x, y])), float)
        return x, y, np.exp(values - values.max())

    def sample(self, seed, count):
        x, y, density = self.grid(self.box, 2000)
        cells = np.random.default_rng(seed).choice(x.size, count, p=density.ravel() / density.sum())
        return np.c_[x.ravel()[cells], y.ravel()[cells]]


PLANAR = {
    "two hills": Planar(
        lambda x: -((x[0] * x[1]) ** 2 + x[0] ** 2 + x[1] ** 2 - 8 * (x[0] + x[1])) / 2,
        (-3, 10, -3, 10),
        (-2, 8, -2, 8),
    ),
    "ring": Planar(
        lambda x: -((jnp.hypot(x[0], x[1]) - 2) ** 2) / (2 * 0.2**2),
        (-3.2, 3.2, -3.2, 3.2),
        (-3.2, 3.2, -3.2, 3.2),
    ),
    "funnel": Planar(
        lambda x: -(x[0] ** 2) / 2 - x[1] ** 2 / (2 * jnp.exp(1.2 * x[0])),
        (-4, 5, -40, 40),
        (-3, 4, -10, 10),
    ),
}


def uneven_pair(distance, dimension):
    means = np.outer([-distance, distance], np.ones(dimension))
    return GaussianMixture([0.75, 0.25], means, [0.2, 0.8])


def even_pair(centres, dimension, variance):
    return GaussianMixture([0.5, 0.5], np.outer(centres, np.ones(dimension)), [variance] * 2)


def around_circle(radii, variances):
    turns = np.linspace(0, 2 * np.pi, len(radii), endpoint=False)
    means = np.transpose([radii * np.sin(turns), radii * np.cos(turns)])
    return GaussianMixture(np.ones(len(radii)), means, variances)


EIGHT = around_circle(np.tile([6, 2 * np.sqrt(3)], 4), [0.2] * 8)
FOUR = around_circle(np.full(4, 6.0), [0.2, 0.4] * 2)


def ridge(sigma, dimension):
    """The paper leaves y open; here it is 1 in every coordinate."""
    y = np.ones(dimension)
    return lambda eta: -(jnp.sum((y - eta) ** 2) + jnp.sum(eta**2)) / (2 * sigma**2)


def shares(mixture, draws):
    """The share of the draws nearest to each mean."""
    nearest = ((np.asarray(draws)[:, None] - mixture.means) ** 2).sum(-1).argmin(-1)
    return np.bincount(nearest, minlength=len(mixture.weights)) / len(nearest)


def exact_draws(mixture, count):
    return np.asarray(mixture.sample(jax.random.key(99), count))
