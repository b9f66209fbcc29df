"""What the sites of a model are, which of them we refuse, and how to start them."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer.util import helpful_support_errors
from numpyro.primitives import Messenger

Site = dict[str, Any]
Trace = dict[str, Site]


class Sites(NamedTuple):
    """Facts about a model that do not depend on the values of its sites."""

    discrete: tuple[str, ...] = ()
    circular: tuple[str, ...] = ()
    improper: bool = False
    plate_nesting: int = 0


def _is_latent(site: Site) -> bool:
    return site["type"] == "sample" and not site["is_observed"]


def _is_continuous(site: Site) -> bool:
    return _is_latent(site) and not site["fn"].support.is_discrete


def _layers(distribution: Any) -> Iterator[Any]:
    """A distribution and those that it wraps."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def _unmasked(distribution: Any) -> Any:
    if isinstance(distribution, dist.MaskedDistribution | dist.ExpandedDistribution):
        return _unmasked(distribution.base_dist).expand(distribution.batch_shape)
    return distribution


class ProperPlaceholders(Messenger):
    """Give a density to the entries that `obs_mask` leaves flat, and the posterior improper.

    NumPyro makes a latent site for all rows, and uses only the missing ones. Left to follow the
    observations' own law, the others change neither the posterior nor the evidence.
    """

    def process_message(self, msg: Site) -> None:
        if _is_latent(msg) and msg["name"].endswith("_unobserved"):
            msg["fn"] = _unmasked(msg["fn"])


def _is_improper(site: Site) -> bool:
    return any(
        isinstance(layer, dist.ImproperUniform | dist.MaskedDistribution)
        for layer in _layers(site["fn"])
    )


def _is_circular(site: Site) -> bool:
    support = site["fn"].support
    return getattr(support, "base_constraint", support) is constraints.circular


def _refuse_unsupported(name: str, site: Site) -> None:
    if site["type"] == "plate":
        size, subsample_size = site["args"]
        if subsample_size is not None and subsample_size != size:
            raise ValueError(
                f"The plate '{name}' subsamples {subsample_size} of {size} rows, but SFS needs the "
                "exact density. Remove `subsample_size`; `max_memory_mb` bounds the memory."
            )
    if not _is_latent(site):
        return
    if any(isinstance(layer, dist.Delta) for layer in _layers(site["fn"])):
        raise ValueError(
            f"The latent site '{name}' is a point mass, which has no density. "
            "Record it with `numpyro.deterministic` instead."
        )
    if site["fn"].support.is_discrete and not (
        site["fn"].has_enumerate_support and site["infer"].get("enumerate") in (None, "parallel")
    ):
        raise ValueError(
            f"The latent site '{name}' is discrete and cannot be enumerated, and SFS samples only "
            "continuous sites. Give it a finite support and `infer={'enumerate': 'parallel'}`, "
            "sum it out by hand, or observe it."
        )


def describe(trace: Trace) -> Sites:
    """The facts of a traced model. Raises `ValueError` if SFS cannot sample it."""
    for name, site in trace.items():
        _refuse_unsupported(name, site)
    continuous = {name: site for name, site in trace.items() if _is_continuous(site)}
    if not any(jnp.size(site["value"]) for site in continuous.values()):
        raise ValueError(
            "The model has no continuous latent site, so there is nothing to sample. "
            "Add a `numpyro.sample` statement without `obs`."
        )
    samples = [site for site in trace.values() if site["type"] == "sample"]
    dims = [frame.dim for site in samples for frame in site["cond_indep_stack"]]
    return Sites(
        tuple(name for name, site in trace.items() if _is_latent(site) and name not in continuous),
        tuple(name for name, site in continuous.items() if _is_circular(site)),
        any(_is_improper(site) for site in continuous.values()),
        max((-dim for dim in dims if dim is not None), default=0),
    )


def _bijection(site: Site) -> Any:
    with helpful_support_errors(site):
        return biject_to(site["fn"].support)


def from_prior(flat_sd: float) -> Callable[[Site], Array | None]:
    """An initialisation strategy: a draw from the prior, or a wide normal if there is none."""

    def draw(site: Site) -> Array | None:
        if not _is_continuous(site) or site["value"] is not None:
            return None
        key, shape = site["kwargs"]["rng_key"], site["kwargs"]["sample_shape"]
        try:
            return site["fn"](rng_key=key, sample_shape=shape)
        except NotImplementedError:
            bijection = _bijection(site)
            shape += bijection.inverse_shape(site["fn"].shape())
            return bijection(flat_sd * jax.random.normal(key, shape))

    return draw


def trace_start(model: Callable[[], Any], strategy: Callable, key: Array) -> Trace:
    """Run the model with its latent sites set by `strategy`."""
    started = handlers.substitute(handlers.seed(model, key), substitute_fn=strategy)
    return handlers.trace(started).get_trace()


def unconstrained_values(trace: Trace) -> dict[str, Array]:
    """The continuous latent sites in unconstrained coordinates; NaN where a draw underflowed."""

    def unconstrain(site: Site) -> Array:
        value = jnp.asarray(site["value"], float)
        underflowed = (value > 0) & (value < 2 * jnp.finfo(value.dtype).tiny)
        return _bijection(site).inv(jnp.where(underflowed, jnp.nan, value))

    return {name: unconstrain(site) for name, site in trace.items() if _is_continuous(site)}
