"""Picks at t = 0 among points that were evaluated ahead, in batches that keep many workers busy.

Such fresh points do not depend on where the chain is. Each is offered alone, as a Metropolis move,
which makes the most of an evaluation.
"""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.folded import Folded
from numpyro_sfs.core.point import Point
from numpyro_sfs.moves.diffuse import Diffuse, Path, color
from numpyro_sfs.moves.move import Draw, Scene
from numpyro_sfs.proposals.reference import Reference, log_sum


class Stock(NamedTuple):
    """Fresh points for some draws to come, of shape (draw, offer, ...)."""

    positions: Any
    log_targets: Any
    next_draw: Any
    owner: Any  # the stream that the chain last had: a new key must give new draws

    def is_stale(self, stream: noise.Stream) -> Array:
        """Whether the next draw needs new ones."""
        return (self.next_draw >= len(self.positions)) | (stream != self.owner).any()


def _restocked(
    stream: noise.Stream, density: Density | Folded, reference: Reference, old: Stock
) -> tuple[noise.Stream, Stock]:
    """As many new ones."""
    draws, offers, d = old.positions.shape
    stream, uniforms = noise.uniforms(stream, (draws * offers, d + 2))
    labels = noise.to_category(jnp.exp(reference.log_weights), uniforms[:, d])
    whitened = reference.draw_width(uniforms[:, d + 1 :]) * noise.to_normal(uniforms[:, :d])
    positions = color(reference, labels, whitened)
    values = density.values(positions).reshape(draws, offers)
    return stream, Stock(positions.reshape(draws, offers, d), values, 0 * old.next_draw, old.owner)


def pick_prefetched(
    stream: noise.Stream, reference: Reference, start: Point, ahead: Stock, log_offer: Array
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


class Prefetch(Diffuse):
    """For a costly model. Each new stock comes with a sweep, and warm-up is idle.

    It must be the plan's only move, since it knows its stock by the stream that it left.
    """

    stock: Stock

    @property
    def num_jumps(self) -> Any:
        return self.stock.log_targets.shape[1]

    def works_at(self, iteration: Array, num_warmup: Array) -> Array:
        return iteration >= num_warmup

    def usual_evaluations(self) -> Any:
        sweeps = max(self.num_sweeps, 1 / len(self.stock.positions))
        return self.num_jumps + sweeps * self.picks_per_sweep * (self.num_particles + 1)

    def affordable_draws(self, calls: float, each: float, num_warmup: int) -> int:
        """They come in whole stocks."""
        size = len(self.stock.positions)
        return size * max(int(calls // round(size * each)), 1)

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        reference, works = scene.reference, scene.phase.works
        renews = (works & self.stock.is_stale(draw.stream)).astype(int)
        # Unlike `cond`, a loop of zero or one turns is skipped under `vmap` too.
        stream, stock = lax.fori_loop(
            0,
            renews,
            lambda _, x: _restocked(x[0], scene.density, reference, x[1]),
            (draw.stream, self.stock),
        )
        now = self.replace(num_sweeps=jnp.maximum(works * self.num_sweeps, renews))
        offer = scene.log_z + jnp.log(self.num_jumps)
        swept = now.sweeps(stream, draw.point, scene, offer)
        path = pick_prefetched(swept.stream, reference, swept.point, stock, offer)
        point = path.point.or_else(works, draw.point)
        draw = draw.after(path.stream, point, works * self.num_jumps + now.most_evaluations())
        shown = works * path.jumps, point.log_ratio - offer, path.bridge
        stock = stock._replace(next_draw=stock.next_draw + works, owner=path.stream)
        return self.recorded(draw, scene.phase, *shown), self.replace(stock=stock)
