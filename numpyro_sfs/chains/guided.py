"""The states of a guided chain: the first, and each next one."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.draw import draw_of, is_working
from numpyro_sfs.diffusion.tempered import Ladder, evaluations_per_sweep, sweep
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.state import FORMAT_VERSION, GuidedState


def start(outcome: dict[str, Any], layout: Layout, key: Array) -> GuidedState:
    """The state that follows warm-up. Its types are those of every later one, to compile once."""
    zeros: list[Any] = [np.zeros((), jnp.result_type(kind)) for kind in (float, int, bool)]
    zero, nothing, no = zeros
    record = {"position": outcome["position"], "log_ratio": zero, "bridge": zero}
    if ladder := outcome["plan"].get("ladder"):
        record |= {"lineage": zero, "rungs": zero + np.zeros((2, len(ladder["log_ratios"])), zero.dtype)}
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


def _tempered(
    stream: noise.Stream,
    density: Density,
    plan: dict[str, Any],
    position: Array,
    log_target: Array,
    works: Array,
) -> tuple[noise.Stream, Array, Array, Ladder, dict[str, Array]]:
    """The ladder's sweeps, with the chain on its coldest rung; and what a draw records of them."""
    ladder, density = Ladder(**plan["ladder"]), dataclasses.replace(density, bounds=plan.get("bounds"))
    ladder = ladder._replace(positions=ladder.positions.at[-1].set(position))
    stream, replicas, sums = sweep(stream, density, ladder, works * ladder.num_sweeps)
    each = evaluations_per_sweep(len(ladder.lineages), density.differentiable)
    record = {
        "lineage": replicas.lineages[-1],
        "rungs": sums.bridge / ladder.num_sweeps,
        "evaluations": works * ladder.num_sweeps * each,
    }
    ladder = ladder._replace(positions=replicas.positions, lineages=replicas.lineages)
    log_target = jnp.where(works, replicas.log_targets[-1], log_target)
    return stream, replicas.positions[-1], log_target, ladder, record


def advance(
    state: GuidedState,
    density: Density,
    layout: Layout,
    num_particles: int | None,
    may_work: Array | bool = True,
) -> GuidedState:
    """One draw, with as much work as warm-up chose, and as many particles unless the user did."""
    plan = jax.tree.map(jnp.asarray, state.adapt_state)
    stream, position = noise.stream_of(state.rng_key), layout.flatten(state.z)
    log_target, record = -state.potential_energy, {}
    if "ladder" in plan:
        stream, position, log_target, ladder, record = _tempered(
            stream, density, plan, position, log_target, is_working(state.i, plan["num_warmup"])
        )
        state = state._replace(adapt_state=state.adapt_state | {"ladder": ladder._asdict()})
    drawn = draw_of(plan, num_particles)(stream, density, position, log_target, state.i, may_work)
    evaluations = drawn.evaluations + record.pop("evaluations", 0)
    return state._replace(
        i=state.i + 1,
        z=layout.unflatten(drawn.point.position),
        potential_energy=-drawn.point.log_target,
        accept_prob=drawn.jump_rate,
        diverging=drawn.diverged,
        num_steps=evaluations,
        record=record
        | {
            "position": drawn.point.position,
            "log_ratio": jnp.where(drawn.has_worked, drawn.log_ratio, state.record["log_ratio"]),
            "bridge": jnp.where(drawn.has_worked, drawn.bridge, state.record["bridge"]),
        },
        adapt_state=state.adapt_state | drawn.changes,
        rng_key=noise.key_like(drawn.stream, state.rng_key),
    )
