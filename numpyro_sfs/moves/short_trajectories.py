"""Short Hamiltonian moves, each in the whitened coordinates of a component drawn for it.

They serve a chain that jumps carry, in the tails where those fail. See `nuts.py` for any other.

The label k is drawn from q(k | y), so the move must leave μ(y) q(k | y) invariant, not μ(y). The
trajectory follows μ alone, which spares it the mixture's gradient, and the test makes up for that.
"""

import math
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.holding import holding
from numpyro_sfs.core.leapfrog import DIVERGENT_ENERGY, End, in_a_frame
from numpyro_sfs.moves.move import Draw, Move, Scene

# Most steps are near the tuned size. A few are down to a tenth, for regions that need that.
_MAX_SHRINKING = 0.9
MEAN_STEP_FRACTION = 1 - _MAX_SHRINKING / 3
# The shortest steps are at most this many times as many.
_MAX_LENGTHENING = math.ceil(math.sqrt(MEAN_STEP_FRACTION / (1 - _MAX_SHRINKING)))


def step_fraction(uniform: Any) -> Any:
    """The random share of the tuned step size that one trajectory uses."""
    return 1 - _MAX_SHRINKING * uniform**2


class ShortTrajectories(Move):
    """So many in a draw, each of at least `num_gradients` - 1 leapfrog steps."""

    NEEDS_GRADIENT = True

    num_moves: Any
    num_gradients: Any
    step_size: Any

    def most_evaluations(self) -> Any:
        return self.num_moves * self.num_gradients * _MAX_LENGTHENING

    def usual_evaluations(self) -> Any:
        return 2 * self.num_moves * self.num_gradients

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        density, reference = scene.density, scene.reference

        def move(_: Array, last: Draw) -> Draw:
            stream, uniforms = noise.uniforms(last.stream, (len(last.point.position) + 3,))
            (for_label, for_step, for_test), momentum = uniforms[:3], noise.to_normal(uniforms[3:])
            label, step = last.point.draw_label(for_label), self.step_size * step_fraction(for_step)
            frame = holding(reference.component(label), density.is_held)
            # Smaller steps are more, or they would go nowhere. In proportion they could resonate.
            more = jnp.sqrt(jnp.maximum(MEAN_STEP_FRACTION / step_fraction(for_step), 1))
            leaps = jnp.round((self.num_gradients - 1) * more).astype(int)
            noncentred, log_volume = frame.noncentre(last.point.position)
            energy = momentum @ momentum / 2 - log_volume
            first = End(noncentred, momentum, 0 * momentum, last.point.log_target, energy)
            reached = in_a_frame(density, frame, first, step, leaps, knows_force=False)
            position, gain = frame.recentre(reached.noncentred), reached.gain_over(first)
            end = last.point.moved_to(position, reached.log_target, reference)
            is_own = jnp.arange(reference.size) == label
            relabelling = end.log_chance_of(is_own) - last.point.log_chance_of(is_own)
            point = end.or_else(jnp.log(for_test) < gain + relabelling, last.point)
            return last.after(stream, point, leaps + 1, gain < -DIVERGENT_ENERGY)

        moved = lax.fori_loop(0, scene.phase.corrects * self.num_moves, move, draw)
        # One that diverges does no harm while the chain moves on.
        stays = (moved.point.position == scene.origin).all()
        return moved._replace(diverged=draw.diverged | (moved.diverged & stays)), self
