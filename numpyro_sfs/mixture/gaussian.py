"""A Gaussian mixture as a target, for which the Föllmer drift has a closed form."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

# A matrix built in float32 is symmetric to about this share of its largest entry.
_SYMMETRY_TOLERANCE = 1e-5


def _spectrum(component: int, covariance: Any, d: int) -> tuple[np.ndarray, np.ndarray]:
    """The eigenvalues and eigenvectors of a variance, a diagonal or a full matrix."""
    matrix = np.asarray(covariance, float)
    if matrix.shape not in ((), (d,), (d, d)):
        raise ValueError(
            f"The covariance of component {component} has shape {matrix.shape}. Give a variance, "
            f"a diagonal of shape ({d},) or a matrix of shape ({d}, {d})."
        )
    if matrix.ndim < 2:
        matrix = np.diag(np.broadcast_to(matrix, d))
    if not np.isfinite(matrix).all():
        fault = "it has entries that are not finite"
    elif np.abs(matrix - matrix.T).max() > _SYMMETRY_TOLERANCE * np.abs(matrix).max():
        fault = "it is not symmetric"
    else:
        variances, axes = np.linalg.eigh(matrix)
        if variances[0] > 0:
            return variances, axes
        fault = f"its smallest eigenvalue is {variances[0]:.3g}"
    raise ValueError(
        f"The covariance of component {component} is not positive definite: {fault}. "
        "Check its entries, or add a small variance to its diagonal."
    )


class GaussianMixture:
    """A mixture of k Gaussians in d dimensions.

    Args:
        weights: k non-negative numbers, which are normalised.
        means: Of shape (k, d), or (k,) in one dimension.
        covariances: For each component a variance, a diagonal of shape (d,) or a matrix of shape
            (d, d).
    """

    def __init__(self, weights: Any, means: Any, covariances: Any) -> None:
        weights, means = np.asarray(weights, float), np.asarray(means, float)
        if weights.ndim != 1 or not ((weights >= 0).all() and 0 < weights.sum() < math.inf):
            raise ValueError(
                f"`weights` must be a vector of non-negative numbers, not all zero; got {weights}."
            )
        means = means[:, None] if means.ndim == 1 else means
        if means.ndim != 2 or len(means) != len(weights) or not np.isfinite(means).all():
            raise ValueError(
                f"`means` must be finite, with one row for each of the {len(weights)} weights; "
                f"got shape {means.shape}."
            )
        if not np.iterable(covariances) or len(list(covariances)) != len(weights):
            raise ValueError(f"Give one covariance for each of the {len(weights)} components.")
        spectra = [_spectrum(k, c, means.shape[1]) for k, c in enumerate(covariances)]
        variances, axes = (np.stack(part) for part in zip(*spectra, strict=True))
        self.weights: np.ndarray = weights / weights.sum()
        self.means: np.ndarray = means
        self._variances, self._axes = variances, axes

    def _rotate(self, vectors: ArrayLike) -> Array:
        """(..., k, d) vectors, each in the eigenbasis of its component."""
        return jnp.einsum("kij,...ki->...kj", self._axes, vectors, precision="highest")

    def _points(self, x: ArrayLike) -> Array:
        x, d = jnp.atleast_1d(jnp.asarray(x, float)), self.means.shape[1]
        if x.shape[-1] != d:
            raise ValueError(f"Points need a last axis of length {d}; got shape {x.shape}.")
        return x

    def log_prob(self, x: ArrayLike) -> Array:
        """The normalised log density at points of shape (..., d)."""
        offsets = self._rotate(self._points(x)[..., None, :] - self.means)
        terms = -(offsets**2 / self._variances + np.log(2 * math.pi * self._variances)).sum(-1) / 2
        return logsumexp(terms + jnp.log(self.weights), axis=-1)

    def sample(self, key: Array, shape: int | tuple[int, ...] = ()) -> Array:
        """Exact draws, of shape `shape` + (d,)."""
        shape = (shape,) if isinstance(shape, int) else tuple(shape)
        for_labels, for_normals = jax.random.split(key)
        labels = jax.random.categorical(for_labels, jnp.log(self.weights), shape=shape)
        normals = jax.random.normal(for_normals, (*shape, 1, self.means.shape[1]))
        factors = jnp.asarray(self._axes * np.sqrt(self._variances)[:, None])
        return jnp.asarray(self.means)[labels] + (factors[labels] * normals).sum(axis=-1)

    def drift(self, x: ArrayLike, t: ArrayLike, beta: ArrayLike) -> Array:
        """The exact drift at one point x, for 0 ≤ t ≤ 1 and temperature `beta`."""
        point = self._rotate(jnp.broadcast_to(self._points(x), self.means.shape))
        means, time, temperature = self._rotate(self.means), jnp.asarray(t), jnp.asarray(beta)
        blend = time * self._variances + (1 - time) * temperature
        excess = self._variances - temperature
        exponents = (excess * point**2 / temperature + means * (2 * point - time * means)) / blend
        shares = jax.nn.softmax(jnp.log(self.weights) + (exponents - jnp.log(blend)).sum(-1) / 2)
        pulls = shares[:, None] * (means + excess * (point - time * means) / blend)
        return jnp.einsum("kij,kj->i", self._axes, pulls, precision="highest")
