"""The density of a model whose discrete sites are sampled. A flat vector holds them as floats."""

from collections.abc import Callable, Iterator
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.infer.util import potential_energy
from numpyro.primitives import Messenger

from numpyro_sfs.core.space import IMPOSSIBLE, largest_whole
from numpyro_sfs.model import proper
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.model.simplex import ExactSimplices
from numpyro_sfs.model.sites import Site, Sites, is_latent, scaled, seeded, with_default_key


class ObservedInJax(Messenger):
    """NumPyro checks a NumPy observation with NumPy, which fails if its bound is a latent count."""

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and isinstance(
            msg["value"], np.ndarray | np.generic | int | float
        ):
            msg["as_given"], msg["value"] = msg["value"], jnp.asarray(msg["value"])

    def postprocess_message(self, msg: Site) -> None:
        # The model itself may use it as a shape.
        msg["value"] = msg.pop("as_given", msg["value"])


def with_integers(
    model: Callable[[], Any], sites: Sites, values: dict[str, Array]
) -> tuple[Callable[[], Any], dict[str, Array], dict[str, Array]]:
    """The model with its sampled discrete sites set; their values; and the others' values."""
    whole = {name: jnp.round(values[name]).astype(int) for name in sites.integers}
    real = {name: x for name, x in values.items() if name not in whole}
    return handlers.substitute(model, data=whole) if whole else model, whole, real


def _terms_of(site: Site) -> Iterator[Array]:
    prior, value, stored = site["fn"], site["value"], site["intermediates"]
    while isinstance(prior, dist.Independent) and site["scale"] is None and not stored:
        prior = prior.base_dist
    yield scaled(site, prior.log_prob(value, stored) if stored else prior.log_prob(value))
    # Unless NumPyro validates, it takes a value to be in the support, which here may be unknown.
    bare = prior.base_dist if isinstance(prior, dist.ExpandedDistribution) else prior
    if isinstance(bare, dist.DiscreteUniform) or (is_latent(site) and prior.support.is_discrete):
        yield jnp.where(prior.support(value), 0, -jnp.inf)


def log_terms(
    model: Callable[[], Any], sites: Sites, exact_simplices: bool, values: dict[str, Array]
) -> list[Array]:
    """Arrays whose entries add up to the log density. None is below `IMPOSSIBLE`."""
    model, _, real = with_integers(model, sites, values)
    mapped = ObservedInJax(with_default_key(model))
    recorder = handlers.trace(ExactSimplices(mapped, real, True) if exact_simplices else mapped)
    potential_energy(recorder, (), {}, real)
    terms = [jnp.asarray(proper.added_terms(seeded(model), sites, real))]
    for site in recorder.trace.values():
        if site["type"] == "sample":
            terms += _terms_of(site)
    # A count of the impossible entries shows the way to a point that has none.
    return [jnp.where((x > IMPOSSIBLE) & (x < jnp.inf), x, IMPOSSIBLE).ravel() for x in terms]


def ranges_of(sites: Sites, layout: Layout) -> np.ndarray:
    """Each coordinate's lowest and highest value. Only those of a real one are infinite."""
    dtype, indices = jnp.result_type(float), layout.indices()
    ranges, limit = np.outer([-np.inf, np.inf], np.ones(layout.dimension)), largest_whole(dtype)
    for name, site in sites.integers.items():
        for side, end in enumerate((site.low, site.high)):
            ranges[side, indices[name]] = np.clip(end, -limit, limit)
    return ranges.astype(dtype)
