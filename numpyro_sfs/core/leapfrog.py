"""The leapfrog integrator, which every Hamiltonian move of a chain shares.

It keeps volume and can be run backward under any force that depends on place alone, so a move
with a Metropolis test stays exact however rough that force is.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core.density import Density
from numpyro_sfs.core.folded import Folded
from numpyro_sfs.proposals.reference import Gaussian

# As in NumPyro and Stan, an error in the energy of this many nats is a divergence.
DIVERGENT_ENERGY = 1000.0


def finite_part(scores: Array) -> Array:
    """With zero where a gradient is not finite."""
    return jnp.where(jnp.isfinite(scores), scores, 0)


def leapfrog(
    force_at: Callable[[Array, Array, Any], tuple[Array, Any]],
    start: tuple[Array, Array, Any],
    step: Any,
    num_steps: Any,
    drift: Callable[[Array], Array] = lambda velocity: velocity,
    first_force: Any = None,
) -> tuple[Array, Array, Any]:
    """From a place, a velocity and whatever else has been seen, to the same at the end.

    `force_at` takes the number of the step, the place and what was seen, and gives the force and
    what is now seen. It appears only once in the program, since a model's gradient is slow to
    compile. Unless the `first_force` is known, step 0 evaluates the start.
    """

    def leap(i: Array, last: tuple[Array, Array, Any]) -> tuple[Array, Array, Any]:
        place, velocity, seen = last
        place += (i > 0) * step * drift(velocity)
        force, seen = force_at(i, place, seen)
        return place, velocity + (1 - (i == 0) / 2 - (i == num_steps) / 2) * step * force, seen

    if first_force is None:
        return lax.fori_loop(0, num_steps + 1, leap, start)
    place, velocity, seen = start
    return lax.fori_loop(1, num_steps + 1, leap, (place, velocity + step / 2 * first_force, seen))


class End(NamedTuple):
    """A state at one end of a trajectory in a frame."""

    noncentred: Array  # in the frame's non-centred coordinates
    velocity: Array  # in its whitened ones
    force: Array
    log_target: Array
    energy: Array  # apart from the log density, whose size would take its precision

    def gain_over(self, start: "End") -> Array:
        """The log odds of this state against that one."""
        gain = self.log_target - start.log_target + start.energy - self.energy
        return jnp.where(jnp.isnan(gain), -jnp.inf, gain)


def in_a_frame(
    density: Density | Folded,
    frame: Gaussian,
    start: End,
    step: Any,
    num_steps: Any,
    knows_force: bool,
) -> End:
    """Steps in the whitened coordinates of a Gaussian."""

    def force_at(_: Array, noncentred: Array, __: Any) -> tuple[Array, tuple]:
        position = frame.recentre(noncentred)
        (value,), (score,) = density.values_and_scores(position[None])
        force = frame.whiten_score(position, finite_part(score))
        return force, (force, value)

    first, known = (*start[:2], start[2:4]), start.force if knows_force else None
    noncentred, velocity, seen = leapfrog(
        force_at, first, step, num_steps, frame.scale.color, known
    )
    energy = velocity @ velocity / 2 - frame.noncentre(frame.recentre(noncentred))[1]
    return End(noncentred, velocity, seen[0], seen[1], energy)
