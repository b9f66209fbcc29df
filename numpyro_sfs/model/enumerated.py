"""The discrete sites that the density sums out, for whatever depends on their values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from numpyro import handlers
from numpyro.ops.provenance import eval_provenance

from numpyro_sfs.model.sites import Sites, deterministic_at, seeded, trace_at


def with_discrete_sites(model: Callable[[], Any], sites: Sites, key: Array) -> Callable[[], Any]:
    """The model, with its enumerated sites drawn from their posterior."""
    from numpyro.contrib.funsor import config_enumerate, infer_discrete

    first_dim = -sites.plate_nesting - 1
    return infer_discrete(config_enumerate(model), first_available_dim=first_dim, rng_key=key)


def _plain_shapes(model: Callable[[], Any]) -> dict[str, Any]:
    """The shapes that the sites have outside an enumeration."""

    def values() -> dict[str, Array]:
        trace = trace_at(seeded(model), 0.0)
        return {
            name: x["value"]
            for name, x in trace.items()
            if x["type"] in ("sample", "deterministic")
        }

    return jax.eval_shape(values)


def dependent_sites(
    model: Callable[[], Any], sites: Sites, latent: dict[str, Any], found: dict[str, Any]
) -> list[str]:
    """Which of the sites that were `found` under enumeration depend on a discrete one."""

    def replay(continuous: dict[str, Any], discrete: dict[str, Any]) -> dict[str, Any]:
        return deterministic_at(seeded(model), continuous | discrete)

    plain = _plain_shapes(model)
    try:
        discrete = {name: plain[name] for name in sites.discrete}
        sources = eval_provenance(replay, continuous=latent, discrete=discrete)
    except Exception:  # it cannot follow every primitive, and then only a grid's axes can tell
        sizes = [jax.tree.map(jnp.size, x) for x in (plain, found)]
        return [name for name in found if sizes[0].get(name) != sizes[1][name]]
    return [name for name, x in sources.items() if any("discrete" in s for s in jax.tree.leaves(x))]


def given_discrete_draws(
    model: Callable[[], Any], sites: Sites, latent: dict[str, Any], position: Array
) -> dict[str, Any]:
    """The deterministic sites, at a draw of the discrete ones given the continuous ones."""
    # `MCMC` gives no key here. The last bits of a position are noise, and so make one.
    words = lax.bitcast_convert_type(position.astype(jnp.float32), jnp.uint32)
    key = jax.random.key((words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 1)).sum())
    conditional = with_discrete_sites(handlers.substitute(seeded(model), data=latent), sites, key)
    trace = handlers.trace(conditional).get_trace()
    plain = _plain_shapes(model)
    drawn = {
        name: jnp.reshape(trace[name]["value"], plain[name].shape).astype(plain[name].dtype)
        for name in sites.discrete
    }
    return deterministic_at(seeded(model), latent | drawn)
