"""A chain of independent Euler paths, computed many at a time and handed out one by one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.diffusion import noise
from numpyro_sfs.diffusion.density import Density
from numpyro_sfs.mixture.reference import Reference
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.model.program import full_precision
from numpyro_sfs.model.target import Target
from numpyro_sfs.paper.euler import Scheme, run_paths
from numpyro_sfs.state import FORMAT_VERSION, EulerState

# Enough paths at once to hide the loop's overhead, few enough that their particles stay in cache.
_MAX_PATHS, _MAX_COORDINATES = 64, 20_000
# Enough pilot paths to tell weights that are sound from weights that are not.
_PILOT_PATHS = 128


def _batch(
    stream: noise.Stream, density: Density, reference: Reference, scheme: Scheme, size: int
) -> tuple[noise.Stream, dict[str, Array]]:
    stream, paths = run_paths(stream, density, scheme, size, reference.means.shape[1])
    stream, uniforms = noise.uniforms(stream, paths.log_weights.shape)
    shares = jax.nn.softmax(reference.log_terms(paths.positions).T)
    return stream, paths._asdict() | {"component": noise.to_category(shares, uniforms)}


@functools.partial(jax.jit, static_argnums=3)
def _start(
    outcome: dict[str, Any],
    density: Density,
    layout: Layout,
    scheme: Scheme,
    key: Array,
    num_warmup: int,
) -> EulerState:
    stored = outcome["plan"]["reference"]
    size = max(1, min(_MAX_PATHS, _MAX_COORDINATES // (scheme.num_particles * layout.dimension)))
    stream, batches = lax.scan(
        lambda stream, _: _batch(stream, density, Reference.from_dict(stored), scheme, size),
        noise.stream_of(key),
        length=-(-_PILOT_PATHS // size),
    )
    paths = jax.tree.map(lambda x: x[0], batches)
    pilot = {f"pilot_{name}": x.reshape(-1, *x.shape[2:]) for name, x in batches.items()}
    state = EulerState(
        i=jnp.zeros((), int),
        z=None,
        potential_energy=jnp.zeros(()),
        log_weight=jnp.zeros(()),
        stein_ess=jnp.zeros(()),
        record={},
        adapt_state={
            "reference": stored,
            "num_warmup": jnp.asarray(num_warmup, int),
            "paths": paths,
            "next_path": jnp.asarray(size, int),
            "owner": stream,
        },
        warmup_checks=outcome["checks"] | pilot,
        rng_key=noise.key_like(stream, key),
        format_version=jnp.asarray(FORMAT_VERSION, int),
    )
    return _at_path(state, layout, paths, 0)


def start(
    outcome: dict[str, Any], target: Target, scheme: Scheme, key: Array, num_warmup: int
) -> EulerState:
    """Run pilot paths. The fit does not guide the paths: it is what they are judged against."""
    with full_precision():
        return _start(outcome, target.density, target.layout, scheme, key, num_warmup)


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


def advance(state: EulerState, target: Target, scheme: Scheme) -> EulerState:
    """Hand out the next path. A warm-up iteration computes nothing."""
    store = jax.tree.map(jnp.asarray, state.adapt_state)
    reference, stream = Reference.from_dict(store["reference"]), noise.stream_of(state.rng_key)
    sampling, size = state.i >= store["num_warmup"], len(store["paths"]["component"])
    # The stored paths belong to the key that made them: a new key must give new draws.
    stale = (store["next_path"] >= size) | (stream != store["owner"]).any()
    # Unlike `cond`, a loop of zero or one turns is skipped under `vmap` too.
    stream, paths = lax.fori_loop(
        0,
        (sampling & stale).astype(int),
        lambda _, carry: _batch(carry[0], target.density, reference, scheme, size),
        (stream, store["paths"]),
    )
    index = jnp.where(sampling & stale, 0, store["next_path"])
    store |= {"paths": paths, "next_path": index + sampling, "owner": stream}
    state = state._replace(
        i=state.i + 1, adapt_state=store, rng_key=noise.key_like(stream, state.rng_key)
    )
    return _at_path(state, target.layout, paths, jnp.where(sampling, index, 0))
