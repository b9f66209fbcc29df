"""Many walkers at once: for warm-up, and for the evidence."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import map_in_batches
from numpyro_sfs.moves.integers.sweeps import Effort, Sweeper, Walker
from numpyro_sfs.proposals.reference import log_sum

# Each walker is recorded this often in one walk.
NUM_STOPS = 16
# Fresh points in a walker's jump. Many walkers make up for so few.
_NUM_PARTICLES = 2


class Crowd(NamedTuple):
    """Where the walkers set out from."""

    streams: Any
    positions: Any
    labels: Any
    step_sizes: Any  # (walker, component)


class Pace(NamedTuple):
    """How they walk."""

    num_sweeps: Any  # between two stops
    is_pinned: Any  # they make no jumps, and keep their labels
    adaptation: Any  # how fast their step sizes follow the rate of acceptance

    def evaluations(self, effort: Effort) -> int:
        """Those of one walker in a walk."""
        of_a_jump = (not self.is_pinned) * (_NUM_PARTICLES + 2)
        return 1 + NUM_STOPS * (of_a_jump + self.num_sweeps * effort.evaluations())


class Walked(NamedTuple):
    """What they saw. The first two axes are the walker and the stop."""

    positions: Any
    values: Any
    labels: Any
    step_sizes: Any
    log_ratios: Any  # log(μ / q) after a jump, and at one of its fresh points
    fresh_log_ratios: Any


def _evaluated(sweeper: Sweeper, walker: Walker) -> Walker:
    value = sweeper.space.value(*walker.place[:2])
    return walker._replace(place=walker.place._replace(log_target=value))


def walk(sweeper: Sweeper, crowd: Crowd, pace: Pace) -> Walked:
    """Each walker jumps and sweeps from stop to stop."""

    def jump(_: Array, last: tuple) -> tuple:
        walker, jumped = sweeper.jump(last[0], _NUM_PARTICLES)
        return walker, jumped.log_ratio, jumped.fresh_log_ratios[0]

    def to_a_stop(walker: Walker, _: None) -> tuple[Walker, Walked]:
        zero = jnp.zeros(())
        walker, *ratios = lax.fori_loop(0, 1 - pace.is_pinned, jump, (walker, zero, zero))
        walker = sweeper.sweep(walker, pace.num_sweeps, None, False, *pace[1:])
        whole, real, value = walker.place
        seen = sweeper.space.join(whole, real), value, walker.label, walker.step_sizes
        return walker, Walked(*seen, *ratios)

    def alone(own: Crowd) -> Walked:
        walker = sweeper.walker_at(*own[:3])._replace(step_sizes=own.step_sizes)
        return lax.scan(to_a_stop, _evaluated(sweeper, walker), length=NUM_STOPS)[1]

    return map_in_batches(alone, crowd, sweeper.space.density.batch_size)


def anneal(
    sweeper: Sweeper, streams: Array, draws: Array, num_steps: Array, is_backward: Array
) -> Array:
    """∫ log(μ / q) dt along paths from fresh draws of q to μ, or back from these draws of μ."""
    tables = sweeper.tables

    def rung(i: Array) -> Array:
        # The ratio's spread is largest at the ends, so the steps are shortest there.
        return jnp.sin(math.pi / 2 * jnp.where(is_backward, num_steps - i, i) / num_steps) ** 2

    def advance(i: Array, last: tuple[Walker, Array]) -> tuple[Walker, Array]:
        walker, work = last
        ratio = walker.place.log_target - log_sum(tables.log_terms(*walker.place[:2]))
        walker = sweeper.sweep(walker, 1 * (i < num_steps), rung(i), is_backward)
        return walker, work + jnp.abs(rung(i) - rung(i - 1)) * ratio

    def alone(own: tuple[Array, Array]) -> Array:
        stream, uniforms = noise.uniforms(own[0], (2 * len(own[1]) + 2,))
        position = jnp.where(
            is_backward, own[1], sweeper.space.join(*sweeper.fresh(uniforms[1:])[:2])
        )
        terms = tables.log_terms(*sweeper.space.split(position))
        label = noise.to_category(jnp.exp(terms - terms.max()), uniforms[0])
        walker = _evaluated(sweeper, sweeper.walker_at(stream, position, label))
        return lax.fori_loop(1, num_steps + 1, advance, (walker, jnp.zeros(())))[1]

    return map_in_batches(alone, (streams, draws), sweeper.space.density.batch_size)
