"""Jumps that carry a point's place within its mode along to another mode.

A fresh jump draws every coordinate anew, so the misfit of each adds up. Here the point keeps its
whitened coordinates and changes component, so the misfit that two modes share cancels. For the
rest, the change is made gradually along a Hamiltonian trajectory, and accepted on the work that it
took (Nilmeier et al., PNAS 2011). Modes then need only resemble each other.

The component is drawn by its weight within a region, and the region given the point, so the move
leaves μ(y) q(region | y) invariant. Any force that depends on place and time alone keeps it exact,
if time runs alike in both directions.
"""

from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.folded import Folded
from numpyro_sfs.core.leapfrog import finite_part, leapfrog
from numpyro_sfs.core.point import Point
from numpyro_sfs.moves.move import Draw, Move, Scene
from numpyro_sfs.proposals.reference import Gaussian, log_sum

# A coordinate with steps walks by between these many of its sds, to cross a ragged mode and a gap.
STRIDES = 0.3, 30.0


def blend(step: Any, num_steps: Any) -> Any:
    """The new mode's share of the force. It starts and ends gently, which wastes less work."""
    time = step / (num_steps + (num_steps == 0))
    return time**2 * (3 - 2 * time)


def _log_volume(frame: Gaussian, position: Array) -> Array:
    return frame.scale.log_det + frame.noncentre(position)[1]


def _flow(
    density: Density | Folded,
    frames: Gaussian,
    places: Array,
    momentum: Array,
    is_free: Any,
    step_size: Array,
    num_steps: Array,
) -> tuple[Array, Array, Array]:
    """Move two places as one, each in its own frame. Returns the second's end, and the momentum."""

    def force_at(i: Array, places: Array, _: Any) -> tuple[Array, tuple]:
        positions = jax.vmap(Gaussian.color)(frames, places)
        values, scores = density.values_and_scores(positions)
        old, new = jax.vmap(Gaussian.whiten_score)(frames, positions, finite_part(scores) * is_free)
        return is_free * (old + blend(i, num_steps) * (new - old)), (positions[1], values[1])

    first = places, momentum, (places[1], jnp.array(-jnp.inf, places.dtype))
    _, momentum, (position, value) = leapfrog(force_at, first, step_size, num_steps)
    return position, value, momentum


class Carry(Move):
    """The carried jumps of one draw. One that stays in its region moves a coordinate with steps."""

    NEEDS_GRADIENT = True

    regions: Any  # of each component
    num_tries: Any
    num_steps: Any  # leapfrog steps in a jump; with none, the point is only mapped
    step_size: Any

    def most_evaluations(self) -> Any:
        return 2 * self.num_tries * (self.num_steps + 1)

    def may_have_leapt(self, components: np.ndarray, has_steps: bool) -> Any:
        return has_steps | (np.diff(self.regions[components]) != 0)

    def with_room_for(self, num_components: int) -> Self:
        """Each is a region of its own."""
        added = self.regions.max() + 1 + np.arange(num_components - len(self.regions))
        return self.replace(regions=np.append(self.regions, added))

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        density, reference, is_held = scene.density, scene.reference, scene.density.is_held
        d, weights = len(draw.point.position), jnp.exp(reference.log_weights)
        is_free = True if is_held is None else ~is_held

        def log_mass(point: Point, label: Array) -> Array:
            """What the test needs beside μ."""
            members = self.regions == self.regions[label]
            log_weight = log_sum(jnp.where(members, reference.log_weights, -jnp.inf))
            log_volume = _log_volume(reference.component(label), point.position)
            return point.log_chance_of(members) - log_weight + log_volume

        def attempt(_: Array, last: Draw) -> Draw:
            stream, uniforms = noise.uniforms(last.stream, (d + 6,))
            for_region, for_old, for_new, for_size, for_axis, for_test = uniforms[:6]
            point = last.point
            normals, region = (
                noise.to_normal(uniforms[6:]),
                self.regions[point.draw_label(for_region)],
            )
            old = noise.to_category(weights * (self.regions == region), for_old)
            new = noise.to_category(weights, for_new)
            stays = self.regions[new] == region
            new, place = jnp.where(stays, old, new), reference.component(old).whiten(point.position)
            stride, num_steps = 0.0, jnp.where(stays, -1, self.num_steps)
            if is_held is not None:
                is_chosen = jnp.arange(d) == noise.to_category(1.0 * is_held, for_axis)
                stride = stays * is_chosen * noise.to_log_uniform(STRIDES, for_size)
                num_steps = jnp.maximum(num_steps, 0)
            frames, first = reference.component(jnp.stack([old, new])), normals * is_free
            places = jnp.stack([place, place + stride * normals])
            size = self.step_size * (0.5 + for_size / 2)
            position, value, momentum = _flow(
                density, frames, places, first, is_free, size, num_steps
            )
            end = point.moved_to(position, value, reference)
            # A large log density would take the precision of the other terms.
            gain = (
                log_mass(end, new)
                - log_mass(point, old)
                + (first @ first - momentum @ momentum) / 2
            )
            is_taken = jnp.log(for_test) < value - point.log_target + gain
            return last.after(stream, end.or_else(is_taken, point), 2 * (num_steps + 1))

        return lax.fori_loop(0, scene.phase.corrects * self.num_tries, attempt, draw), self
