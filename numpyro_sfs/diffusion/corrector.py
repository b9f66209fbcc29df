"""One Hamiltonian move in the whitened coordinates of each point's component.

The label k was drawn from q(k | y), so the move must leave μ(y) q(k | y) invariant, not μ(y).
The leapfrog loop is written out so that the model's gradient appears in it only once.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.density import BatchedDensity
from numpyro_sfs.mixture.reference import Evaluation, Reference
from numpyro_sfs.staging import Scalar

# Step sizes vary down to this fraction of the tuned one, for regions that need smaller steps.
MIN_STEP_FRACTION = 0.2
# The energy error that NumPyro and Stan call a divergence.
_DIVERGENT_ENERGY = 1000.0


class Points(NamedTuple):
    """n positions, with the log densities of target and reference there."""

    positions: Array
    log_target: Array
    log_reference: Array


class Correction(NamedTuple):
    """What became of each of n points."""

    points: Points
    accepted: Array
    diverged: Array


def label_log_prob(evaluation: Evaluation, labels: Array) -> tuple[Array, Array]:
    """log q(k | y) and its gradient in y."""
    own_term = evaluation.log_terms[labels, jnp.arange(len(labels))]
    return own_term - evaluation.log_density, evaluation.label_score - evaluation.score


def correct(
    density: BatchedDensity,
    reference: Reference,
    start: Points,
    labels: Array,
    uniforms: Array,
    step_size: Scalar,
    num_gradients: Scalar,
) -> Correction:
    """Take `num_gradients` - 1 leapfrog steps; 0 means no move. `uniforms` is (n, d + 2)."""
    momenta = noise.to_normal(uniforms[:, 2:])
    steps = step_size * (MIN_STEP_FRACTION + (1 - MIN_STEP_FRACTION) * uniforms[:, :1])

    def leap(i: Array, carry: tuple[Points, Array, Array, Array]) -> tuple:
        points, velocity, first, _ = carry
        drift = jnp.where(i == 0, 0, steps)
        positions = points.positions + drift * reference.transform("color", labels, velocity)
        values, scores = density.values_and_scores(positions)
        evaluation = reference.evaluate(positions, labels)
        log_label, label_score = label_log_prob(evaluation, labels)
        force = reference.transform("whiten_score", labels, scores + label_score)
        kick = jnp.where((i == 0) | (i == num_gradients - 1), steps / 2, steps)
        # Any force that depends on position alone keeps the move exact.
        velocity += kick * jnp.where(jnp.isfinite(force), force, 0)
        joint = values + log_label
        moved = Points(positions, values, evaluation.log_density)
        return moved, velocity, jnp.where(i == 0, joint, first), joint

    zeros = jnp.zeros_like(start.log_target)
    end, velocity, first, last = lax.fori_loop(
        0, num_gradients, leap, (start, momenta, zeros, zeros)
    )
    gain = last - first + (momenta**2 - velocity**2).sum(axis=-1) / 2
    accepted = (jnp.log(uniforms[:, 1]) < gain) & (num_gradients > 0)
    points = jax.vmap(lambda take, a, b: jax.tree.map(lambda x, y: jnp.where(take, x, y), a, b))(
        accepted, end, start
    )
    return Correction(points, accepted, gain < -_DIVERGENT_ENERGY)
