"""The states of a guided chain: the first, and each next one."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.chains.watch import WATCH, counted
from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.draw import draw_of
from numpyro_sfs.diffusion.integers.draw import INTEGERS, integer_draw
from numpyro_sfs.diffusion.tempered_draw import tempered_draw
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.state import FORMAT_VERSION, GuidedState


def start(outcome: dict[str, Any], layout: Layout, key: Array) -> GuidedState:
    """The state that follows warm-up. Its types are those of every later one, to compile once."""
    zeros: list[Any] = [np.zeros((), jnp.result_type(kind)) for kind in (float, int, bool)]
    zero, nothing, no = zeros
    record = {"position": outcome["position"], "log_ratio": zero, "bridge": zero}
    if ladder := outcome["plan"].get("ladder"):
        record |= {"lineage": zero, "rungs": np.zeros((2, len(ladder["log_ratios"])), zero.dtype)}
    return GuidedState(
        i=nothing,
        z=layout.unflatten(outcome["position"]),
        potential_energy=outcome["potential_energy"],
        accept_prob=zero,
        diverging=no,
        num_steps=nothing,
        record=record,
        adapt_state=outcome["plan"],
        warmup_checks=outcome["checks"],
        rng_key=key,
        format_version=nothing + FORMAT_VERSION,
    )


def advance(
    state: GuidedState,
    target: Any,
    num_particles: int | None,
    may_work: Array | bool = True,
) -> GuidedState:
    """One draw, with as much work as warm-up chose, and as many particles unless the user did.

    Of the `target` it reads the density, the layout, and the space if there are whole numbers.
    """
    plan, density, layout = (
        jax.tree.map(jnp.asarray, state.adapt_state),
        target.density,
        target.layout,
    )
    stream, position = noise.stream_of(state.rng_key), layout.flatten(state.z)
    place = position, -state.potential_energy, state.i
    if INTEGERS in plan:
        drawn = integer_draw(stream, target.space, plan, *place)
    elif "ladder" in plan:
        drawn = tempered_draw(stream, density, plan, num_particles, *place)
    else:
        drawn = draw_of(plan, num_particles)(stream, density, *place, may_work)
    if WATCH in plan:
        is_kept = drawn.has_worked & (state.i >= plan["num_warmup"])
        drawn.changes[WATCH] = counted(plan[WATCH], drawn.point.log_terms, is_kept)
    return state._replace(
        i=state.i + 1,
        z=layout.unflatten(drawn.point.position),
        potential_energy=-drawn.point.log_target,
        accept_prob=drawn.jump_rate,
        diverging=drawn.diverged,
        num_steps=drawn.evaluations,
        record={"position": drawn.point.position}
        | {
            name: jnp.where(drawn.has_worked, x, state.record[name])
            for name, x in drawn.record.items()
        },
        adapt_state=state.adapt_state | drawn.changes,
        rng_key=noise.key_like(drawn.stream, state.rng_key),
    )
