"""Split the components that fit badly: a curved ridge or a funnel needs several to one mode."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.mixture.scales import DenseScale, matmul
from numpyro_sfs.staging import Scalar, light_stage

# The children sit this many sds from the parent's mean, and together keep its covariance.
_OFFSET = 0.7
# A component fits well enough if log(μ / q) varies by less than this over its walkers.
_GOOD_MISFIT = 0.15
# A generation splits this many and a third of the rest, to leave slots for what is found later.
_MIN_SPLITS = 4


@light_stage
def split(
    mixture: Reference,
    points: Array,
    weights: Array,
    surprises: Array,
    ratio_scores: Array,
    use_scores: Scalar,
    max_count: Scalar,
) -> Reference:
    """Split the worst components first, until there are `max_count`.

    `weights` (slots, n) gives each component's walkers. At these, `surprises` is the squared
    deviation of log(μ / q) from its mean, and `ratio_scores` is its gradient.
    """
    d = points.shape[1]
    weights = weights / jnp.maximum(weights.sum(axis=1, keepdims=True), 1e-37)
    misfits = jnp.where(mixture.active, matmul(weights, surprises), 0)
    # The square root lets light components through: they are the tails where a chain sticks.
    urgency = jnp.where(misfits > _GOOD_MISFIT, misfits * jnp.exp(mixture.log_weights / 2), 0)
    order = jnp.argsort(-urgency)
    ratio_scores = jnp.where(jnp.isfinite(ratio_scores), ratio_scores, 0)
    narrowing = (1 - _OFFSET**2) ** 0.5

    def divide(rank: Array, result: Reference) -> Reference:
        slot = order[rank]
        mean, scale, own = mixture.means[slot], mixture.scale(slot), weights[slot]
        assert isinstance(scale, DenseScale)
        whitened = jnp.where(own[:, None] > 0, scale.whiten(points - mean), 0)
        steepness = jnp.minimum((scale.whiten_score(ratio_scores) ** 2).sum(axis=-1), 1e12)
        blame = own * jnp.where(use_scores, steepness, surprises)
        axis = jnp.linalg.eigh(matmul(whitened.T * blame, whitened))[1][:, -1]
        projection = jnp.outer(axis, axis)
        child = scale.then(
            DenseScale(
                jnp.eye(d) + (narrowing - 1) * projection,
                jnp.eye(d) + (1 / narrowing - 1) * projection,
                jnp.log(narrowing),
            )
        )
        slots = jnp.stack([slot, result.count])
        means = mean + jnp.outer(jnp.array([-_OFFSET, _OFFSET]), scale.color(axis))
        children = jax.tree.map(lambda x: jnp.stack([x, x]), child)
        return result.with_component(slots, means, children)._replace(
            log_weights=result.log_weights.at[slots].set(mixture.log_weights[slot] - jnp.log(2.0)),
            count=result.count + 1,
        )

    room = jnp.minimum(max_count - mixture.count, _MIN_SPLITS + mixture.count // 3)
    return lax.fori_loop(0, jnp.minimum((urgency > 0).sum(), room), divide, mixture)
