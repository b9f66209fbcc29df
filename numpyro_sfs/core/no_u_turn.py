"""The No-U-Turn transition (Hoffman and Gelman, 2014), in the whitened coordinates of a frame.

It is the multinomial form with biased progressive sampling (Betancourt, 2017). A leapfrog step that
goes wrong is tried again as several shorter ones, which carries a trajectory into a tail that is
stiffer than the bulk. That is exact if the way back would choose the same steps (Bou-Rabee et al.,
arXiv:2506.18746); where it would not, the trajectory ends.

NumPyro's `build_tree` has no place for that. Here the model's gradient also appears only once, and
no random number is made in a loop, both of which save compiling.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.folded import Folded
from numpyro_sfs.core.holding import holding
from numpyro_sfs.core.leapfrog import DIVERGENT_ENERGY, End, in_a_frame
from numpyro_sfs.proposals.reference import Gaussian

# As in NumPyro and Stan, a trajectory has at most 2¹⁰ states.
MAX_DEPTH = 10
# A step that errs by this many nats has blown up. Retrying smaller errors, which the next steps
# often undo, would end many trajectories at a way back that differs.
_RETRY_ENERGY = 10.0
# A plain trajectory has no next steps, so it is retried once it would seldom be accepted.
_PLAIN_RETRY_ENERGY = 2.0
# Each retry has this many steps for one of the last try, down to a ninth of the step size.
_REFINEMENT, _NUM_RETRIES = 3, 2
# The most evaluations that one step can take: all its tries, and all but the last of them back.
MAX_EVALUATIONS_PER_STEP = (
    2 * sum(_REFINEMENT**i for i in range(_NUM_RETRIES)) + _REFINEMENT**_NUM_RETRIES
)


# So many steps of this size, from a state whose velocity points away from the trajectory.
Leap = Callable[[End, Array, Array], End]


class Transition(NamedTuple):
    """Where a trajectory led, and how it went."""

    position: Array
    log_target: Array
    acceptance: Array  # the mean over its states; one that needed a retry counts as zero
    diverged: Array
    evaluations: Array
    num_steps: Array  # between its states, with those that were tried again counted once


class _Tries(NamedTuple):
    """The search for steps that are short enough: first forward, and then back from the end."""

    level: Any  # of refinement, for the next try
    chosen: Any  # the level that gave `end`, or -1
    end: End
    is_reversible: Any
    evaluations: Any


class _Choice(NamedTuple):
    """One of some states, drawn by their weights, and the log of their total."""

    noncentred: Array
    log_target: Array
    log_weight: Array


class _Half(NamedTuple):
    """The new states by which a trajectory doubles."""

    num_states: Array
    end: End
    choice: _Choice
    total: Array  # of the velocities
    # For each open stretch of 2, 4, 8, ... states: its first velocity, and the total before it.
    openings: Array
    is_void: Array  # it has turned within itself, or has met a state that it cannot pass
    diverged: Array
    acceptance: Array
    evaluations: Array


class _Trajectory(NamedTuple):
    num_states: Array
    near: End  # the end that grew last
    far: End
    first: End
    choice: _Choice
    total: Array  # of the velocities, all pointing toward the near end
    has_ended: Array
    diverged: Array
    acceptance: Array
    num_steps: Array
    evaluations: Array


def _choose(condition: Array, first: Any, second: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), first, second)


def _reversed(end: End) -> End:
    return end._replace(velocity=-end.velocity)


def _with_retries(leap: Leap, start: End, step: Array, tolerance: Array) -> _Tries:
    """The first accurate way to cover `step`, or else the finest."""

    def attempt(tries: _Tries) -> _Tries:
        is_back, count = tries.chosen >= 0, _REFINEMENT**tries.level
        origin = _choose(is_back, _reversed(tries.end), start)
        end = leap(origin, step / count, count)
        accurate = (jnp.abs(end.gain_over(origin)) < tolerance) | (step == 0)
        settles = ~is_back & (accurate | (tries.level == _NUM_RETRIES))
        return _Tries(
            jnp.where(settles, 0, tries.level + 1),
            jnp.where(settles, tries.level, tries.chosen),
            _choose(settles, end, tries.end),
            ~(is_back & accurate),
            tries.evaluations + count,
        )

    zero = jnp.zeros((), int)
    first = _Tries(zero, zero - 1, start, jnp.ones((), bool), zero)
    return lax.while_loop(lambda t: t.is_reversible & (t.level != t.chosen), attempt, first)


def _turns(first: Array, last: Array, total: Array) -> Array:
    """Whether a stretch, with these velocities at its ends and in all, doubles back."""
    inner = total - (first + last) / 2
    return ((first * inner).sum(axis=-1) <= 0) | ((last * inner).sum(axis=-1) <= 0)


def _turns_within(half: _Half) -> Array:
    """Whether any stretch that ends at the half's latest state doubles back."""
    # They are nested, and there is one for each one at the end of that state's binary number.
    number = half.num_states - 1
    innermost = lax.population_count(number >> 1)
    num_closed = lax.population_count(number ^ half.num_states) - 1

    def check(i: Array, has_turned: Array) -> Array:
        first, before = half.openings[innermost - i]
        return has_turned | _turns(first, half.end.velocity, half.total - before)

    return lax.fori_loop(0, num_closed, check, jnp.zeros((), bool))


