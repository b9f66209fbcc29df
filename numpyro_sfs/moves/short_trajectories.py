"""Short Hamiltonian moves, each in the whitened coordinates of a component drawn for it.

They serve a chain that jumps carry, in the tails where those fail. See `nuts.py` for any other.

The label k is drawn from q(k | y), so the move must leave μ(y) q(k | y) invariant, not μ(y). The
trajectory follows μ alone, which spares it the mixture's gradient, and the test makes up for that.
The leapfrog loop is written out so that the model's gradient appears in it only once.
"""

import math
from typing import Any, NamedTuple, Self

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.folded import Folded
from numpyro_sfs.core.holding import holding
from numpyro_sfs.core.no_u_turn import DIVERGENT_ENERGY
from numpyro_sfs.core.point import Point
from numpyro_sfs.moves.move import Draw, Move, Scene
from numpyro_sfs.proposals.reference import Gaussian, log_sum

# Most steps are near the tuned size. A few are down to a tenth, for regions that need that.
_MAX_SHRINKING = 0.9
MEAN_STEP_FRACTION = 1 - _MAX_SHRINKING / 3
# The shortest steps are at most this many times as many.
_MAX_LENGTHENING = math.ceil(math.sqrt(MEAN_STEP_FRACTION / (1 - _MAX_SHRINKING)))


class _End(NamedTuple):
    """One end of a trajectory, in the non-centred coordinates of a component."""

    noncentred: Array
    velocity: Array
    log_target: Array
    energy: Array


def step_fraction(uniform: Any) -> Any:
    """The random share of the tuned step size that one trajectory uses."""
    return 1 - _MAX_SHRINKING * uniform**2


def label_log_prob(point: Point, label: Array) -> Array:
    """log q(k | y)."""
    return point.log_terms[label] - log_sum(point.log_terms)


def _end_at(frame: Gaussian, noncentred: Array, velocity: Array, log_target: Array) -> _End:
    log_volume = frame.noncentre(frame.recentre(noncentred))[1]
    return _End(noncentred, velocity, log_target, (velocity**2).sum() / 2 - log_volume)


def _gain(start: _End, end: _End) -> Array:
    # A large log density would take the precision of the other terms.
    return end.log_target - start.log_target + start.energy - end.energy


def _leapfrog(
    density: Density | Folded, frame: Gaussian, start: _End, step: Array, leaps: Array
) -> _End:
    def leap(i: Array, trajectory: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        noncentred, velocity, _ = trajectory
        noncentred += jnp.where(i == 0, 0, step) * frame.scale.color(velocity)
        position = frame.recentre(noncentred)
        (value,), (score,) = density.values_and_scores(position[None])
        kick = jnp.where((i == 0) | (i == leaps), step / 2, step)
        # Any force that depends on position alone keeps the move exact.
        force = frame.whiten_score(position, jnp.where(jnp.isfinite(score), score, 0))
        return noncentred, velocity + kick * force, value

    return _end_at(frame, *lax.fori_loop(0, leaps + 1, leap, start[:3]))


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
            first = _End(
                noncentred, momentum, last.point.log_target, momentum @ momentum / 2 - log_volume
            )
            reached = _leapfrog(density, frame, first, step, leaps)
            position, gain = frame.recentre(reached.noncentred), _gain(first, reached)
            end = last.point.moved_to(position, reached.log_target, reference)
            relabelling = label_log_prob(end, label) - label_log_prob(last.point, label)
            point = end.or_else(jnp.log(for_test) < gain + relabelling, last.point)
            return last.after(stream, point, leaps + 1, gain < -DIVERGENT_ENERGY)

        moved = lax.fori_loop(0, scene.phase.corrects * self.num_moves, move, draw)
        # One that diverges does no harm while the chain moves on.
        stays = (moved.point.position == scene.origin).all()
        return moved._replace(diverged=draw.diverged | (moved.diverged & stays)), self
