"""Polish the mixture on the target itself: move the walkers, refit, and split what fits badly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import logsumexp

from numpyro_sfs import noise
from numpyro_sfs.diffusion.guided import Sweep, Tuning
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.mixture.scales import MAX_DENSE_DIMENSION, DenseScale
from numpyro_sfs.staging import Scalar, light_stage, negate, repeat, select, when, while_loop
from numpyro_sfs.warmup import walkers as population
from numpyro_sfs.warmup.join import Sample
from numpyro_sfs.warmup.moves import Move, move
from numpyro_sfs.warmup.refit import Rules, refit
from numpyro_sfs.warmup.search import Found
from numpyro_sfs.warmup.split import split
from numpyro_sfs.warmup.tempering import Tempered

# Half of the walkers are shared evenly, so that light components are fitted as well as heavy ones.
_EVENNESS = 0.5
# The mean of μ / q under μ, with both normalised, is 1 for a perfect fit. Below this, a better
# fit would save less than it costs.
GOOD_INEFFICIENCY = 1.6
# Enough refits for the children of a split to settle.
_ROUNDS_PER_SPLIT = 3
# Eight generations of splitting.
_MAX_ROUNDS = 27
# Where the fit is poor, walkers need more than one sweep to forget where they were.
_EXTRA_SWEEPS = 2
# A fit that stays poor ends with partial refits: with few walkers to a component, noise is much
# of what is left, and they average it out.
_POLISHING_ROUNDS, _POLISHING_PACE = 8, 0.2
# Splitting ends when a generation gains fewer nats than this in mean log density.
_MIN_GAIN = 0.02
# Lighter components would not yield one draw in a long run.
_MIN_WEIGHT = 1e-5
# Deviations of log(μ / q) count up to this many nats, so one stray walker cannot force a split.
_MAX_SURPRISE = 5.0
# A walker this far above the mean of log(μ / q) has found mass that the mixture lacks, and
# splitting goes on. At twice as far, refitting goes on even when no slot is left.
_OUTLIER_NATS = 4.0


class Refined(NamedTuple):
    """The state of refining."""

    stream: noise.Stream
    sample: Sample
    tuning: Tuning
    inefficiency: Scalar
    good_rounds: Scalar  # in a row
    rounds: Scalar
    before_split: Reference
    finished: Scalar


class _Assessment(NamedTuple):
    log_weights: Array  # of the walkers, toward the target
    rows: Array  # (slots, n): the same, shared among the components
    ratio_scores: Array
    surprises: Array
    inefficiency: Scalar
    worst_deviation: Scalar
    reweighted: Reference


def _log_tilt(mixture: Reference, shares: Array) -> Array:
    """log(q̃ / q): how much more often than the target would, the walkers visit each point."""
    visits = jnp.exp(mixture.spread(_EVENNESS).log_weights - mixture.log_weights)
    return jnp.log((jnp.where(mixture.active, visits, 0)[:, None] * shares).sum(axis=0))


@light_stage
def _visiting_weights(sample: Sample, shares: Array) -> Array:
    return sample.log_weights + _log_tilt(sample.mixture, shares)


@light_stage
def _assess(
    mixture: Reference,
    sweep: Sweep,
    shares: Array,
    plain: tuple[Array, ...],
    scores: Array,
    pace: Scalar,
) -> _Assessment:
    plain_shares, _, plain_scores = plain
    log_ratios = sweep.points.log_target - sweep.points.log_reference
    sound = jnp.isfinite(log_ratios)
    log_weights = jnp.where(sound, -_log_tilt(mixture, shares), -jnp.inf)
    weights = population.normalized(log_weights)
    log_ratios = jnp.where(sound, log_ratios, 0)
    log_z = logsumexp(sweep.fresh_log_ratios) - math.log(sweep.fresh_log_ratios.size)
    # The walkers as they are crowd the light components, and so show a tail that is fitted badly.
    ratios = jnp.exp(log_ratios - log_z)
    inefficiency = jnp.maximum((weights * ratios).sum(), ratios.mean())
    deviations = log_ratios - (weights * log_ratios).sum()
    rows = plain_shares * weights
    # A component that no walker visited is lighter than thought, but need not be empty.
    floor = jnp.exp(mixture.log_weights) * mixture.count / len(weights) / 2
    masses = jnp.maximum(rows.sum(axis=1), floor)
    return _Assessment(
        log_weights,
        rows,
        scores - plain_scores,
        jnp.minimum(deviations**2, _MAX_SURPRISE**2),
        jnp.where(jnp.isnan(inefficiency), jnp.inf, inefficiency),
        deviations.max(),
        mixture.with_weights(jnp.log(pace * masses + (1 - pace) * jnp.exp(mixture.log_weights))),
    )


@light_stage
def _prune(mixture: Reference) -> Reference:
    light = mixture.log_weights < math.log(_MIN_WEIGHT)
    return mixture.heaviest(jnp.where(light, -jnp.inf, mixture.log_weights))


@light_stage
def _mean_gain(new: Array, old: Array) -> Array:
    return (new - old).mean()


def _max_components(mixture: Reference, num_walkers: int, has_gradient: Scalar) -> Scalar:
    """As many as the walkers can fit: about d each with gradients, d² without."""
    slots, d = mixture.means.shape
    with_scores, without = num_walkers // (d + 8), num_walkers // (d * (d + 3) // 2 + 16)
    return select(has_gradient, min(slots, with_scores), min(slots, without))


def refine(
    density: Tempered, found: Found, has_gradient: Scalar, report: Callable[[Scalar], None]
) -> Refined:
    """Refit until the mixture is good, stops improving, or the rounds run out."""
    n, d = found.sample.positions.shape
    rules = Rules(use_scores=has_gradient, use_moments=True, inertia=2 + d / 4, relative=True)

    def walk(state: Refined) -> Move:
        mixture, positions, _ = state.sample
        stream, randomness = population.draw_noise(state.stream, positions)
        shares, _, _ = population.evaluate_reference(mixture, positions)
        visits = _visiting_weights(state.sample, shares)
        positions = population.resample(positions, visits, randomness)
        # Once splitting has begun, only local moves can show how far a neck or a ridge goes on.
        poor = (state.inefficiency > GOOD_INEFFICIENCY) | (state.rounds >= _ROUNDS_PER_SPLIT)

        def sweep(stream: noise.Stream, positions: Array, tuning: Tuning) -> Move:
            tuning = tuning._replace(num_steps=select(poor & negate(has_gradient), 4, 2))
            return move(stream, density, mixture, positions, tuning, poor & has_gradient, _EVENNESS)

        return repeat(
            select(poor, _EXTRA_SWEEPS, 0),
            lambda _, last: sweep(last.stream, last.sweep.points.positions, last.tuning),
            sweep(stream, positions, state.tuning),
        )

    def grow(state: Refined, judged: Reference, seen: _Assessment) -> Refined:
        """End a generation: split again if the last split paid, and undo it if it did harm."""
        mixture, positions, _ = state.sample
        _, new, _ = population.evaluate_reference(judged, positions)
        _, old, _ = population.evaluate_reference(state.before_split, positions)
        gain: Scalar = select(state.rounds > _ROUNDS_PER_SPLIT, _mean_gain(new, old), math.inf)
        grown = mixture
        if isinstance(mixture.scales, DenseScale):
            limit = _max_components(mixture, n, has_gradient)
            grown = split(
                mixture,
                positions,
                seen.rows,
                seen.surprises,
                seen.ratio_scores,
                has_gradient,
                limit,
            )
        tolerated = select(grown.count == mixture.count, 2 * _OUTLIER_NATS, _OUTLIER_NATS)
        stalled = (gain < _MIN_GAIN) | (grown.count == mixture.count)
        stalled &= (seen.worst_deviation < tolerated) | (d > MAX_DENSE_DIMENSION)
        finished = stalled | (state.rounds + _ROUNDS_PER_SPLIT > _MAX_ROUNDS)
        mixture = select(finished, select(gain < 0, state.before_split, mixture), grown)
        sample = state.sample._replace(mixture=mixture)
        return state._replace(sample=sample, before_split=judged, finished=finished)

    def learn(state: Refined, pace: float) -> tuple[Refined, _Assessment]:
        mixture, step = state.sample.mixture, walk(state)
        positions = step.sweep.points.positions
        shares, _, _ = population.evaluate_reference(mixture, positions)
        plain = population.evaluate_reference(mixture._replace(beta=1.0), positions)
        _, scores = population.evaluate(density.target, positions)
        seen = _assess(mixture, step.sweep, shares, plain, scores, pace)
        data = positions, seen.ratio_scores, seen.rows
        fitted = refit(seen.reweighted, 0, mixture.count, *data, rules._replace(pace=pace))
        report(state.rounds / (_MAX_ROUNDS + _POLISHING_ROUNDS))
        state = state._replace(
            stream=step.stream,
            sample=Sample(fitted, positions, seen.log_weights),
            tuning=step.tuning,
            inefficiency=seen.inefficiency,
            rounds=state.rounds + 1,
        )
        return state, seen

    def advance(state: Refined) -> Refined:
        mixture = state.sample.mixture
        state, seen = learn(state, 1.0)
        good = seen.inefficiency < GOOD_INEFFICIENCY
        good_rounds, rounds = (state.good_rounds + 1) * good, state.rounds
        # A mixture that needed splitting must stay good for two generations, while its tails grow.
        has_split = rounds > _ROUNDS_PER_SPLIT
        settled = good_rounds >= select(has_split, 2 * _ROUNDS_PER_SPLIT, 2)
        state = state._replace(good_rounds=good_rounds, finished=settled | (rounds >= _MAX_ROUNDS))
        due = rounds % _ROUNDS_PER_SPLIT == 0
        may_grow = due & negate(state.finished) & (has_split | negate(good))
        state = when(may_grow, lambda s: grow(s, mixture, seen), state)
        pruned = when(due | state.finished, _prune, state.sample.mixture)
        return state._replace(sample=state.sample._replace(mixture=pruned))

    # A fit that starts good and stays good never compiles the corrector.
    expected = select(found.nearly_gaussian, 1.0, math.inf)
    start = Refined(*found[:3], expected, 0, 0, found.sample.mixture, False)
    state = while_loop(lambda state: negate(state.finished), advance, start)
    # Past a few dozen dimensions even averaged moments are noisier than the fit from gradients.
    affordable = state.sample.mixture.count * d * (d + 3) < 2 * _POLISHING_ROUNDS * n
    polishing = _POLISHING_ROUNDS * (affordable & (state.inefficiency > GOOD_INEFFICIENCY))
    return repeat(polishing, lambda _, s: learn(s, _POLISHING_PACE)[0], state)
