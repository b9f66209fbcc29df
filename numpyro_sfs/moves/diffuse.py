"""The guided step: the Föllmer diffusion against a fitted reference, made exact by keeping a point.

Let k follow the reference's weights, let X be a Brownian motion and y = mₖ + Lₖ X₁, and tilt that
law by g(y) = μ(y) / q(y). Then y follows μ. Drawing k given y and X_t given X₁ are Gibbs moves on
this law, and a pick that includes the current point leaves it invariant. Averaged over the pick,
X moves by the Stein drift of Wang and Zhang (arXiv:2512.23965).
"""

import dataclasses
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.folded import Folded
from numpyro_sfs.core.point import Point
from numpyro_sfs.moves.move import Draw, Jump, Scene
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.structure.flips import Flips
from numpyro_sfs.structure.symmetry import Symmetry

# Beside a ratio this large the kept point has no chance, and sums of them still fit in float32.
_MAX_LOG_RATIO = 60.0
# Up to this dimension, fetching one matrix for each particle beats applying every component's.
_MAX_GATHER_DIMENSION = 32
# A pick among copies renews about this many flips: more would seldom all suit the point.
_FLIPS_PER_PICK = 8
# Each is renewed this often in a draw, since a copy that is only nearly alike may be turned down.
_PICKS_PER_FLIP = 2


class Path(NamedTuple):
    """A chain on its way through the diffusion."""

    stream: noise.Stream
    point: Point
    label: Array
    width: Array  # the sd factor of the label's temperature
    location: Array  # X_t
    jumps: Array  # picks at t = 0 that moved
    bridge: Array  # Σ g / (g + offer) over the fresh points at t = 0, for the evidence

    @classmethod
    def starting(cls, stream: noise.Stream, point: Point) -> "Path":
        """Before the first pick."""
        zero = jnp.zeros(())
        return cls(
            stream, point, jnp.zeros((), int), zero + 1, jnp.zeros_like(point.position), zero, zero
        )


def pick(log_ratios: Array, uniforms: Array, eager: Any) -> Array:
    """Choose an entry in proportion to its ratio. Entry 0 is the kept point.

    An `eager` pick has the same invariant law, but leaves the kept point more often: always, if
    the ratios are equal. It is the Metropolised Gibbs move of Liu (Biometrika, 1996).
    """
    # Differences keep the precision that a large log density would take from the noise.
    sound = jnp.isfinite(log_ratios[0])
    fresh = log_ratios[1:] - jnp.where(sound, log_ratios[0], 0)
    fresh = jnp.where(jnp.isnan(fresh), -jnp.inf, fresh)
    proposed = jnp.argmax(fresh - jnp.log(-jnp.log(uniforms[1:])))
    ratios = jnp.exp(jnp.minimum(fresh, _MAX_LOG_RATIO))
    offered = ratios.sum()
    accepted = uniforms[0] * (1 + offered - eager * ratios[proposed]) < offered
    return jnp.where(accepted | (~sound & (fresh[proposed] > -jnp.inf)), proposed + 1, 0)


def color(reference: Reference, labels: Array, whitened: Array) -> Array:
    """Each row in the coordinates of its own component."""
    if whitened.shape[1] <= _MAX_GATHER_DIMENSION:
        return jax.vmap(lambda label, row: reference.component(label).color(row))(labels, whitened)
    by_all = jax.vmap(lambda part: part.color(whitened))(reference.component(slice(None)))
    return by_all[labels, jnp.arange(len(labels))]


