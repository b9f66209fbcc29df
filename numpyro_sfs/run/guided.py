"""The states of a guided chain: the first, and each next one."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.core import noise
from numpyro_sfs.fit.result import Outcome
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.moves.draw import make_draw, record_shapes
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.state import FORMAT_VERSION, GuidedState
from numpyro_sfs.stored.plan import after_a_draw, to_stored


def start(outcome: Outcome, layout: Layout, key: Array) -> GuidedState:
    """The state that follows warm-up. Its types are those of every later one, to compile once."""
    zeros: list[Any] = [np.zeros((), jnp.result_type(kind)) for kind in (float, int, bool)]
    zero, nothing, no = zeros
    record: dict[str, Any] = {
        name: np.zeros(x, zero.dtype) for name, x in record_shapes(outcome.plan).items()
    }
    return GuidedState(
        i=nothing,
        z=layout.unflatten(outcome.position),
        potential_energy=outcome.potential_energy,
        accept_prob=zero,
        diverging=no,
        num_steps=nothing,
        record={"position": outcome.position} | record,
        adapt_state=to_stored(outcome.plan),
        warmup_checks=outcome.checks,
        rng_key=key,
        format_version=nothing + FORMAT_VERSION,
    )


def advance(
    state: GuidedState, plan: Plan, target: Any, has_calls: Array | bool = True
) -> GuidedState:
    """One draw by the state's plan. It reads the target's density, layout and space."""
    scene = plan.scene(target.density, target.space, state.i, has_calls)
    stream, position = noise.stream_of(state.rng_key), target.layout.flatten(state.z)
    draw, plan = make_draw(plan, scene, stream, position, -state.potential_energy)
    # Repeating the last jump's figures keeps their means, and shows how few there were.
    record = {
        name: jnp.where(scene.phase.jumps, x, state.record[name]) for name, x in draw.record.items()
    }
    return state._replace(
        i=state.i + 1,
        z=target.layout.unflatten(draw.point.position),
        potential_energy=-draw.point.log_target,
        accept_prob=draw.jump_rate,
        diverging=draw.diverged,
        num_steps=draw.evaluations,
        record={"position": draw.point.position} | record,
        adapt_state=after_a_draw(state.adapt_state, plan),
        rng_key=noise.key_like(draw.stream, state.rng_key),
    )
