"""How fast a site's log prior changes as that prior is stretched about its centre.

That is the derivative in the logarithm of its scale, whatever the family calls its scale.
"""

import contextlib
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.distributions import biject_to, constraints

from numpyro_sfs.model.sites import Site, layers, masks_of, support_of

_WRAPPERS = dist.ExpandedDistribution | dist.Independent | dist.MaskedDistribution
# The density at a bound is read off from this share of the draws: to a tenth, in a usual run.
_NEAR_A_BOUND = 1 / 32
# If there is any, the nearest draw is within this many of their spacings, but once in 3,000 runs.
_MAX_SPACINGS = 8


class Widening(NamedTuple):
    """One site's, at one draw or at all of them."""

    slope: Any  # NaN if the prior has no width
    # The bounds of a uniform prior move. For each element and bound: the way there, as a share of
    # the way from the centre, and the element's weight.
    gaps: Any = np.zeros(0)
    weights: Any = np.zeros(0)


def _is_on_the_line(prior: Any) -> bool:
    return isinstance(support_of(prior), type(constraints.real) | constraints.zero_sum)


def _underlying(site: Site) -> tuple[Any, Array]:
    """The prior that has the width, and the value there. A log-normal's is that of a normal."""
    value = site["value"]
    for prior in layers(site["fn"]):
        if isinstance(prior, dist.TransformedDistribution) and (
            isinstance(prior, dist.LogUniform)
            or (_is_on_the_line(prior.base_dist) and not isinstance(prior, dist.FoldedDistribution))
        ):
            for transform in reversed(prior.transforms):
                value = transform.inv(value)
        elif not isinstance(prior, _WRAPPERS):
            break
    return prior, value


def _stretched(prior: Any, value: Array) -> Array:
    """Each element's slope. Raises `NotImplementedError` if the prior has no width."""
    support = support_of(prior)
    names = {-1: "lower_bound", 1: "upper_bound"}
    bounds = {way: getattr(support, name) for way, name in names.items() if hasattr(support, name)}
    locations = [layer.loc for layer in layers(prior) if hasattr(layer, "loc")]
    if (
        support.is_discrete
        or isinstance(prior, dist.ImproperUniform)
        or support is constraints.circular
    ):
        raise NotImplementedError
    if _is_on_the_line(prior):
        centre = locations[0] if locations else prior.mean
    elif locations and bounds and not isinstance(prior, dist.FoldedDistribution):
        centre = locations[0]
    elif len(bounds) == 1:
        _, centre = bounds.popitem()
    else:
        raise NotImplementedError
    freedom = math.prod(biject_to(prior.support).inverse_shape(value.shape)) / max(value.size, 1)
    slopes = -freedom - (value - centre) * jax.grad(lambda x: prior.log_prob(x).sum())(value)
    # A truncation stays where it is, so it cuts off more of a wider prior.
    for way, bound in bounds.items():
        inside = jnp.asarray(bound, float) - way * jnp.spacing(1.0 + jnp.abs(bound))
        lost = way * (bound - centre) * jnp.exp(prior.log_prob(inside))
        slopes += jnp.where(jnp.isfinite(inside), lost, 0)
    return slopes


def widening_of(site: Site) -> Widening:
    """That of a latent site, given those that it depends on."""
    scale = jnp.asarray(1.0 if site["scale"] is None else site["scale"])
    weights = math.prod(masks_of(site), start=scale[(..., *[None] * site["fn"].event_dim)])
    with contextlib.suppress(NotImplementedError):
        prior, value = _underlying(site)
        weights = jnp.broadcast_to(weights, value.shape)
        if not isinstance(prior, dist.Uniform):
            slope = jnp.where(weights == 0, 0, weights * _stretched(prior, value)).sum()
            return Widening(jnp.where(weights.any(), slope, jnp.nan))
        # One that starts at zero keeps that end, as every other positive prior does.
        centre = jnp.where(prior.low == 0, 0, (prior.low + prior.high) / 2)
        gaps = jnp.stack([(x - value) / (x - centre) for x in (prior.low, prior.high)])
        return Widening(-weights.sum(), jnp.abs(gaps).ravel(), jnp.stack([weights] * 2).ravel())
    return Widening(jnp.array(jnp.nan))


def slopes_of(widening: Widening) -> np.ndarray:
    """Of shape (chain, draw). A bound that moves lets in more mass, if the posterior reaches it."""
    ordered = np.sort(np.concatenate(widening.gaps), axis=0)
    count = int(_NEAR_A_BOUND * len(ordered))
    with np.errstate(all="ignore"):
        reach = ordered[count] - ordered[0]
        is_reached = ordered[0] < _MAX_SPACINGS * reach / count
        gained = np.where(is_reached & (widening.gaps < reach), widening.weights / reach, 0)
    return widening.slope + gained.sum(axis=-1)
