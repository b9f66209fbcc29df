"""Sweeps of local moves, and jumps, for a walker that has a position and a component.

Give a position x the component c with probability q(c | x). Local moves with that component's help
then stay exact under a test on q(c | x′) / q(c | x).
"""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.space import Space
from numpyro_sfs.moves.diffuse import pick
from numpyro_sfs.moves.integers.local import LocalMoves, Place, Plate, accepts
from numpyro_sfs.proposals.reference import log_sum
from numpyro_sfs.proposals.tables import Tables

# The chances of acceptance at which a trajectory, and a random walk, are about at their best.
_HMC_RATE, _WALK_RATE = 0.8, 0.3


class Effort(NamedTuple):
    """The work of one sweep. These are arrays, so changing them compiles nothing."""

    num_tries: Any  # of a few whole coordinates
    num_trajectories: Any
    num_steps: Any  # in each
    num_plates: Any  # that are in use

    def evaluations(self) -> Any:
        """Of the density, in a sweep."""
        return self.num_tries + self.num_trajectories * (self.num_steps + 1) + 4 * self.num_plates


class Walker(NamedTuple):
    """A chain on its way."""

    stream: noise.Stream
    place: Place
    label: Array
    step_sizes: Array  # for each component
    divergent_share: Array  # of its trajectories, summed over its sweeps


class Jumped(NamedTuple):
    """What a jump shows of the evidence."""

    has_moved: Array
    log_ratio: Array  # log(μ / q) where it ended
    fresh_log_ratios: Array


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Sweeper:
    """All that the moves need."""

    space: Space
    tables: Tables
    plates: Plate | None  # a stack of them
    effort: Effort

    def walker_at(self, stream: noise.Stream, position: Array, label: Any = 0) -> Walker:
        """With the log density still unknown."""
        place = Place(*self.space.split(position), jnp.zeros(()))
        return Walker(stream, place, jnp.asarray(label, int), self.tables.step_size, jnp.zeros(()))

    def _log_share(self, place: Place, label: Array) -> Array:
        terms = self.tables.log_terms(*place[:2])
        return terms[label] - log_sum(terms)

    def _block(self, walker: Walker, kind: Array, t: Any, adaptation: Any) -> Walker:
        """Moves of one kind, which together are reversible too."""
        moves, effort = LocalMoves(self.space, self.tables.component(walker.label), t), self.effort

        def of_a_few(first: Walker) -> Walker:
            stream, place = lax.fori_loop(
                0, effort.num_tries, lambda _, x: moves.of_a_few(*x), (first.stream, first.place)
            )
            return first._replace(stream=stream, place=place)

        def trajectory(_: Array, last: Walker) -> Walker:
            size = last.step_sizes[last.label]
            stream, place, chance, diverged = moves.of_the_reals(*last[:2], size, effort.num_steps)
            wanted = _HMC_RATE if self.space.density.differentiable else _WALK_RATE
            sizes = last.step_sizes.at[last.label].multiply(jnp.exp(adaptation * (chance - wanted)))
            share = last.divergent_share + diverged / effort.num_trajectories
            return Walker(stream, place, last.label, sizes, share)

        def of_the_reals(first: Walker) -> Walker:
            if not len(first.place.real):
                return first
            return lax.fori_loop(0, effort.num_trajectories, trajectory, first)

        def of_a_plate(first: Walker) -> Walker:
            plate = jax.tree.map(lambda x: x[kind - 2], self.plates)
            stream, place = moves.of_a_plate(first.stream, first.place, plate)
            return first._replace(stream=stream, place=place)

        kinds = [of_a_few, of_the_reals, *[of_a_plate] * (self.plates is not None)]
        return lax.switch(kind, kinds, walker)

    def sweep(
        self,
        walker: Walker,
        count: Any,
        inverse_temperature: Any = None,
        is_backward: Any = False,
        is_pinned: Any = False,
        adaptation: Any = 0.0,
    ) -> Walker:
        """So many sweeps, which leave q(x, c) (μ(x) / q(x))^t invariant.

        Backward ones are their reversal in time. A pinned walker follows μ, and keeps its label.
        """
        num_blocks = 2 + (0 if self.plates is None else self.effort.num_plates)
        t = 1 if inverse_temperature is None else inverse_temperature

        def advance(i: Array, old: Walker) -> Walker:
            kind = jnp.where(is_backward, -1 - i, i) % num_blocks
            new = self._block(old, kind, inverse_temperature, adaptation)
            if self.tables.size == 1:
                return new
            stream, uniform = noise.uniforms(new.stream, ())
            both = jax.tree.map(lambda *x: jnp.stack(x), new.place, old.place)
            after, before = jax.vmap(self._log_share, (0, None))(both, old.label)
            stays = is_pinned | accepts(uniform, t * (after - before))
            return new._replace(stream=stream, place=new.place.or_else(stays, old.place))

        return lax.fori_loop(0, count * num_blocks, advance, walker)

    def _for_whole(self, uniforms: Array) -> Array:
        shape = self.tables.num_uniforms, self.tables.strides.shape[1]
        return uniforms[1 : 1 + shape[0] * shape[1]].reshape(shape)

    def fresh(self, uniforms: Array) -> tuple[Array, Array, Array]:
        """A draw of q, and its component, from a row of uniform numbers."""
        label = noise.to_category(jnp.exp(self.tables.log_weight), uniforms[0])
        m = self.tables.drivers.shape[1]
        for_whole, for_real = self._for_whole(uniforms), uniforms[len(uniforms) - m :]
        return *self.tables.component(label).draw(for_whole, noise.to_normal(for_real)), label

    def jump(self, walker: Walker, num_particles: int) -> tuple[Walker, Jumped]:
        """Carry the point to another component, and then pick among it and fresh draws of q.

        The point is evaluated anew, so that a state stays valid when the data change.
        """
        tables, (whole, real, _), n = self.tables, walker.place, len(walker.place.whole)
        width = tables.num_uniforms * n + len(real) + 2
        stream, uniforms = noise.uniforms(walker.stream, (num_particles + 2, width))
        for_pick, uniforms = uniforms[:, 0], uniforms[:, 1:]
        # The first row's point is the kept one, so its numbers are free.
        for_source, for_label = uniforms[0, :2]

        def label_at(terms: Array, uniform: Array) -> Array:
            return noise.to_category(jnp.exp(terms - terms.max()), uniform)

        wholes, reals, labels = jax.vmap(self.fresh)(uniforms)
        carried = whole, real
        if tables.size > 1:
            source = tables.component(label_at(tables.log_terms(whole, real), for_source))
            behind = source.noise_behind(whole, real, self._for_whole(uniforms[1]))
            carried = tables.component(labels[1]).draw(*behind)
        wholes = wholes.at[0].set(whole).at[1].set(carried[0])
        reals = reals.at[0].set(real).at[1].set(carried[1])
        values = self.space.density.values(jax.vmap(self.space.join)(wholes, reals))
        terms = jax.vmap(tables.log_terms, out_axes=1)(wholes, reals)
        ratios = values - log_sum(terms)

        kept = (tables.size > 1) * accepts(for_pick[0], ratios[1] - ratios[0]).astype(int)
        choice = pick(jnp.append(ratios[kept], ratios[2:]), for_pick[1:], True)
        chosen = jnp.where(choice > 0, choice + 1, kept)
        place, label = (
            Place(wholes[chosen], reals[chosen], values[chosen]),
            label_at(terms[:, chosen], for_label),
        )
        jumped = Jumped(choice > 0, ratios[chosen], ratios[2:])
        return walker._replace(stream=stream, place=place, label=label), jumped