def _grow(
    leap: Leap,
    first: End,
    start: End,
    step: Array,
    size: Array,
    uniforms: Array,
    tolerance: Array,
) -> _Half:
    """A half of `size` states beyond `start`, unless it proves void sooner."""

    def add(last: _Half) -> _Half:
        tries, number = _with_retries(leap, last.end, step, tolerance), last.num_states
        end = tries.end
        gain = jnp.where(step == 0, 0, end.gain_over(first))
        log_weight = jnp.logaddexp(last.choice.log_weight, gain)
        is_taken = jnp.log(uniforms[size + number]) < gain - log_weight
        choice = _choose(is_taken, _Choice(end.noncentred, end.log_target, gain), last.choice)
        # Only a state with an even number opens stretches. The others write to a spare row.
        row = jnp.where(number % 2 == 0, lax.population_count(number >> 1), MAX_DEPTH)
        half = _Half(
            number + 1,
            end,
            choice._replace(log_weight=log_weight),
            last.total + end.velocity,
            last.openings.at[row].set(jnp.stack([end.velocity, last.total])),
            last.is_void,
            gain < -DIVERGENT_ENERGY,
            last.acceptance + (tries.chosen == 0) * jnp.exp(jnp.minimum(gain, 0)),
            last.evaluations + tries.evaluations,
        )
        return half._replace(is_void=half.diverged | ~tries.is_reversible | _turns_within(half))

    zero, none, no = jnp.zeros(()), jnp.zeros((), int), jnp.zeros((), bool)
    nothing, zeros = (
        _Choice(start.noncentred, zero, zero - jnp.inf),
        jnp.zeros_like(start.noncentred),
    )
    openings = jnp.zeros((MAX_DEPTH + 1, 2, len(zeros)))
    empty = _Half(none, start, nothing, zeros, openings, no, no, zero, none)
    return lax.while_loop(lambda half: (half.num_states < size) & ~half.is_void, add, empty)


def transition(
    stream: noise.Stream,
    density: Density | Folded,
    frame: Gaussian,
    position: Array,
    step_size: Array,
    max_states: Any,
    spacing: Any = 1,
) -> tuple[noise.Stream, Transition]:
    """One trajectory from `position`, whose states are `spacing` leapfrog steps apart.

    With room for only two states, it is a plain Hamiltonian move of that many steps.
    """
    d, max_states = len(position), jnp.clip(max_states, 2, 2**MAX_DEPTH)
    stream, uniforms = noise.uniforms(stream, (d + 2**MAX_DEPTH + 2 * MAX_DEPTH,))
    momentum, for_states, for_halves = jnp.split(uniforms, [d, d + 2**MAX_DEPTH])

    frame = holding(frame, density.is_held)
    tolerance = jnp.where(max_states == 2, _PLAIN_RETRY_ENERGY, _RETRY_ENERGY)

    def leap(end: End, step: Array, count: Array) -> End:
        count *= jnp.where(step == 0, 1, spacing)
        return in_a_frame(density, frame, end, step, count, knows_force=True)

    def double(last: _Trajectory) -> _Trajectory:
        # The first "half" is the start itself, whose gradient a step of no length evaluates.
        is_first, size = last.num_states == 0, jnp.maximum(last.num_states, 1)
        for_side, for_choice = for_halves.reshape(-1, 2)[lax.population_count(size - 1)]
        turns_round = ~is_first & (for_side < 0.5)
        near, far = _choose(turns_round, (last.far, last.near), (last.near, last.far))
        step = jnp.where(is_first, 0, step_size)
        half = _grow(leap, last.first, near, step, size, for_states, tolerance)
        first, far = _choose(is_first, (half.end, _reversed(half.end)), (last.first, far))
        total = jnp.where(turns_round, -last.total, last.total) + half.total
        odds = half.choice.log_weight - last.choice.log_weight
        choice = _choose(~half.is_void & (jnp.log(for_choice) < odds), half.choice, last.choice)
        has_turned = ~is_first & _turns(-far.velocity, half.end.velocity, total)
        return _Trajectory(
            last.num_states + size,
            half.end,
            far,
            first,
            choice._replace(
                log_weight=jnp.logaddexp(last.choice.log_weight, half.choice.log_weight)
            ),
            total,
            half.is_void | has_turned | (2 * (last.num_states + size) > max_states),
            half.diverged,
            last.acceptance + ~is_first * half.acceptance,
            last.num_steps + ~is_first * half.num_states,
            last.evaluations + half.evaluations,
        )

    noncentred, zero, zeros = frame.noncentre(position)[0], jnp.zeros(()), jnp.zeros(d)
    # A velocity that moves nothing would never turn.
    velocity = noise.to_normal(momentum) * (1 if density.is_held is None else ~density.is_held)
    start = End(noncentred, velocity, zeros, zero, zero)
    nothing, none, no = (
        _Choice(noncentred, zero, zero - jnp.inf),
        jnp.zeros((), int),
        jnp.zeros((), bool),
    )
    empty = _Trajectory(none, start, start, start, nothing, zeros, no, no, zero, none, none)
    done = lax.while_loop(lambda last: ~last.has_ended, double, empty)
    # Non-centring and recentring would move a point that stays, by rounding.
    stays = (done.choice.noncentred == noncentred).all()
    return stream, Transition(
        jnp.where(stays, position, frame.recentre(done.choice.noncentred)),
        done.choice.log_target,
        done.acceptance / jnp.maximum(done.num_steps, 1),
        done.diverged,
        1 + (done.evaluations - 1) * spacing,
        done.num_steps,
    )
