"""Many L-BFGS ascents in lockstep.

A library's line search makes every climb of a batch wait for the slowest one at each iteration,
and compiles the model again. Here an iteration is one evaluation of the shared compiled model: a
climb whose trial point fails simply tries a shorter step next time.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.density import Density
from numpyro_sfs.staging import Scalar, light_stage, stage, while_loop
from numpyro_sfs.warmup.tempering import Base
from numpyro_sfs.warmup.walkers import evaluate_block

_MEMORY = 8  # pairs of steps and gradient changes, as is usual for L-BFGS
# The fit of each peak takes Newton steps of its own, so a climb need not finish.
_MAX_ITERATIONS = 150
_DONE_SHARE = 0.97
# A climb ends when its next step promises less than this many nats.
_TOLERANCE = 1e-5
# Steps start at this many of the base's sds, so that a climb stays in the basin where it began.
_FIRST_REACH = 0.01
# A step that is short only because it has not grown yet is no sign of a peak, so it counts more.
_UNGROWN_CREDIT = 1e3
_GROWTH = 3.0
_SUFFICIENT_RISE = 1e-4  # Armijo's usual constant


class Summits(NamedTuple):
    """Where the climbs ended."""

    positions: Array
    values: Array
    sds: Array  # (n, d): a rough width of the peak there


class _Climbs(NamedTuple):
    # Steps and gradients are in units of the base's sd.
    positions: Array
    values: Array
    scores: Array
    steps: Array  # (memory, n, d), newest first
    changes: Array
    inverse_curvature: Array
    reach: Array
    trial: Array
    done: Array
    done_share: Scalar
    iteration: Scalar


def _dot(left: Array, right: Array) -> Array:
    return (left * right).sum(axis=-1, keepdims=True)


def _norm(vectors: Array) -> Array:
    largest = jnp.abs(vectors).max(axis=-1, keepdims=True) + 1e-30
    return largest * jnp.sqrt(_dot(vectors / largest, vectors / largest))


def _direction(scores: Array, steps: Array, changes: Array, inverse_curvature: Array) -> Array:
    """The two-loop recursion. Unused pairs are zero and drop out."""
    products = _dot(steps, changes)
    pairs = steps, changes, jnp.where(products > 0, 1 / products, 0)

    def remove(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, Array]:
        amount = pair[2] * _dot(pair[0], vector)
        return vector - amount * pair[1], amount

    def restore(vector: Array, pair: tuple[Array, ...]) -> tuple[Array, None]:
        return vector + (pair[3] - pair[2] * _dot(pair[1], vector)) * pair[0], None

    vector, amounts = lax.scan(remove, scores, pairs)
    return lax.scan(restore, inverse_curvature * vector, (*pairs, amounts), reverse=True)[0]


@light_stage
def _begin(starts: Array) -> _Climbs:
    n, d = starts.shape
    column, memory = jnp.ones((n, 1), starts.dtype), jnp.zeros((_MEMORY, n, d))
    return _Climbs(
        starts,
        -jnp.inf * column,
        jnp.zeros_like(starts),
        memory,
        memory,
        column,
        _FIRST_REACH * d**0.5 * column,
        starts,
        jnp.zeros((n, 1), bool),
        jnp.zeros(()),
        jnp.zeros((), int),
    )


@stage
def _iterate(climbs: _Climbs, values: Array, scores: Array, base: Base) -> _Climbs:
    values, scores = values[:, None], scores * base.sd
    step, change = (climbs.trial - climbs.positions) / base.sd, climbs.scores - scores
    rose = values - climbs.values >= _SUFFICIENT_RISE * _dot(step, climbs.scores)
    rose &= jnp.isfinite(scores).all(axis=-1, keepdims=True) & ~climbs.done

    size = _norm(change)
    curvature = _dot(step, change / size) / size
    concave = rose & (curvature > 0)
    # A pair only teaches where the density is concave; elsewhere forget, and take longer steps.
    steps, changes = (
        jnp.where(concave, jnp.concatenate([new[None], old[:-1]]), jnp.where(rose, 0, old))
        for new, old in ((step, climbs.steps), (change, climbs.changes))
    )
    widened = jnp.where(rose, _GROWTH, 1) * climbs.inverse_curvature
    inverse_curvature = jnp.where(concave, curvature, widened)
    reach = jnp.where(rose, jnp.maximum(climbs.reach, _GROWTH * _norm(step)), _norm(step) / _GROWTH)
    positions = jnp.where(rose, climbs.trial, climbs.positions)
    values, scores = jnp.where(rose, values, climbs.values), jnp.where(rose, scores, climbs.scores)

    direction = _direction(scores, steps, changes, inverse_curvature)
    direction = jnp.where(jnp.isfinite(_norm(direction)), direction, scores)
    length = _norm(direction)
    direction *= jnp.minimum(1, reach / length)
    promise = _dot(direction, scores) * jnp.where(rose & ~concave, _UNGROWN_CREDIT, 1)
    done = climbs.done | ~(promise > _TOLERANCE)
    return _Climbs(
        positions,
        values,
        scores,
        steps,
        changes,
        inverse_curvature,
        reach,
        jnp.where(done, positions, positions + direction * base.sd),
        done,
        done.astype(values.dtype).mean(),
        climbs.iteration + 1,
    )


@light_stage
def _finish(climbs: _Climbs, base: Base) -> Summits:
    sds = jnp.sqrt(jnp.minimum(climbs.inverse_curvature, 1)) * base.sd
    return Summits(climbs.positions, climbs.values[:, 0], sds)


def climb(density: Density, starts: Array, base: Base) -> Summits:
    """Ascend from a block of starts."""
    climbs = while_loop(
        lambda c: (c.done_share < _DONE_SHARE) & (c.iteration < _MAX_ITERATIONS),
        lambda c: _iterate(c, *evaluate_block(density, c.trial), base),
        _begin(starts),
    )
    return _finish(climbs, base)
