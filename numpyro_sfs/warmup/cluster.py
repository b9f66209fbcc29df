"""Fit a mixture to weighted walkers from scratch: k-means++ seeds, then EM."""

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import solve_triangular

from numpyro_sfs import noise
from numpyro_sfs.mixture.reference import Reference, num_slots
from numpyro_sfs.mixture.scales import DenseScale, matmul
from numpyro_sfs.staging import stage
from numpyro_sfs.warmup.walkers import Noise, effective_size

# More steps only overfit: the walkers move on before the mixture is used again.
_EM_STEPS = 5
# Keeps a covariance positive definite in float32 when its walkers coincide.
_JITTER = 1e-5


def num_clusters(num_walkers: int, dimension: int) -> int:
    """As many components as leave about three walkers for each parameter."""
    affordable = int(0.6 * num_walkers / (dimension**2 + 3 * dimension))
    return max(1, min(affordable, num_walkers // 32, 3 * num_slots(dimension) // 4))


def _seed_labels(points: Array, weights: Array, uniforms: Array) -> Array:
    def add_seed(k: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        labels, nearest = carry
        seed = noise.to_category(weights * jnp.where(k == 0, 1, nearest), uniforms[k])
        distances = ((points - points[:, seed, None]) ** 2).sum(axis=0)
        return jnp.where(distances < nearest, k, labels), jnp.minimum(distances, nearest)

    start = jnp.zeros(len(weights), int), jnp.full_like(weights, jnp.inf)
    return lax.fori_loop(0, len(uniforms), add_seed, start)[0]


@stage
def cluster(frame: Reference, walkers: Array, weights: Array, randomness: Noise) -> Reference:
    """Cluster in the whitened coordinates of `frame`, a single Gaussian through all the walkers."""
    n, d = walkers.shape
    count, whole, eye = num_clusters(n, d), frame.scale(0), jnp.eye(d)
    assert isinstance(whole, DenseScale)
    points = jnp.where(weights[:, None] > 0, whole.whiten(walkers - frame.means[0]), 0).T
    size = effective_size(weights)

    def em_step(_: Array, carry: tuple) -> tuple:
        shares = carry[0] * weights
        masses = shares.sum(axis=1) + 1e-12
        means = matmul(shares, points.T) / masses[:, None]
        offsets = points - means[..., None]
        scatter = matmul(offsets * shares[:, None], offsets.mT)
        pooled = scatter.sum(axis=0) + 1e-12 * eye
        own, members = scatter / masses[:, None, None], (size * masses)[:, None, None]
        # Shrink toward the pooled shape at the cluster's own size, so a narrow mode stays narrow.
        extent = jnp.trace(own, axis1=1, axis2=2)[:, None, None]
        extent += jnp.trace(pooled) / (1 + members) ** 2
        prior = extent * (pooled / jnp.trace(pooled))
        covariances = (members * own + (d + 2) * prior) / (members + d + 2) + _JITTER * extent * eye
        # Fitted to its own few walkers, a small cluster is too narrow to win them back.
        covariances *= 1 + (d + 2) / (members + 1)
        factors = jnp.linalg.cholesky(covariances)
        inverses = solve_triangular(factors, jnp.broadcast_to(eye, factors.shape), lower=True)
        log_dets = jnp.log(jnp.diagonal(factors, axis1=1, axis2=2)).sum(axis=1)
        radii = (matmul(inverses, offsets) ** 2).sum(axis=1)
        shares = jax.nn.softmax((jnp.log(masses) - log_dets)[:, None] - radii / 2, axis=0)
        return shares, masses, means, DenseScale(factors, inverses, log_dets)

    labels = _seed_labels(points, weights, randomness.uniform[:count, 1])
    zeros, matrices = jnp.zeros(count), jnp.zeros((count, d, d))
    shares = jax.nn.one_hot(labels, count, axis=0, dtype=points.dtype)
    start = shares, zeros, jnp.zeros((count, d)), DenseScale(matrices, matrices, zeros)
    _, masses, means, scales = lax.fori_loop(0, _EM_STEPS, em_step, start)
    mixture = frame._replace(count=jnp.asarray(count, int)).with_component(
        slice(count), frame.means[0] + whole.color(means), jax.vmap(whole.then)(scales)
    )
    return mixture.with_weights(frame.log_weights.at[:count].set(jnp.log(masses)))
