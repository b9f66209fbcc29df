"""Short Hamiltonian moves, each in the whitened coordinates of a component drawn for it.

They serve a chain that jumps carry, in the tails where those fail. See `floor.py` for any other.

The label k is drawn from q(k | y), so the move must leave μ(y) q(k | y) invariant, not μ(y). The
trajectory follows μ alone, which spares it the mixture's gradient, and the test makes up for that.
The leapfrog loop is written out so that the model's gradient appears in it only once.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.folded import Folded
from numpyro_sfs.diffusion.guided import Schedule
from numpyro_sfs.diffusion.nuts import DIVERGENT_ENERGY
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.mixture.reference import Gaussian, Reference, log_sum

# Most steps are near the tuned size. A few are down to a tenth, for regions that need that.
_MAX_SHRINKING = 0.9
MEAN_STEP_FRACTION = 1 - _MAX_SHRINKING / 3
# The shortest steps are at most this many times as many.
MAX_LENGTHENING = math.ceil(math.sqrt(MEAN_STEP_FRACTION / (1 - _MAX_SHRINKING)))


class Corrected(NamedTuple):
    """The outcome of the moves."""

    stream: noise.Stream
    point: Point
    diverged: Array
    evaluations: Array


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


def frame_log_prob(point: Point, members: Array) -> Array:
    """log q(f | y), for a frame that serves these components."""
    return log_sum(jnp.where(members, point.log_terms, -jnp.inf)) - log_sum(point.log_terms)


class _Holding(NamedTuple):
    """A scale that moves only some coordinates, as far as a trajectory needs it."""

    scale: Any
    is_free: Array

    def color(self, velocity: Array) -> Array:
        return self.scale.color(velocity * self.is_free) * self.is_free

    def whiten_score(self, score: Array) -> Array:
        return self.scale.whiten_score(score * self.is_free) * self.is_free


def holding(frame: Gaussian, is_held: Array | None) -> Gaussian:
    """The frame, for trajectories that leave some coordinates as they are."""
    scale: Any = frame.scale if is_held is None else _Holding(frame.scale, ~is_held)
    return frame._replace(scale=scale)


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


def correct(
    stream: noise.Stream,
    density: Density | Folded,
    reference: Reference,
    start: Point,
    schedule: Schedule,
    is_stepped: Array | None = None,
) -> Corrected:
    """Make the schedule's moves, each of at least `num_gradients` - 1 leapfrog steps."""

    def move(_: Array, last: Corrected) -> Corrected:
        stream, uniforms = noise.uniforms(last.stream, (len(start.position) + 3,))
        (for_label, for_step, for_test), momentum = uniforms[:3], noise.to_normal(uniforms[3:])
        label, step = last.point.draw_label(for_label), schedule.step_size * step_fraction(for_step)
        frame = holding(reference.component(label), is_stepped)
        # Smaller steps are more, or they would go nowhere. Not in proportion, which could resonate.
        more = jnp.sqrt(jnp.maximum(MEAN_STEP_FRACTION / step_fraction(for_step), 1))
        leaps = jnp.round((schedule.num_gradients - 1) * more).astype(int)
        noncentred, log_volume = frame.noncentre(last.point.position)
        first = _End(
            noncentred, momentum, last.point.log_target, momentum @ momentum / 2 - log_volume
        )
        reached = _leapfrog(density, frame, first, step, leaps)
        position, gain = frame.recentre(reached.noncentred), _gain(first, reached)
        log_terms = reference.log_terms(position[None])[:, 0]
        end = Point(position, reached.log_target, log_terms, last.point.copy)
        relabelling = label_log_prob(end, label) - label_log_prob(last.point, label)
        return Corrected(
            stream,
            end.or_else(jnp.log(for_test) < gain + relabelling, last.point),
            last.diverged | (gain < -DIVERGENT_ENERGY),
            last.evaluations + leaps + 1,
        )

    first = Corrected(stream, start, jnp.zeros((), bool), jnp.zeros((), int))
    return lax.fori_loop(0, schedule.num_moves, move, first)
