"""A draw against a `Product`: picks at t = 0, first of all its blocks and then of a few at a time.

The blocks that a pick leaves alone are the same in every particle, so they cancel from its ratios.
"""

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.guided import Path, Schedule, pick
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.mixture.product import Product


def pick_blocks(
    stream: noise.Stream,
    density: Density,
    product: Product,
    start: Point,
    schedule: Schedule,
    num_particles: int,
    log_offer: Array,
) -> Path:
    """As `diffuse`. A later step renews each block with probability `last_gap`."""
    count, width = product.coordinates.shape
    weights = jnp.exp(product.log_weights)

    def advance(i: Array, path: Path) -> Path:
        stream, uniforms = noise.uniforms(path.stream, (num_particles + 2, count * (width + 1) + 1))
        for_pick, rest = uniforms[:, 0], uniforms[:, 1:].reshape(-1, count, width + 1)
        is_whole = i % schedule.picks_per_sweep < schedule.num_picks
        renewed = (is_whole | (rest[0, :, 0] < schedule.last_gap))[product.owners]
        labels = jax.vmap(noise.to_category, (0, 1), 1)(weights, rest[1:, :, 0])
        fresh = product.color(jnp.arange(count), labels, noise.to_normal(rest[1:, :, 1:]))
        is_kept = (jnp.arange(num_particles + 1) == 0) & (i == 0)
        particles = jnp.where(
            renewed & ~is_kept[:, None], product.joined(fresh), path.point.position
        )
        offered = Point(particles, density.values(particles), product.log_density(particles)[None])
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
    return lax.fori_loop(0, schedule.num_sweeps * schedule.picks_per_sweep, advance, path)
