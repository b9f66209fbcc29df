"""A chain of guided draws."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.corrector import correct
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.guided import Schedule, diffuse
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.fit.problem import is_large
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.state import FORMAT_VERSION, GuidedState

# The chain starts at a draw of the fit, so of the warm-up iterations only one in this many moves.
_WARMUP_THINNING = 32
# In few dimensions a stiff tail has components of its own. In many, it gets steps down to a ninth.
_NUM_RETRIES = 2


def start(outcome: dict[str, Any], layout: Layout, key: Array) -> GuidedState:
    """The state that follows warm-up. Its types are those of every later one, to compile once."""
    zeros: list[Any] = [np.zeros((), jnp.result_type(kind)) for kind in (float, int, bool)]
    zero, nothing, no = zeros
    return GuidedState(
        i=nothing,
        z=layout.unflatten(outcome["position"]),
        potential_energy=outcome["potential_energy"],
        accept_prob=zero,
        diverging=no,
        num_steps=nothing,
        record={"position": outcome["position"], "log_ratio": zero, "bridge": zero},
        adapt_state=outcome["plan"],
        warmup_checks=outcome["checks"],
        rng_key=key,
        format_version=nothing + FORMAT_VERSION,
    )


def advance(
    state: GuidedState, density: Density, layout: Layout, num_particles: int | None
) -> GuidedState:
    """One draw, with as much work as warm-up chose, and as many particles unless the user did."""
    plan = jax.tree.map(jnp.asarray, state.adapt_state)
    reference = Reference.from_dict(plan["reference"])
    num_particles = num_particles or len(plan["particles"])
    planned = Schedule(*(plan[name] for name in Schedule._fields))
    works = (state.i >= plan["num_warmup"]) | (state.i % _WARMUP_THINNING == 0)
    schedule = planned._replace(
        num_sweeps=works * planned.num_sweeps, num_moves=works * planned.num_moves
    )
    # Ratios are kept relative to the total that a draw's fresh points are expected to offer.
    log_offer = plan["log_z"] + jnp.log(planned.num_fresh(num_particles))

    before, stream = layout.flatten(state.z), noise.stream_of(state.rng_key)
    point = Point(before, -state.potential_energy, jnp.zeros(reference.size))
    path = diffuse(stream, density, reference, point, schedule, num_particles, log_offer)
    stream, point, diverged, gradients = (
        path.stream,
        path.point,
        jnp.zeros((), bool),
        jnp.zeros((), int),
    )
    # `False` is a zero whose type says so, and spares us compiling the corrector.
    if density.differentiable and planned.num_gradients.dtype != bool:
        retries = _NUM_RETRIES * is_large(layout.dimension)
        corrected = correct(stream, density, reference, point, schedule, retries)
        stream, point, diverged, gradients = corrected
    return state._replace(
        i=state.i + 1,
        z=layout.unflatten(point.position),
        potential_energy=-point.log_target,
        accept_prob=path.jumps / (planned.num_sweeps * planned.num_picks),
        diverging=diverged & (point.position == before).all(),
        num_steps=schedule.num_sweeps * schedule.picks_per_sweep * (num_particles + 1) + gradients,
        record={
            "position": point.position,
            "log_ratio": jnp.where(works, point.log_ratio - log_offer, state.record["log_ratio"]),
            "bridge": jnp.where(works, path.bridge, state.record["bridge"]),
        },
        rng_key=noise.key_like(stream, state.rng_key),
    )
