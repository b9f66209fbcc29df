"""Hamiltonian moves, each in the whitened coordinates of a component drawn for it.

The label k is drawn from q(k | y), so the move must leave μ(y) q(k | y) invariant, not μ(y). The
trajectory follows μ alone, which spares it the mixture's gradient, and the test makes up for that.
The leapfrog loop is written out so that the model's gradient appears in it only once.

A trajectory that goes wrong may be tried again with shorter steps, which carries a chain into a
tail that is stiffer than the bulk. That is exact if the way back would choose the same steps
(Biron-Lattes et al., AISTATS 2024).
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.folded import Folded
from numpyro_sfs.diffusion.guided import Schedule
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.mixture.reference import Gaussian, Reference, log_sum

# Most steps are near the tuned size. A few are down to a tenth, for regions that need that.
_MAX_SHRINKING = 0.9
MEAN_STEP_FRACTION = 1 - _MAX_SHRINKING / 3
# The energy error that NumPyro and Stan call a divergence.
_DIVERGENT_ENERGY = 1000.0
# At the tuned step size the energy errs by half a nat, so more than this shows an unstable step.
RETRY_ENERGY = 2.0
# Each retry has this many steps for one of the last try.
_REFINEMENT = 3


class Corrected(NamedTuple):
    """The outcome of the moves."""

    stream: noise.Stream
    point: Point
    diverged: Array
    evaluations: Array


class _End(NamedTuple):
    """One end of a trajectory, in the straightened coordinates of a component."""

    straight: Array
    velocity: Array
    log_target: Array
    energy: Array


class _Tries(NamedTuple):
    """The search for steps that are short enough: first forward, and then back from the end."""

    level: Any  # of refinement, for the next try
    chosen: Any  # the level that gave `end`, or -1
    end: _End
    is_reversible: Any
    evaluations: Any


def step_fraction(uniform: Any) -> Any:
    """The random share of the tuned step size that one trajectory uses."""
    return 1 - _MAX_SHRINKING * uniform**2


def label_log_prob(point: Point, label: Array) -> Array:
    """log q(k | y)."""
    return point.log_terms[label] - log_sum(point.log_terms)


def _end_at(frame: Gaussian, straight: Array, velocity: Array, log_target: Array) -> _End:
    log_volume = frame.straighten(frame.bend(straight))[1]
    return _End(straight, velocity, log_target, (velocity**2).sum() / 2 - log_volume)


def _gain(start: _End, end: _End) -> Array:
    # A large log density would take the precision of the other terms.
    return end.log_target - start.log_target + start.energy - end.energy


def _leapfrog(
    density: Density | Folded, frame: Gaussian, start: _End, step: Array, leaps: Array
) -> _End:
    def leap(i: Array, trajectory: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        straight, velocity, _ = trajectory
        straight += jnp.where(i == 0, 0, step) * frame.scale.color(velocity)
        position = frame.bend(straight)
        (value,), (score,) = density.values_and_scores(position[None])
        kick = jnp.where((i == 0) | (i == leaps), step / 2, step)
        # Any force that depends on position alone keeps the move exact.
        force = frame.whiten_score(position, jnp.where(jnp.isfinite(score), score, 0))
        return straight, velocity + kick * force, value

    return _end_at(frame, *lax.fori_loop(0, leaps + 1, leap, start[:3]))


def with_retries(
    run: Callable[[_End, Any], tuple[_End, Array]], start: _End, num_retries: int
) -> _Tries:
    """The first accurate trajectory of `run(start, refinement)`, or else the finest."""

    def choose(condition: Array, first: _End, second: _End) -> _End:
        return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)

    def attempt(tries: _Tries) -> _Tries:
        is_back = tries.chosen >= 0
        origin = choose(is_back, tries.end._replace(velocity=-tries.end.velocity), start)
        end, evaluations = run(origin, _REFINEMENT**tries.level)
        accurate = jnp.abs(_gain(origin, end)) < RETRY_ENERGY
        settles = ~is_back & (accurate | (tries.level == num_retries))
        return _Tries(
            jnp.where(settles, 0, tries.level + 1),
            jnp.where(settles, tries.level, tries.chosen),
            choose(settles, end, tries.end),
            ~(is_back & accurate),
            tries.evaluations + evaluations,
        )

    if num_retries == 0:
        end, evaluations = run(start, 1)
        return _Tries(0, 0, end, True, evaluations)
    zero = jnp.zeros((), int)
    first = _Tries(zero, zero - 1, start, jnp.ones((), bool), zero)
    return lax.while_loop(lambda t: t.is_reversible & (t.level != t.chosen), attempt, first)


def correct(
    stream: noise.Stream,
    density: Density | Folded,
    reference: Reference,
    start: Point,
    schedule: Schedule,
    num_retries: int = 0,
) -> Corrected:
    """Make the schedule's moves, each of at least `num_gradients` - 1 leapfrog steps."""

    def move(_: Array, last: Corrected) -> Corrected:
        stream, uniforms = noise.uniforms(last.stream, (len(start.position) + 3,))
        (for_label, for_step, for_test), momentum = uniforms[:3], noise.to_normal(uniforms[3:])
        label, step = last.point.draw_label(for_label), schedule.step_size * step_fraction(for_step)
        frame = reference.component(label)
        # Smaller steps are more, or they would go nowhere. Not in proportion, which could resonate.
        more = jnp.sqrt(jnp.maximum(MEAN_STEP_FRACTION / step_fraction(for_step), 1))
        leaps = jnp.round((schedule.num_gradients - 1) * more).astype(int)

        def run(origin: _End, refinement: Any) -> tuple[_End, Array]:
            count = leaps * refinement
            return _leapfrog(density, frame, origin, step / refinement, count), count + 1

        straight, log_volume = frame.straighten(last.point.position)
        first = _End(
            straight, momentum, last.point.log_target, momentum @ momentum / 2 - log_volume
        )
        tries = with_retries(run, first, num_retries)
        position, gain = frame.bend(tries.end.straight), _gain(first, tries.end)
        log_terms = reference.log_terms(position[None])[:, 0]
        end = Point(position, tries.end.log_target, log_terms, last.point.copy)
        relabelling = label_log_prob(end, label) - label_log_prob(last.point, label)
        accepted = tries.is_reversible & (jnp.log(for_test) < gain + relabelling)
        return Corrected(
            stream,
            end.or_else(accepted, last.point),
            last.diverged | (gain < -_DIVERGENT_ENERGY),
            last.evaluations + tries.evaluations,
        )

    first = Corrected(stream, start, jnp.zeros((), bool), jnp.zeros((), int))
    return lax.fori_loop(0, schedule.num_moves, move, first)
