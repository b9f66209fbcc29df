"""One draw of a chain with whole numbers: a few times a jump, and then sweeps."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.draw import Drawn, is_working
from numpyro_sfs.diffusion.integers.local import Plate
from numpyro_sfs.diffusion.integers.space import Space
from numpyro_sfs.diffusion.integers.sweeps import Effort, Sweeper, Walker
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.mixture.tables import Tables

# The name under which a plan stores what these moves need.
INTEGERS = "integers"
# A draw is divergent if this share of its trajectories is. One in many only tried a long step.
_DIVERGENT_SHARE = 0.5


def sweeper_of(space: Space, plan: dict[str, Any]) -> Sweeper:
    """From one chain's plan."""
    stored = plan[INTEGERS]
    plates = Plate(**stored["plates"]) if "plates" in stored else None
    point = jax.ShapeDtypeStruct(space.is_whole.shape, jnp.result_type(float))
    # A state may go on with data of another length, whose entries it does not know.
    if (
        plates is not None
        and plates.owners.shape[1:] != jax.eval_shape(space.terms.__call__, point).shape
    ):
        plates = None
    return Sweeper(space, Tables.from_dict(stored["tables"]), plates, Effort(**stored["effort"]))


def integer_draw(
    stream: noise.Stream,
    space: Space,
    plan: dict[str, Any],
    position: Array,
    log_target: Array,
    iteration: Array,
) -> Drawn:
    """The draw that follows a position."""
    if space.density.is_bulky and not space.density.is_costly:
        # `MCMC` compiles with XLA's defaults, which can be five times slower on a small batch.
        space = dataclasses.replace(space, density=dataclasses.replace(space.density, batch_size=1))
    sweeper, works = sweeper_of(space, plan), is_working(iteration, plan["num_warmup"])
    num_jumps, num_sweeps, num_particles = (
        plan["num_sweeps"],
        plan["num_moves"],
        len(plan["particles"]),
    )
    log_offer = plan["log_z"] + jnp.log(num_jumps * num_particles)

    def advance(_: Array, last: tuple[Walker, Array, Array, Array]) -> tuple:
        walker, jumps, bridge, shares = last
        walker, jumped = sweeper.jump(walker, num_particles)
        bridge += jax.nn.sigmoid(jumped.fresh_log_ratios - log_offer).sum()
        shares += jax.nn.sigmoid(jnp.array([1, -1]) * (jumped.log_ratio - log_offer))
        return sweeper.sweep(walker, num_sweeps), jumps + jumped.has_moved, bridge, shares

    walker, zero = sweeper.walker_at(stream, position), jnp.zeros(())
    walker = walker._replace(place=walker.place._replace(log_target=log_target))
    walker, jumps, bridge, shares = lax.fori_loop(
        0, works * num_jumps, advance, (walker, zero, zero, jnp.zeros(2))
    )
    return Drawn(
        walker.stream,
        Point(space.join(*walker.place[:2]), walker.place.log_target, None),
        works,
        jumps / num_jumps,
        walker.divergent_share > _DIVERGENT_SHARE * num_jumps * num_sweeps,
        works * num_jumps * (num_particles + 2 + num_sweeps * sweeper.effort.evaluations()),
        # The one ratio that gives the bridge the mean of the jumps' own terms.
        {"log_ratio": jnp.log(shares[0]) - jnp.log(shares[1]), "bridge": bridge},
        {},
    )
