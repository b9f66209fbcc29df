"""The discrete sites that the density sums out, and draws of them."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array, lax
from jax.interpreters.partial_eval import dce_jaxpr
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_sfs.model.proper import unmasked
from numpyro_sfs.model.sites import Site, Sites, deterministic_at, is_discrete, layers, seeded


class FromZero(Messenger):
    """NumPyro enumerates 0, 1, 2, ..., so it is shown every `DiscreteUniform` as starting there.

    The rows that `obs_mask` leaves unused get their prior back, which sums to one.
    """

    def process_message(self, msg: Site) -> None:
        if not is_discrete(msg):
            return
        if msg["name"].endswith("_unobserved") and msg["scale"] is None:
            msg["fn"] = unmasked(msg)
        *wrappers, prior = layers(msg["fn"])
        is_plain = all(isinstance(layer, dist.ExpandedDistribution) for layer in wrappers)
        if is_plain and isinstance(prior, dist.DiscreteUniform):
            msg["unshifted"] = msg["fn"], prior.low
            width = np.subtract(prior.high, prior.low)
            msg["fn"] = dist.DiscreteUniform(0, width).expand(msg["fn"].batch_shape)

    def postprocess_message(self, msg: Site) -> None:
        if "unshifted" in msg:
            msg["fn"], low = msg.pop("unshifted")
            msg["value"] = msg["value"] + low


def summed(model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    """The model, with each discrete site at all its values along an axis of its own."""
    from numpyro.contrib.funsor import config_enumerate, enum

    return enum(config_enumerate(FromZero(model)), -sites.plate_nesting - 1)


def with_discrete_sites(model: Callable[[], Any], sites: Sites, key: Array) -> Callable[[], Any]:
    """The model, with its enumerated sites drawn from their posterior."""
    from numpyro.contrib.funsor import config_enumerate, infer_discrete

    first_dim = -sites.plate_nesting - 1
    marked = config_enumerate(FromZero(model))
    return infer_discrete(marked, first_available_dim=first_dim, rng_key=key)


def dependent_sites(model: Callable[[], Any], sites: Sites, latent: dict[str, Any]) -> list[str]:
    """The deterministic sites that cannot be computed without a discrete one."""

    def replay(discrete: dict[str, Any], continuous: dict[str, Any]) -> dict[str, Any]:
        return deterministic_at(seeded(model), continuous | discrete)

    discrete = {name: np.zeros(site.shape, int) for name, site in sites.discrete.items()}
    closed, outputs = jax.make_jaxpr(replay, return_shape=True)(discrete, latent)

    def is_dependent(name: str) -> bool:
        wanted = [other == name for other, x in sorted(outputs.items()) for _ in jax.tree.leaves(x)]
        # NumPyro's provenance would have all that a `scan` gives depend on all that it takes.
        _, used = dce_jaxpr(closed.jaxpr, wanted)
        return any(used[: len(discrete)])

    return [name for name in sorted(outputs) if is_dependent(name)]


def discrete_draws(
    model: Callable[[], Any], sites: Sites, latent: dict[str, Any], position: Array
) -> dict[str, Array]:
    """A draw of the discrete sites given the continuous ones, which one position always gets."""
    # `MCMC` gives no key here. The last bits of a position are noise, and so make one.
    words = lax.bitcast_convert_type(position.astype(jnp.float32), jnp.uint32)
    key = jax.random.key((words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 1)).sum())
    # Only from within the model are the values seen as it sees them.
    recorder = handlers.trace(handlers.substitute(seeded(model), data=latent))
    with_discrete_sites(recorder, sites, key)()
    return {
        name: jnp.reshape(recorder.trace[name]["value"], site.shape).astype(int)
        for name, site in sites.discrete.items()
    }
