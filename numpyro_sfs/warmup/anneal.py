"""The search that needs no gradients: walkers go from the base to the target by tempering."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.diffusion.guided import Tuning
from numpyro_sfs.mixture.reference import Reference, single_gaussian
from numpyro_sfs.staging import Scalar, light_stage, negate, select, while_loop
from numpyro_sfs.warmup import walkers as population
from numpyro_sfs.warmup.cluster import cluster, num_clusters
from numpyro_sfs.warmup.moves import INITIAL_TUNING, move
from numpyro_sfs.warmup.refit import Rules, refit
from numpyro_sfs.warmup.start import Survey
from numpyro_sfs.warmup.tempering import Tempered
from numpyro_sfs.warmup.walkers import Noise

# The log of the smallest rise that float32 can hold, and bisections to find it within 1 %.
_LOG_MIN_RISE, _BISECTIONS = -80.0, 14
# A tenth of the visits go evenly to the clusters, so a light mode keeps its walkers' attention.
_CLUSTER_EVENNESS = 0.1
# Below this rate of moves at t = 0, walkers need later times or the corrector to spread out.
_POOR_JUMP_RATE = 0.3


class Effort(NamedTuple):
    """How hard to anneal."""

    max_rounds: Scalar
    final_rounds: Scalar  # at power 1
    moves_per_round: Scalar  # sweeps go on until the average walker has moved this often
    max_sweeps: Scalar
    may_correct: Scalar
    kept_share: Scalar = 0.4  # each round raises the power as far as keeps this many effective


class Annealed(NamedTuple):
    """The state of the search."""

    stream: noise.Stream
    positions: Array
    power: Scalar
    log_z: Scalar  # a rough estimate of the tempered density's normalising constant
    best_value: Scalar  # the highest log density of the target among the walkers
    frame: Reference  # one Gaussian through all the walkers
    mixture: Reference
    tuning: Tuning
    jump_rate: Scalar
    history: Array  # walkers from all rounds alike: starts for climbing
    rounds: Scalar
    final_rounds: Scalar


@light_stage
def _scatter(survey: Survey, randomness: Noise, beta: Scalar) -> tuple[Array, Reference]:
    """Draws from the base, and one start at which the density is known to be finite."""
    positions = survey.base.draw(randomness.normal)
    known = survey.starts[jnp.argmax(jnp.isfinite(survey.values))]
    return positions.at[0].set(known), single_gaussian(*survey.base, beta)


@light_stage
def _raise_power(
    density: Tempered,
    positions: Array,
    values: Array,
    scores: Array,
    kept_share: Scalar,
    *,
    slots: int,
) -> tuple[Array, ...]:
    base_values, base_scores = density.base.values_and_scores(positions)
    excess = values - base_values
    finite = jnp.isfinite(excess)
    top = jnp.where(finite, excess, -jnp.inf).max()
    excess = jnp.where(finite, excess - top, -jnp.inf)

    def bisect(_: Array, bounds: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (bounds[0] + bounds[1]) / 2
        weights = jnp.exp(jnp.exp(middle) * excess)
        enough = weights.sum() ** 2 >= kept_share * finite.sum() * (weights**2).sum()
        return jnp.where(enough, middle, bounds[0]), jnp.where(enough, bounds[1], middle)

    ones = jnp.ones_like(density.power)
    low, _ = lax.fori_loop(0, _BISECTIONS, bisect, (_LOG_MIN_RISE * ones, ones))
    power = jnp.minimum(density.power + jnp.exp(low), 1)
    log_weights = jnp.where(finite, (power - density.power) * excess, -jnp.inf)
    weights = population.normalized(log_weights)
    scores = density._replace(power=power).blend(base_scores, scores)
    log_gain = (power - density.power) * top + jnp.log(jnp.exp(log_weights).mean())
    rows = jnp.broadcast_to(weights, (slots, len(weights)))
    return power, log_gain, values.max(), log_weights, weights, rows, scores


@light_stage
def _remember(history: Array, positions: Array, rounds: Scalar, randomness: Noise) -> Array:
    return jnp.where(randomness.uniform[:, 1:] * rounds < 1, positions, history)


@light_stage
def _even_out(mixture: Reference) -> Reference:
    return mixture.spread(_CLUSTER_EVENNESS)


def _mix(state: Annealed, density: Tempered, effort: Effort) -> Annealed:
    def sweep(carry: tuple[Annealed, Scalar, Scalar]) -> tuple[Annealed, Scalar, Scalar]:
        state, moves, sweeps = carry
        poor = state.jump_rate < _POOR_JUMP_RATE
        tuning = state.tuning._replace(num_steps=select(poor & negate(effort.may_correct), 4, 2))
        step = move(
            state.stream,
            density,
            state.mixture,
            state.positions,
            tuning,
            poor & effort.may_correct,
            0.0,
        )
        state = state._replace(
            stream=step.stream,
            positions=step.sweep.points.positions,
            tuning=step.tuning,
            jump_rate=step.jump_rate,
        )
        return state, moves + step.jump_rate + step.corrector_rate, sweeps + 1

    return while_loop(
        lambda c: (c[1] < effort.moves_per_round) & (c[2] < effort.max_sweeps),
        sweep,
        (state, 0.0, 0),
    )[0]


def anneal(
    stream: noise.Stream,
    density: Density,
    survey: Survey,
    walkers: Array,
    beta: Scalar,
    effort: Effort,
    report: Callable[[Scalar], None],
) -> Annealed:
    """Temper until the power is 1 or the rounds run out. `walkers` gives the shape."""
    n, d = walkers.shape

    def advance(state: Annealed) -> Annealed:
        values, scores = population.evaluate(density, state.positions)
        power, log_gain, best_value, log_weights, weights, rows, scores = _raise_power(
            Tempered(density, survey.base, state.power),
            state.positions,
            values,
            scores,
            effort.kept_share,
            slots=len(state.frame.means),
        )
        stream, randomness = population.draw_noise(state.stream, walkers)
        rules = Rules(use_scores=survey.has_gradient, use_moments=True, inertia=1.0)
        mixture = frame = refit(state.frame, 0, 1, state.positions, scores, rows, rules)
        if num_clusters(n, d) > 1:
            mixture = _even_out(cluster(frame, state.positions, weights, randomness))
        state = state._replace(
            stream=stream,
            positions=population.resample(state.positions, log_weights, randomness),
            power=power,
            log_z=state.log_z + log_gain,
            best_value=best_value,
            frame=frame,
            mixture=mixture,
            rounds=state.rounds + 1,
            final_rounds=state.final_rounds + (power >= 1),
        )
        state = _mix(state, Tempered(density, survey.base, power), effort)
        report(power)
        history = _remember(state.history, state.positions, state.rounds, randomness)
        return state._replace(history=history)

    stream, randomness = population.draw_noise(stream, walkers)
    positions, frame = _scatter(survey, randomness, beta)
    tuning = INITIAL_TUNING
    return while_loop(
        lambda s: (s.rounds < effort.max_rounds) & (s.final_rounds < effort.final_rounds),
        advance,
        Annealed(stream, positions, 0.0, 0.0, 0.0, frame, frame, tuning, 1.0, positions, 0, 0),
    )