def num_copy_picks(symmetry: Symmetry) -> int:
    """Those that end a draw's sweeps."""
    sizes = [group.size for group in symmetry.groups if isinstance(group, Flips)]
    return _PICKS_PER_FLIP * bool(symmetry.groups) * -(-max(sizes, default=1) // _FLIPS_PER_PICK)


def _renewed_copies(symmetry: Symmetry, uniforms: Array) -> Array:
    """The parts of a code that a pick among copies renews. A permutation is renewed whole."""
    share = _PICKS_PER_FLIP / max(num_copy_picks(symmetry), 1)
    parts = [(u < share) | (not isinstance(g, Flips)) for g, u in symmetry.by_group(uniforms)]
    return jnp.hstack([jnp.zeros(0, bool), *parts])


class Diffuse(Jump):
    """Sweeps through the diffusion.

    With a symmetry the point is folded. A fresh particle at t = 0 is then in a fresh copy, and some
    last picks are among copies of the kept point.
    """

    num_sweeps: Any
    num_picks: Any  # at t = 0, in each sweep
    num_steps: Any  # times at which a sweep picks, t = 0 included
    last_gap: Any  # 1 - t at the last of them
    # It follows from the plan's symmetry: see `num_copy_picks`.
    num_copy_picks: int = dataclasses.field(default=0, kw_only=True, metadata={"static": True})

    @property
    def num_jumps(self) -> Any:
        return self.num_sweeps * self.num_picks

    @property
    def picks_per_sweep(self) -> Any:
        """At t = 0 and later."""
        return self.num_picks + self.num_steps - 1

    @property
    def total_picks(self) -> Any:
        """Of all kinds, in one draw."""
        among_copies = self.num_copy_picks * (self.num_sweeps > 0)
        return self.num_sweeps * self.picks_per_sweep + among_copies

    def most_evaluations(self) -> Any:
        return self.total_picks * (self.num_particles + 1)

    def usual_evaluations(self) -> Any:
        return self.most_evaluations() / (self.period or 1)

    def _log_offer(self, scene: Scene) -> Array:
        """Ratios are kept relative to the total that a draw's fresh points should offer."""
        return scene.log_z + jnp.log(self.num_jumps * (self.num_particles + 1) - 1)

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        now = self.replace(num_sweeps=scene.phase.jumps * self.num_sweeps)
        offer = self._log_offer(scene)
        path = now.sweeps(draw.stream, draw.point, scene, offer)
        draw = draw.after(path.stream, path.point, now.most_evaluations())
        return self.recorded(
            draw, scene.phase, path.jumps, path.point.log_ratio - offer, path.bridge
        ), self

    def sweeps(self, stream: noise.Stream, start: Point, scene: Scene, log_offer: Array) -> Path:
        """The first pick evaluates the kept point anew, as the data may have changed.

        Later picks use that place for one more particle.
        """
        density, reference, symmetry = scene.unfolded, scene.reference, scene.symmetry
        d, codes = len(start.position), symmetry.size if symmetry else 0

        def gap_at(step: Array) -> Array:
            return self.last_gap ** (jnp.maximum(step, 0) / jnp.maximum(self.num_steps - 1, 1))

        def advance(i: Array, path: Path) -> Path:
            # Row 0 serves the kept point, and the others the particles.
            stream, uniforms = noise.uniforms(path.stream, (self.num_particles + 2, d + 3 + codes))
            normals = noise.to_normal(uniforms[:, :d])
            for_pick, for_label, for_width = uniforms[:, d : d + 3].T
            step = i % self.picks_per_sweep - self.num_picks + 1
            among_copies = i >= self.num_sweeps * self.picks_per_sweep if symmetry else False
            at_origin, gap = (step <= 0) & ~jnp.asarray(among_copies), gap_at(step)

            # On leaving t = 0, draw the component and the temperature given the kept point.
            label = jnp.where(step == 1, path.point.draw_label(for_label[0]), path.label)
            whitened = reference.component(label).whiten(path.point.position)
            width = reference.draw_width(for_width[0], (whitened**2).sum())
            width = jnp.where(step == 1, width, path.width)
            endpoint, shrink = whitened / width, gap / gap_at(step - 1)
            location = endpoint + (path.location - endpoint) * shrink
            location += jnp.sqrt(gap * jnp.maximum(1 - shrink, 0)) * normals[0]
            location = jnp.where(at_origin, 0, location)

            fresh_labels = noise.to_category(jnp.exp(reference.log_weights), for_label[1:])
            widths = jnp.where(at_origin, reference.draw_width(for_width[1:]), width)
            ends = widths[:, None] * (location + jnp.sqrt(gap) * normals[1:])
            particles = color(reference, jnp.where(at_origin, fresh_labels, label), ends)
            is_kept = (jnp.arange(self.num_particles + 1) == 0) & (i == 0)
            stays = (is_kept | among_copies)[:, None]
            particles = jnp.where(stays, path.point.position, particles)
            if symmetry:
                for_copies = uniforms[:, d + 3 :]
                renewed = at_origin | (among_copies & _renewed_copies(symmetry, for_copies[0]))
                fresh = symmetry.draw(for_copies[1:])
                copies = jnp.where(renewed & ~is_kept[:, None], fresh, path.point.copy)
                values = Folded(density, symmetry, copies).values(particles)
            else:
                copies, values = None, density.values(particles)
            offered = Point(particles, values, reference.log_terms(particles), copies)
            point, moved, log_ratios = offered.pick(
                path.point, is_kept, lambda ratios: pick(ratios, for_pick, at_origin | among_copies)
            )
            return Path(
                stream,
                point,
                label,
                width,
                location,
                path.jumps + (at_origin & moved),
                path.bridge + at_origin * jax.nn.sigmoid(log_ratios - log_offer).sum(),
            )

        return lax.fori_loop(0, self.total_picks, advance, Path.starting(stream, start))
