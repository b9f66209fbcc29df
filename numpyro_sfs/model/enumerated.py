"""The discrete sites that the density sums out, for whatever depends on their values."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro import handlers

from numpyro_sfs.model.sites import Sites, deterministic_at, seeded, trace_at


def with_discrete_sites(model: Callable[[], Any], sites: Sites, key: Array) -> Callable[[], Any]:
    """The model, with its enumerated sites drawn from their posterior."""
    from numpyro.contrib.funsor import config_enumerate, infer_discrete

    first_dim = -sites.plate_nesting - 1
    return infer_discrete(config_enumerate(model), first_available_dim=first_dim, rng_key=key)


def _discrete_shapes(model: Callable[[], Any], sites: Sites) -> dict[str, Any]:
    """The shapes that the discrete sites have outside an enumeration."""

    def values() -> dict[str, Array]:
        trace = trace_at(seeded(model), 0.0)
        return {name: trace[name]["value"] for name in sites.discrete}

    return jax.eval_shape(values)


def dependent_sites(model: Callable[[], Any], sites: Sites, latent: dict[str, Any]) -> list[str]:
    """The deterministic sites that cannot be computed without a discrete one."""

    def replay(discrete: dict[str, Any], continuous: dict[str, Any]) -> dict[str, Any]:
        return deterministic_at(seeded(model), continuous | discrete)

    discrete = _discrete_shapes(model, sites)
    closed, outputs = jax.make_jaxpr(replay, return_shape=True)(discrete, latent)

    def is_dependent(name: str) -> bool:
        wanted = [other == name for other, x in sorted(outputs.items()) for _ in jax.tree.leaves(x)]
        # NumPyro's provenance would have all that a `scan` gives depend on all that it takes.
        _, used = dce_jaxpr(closed.jaxpr, wanted)
        return any(used[: len(discrete)])

    return [name for name in sorted(outputs) if is_dependent(name)]


def given_discrete_draws(
    model: Callable[[], Any], sites: Sites, latent: dict[str, Any], position: Array
) -> dict[str, Any]:
    """The deterministic sites, at a draw of the discrete ones given the continuous ones."""
    # `MCMC` gives no key here. The last bits of a position are noise, and so make one.
    words = lax.bitcast_convert_type(position.astype(jnp.float32), jnp.uint32)
    key = jax.random.key((words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 1)).sum())
    conditional = with_discrete_sites(handlers.substitute(seeded(model), data=latent), sites, key)
    trace = handlers.trace(conditional).get_trace()
    drawn = {
        name: jnp.reshape(trace[name]["value"], plain.shape).astype(plain.dtype)
        for name, plain in _discrete_shapes(model, sites).items()
    }
    return deterministic_at(seeded(model), latent | drawn)
