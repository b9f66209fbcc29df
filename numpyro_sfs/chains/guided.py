"""A chain of guided draws."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs.diffusion import floor, noise
from numpyro_sfs.diffusion.blockwise import pick_blocks
from numpyro_sfs.diffusion.corrector import MAX_LENGTHENING, Corrected, correct
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.diffusion.folded import Folded
from numpyro_sfs.diffusion.guided import Schedule, diffuse, num_picks
from numpyro_sfs.diffusion.point import Point
from numpyro_sfs.diffusion.prefetched import Prefetched, pick_prefetched, prefetch
from numpyro_sfs.mixture.product import Product
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.state import FORMAT_VERSION, GuidedState
from numpyro_sfs.structure.symmetry import Symmetry

# The chain starts at a draw of the fit, so of the warm-up iterations only one in this many moves.
_WARMUP_THINNING = 32
# ArviZ has no diagnostics for fewer.
_FEWEST_DRAWS = 4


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


def _fold(stream: noise.Stream, symmetry: Symmetry, point: Point) -> tuple[noise.Stream, Point]:
    stream, uniforms = noise.uniforms(stream, (1, symmetry.size))
    folded, copies = symmetry.fold(point.position[None], uniforms)
    log_target = point.log_target + symmetry.log_factor(folded, copies)[0]
    return stream, Point(folded[0], log_target, point.log_terms, copies[0].astype(int))


def _unfold(symmetry: Symmetry, point: Point) -> Point:
    folded, copies = point.position[None], point.copy[None]
    log_target = point.log_target - symmetry.log_factor(folded, copies)[0]
    return Point(symmetry.unfold(folded, copies)[0], log_target, point.log_terms)


def _advance_prefetched(
    state: GuidedState, density: Density, layout: Layout, num_particles: int
) -> GuidedState:
    """A draw of a costly model. Each new set of points comes with a sweep; warm-up is idle."""
    plan = jax.tree.map(jnp.asarray, state.adapt_state)
    reference, ahead = Reference.from_dict(plan["reference"]), Prefetched(**plan["stock"])
    stream, offers = noise.stream_of(state.rng_key), ahead.positions.shape[1]
    works = state.i >= plan["num_warmup"]
    renews = (works & ahead.is_stale(stream)).astype(int)
    # Unlike `cond`, a loop of zero or one turns is skipped under `vmap` too.
    stream, ahead = lax.fori_loop(
        0, renews, lambda _, last: prefetch(last[0], density, reference, last[1]), (stream, ahead)
    )
    schedule = Schedule(*(plan[name] for name in Schedule._fields))
    schedule = schedule._replace(num_sweeps=jnp.maximum(works * schedule.num_sweeps, renews))
    log_offer = plan["log_z"] + jnp.log(offers)
    before = Point(layout.flatten(state.z), -state.potential_energy, jnp.zeros(reference.size))
    swept = diffuse(stream, density, reference, before, schedule, num_particles, log_offer)
    path = pick_prefetched(swept.stream, reference, swept.point, ahead, log_offer)
    point = path.point.or_else(works, before)
    ahead = ahead._replace(next_draw=ahead.next_draw + works, owner=path.stream)
    return state._replace(
        i=state.i + 1,
        z=layout.unflatten(point.position),
        potential_energy=-point.log_target,
        accept_prob=works * path.jumps / offers,
        num_steps=works * offers + num_picks(schedule, None) * (num_particles + 1),
        record={
            "position": point.position,
            "log_ratio": jnp.where(works, point.log_ratio - log_offer, 0),
            "bridge": jnp.where(works, path.bridge, 0),
        },
        adapt_state=plan | {"stock": ahead._asdict()},
        rng_key=noise.key_like(path.stream, state.rng_key),
    )


def _jump_evaluations(plan: dict[str, Any], num_particles: int | None) -> Any:
    schedule = Schedule(*(plan[name] for name in Schedule._fields))
    picks = num_picks(schedule, Symmetry.from_dict(plan.get("symmetry", {})))
    return picks * ((num_particles or len(plan["particles"])) + 1)


def most_evaluations(state: GuidedState, num_particles: int | None) -> Array:
    """The most that the next draw of a model in JAX can take."""
    plan = jax.tree.map(jnp.asarray, state.adapt_state)
    local = plan["num_moves"] * plan["num_gradients"] * MAX_LENGTHENING
    if "tuning" in plan:
        local = floor.Tuning(**plan["tuning"]).most_evaluations()
    return _jump_evaluations(plan, num_particles) + local


def affordable_draws(state: GuidedState, calls: float) -> int:
    """How many draws take this many calls. Those of a costly model come in whole sets."""
    plan = jax.tree.map(np.asarray, state.adapt_state)
    if "stock" not in plan:
        jumps, num_warmup = _jump_evaluations(plan, None), plan["num_warmup"]
        each = jumps + 2 * plan["num_moves"] * plan["num_gradients"]
        if "tuning" in plan:
            states, tries = plan["tuning"]["max_evaluations"], plan["tuning"]["max_tries"]
            each, calls = jumps + 2 * states, calls - min(tries, num_warmup) * (jumps + states)
        return max(int(calls // each - num_warmup // _WARMUP_THINNING - 1), _FEWEST_DRAWS)
    schedule = Schedule(*(plan[name] for name in Schedule._fields))
    draws, offers = plan["stock"]["log_targets"].shape
    each_sweep = schedule.picks_per_sweep * (len(plan["particles"]) + 1)
    each_set = draws * offers + max(draws * schedule.num_sweeps, 1) * each_sweep
    return draws * max(int(calls // each_set), 1)


def advance(
    state: GuidedState,
    density: Density,
    layout: Layout,
    num_particles: int | None,
    may_work: Array | bool = True,
) -> GuidedState:
    """One draw, with as much work as warm-up chose, and as many particles unless the user did."""
    plan = jax.tree.map(jnp.asarray, state.adapt_state)
    reference = Reference.from_dict(plan["reference"])
    num_particles = num_particles or len(plan["particles"])
    if "stock" in plan:
        return _advance_prefetched(state, density, layout, num_particles)
    planned = Schedule(*(plan[name] for name in Schedule._fields))
    density = dataclasses.replace(density, bounds=plan.get("bounds"))
    if density.is_bulky and not density.is_costly:
        # `MCMC` compiles this with XLA's defaults, which can be five times slower on a small batch.
        density = dataclasses.replace(density, batch_size=1)
    works = (state.i >= plan["num_warmup"]) | (state.i % _WARMUP_THINNING == 0)
    works = corrects = works & may_work
    if "tuning" in plan:
        tuning = floor.Tuning(**plan["tuning"])
        corrects |= tuning.is_wanted(state.i, plan["num_warmup"]) & may_work
    schedule = planned._replace(
        num_sweeps=works * planned.num_sweeps, num_moves=corrects * planned.num_moves
    )
    # Ratios are kept relative to the total that a draw's fresh points are expected to offer.
    log_offer = plan["log_z"] + jnp.log(planned.num_fresh(num_particles))

    position, stream = layout.flatten(state.z), noise.stream_of(state.rng_key)
    before = Point(position, -state.potential_energy, jnp.zeros(reference.size))
    if symmetry := Symmetry.from_dict(plan.get("symmetry", {})):
        stream, before = _fold(stream, symmetry, before)
    if "product" in plan:
        product = Product(**plan["product"])
        path = pick_blocks(stream, density, product, before, schedule, num_particles, log_offer)
    else:
        path = diffuse(
            stream, density, reference, before, schedule, num_particles, log_offer, symmetry
        )
    moved = Corrected(path.stream, path.point, jnp.zeros((), bool), jnp.zeros((), int))
    local = Folded(density, symmetry, path.point.copy[None]) if symmetry else density
    adapt_state = state.adapt_state
    if density.differentiable and "tuning" in plan:
        progress = jnp.where(state.i < plan["num_warmup"], state.i / plan["num_warmup"], 1)
        given = tuning, schedule.num_moves > 0, progress
        moved, tuning = floor.correct(path.stream, local, reference, path.point, *given)
        adapt_state = adapt_state | {"tuning": tuning._asdict(), "step_size": tuning.step_size}
    # `False` is a zero whose type says so, and spares us compiling the corrector.
    elif density.differentiable and planned.num_gradients.dtype != bool:
        moved = correct(path.stream, local, reference, path.point, schedule)
    log_ratio = moved.point.log_ratio - log_offer
    stays = (moved.point.position == before.position).all()
    point = _unfold(symmetry, moved.point) if symmetry else moved.point
    return state._replace(
        i=state.i + 1,
        z=layout.unflatten(point.position),
        potential_energy=-point.log_target,
        accept_prob=path.jumps / (planned.num_sweeps * planned.num_picks),
        diverging=moved.diverged & (stays | ("tuning" in plan)),
        num_steps=num_picks(schedule, symmetry) * (num_particles + 1) + moved.evaluations,
        record={
            "position": point.position,
            "log_ratio": jnp.where(works, log_ratio, state.record["log_ratio"]),
            "bridge": jnp.where(works, path.bridge, state.record["bridge"]),
        },
        adapt_state=adapt_state,
        rng_key=noise.key_like(moved.stream, state.rng_key),
    )
