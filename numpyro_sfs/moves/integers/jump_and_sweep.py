"""The jump of a chain with whole numbers: a few times a pick from the tables, and then sweeps."""

import dataclasses
from typing import Any, Self

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core.space import Space
from numpyro_sfs.moves.integers.local import Plate
from numpyro_sfs.moves.integers.sweeps import Effort, Sweeper, Walker
from numpyro_sfs.moves.move import Draw, Jump, Scene
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.proposals.scales import LowRankScale
from numpyro_sfs.proposals.tables import Tables

# A draw is divergent if this share of its trajectories is. One in many only tried a long step.
_DIVERGENT_SHARE = 0.5


class JumpAndSweep(Jump):
    """See `Sweeper` for the first three fields."""

    tables: Tables
    plates: Plate | None
    effort: Effort
    num_picks: Any
    num_sweeps: Any  # after each

    @property
    def num_jumps(self) -> Any:
        return self.num_picks

    def most_evaluations(self) -> Any:
        sweeps = self.num_sweeps * self.effort.evaluations()
        return self.num_picks * (self.num_particles + 2 + sweeps)

    def sweeper(self, space: Space) -> Sweeper:
        """A state may go on with data of another length, whose entries its plates do not know."""
        point, plates = (
            jax.ShapeDtypeStruct(space.is_whole.shape, jnp.result_type(float)),
            self.plates,
        )
        if (
            plates is not None
            and plates.owners.shape[1:] != jax.eval_shape(space.terms.__call__, point).shape
        ):
            plates = None
        return Sweeper(space, self.tables, plates, self.effort)

    def frames_at(self, position: Array, scene: Scene) -> Reference:
        """The tables' own, given the whole coordinates, which those moves hold."""
        space = scene.space
        assert space is not None
        whole, _ = space.split(position)

        def frame(table: Tables) -> tuple[Array, Array, LowRankScale]:
            (mean, sd), (diagonal, basis, stretch, log_det) = table.spread(whole), table.metric
            scale = LowRankScale(
                space.join(jnp.ones_like(whole), sd * diagonal),
                jax.vmap(space.join, (None, 1), 1)(0 * whole, basis),
                stretch,
                log_det + jnp.log(sd).sum(),
            )
            log_weight = table.log_weight + table.log_chances_of(whole).sum()
            return log_weight, space.join(whole, mean), scale

        log_weights, means, scales = jax.vmap(frame)(self.tables)
        return Reference(log_weights, means, scales, scene.reference.beta)

    def __call__(self, draw: Draw, scene: Scene) -> tuple[Draw, Self]:
        assert scene.space is not None
        space, works = dataclasses.replace(scene.space, density=scene.unfolded), scene.phase.works
        sweeper = self.sweeper(space)
        log_offer = scene.log_z + jnp.log(self.num_picks * self.num_particles)

        def advance(_: Array, last: tuple[Walker, Array, Array, Array]) -> tuple:
            walker, jumps, bridge, shares = last
            walker, jumped = sweeper.jump(walker, self.num_particles)
            bridge += jax.nn.sigmoid(jumped.fresh_log_ratios - log_offer).sum()
            shares += jax.nn.sigmoid(jnp.array([1, -1]) * (jumped.log_ratio - log_offer))
            return sweeper.sweep(walker, self.num_sweeps), jumps + jumped.has_moved, bridge, shares

        walker, zero = sweeper.walker_at(draw.stream, draw.point.position), jnp.zeros(())
        walker = walker._replace(place=walker.place._replace(log_target=draw.point.log_target))
        walker, jumps, bridge, shares = lax.fori_loop(
            0, works * self.num_picks, advance, (walker, zero, zero, jnp.zeros(2))
        )
        position = space.join(*walker.place[:2])
        point = draw.point.moved_to(
            position, walker.place.log_target, self.frames_at(position, scene)
        )
        diverged = walker.divergent_share > _DIVERGENT_SHARE * self.num_picks * self.num_sweeps
        draw = draw.after(walker.stream, point, works * self.most_evaluations(), diverged)
        # The one ratio that gives the bridge the mean of the jumps' own terms.
        log_ratio = jnp.log(shares[0]) - jnp.log(shares[1])
        return self.recorded(draw, scene.phase, jumps, log_ratio, bridge), self
