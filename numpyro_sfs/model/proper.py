"""Give a density to the coordinates along which NumPyro's own is flat or periodic for ever.

NUTS wanders along them and does no harm. Here they would make the posterior improper. Each added
term integrates to one, so that neither the other sites' posterior nor the evidence changes.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array, lax
from numpyro.primitives import Messenger

from numpyro_sfs.model.sites import UNROLLED, Site, Sites, Trace, layers, masks_of, trace_at

# An unconstrained value whose image no real observation equals.
_GENERIC = 0.3719
# The window over an unwrapped angle falls off within this many radians: fast enough to leave two
# copies of a mode at most, and slowly enough to keep their shape.
_WINDOW_EDGE = 0.25


def _unused_rows(trace: Trace, name: str) -> Array:
    """Where the model takes the observation, and not the latent site `name`."""
    stem, site = name.removesuffix("_unobserved"), trace[name]
    latent, merged, observed = (trace[n]["value"] for n in (name, stem, f"{stem}_observed"))
    shape, merged = jnp.shape(latent), jnp.asarray(merged)
    try:
        merges = jnp.broadcast_shapes(shape, jnp.shape(observed), merged.shape) == merged.shape
    except ValueError:
        merges = False
    events = tuple(range(-site["fn"].event_dim, 0))
    rows = shape[: len(shape) - len(events)]
    if not merges:
        return jnp.zeros(rows, bool)
    taken = (merged == observed) | (jnp.isnan(merged) & jnp.isfinite(latent))
    unused = taken.all(axis=events) & (merged != latent).any(axis=events)
    unused = unused.all(axis=tuple(range(unused.ndim - len(rows))))
    return unused.all(axis=tuple(i for i, n in enumerate(rows) if n == 1), keepdims=True)


def _placeholders(model: Callable[[], Any], sites: Sites) -> dict[str, Array]:
    """`obs_mask` makes a latent row for every row, and uses only those that are missing."""
    trace = trace_at(model, _GENERIC) if sites.imputed else {}
    return {name: _unused_rows(trace, name) for name in sites.imputed}


def _by_row(rows: Array, values: Array) -> Array:
    return rows.reshape(rows.shape + (1,) * (values.ndim - rows.ndim))


def log_window(angles: Any, numpy: Any = jnp) -> Any:
    """A smooth window over (-π, π), whose copies at every full turn add up to one."""
    edges = (numpy.logaddexp(0, (sign * angles - math.pi) / _WINDOW_EDGE) for sign in (1, -1))
    return math.log1p(-math.exp(-2 * math.pi / _WINDOW_EDGE)) - sum(edges)


def added_terms(model: Callable[[], Any], sites: Sites, values: dict[str, Array]) -> Any:
    """The log density that is added to NumPyro's, at these unconstrained values."""
    total = sum(log_window(values[name]).sum() for name in sites.unwrapped)
    for name, unused in _placeholders(model, sites).items():
        normal = jax.scipy.stats.norm.logpdf(values[name])
        total += jnp.where(_by_row(unused, normal), normal, 0).sum()
    return total


def unmasked(site: Site) -> Any:
    """The site's distribution without its masks."""
    wrappers = dist.MaskedDistribution | dist.ExpandedDistribution
    inner = next(layer for layer in layers(site["fn"]) if not isinstance(layer, wrappers))
    return inner.expand(site["fn"].batch_shape)


class ImputedWholeNumbers(Messenger):
    """The rows that `obs_mask` leaves unused follow their prior, unscaled, which sums to one."""

    def __init__(self, model: Callable[..., Any], sites: Sites) -> None:
        super().__init__(model)
        self._names = {
            x for x, own in {**sites.discrete, **sites.integers}.items() if own.is_imputed
        }

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "sample" and msg["name"].replace(UNROLLED, "") in self._names:
            for mask in masks_of(msg) if msg["scale"] is not None else ():
                msg["scale"] = jnp.where(mask, msg["scale"], 1)
            msg["fn"] = unmasked(msg)


def predictive_placeholders(
    model: Callable[[], Any], sites: Sites, trace: Trace, values: dict[str, Array]
) -> dict[str, Array]:
    """The imputed sites of `trace`, with predictive draws in the rows that were observed."""
    filled = {}
    for name, unused in _placeholders(model, sites).items():
        latent = trace[name]["value"]
        # The placeholders are noise that nothing else depends on, so their last bits make a key.
        noise = jnp.where(_by_row(unused, values[name]), values[name], 0).sum().astype(jnp.float32)
        key = jax.random.key(lax.bitcast_convert_type(noise, jnp.int32))
        # Not every distribution can draw, and one that depends on a summed-out site has no shape.
        with contextlib.suppress(Exception):
            draw = unmasked(trace[name]).sample(key).reshape(latent.shape)
            filled[name] = jnp.where(_by_row(unused, latent), draw, latent)
    return filled
