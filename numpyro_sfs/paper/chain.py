"""A chain of independent Euler paths, computed many at a time and handed out one by one."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.core.density import Density
from numpyro_sfs.core.device import full_precision
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.model.target import Target
from numpyro_sfs.moves.plan import Plan
from numpyro_sfs.paper.euler import Scheme, run_paths
from numpyro_sfs.proposals.reference import Reference
from numpyro_sfs.state import FORMAT_VERSION, EulerState
from numpyro_sfs.stored.plan import StoredPaths, paths_from, plan_from, to_stored, with_paths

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


@functools.partial(jax.jit, static_argnums=4)
def _start(
    reference: Reference,
    checks: dict[str, Any],
    density: Density,
    layout: Layout,
    scheme: Scheme,
    key: Array,
    num_warmup: int,
) -> EulerState:
    size = max(1, min(_MAX_PATHS, _MAX_COORDINATES // (scheme.num_particles * layout.dimension)))
    stream, batches = lax.scan(
        lambda stream, _: _batch(stream, density, reference, scheme, size),
        noise.stream_of(key),
        length=-(-_PILOT_PATHS // size),
    )
    paths = jax.tree.map(lambda x: x[0], batches)
    pilot = {f"pilot_{name}": x.reshape(-1, *x.shape[2:]) for name, x in batches.items()}
    plan = Plan(reference, log_z=jnp.zeros(()), num_warmup=jnp.asarray(num_warmup, int))
    state = EulerState(
        i=jnp.zeros((), int),
        z=None,
        potential_energy=jnp.zeros(()),
        log_weight=jnp.zeros(()),
        stein_ess=jnp.zeros(()),
        record={},
        adapt_state=with_paths(to_stored(plan), StoredPaths(paths, jnp.asarray(size, int), stream)),
        warmup_checks=checks | pilot,
        rng_key=noise.key_like(stream, key),
        format_version=jnp.asarray(FORMAT_VERSION, int),
    )
    return _at_path(state, layout, paths, 0)


def start(
    plan: Plan, checks: dict[str, Any], target: Target, scheme: Scheme, key: Array, num_warmup: int
) -> EulerState:
    """Run pilot paths. The fit does not guide the paths: it is what they are judged against."""
    with full_precision():
        return _start(
            plan.reference, checks, target.density, target.layout, scheme, key, num_warmup
        )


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
    stored = jax.tree.map(jnp.asarray, state.adapt_state)
    plan, ahead, stream = plan_from(stored), paths_from(stored), noise.stream_of(state.rng_key)
    sampling, size = state.i >= plan.num_warmup, len(ahead.paths["component"])
    stale = (ahead.next_path >= size) | (stream != ahead.owner).any()
    # Unlike `cond`, a loop of zero or one turns is skipped under `vmap` too.
    stream, paths = lax.fori_loop(
        0,
        (sampling & stale).astype(int),
        lambda _, carry: _batch(carry[0], target.density, plan.reference, scheme, size),
        (stream, ahead.paths),
    )
    index = jnp.where(sampling & stale, 0, ahead.next_path)
    stored = with_paths(stored, StoredPaths(paths, index + sampling, stream))
    state = state._replace(
        i=state.i + 1, adapt_state=stored, rng_key=noise.key_like(stream, state.rng_key)
    )
    return _at_path(state, target.layout, paths, jnp.where(sampling, index, 0))
