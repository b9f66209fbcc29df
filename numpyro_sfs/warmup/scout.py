"""Starts for further climbs, in places that plain draws from the prior would seldom reach."""

import jax.numpy as jnp
from jax import Array

from numpyro_sfs import noise
from numpyro_sfs.density import Density
from numpyro_sfs.staging import Scalar, light_stage, repeat
from numpyro_sfs.warmup.anneal import Annealed
from numpyro_sfs.warmup.start import Origin, draw_starts
from numpyro_sfs.warmup.tempering import Base
from numpyro_sfs.warmup.walkers import BLOCK, Noise, draw_noise, evaluate_block

# Blocks of candidates to screen: about the cost of the climbs that they feed.
_SCREENED_BLOCKS = 32
# Of each block of climbs, these start at screened candidates, and as many at annealed walkers.
_SCREENED = 3 * BLOCK // 8


@light_stage
def _keep_steepest(
    best: tuple[Array, Array], points: Array, values: Array, scores: Array, base: Base, top: Scalar
) -> tuple[Array, Array]:
    """On the flank of a Gaussian of width σ, the squared slope over the depth is 2 / σ²."""
    steepness = ((scores * base.sd) ** 2).sum(axis=-1) / (1 + jnp.abs(top - values))
    steepness = jnp.where(jnp.isfinite(steepness + values), steepness, -1)
    # Each start is the winner among three lanes, in all blocks so far.
    lanes = jnp.arange(3 * _SCREENED).reshape(3, _SCREENED) % BLOCK
    winners = lanes[steepness[lanes].argmax(axis=0), jnp.arange(_SCREENED)]
    better = steepness[winners] >= best[1]
    kept = jnp.where(better[:, None], points[winners], best[0])
    return kept, jnp.maximum(steepness[winners], best[1])


@light_stage
def _combine(fresh: Array, screened: Array, history: Array, randomness: Noise) -> Array:
    remembered = history[(randomness.uniform[:_SCREENED, 0] * len(history)).astype(int)]
    return jnp.concatenate([fresh[: BLOCK - 2 * _SCREENED], screened, remembered])


def choose_starts(
    stream: noise.Stream, density: Density, origin: Origin, base: Base, annealed: Annealed
) -> tuple[noise.Stream, Array]:
    """A block of starts: fresh ones, annealed walkers, and points on the flanks of narrow modes.

    A narrow mode's basin can be a thousandth of the prior. Screening a point costs one evaluation
    where climbing from it costs dozens, so many more of them can be tried.
    """
    walkers = annealed.positions

    def screen(_: Scalar, carry: tuple) -> tuple:
        stream, points = draw_starts(carry[0], origin, base, walkers)
        found = evaluate_block(density, points)
        return stream, _keep_steepest(carry[1], points, *found, base, annealed.best_value)

    nothing = jnp.zeros((_SCREENED, walkers.shape[1])), -jnp.ones(_SCREENED)
    stream, (screened, _) = repeat(_SCREENED_BLOCKS, screen, (stream, nothing))
    stream, fresh = draw_starts(stream, origin, base, walkers)
    stream, randomness = draw_noise(stream, walkers)
    return stream, _combine(fresh, screened, annealed.history, randomness)
