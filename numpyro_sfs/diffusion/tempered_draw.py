"""A draw of a tempered chain: sweeps of the ladder, each followed by the jumps of a usual draw.

The ladder finds and weighs what the reference lacks, and the jumps renew what it has.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.draw import Drawn, draw_of, is_working
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.diffusion.tempered import Ladder, evaluations_per_sweep, sweep


def tempered_draw(
    stream: noise.Stream,
    density: Density,
    plan: dict[str, Any],
    num_particles: int | None,
    position: Array,
    log_target: Array,
    iteration: Array,
) -> Drawn:
    """The chain stands on the coldest rung. Any corrector moves once, at the end."""
    fixed, works = Ladder(**plan["ladder"]), is_working(iteration, plan["num_warmup"])
    bounded = density.limited_by(plan)
    count = jnp.where(works, fixed.num_sweeps, 1)
    each = works * evaluations_per_sweep(len(fixed.lineages), density.differentiable)

    def once(i: Array, last: tuple[Drawn, Array, Array]) -> tuple[Drawn, Array, Array]:
        before, positions, lineages = last
        ladder = fixed._replace(
            positions=positions.at[-1].set(before.point.position), lineages=lineages
        )
        stream, replicas, sums = sweep(before.stream, bounded, ladder, 1 * works)
        value = jnp.where(works, replicas.log_targets[-1], before.point.log_target)
        draw = draw_of(plan | before.changes, num_particles)
        drawn = draw(
            stream, density, replicas.positions[-1], value, iteration, True, i == count - 1
        )
        means = {"bridge": drawn.record["bridge"], "rungs": sums.bridge}
        record = {name: before.record[name] + x / count for name, x in means.items()}
        total = drawn._replace(
            point=Point(*drawn.point[:2], None),
            jump_rate=before.jump_rate + drawn.jump_rate / count,
            evaluations=before.evaluations + drawn.evaluations + each,
            record=drawn.record | record | {"lineage": replicas.lineages[-1]},
        )
        return total, replicas.positions, replicas.lineages

    zero, no = jnp.zeros(()), jnp.zeros((), bool)
    record = dict.fromkeys(("log_ratio", "bridge", "lineage"), zero)
    record["rungs"] = jnp.zeros((2, len(fixed.log_ratios)))
    changing = {name: plan[name] for name in draw_of(plan, num_particles).changing}
    start = Point(position, log_target, None)
    first = Drawn(stream, start, no, zero, no, jnp.zeros((), int), record, changing)
    drawn, positions, lineages = lax.fori_loop(0, count, once, (first, *fixed[:2]))
    ladder = fixed._replace(positions=positions, lineages=lineages)
    return drawn._replace(changes=drawn.changes | {"ladder": ladder._asdict()})
