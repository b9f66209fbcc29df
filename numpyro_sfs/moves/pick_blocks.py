"""A draw against a `Product`: picks at t = 0, first of all its blocks and then of a few at a time.

The blocks that a pick leaves alone are the same in every particle, so they cancel from its ratios.
"""

from typing import Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.point import Point
from numpyro_sfs.moves.diffuse import Diffuse, Path, pick
from numpyro_sfs.moves.move import Draw, Scene
from numpyro_sfs.proposals.product import Product


class PickBlocks(Diffuse):
    """A later step of its sweeps renews each block with probability `last_gap`."""

    product: Product

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        draw, _ = super().__call__(draw, scene)
        # The moves after it need the terms of the reference, and not that of the product.
        return draw._replace(point=draw.point.moved_to(*draw.point[:2], scene.reference)), self

    def sweeps(self, stream: noise.Stream, start: Point, scene: Scene, log_offer: Array) -> Path:
        density, product, num_particles = scene.density, self.product, self.num_particles
        count, width = product.coordinates.shape
        weights = jnp.exp(product.log_weights)

        def advance(i: Array, path: Path) -> Path:
            stream, uniforms = noise.uniforms(
                path.stream, (num_particles + 2, count * (width + 1) + 1)
            )
            for_pick, rest = uniforms[:, 0], uniforms[:, 1:].reshape(-1, count, width + 1)
            is_whole = i % self.picks_per_sweep < self.num_picks
            renewed = (is_whole | (rest[0, :, 0] < self.last_gap))[product.owners]
            labels = jax.vmap(noise.to_category, (0, 1), 1)(weights, rest[1:, :, 0])
            fresh = product.color(jnp.arange(count), labels, noise.to_normal(rest[1:, :, 1:]))
            is_kept = (jnp.arange(num_particles + 1) == 0) & (i == 0)
            particles = jnp.where(
                renewed & ~is_kept[:, None], product.joined(fresh), path.point.position
            )
            offered = Point(
                particles, density.values(particles), product.log_density(particles)[None]
            )
            point, moved, log_ratios = offered.pick(
                path.point, is_kept, lambda r: pick(r, for_pick, True)
            )
            return path._replace(
                stream=stream,
                point=point,
                jumps=path.jumps + (is_whole & moved),
                bridge=path.bridge + is_whole * jax.nn.sigmoid(log_ratios - log_offer).sum(),
            )

        path = Path.starting(stream, start._replace(log_terms=jnp.zeros(1)))
        return lax.fori_loop(0, self.num_sweeps * self.picks_per_sweep, advance, path)
