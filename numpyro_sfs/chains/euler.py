"""A chain of independent Euler paths, computed many at a time and handed out one by one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs import noise
from numpyro_sfs.chains.stored import load_reference, search_checks, store_reference
from numpyro_sfs.density import Density
from numpyro_sfs.diffusion.euler import Scheme, run_paths
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.staging import Scalar, light_stage
from numpyro_sfs.state import FORMAT_VERSION, EulerState
from numpyro_sfs.warmup.fit import Fit

# Enough paths at once to hide the loop's overhead, few enough that their particles stay in cache.
_MAX_PATHS, _MAX_COORDINATES = 64, 20_000
# Enough pilot paths to tell weights that are sound from weights that are not.
_PILOT_PATHS = 128


def _batch(
    stream: noise.Stream, density: Density, reference: Reference, scheme: Scheme, size: int
) -> tuple[noise.Stream, dict[str, Array]]:
    stream, paths = run_paths(stream, density, scheme, size, reference.means.shape[1])
    stream, uniforms = noise.uniforms(stream, paths.log_weights.shape)
    shares = jax.nn.softmax(reference.evaluate(paths.positions).log_terms.T)
    return stream, paths._asdict() | {"component": noise.to_category(shares, uniforms)}


@functools.partial(jax.jit, static_argnums=3)
def _pilot(
    stream: noise.Stream, density: Density, reference: Reference, scheme: Scheme
) -> tuple[noise.Stream, dict[str, Array]]:
    coordinates = scheme.num_particles * reference.means.shape[1]
    size = max(1, min(_MAX_PATHS, _MAX_COORDINATES // coordinates))
    return lax.scan(
        lambda s, _: _batch(s, density, reference, scheme, size),
        stream,
        length=-(-_PILOT_PATHS // size),
    )


@light_stage
def _assemble(
    fit: Fit, pilot: dict[str, Array], layout: Layout, key: Array, num_warmup: Scalar
) -> EulerState:
    paths = jax.tree.map(lambda x: x[0], pilot)
    pilot = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), pilot)
    state = EulerState(
        i=jnp.zeros((), int),
        z=None,
        potential_energy=jnp.zeros(()),
        log_weight=jnp.zeros(()),
        stein_ess=jnp.zeros(()),
        record={},
        adapt_state={
            "reference": store_reference(fit.plan.reference),
            "num_warmup": num_warmup,
            "paths": paths,
            "next_path": jnp.asarray(len(paths["component"]), int),
            "owner": fit.stream,
        },
        warmup_checks=search_checks(fit)
        | {f"pilot_{name}": value for name, value in pilot.items()}
        | {"component_masses": fit.plan.masses},
        rng_key=noise.key_like(fit.stream, key),
        format_version=jnp.asarray(FORMAT_VERSION, int),
    )
    return _at_path(state, layout, paths, 0)


def start(
    fit: Fit, density: Density, layout: Layout, scheme: Scheme, key: Array, num_warmup: int
) -> EulerState:
    """Run pilot paths. `fit` does not guide the paths: it is what they are judged against."""
    stream, pilot = _pilot(fit.stream, density, fit.plan.reference, scheme)
    return _assemble(fit._replace(stream=stream), pilot, layout, key, num_warmup)


def _at_path(state: EulerState, layout: Layout, paths: dict[str, Array], index: Any) -> EulerState:
    path = jax.tree.map(lambda x: x[index], paths)
    position = jnp.where(state.warmup_checks["found_mass"] > 0, path["positions"], jnp.nan)
    return state._replace(
        z=layout.unflatten(position),
        potential_energy=-path["log_target"],
        log_weight=path["log_weights"],
        stein_ess=path["stein_ess"],
        record={"position": position, "component": path["component"]},
    )


def advance(state: EulerState, density: Density, layout: Layout, scheme: Scheme) -> EulerState:
    """Hand out the next path. A warm-up iteration computes nothing."""
    store = jax.tree.map(jnp.asarray, state.adapt_state)
    reference, stream = load_reference(store["reference"]), noise.stream_of(state.rng_key)
    sampling, size = state.i >= store["num_warmup"], len(store["paths"]["component"])
    # The stored paths belong to the key that made them: a new key must give new draws.
    stale = (store["next_path"] >= size) | (stream != store["owner"]).any()
    # Unlike `cond`, a loop of zero or one turns is skipped under `vmap` too.
    stream, paths = lax.fori_loop(
        0,
        (sampling & stale).astype(int),
        lambda _, carry: _batch(carry[0], density, reference, scheme, size),
        (stream, store["paths"]),
    )
    index = jnp.where(sampling & stale, 0, store["next_path"])
    store |= {"paths": paths, "next_path": index + sampling, "owner": stream}
    state = state._replace(
        i=state.i + 1, adapt_state=store, rng_key=noise.key_like(stream, state.rng_key)
    )
    return _at_path(state, layout, paths, jnp.where(sampling, index, 0))
