"""Where the searches begin: draws from the prior, varied, and the base through them."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.staging import Scalar, light_stage, negate, while_loop
from numpyro_sfs.warmup.tempering import Base
from numpyro_sfs.warmup.walkers import BLOCK, Noise, draw_noise, evaluate_block

# Starts are also drawn this much nearer to the prior's centre, and this much further from it:
# narrow basins are often near the centre, and data can pull a mode far into the tail.
_NEAR, _FAR = 0.3, 4.0
# Blocks of starts to try before concluding that the density is finite nowhere.
MAX_TRIES = 64


class Origin(NamedTuple):
    """What is known before any search."""

    draw_prior: Callable[[Array], Array]  # a pytree: key → point, NaN where there is no prior
    guess: Array  # the user's starting point, or NaN
    beta: Scalar


class Survey(NamedTuple):
    """A first look at the density."""

    stream: noise.Stream
    base: Base
    starts: Array  # (BLOCK, d)
    values: Array
    found_mass: Scalar  # the density was finite at some start
    has_gradient: Scalar  # and so was its gradient, at most of those
    tries: Scalar


def flat_sd(beta: Scalar) -> Scalar:
    """The spread of the starts on a coordinate that has no proper prior: N(0, 9β)."""
    return 3 * beta**0.5


@light_stage
def _draw_prior(origin: Origin, stream: noise.Stream, randomness: Noise) -> tuple[Array, Array]:
    keys = jax.random.split(noise.key_of(stream), BLOCK + 1)
    draws = jax.lax.map(origin.draw_prior, jax.random.key_data(keys[1:]))
    flat = flat_sd(origin.beta) * randomness.normal[-BLOCK:]
    return noise.stream_of(keys[0]), jnp.where(jnp.isfinite(draws), draws, flat)


@light_stage
def _base_through(draws: Array) -> Base:
    ordered = jnp.sort(draws, axis=0)
    low, middle, high = (ordered[int(level * BLOCK)] for level in (0.16, 0.5, 0.84))
    return Base(middle, jnp.where(high > low, (high - low) / 2, 1))


@light_stage
def _vary(draws: Array, base: Base, guess: Array, randomness: Noise) -> Array:
    normal, index = randomness.normal[:BLOCK], jnp.arange(BLOCK)[:, None]
    near_centre = base.mean + _NEAR * (draws - base.mean)
    # The guess itself, then distances from 10⁻³ to 1 around it.
    jitter = jnp.where(index < 8, 0, 1e-3 ** randomness.uniform[:BLOCK, :1])
    near_guess = jnp.where(jnp.isnan(guess), near_centre, guess + jitter * normal)
    # Unit normals stand in for NumPyro's own default, which suits vague priors.
    kinds = [near_centre, base.mean + _FAR * base.sd * normal, normal, near_guess]
    for kind, points in enumerate(kinds):
        draws = jnp.where(index % 8 == kind, points, draws)
    return draws


def _prior_block(
    stream: noise.Stream, origin: Origin, walkers: Array
) -> tuple[noise.Stream, Array, Noise]:
    stream, randomness = draw_noise(stream, walkers)
    return *_draw_prior(origin, stream, randomness), randomness


def draw_starts(
    stream: noise.Stream, origin: Origin, base: Base, walkers: Array
) -> tuple[noise.Stream, Array]:
    """A block of starts: half from the prior, half varied."""
    stream, draws, randomness = _prior_block(stream, origin, walkers)
    return stream, _vary(draws, base, origin.guess, randomness)


@light_stage
def _inspect(values: Array, scores: Array) -> tuple[Array, Array]:
    finite = jnp.isfinite(values)
    # Only the better starts count: far in the tails a sound gradient can overflow.
    better = finite & (2 * (values[:, None] < values).sum(axis=1) <= finite.sum())
    smooth = better & jnp.isfinite(scores).all(axis=-1)
    return finite.any(), 2 * smooth.sum() > better.sum()


def survey(stream: noise.Stream, density: Density, origin: Origin, walkers: Array) -> Survey:
    """Fit the base, and draw starts until one has a finite density. `walkers` gives the shape."""
    stream, draws, _ = _prior_block(stream, origin, walkers)
    base = _base_through(draws)

    def attempt(last: Survey) -> Survey:
        stream, starts = draw_starts(last.stream, origin, base, walkers)
        values, scores = evaluate_block(density, starts)
        return Survey(stream, base, starts, values, *_inspect(values, scores), last.tries + 1)

    nothing = Survey(stream, base, draws, jnp.zeros(BLOCK, draws.dtype), False, False, 0)
    return while_loop(lambda s: negate(s.found_mass) & (s.tries < MAX_TRIES), attempt, nothing)
