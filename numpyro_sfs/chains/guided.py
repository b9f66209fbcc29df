"""A chain of guided draws."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.chains.stored import load_reference, search_checks, store_reference
from numpyro_sfs.density import Density
from numpyro_sfs.diffusion.corrector import correct
from numpyro_sfs.diffusion.guided import Tuning, diffuse
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.staging import Scalar, is_traced, light_stage
from numpyro_sfs.state import FORMAT_VERSION, GuidedState
from numpyro_sfs.warmup.fit import Fit

# The chain starts at a draw of the pilot, so of the warm-up iterations only one in this many moves.
_WARMUP_THINNING = 32


def start(fit: Fit, layout: Layout, key: Array, num_warmup: int) -> GuidedState:
    """The state that follows warm-up's fit."""
    state = _assemble(fit, layout, key, num_warmup)
    if not is_traced(fit) and fit.plan.tuning.num_gradients == 0:
        # `False` is a zero whose type says so: `advance` then does not compile the corrector. It
        # turns into an ordinary zero if it is stacked with a chain that needs one.
        state.adapt_state["num_gradients"] = np.False_
    return state


@light_stage
def _assemble(fit: Fit, layout: Layout, key: Array, num_warmup: Scalar) -> GuidedState:
    plan, zero, nothing = fit.plan, jnp.zeros(()), jnp.zeros((), int)
    # Draws of a failed fit must not pass for results.
    position = jnp.where(fit.found_mass, fit.position, jnp.nan)
    return GuidedState(
        i=nothing,
        z=layout.unflatten(position),
        potential_energy=-fit.log_target,
        accept_prob=zero,
        diverging=jnp.zeros((), bool),
        num_steps=nothing,
        record={"position": position, "log_ratio": zero, "bridge": zero},
        adapt_state=plan.tuning._asdict()
        | {
            "reference": store_reference(plan.reference),
            "num_sweeps": plan.num_sweeps,
            "log_z": plan.log_z,
            "num_warmup": num_warmup,
        },
        warmup_checks=search_checks(fit) | fit.trial._asdict(),
        rng_key=noise.key_like(fit.stream, key),
        format_version=jnp.asarray(FORMAT_VERSION, int),
    )


def advance(
    state: GuidedState, density: Density, layout: Layout, num_particles: int
) -> GuidedState:
    """One draw: as many sweeps as warm-up chose."""
    plan = jax.tree.map(jnp.asarray, state.adapt_state)
    reference = load_reference(plan["reference"])
    tuning = Tuning(*(plan[name] for name in Tuning._fields))
    resting = (state.i < plan["num_warmup"]) & (state.i % _WARMUP_THINNING > 0)
    num_sweeps = jnp.where(resting, 0, plan["num_sweeps"])
    # Ratios are kept relative to the total that a draw's fresh points are expected to offer.
    num_fresh = plan["num_sweeps"] * num_particles
    log_offer = plan["log_z"] + jnp.log(num_fresh)

    def one_sweep(_: Array, carry: tuple[Array, ...]) -> tuple[Array, ...]:
        stream, positions, _, _, bridge, jumps, diverged = carry
        stream, outcome = diffuse(stream, density, reference, positions, tuning, num_particles)
        points = outcome.points
        if density.differentiable and tuning.num_gradients.dtype != bool:
            settings = tuning.step_size, tuning.num_gradients
            points, _, failed = correct(
                density, reference, points, outcome.labels, outcome.spare, *settings
            )
            diverged |= failed[0]
        positions, log_target, log_reference = points
        bridge += jax.nn.sigmoid(outcome.fresh_log_ratios - log_offer).sum()
        log_ratio = log_target[0] - log_reference[0] - log_offer
        jumps += outcome.jumped[0]
        return stream, positions, -log_target[0], log_ratio, bridge, jumps, diverged

    before, zero = layout.flatten(state.z), jnp.zeros(())
    kept = state.potential_energy, state.record["log_ratio"]
    carry = noise.stream_of(state.rng_key), before[None], *kept, zero, zero, jnp.zeros((), bool)
    stream, positions, energy, log_ratio, bridge, jumps, diverged = lax.fori_loop(
        0, num_sweeps, one_sweep, carry
    )
    return state._replace(
        i=state.i + 1,
        z=layout.unflatten(positions[0]),
        potential_energy=energy,
        accept_prob=jumps / plan["num_sweeps"],
        diverging=diverged & (positions[0] == before).all(),
        num_steps=num_sweeps * (tuning.num_steps * (num_particles + 1) + tuning.num_gradients),
        record={
            "position": positions[0],
            "log_ratio": log_ratio,
            "bridge": jnp.where(resting, state.record["bridge"], bridge),
        },
        rng_key=noise.key_like(stream, state.rng_key),
    )
