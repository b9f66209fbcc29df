"""Picks at t = 0 among points that were evaluated ahead, in batches that keep many workers busy.

Such fresh points do not depend on where the chain is. Each is offered alone, as a Metropolis move,
which makes the most of an evaluation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.guided import Path, color
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.mixture.reference import Reference, log_sum


class Prefetched(NamedTuple):
    """Fresh points for some draws to come, of shape (draw, offer, ...)."""

    positions: Any
    log_targets: Any
    next_draw: Any
    owner: Any  # the stream that the chain last had: a new key must give new draws

    def is_stale(self, stream: noise.Stream) -> Array:
        """Whether the next draw needs new ones."""
        return (self.next_draw >= len(self.positions)) | (stream != self.owner).any()


def prefetch(
    stream: noise.Stream, density: Density, reference: Reference, old: Prefetched
) -> tuple[noise.Stream, Prefetched]:
    """As many new ones."""
    draws, offers, d = old.positions.shape
    stream, uniforms = noise.uniforms(stream, (draws * offers, d + 2))
    labels = noise.to_category(jnp.exp(reference.log_weights), uniforms[:, d])
    whitened = reference.draw_width(uniforms[:, d + 1 :]) * noise.to_normal(uniforms[:, :d])
    positions = color(reference, labels, whitened)
    values = density.values(positions).reshape(draws, offers)
    return stream, Prefetched(
        positions.reshape(draws, offers, d), values, 0 * old.next_draw, old.owner
    )


def pick_prefetched(
    stream: noise.Stream, reference: Reference, start: Point, ahead: Prefetched, log_offer: Array
) -> Path:
    """Offer the next draw's points, one after another."""
    positions = jnp.vstack([start.position, ahead.positions[ahead.next_draw]])
    values = jnp.append(start.log_target, ahead.log_targets[ahead.next_draw])
    log_terms = reference.log_terms(positions)
    log_ratios = values - log_sum(log_terms)
    stream, uniforms = noise.uniforms(stream, (len(values),))

    def offer(i: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        kept, jumps = carry
        moves = jnp.log(uniforms[i]) < log_ratios[i] - log_ratios[kept]
        return jnp.where(moves, i, kept), jumps + moves

    kept, jumps = lax.fori_loop(1, len(values), offer, (jnp.zeros((), int), jnp.zeros(())))
    path = Path.starting(stream, Point(positions[kept], values[kept], log_terms[:, kept]))
    return path._replace(jumps=jumps, bridge=jax.nn.sigmoid(log_ratios[1:] - log_offer).sum())
