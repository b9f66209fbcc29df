"""What the sites of a model are, and which of them we refuse."""

import contextlib
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.distributions import biject_to, constraints
from numpyro.infer.util import helpful_support_errors
from numpyro.primitives import Messenger

from numpyro_sfs.core import noise
from numpyro_sfs.jaxprs.compiling import has_tracer
from numpyro_sfs.jaxprs.program import trace_program
from numpyro_sfs.model.layout import Layout

Site = dict[str, Any]
Trace = dict[str, Site]
# NumPyro's prefix for the first steps of an enumerated `scan`, which it makes one by one.
UNROLLED = "_PREV_"
FOR_A_POTENTIAL = (
    "For a potential function, run `MCMC(SFS(potential_fn=f, starts=...), ...)` with "
    "`init_params`, and pass that to `to_inference_data`."
)


class DiscreteSite(NamedTuple):
    """A latent site of whole numbers. A bound that depends on another site counts as infinite."""

    shape: tuple[int, ...]
    low: Any
    high: Any
    is_enumerable: bool
    is_imputed: bool  # the latent half of a site with an `obs_mask`


class Sites(NamedTuple):
    """Facts about a model that do not depend on the values of its sites."""

    discrete: Mapping[str, DiscreteSite] = {}  # those that are summed out
    integers: Mapping[str, DiscreteSite] = {}  # those that are sampled
    circular: tuple[str, ...] = ()  # angles on (-π, π)
    unwrapped: tuple[str, ...] = ()  # angles that `CircularReparam` spread over the whole line
    imputed: tuple[str, ...] = ()  # the latent halves of sites with an `obs_mask`
    simplices: tuple[str, ...] = ()
    intervals: tuple[str, ...] = ()
    improper: bool = False
    plate_nesting: int = 0
    axis_names: Mapping[str, list[str]] = {}  # of each site, from its plates
    observed: Mapping[str, np.ndarray] = {}  # those observations that depend on no latent site
    unmasked: tuple[np.ndarray, ...] = ()  # the parts of them that count
    has_factor: bool = False  # which may hold more data


class _FixedKeys(Messenger):
    """Like `handlers.seed`, with keys that are constants: each split would compile a loop."""

    def __init__(self, model: Callable[[], Any], kinds: tuple[str, ...]) -> None:
        super().__init__(model)
        self._kinds = kinds

    def __enter__(self) -> Any:
        self._words = np.random.default_rng(0)
        return super().__enter__()

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "prng_key" and msg["value"] is None:
            msg["value"] = jax.random.key(0)
        elif msg["type"] in self._kinds and msg["kwargs"].get("rng_key") is None:
            words = self._words.integers(2**32, size=2, dtype=np.uint32)
            msg["kwargs"]["rng_key"] = noise.key_of(words)


def seeded(model: Callable[[], Any]) -> Callable[[], Any]:
    """The model with all the keys that it may ask for."""
    return _FixedKeys(model, ("sample", "plate", "control_flow"))


def with_default_key(model: Callable[[], Any]) -> Callable[[], Any]:
    """The model as NUTS evaluates it, where `numpyro.prng_key()` always gives one key."""
    return _FixedKeys(model, ())


def is_latent(site: Site) -> bool:
    """Whether this is a sample statement without an observation."""
    return site["type"] == "sample" and not site["is_observed"]


def is_continuous(site: Site) -> bool:
    """Whether this is a latent site of real numbers."""
    return is_latent(site) and not site["fn"].support.is_discrete


def is_discrete(site: Site) -> bool:
    """Whether this is a latent site of whole numbers."""
    return is_latent(site) and site["fn"].support.is_discrete


def layers(distribution: Any) -> Iterator[Any]:
    """A distribution and those that it wraps."""
    while distribution is not None:
        yield distribution
        distribution = getattr(distribution, "base_dist", None)


def is_data(site: Site) -> bool:
    """Whether this is an observation. NumPyro calls a `factor` one too, though it has no value."""
    return site["type"] == "sample" and site["is_observed"] and not has_layer(site, dist.Unit)


def has_layer(site: Site, kind: Any) -> bool:
    """Whether this is a sample site whose distribution is, or wraps, one of this kind."""
    return site["type"] == "sample" and any(isinstance(x, kind) for x in layers(site["fn"]))


def masks_of(site: Site) -> Iterator[Any]:
    """Those of a sample site, each with an axis for every axis of an event."""
    for layer in layers(site["fn"]):
        # NumPyro has no public way to a mask. Without one, every entry counts.
        if (mask := getattr(layer, "_mask", None)) is not None:
            yield np.reshape(mask, np.shape(mask) + (1,) * layer.event_dim)


def scaled(site: Site, terms: Array) -> Array:
    """A sample site's log densities, as they count under `handlers.scale`."""
    return terms if site["scale"] is None else site["scale"] * terms


def bijection(site: Site) -> Any:
    """The map from unconstrained coordinates to the site's support."""
    with helpful_support_errors(site):
        return biject_to(site["fn"].support)


def unconstrained_shape(site: Site) -> tuple[int, ...]:
    """NUTS takes it from the distribution's `shape`, whatever its `sample` method returns."""
    return site["kwargs"]["sample_shape"] + bijection(site).inverse_shape(site["fn"].shape())


def support_of(distribution: Any) -> Any:
    """That of one element."""
    return getattr(distribution.support, "base_constraint", distribution.support)


def _is_made_by(trace: Trace, name: str, suffix: str, partner: str) -> bool:
    """Whether NumPyro split a site into `name`, an observed partner and a deterministic site."""
    stem = name.removesuffix(suffix)
    return (
        stem != name
        and trace.get(stem, {}).get("type") == "deterministic"
        and trace.get(stem + partner, {}).get("is_observed", False)
    )


def _refuse_unsupported(name: str, site: Site) -> None:
    if site["type"] == "plate":
        size, subsample_size = site["args"]
        if subsample_size is not None and subsample_size != size:
            raise ValueError(
                f"The plate '{name}' subsamples {subsample_size} of {size} rows, but SFS needs the "
                "exact density. Remove `subsample_size`; `max_memory_mb` bounds the memory."
            )
    if not is_latent(site):
        return
    if has_layer(site, dist.Delta):
        raise ValueError(
            f"The latent site '{name}' is a point mass, which has no density. "
            "Record it with `numpyro.deterministic` instead."
        )


def _discrete(trace: Trace, name: str) -> DiscreteSite:
    site, support = trace[name], support_of(trace[name]["fn"])
    low: Any = -np.inf
    high: Any = np.inf
    shape = jnp.shape(site["value"])
    if support is constraints.boolean:
        low, high = 0, 1
    elif isinstance(support, constraints.multinomial):
        low = 0
    else:
        bounds = getattr(support, "lower_bound", low), getattr(support, "upper_bound", high)
        low, high = (
            unknown if has_tracer(x) else np.asarray(x, float)
            for x, unknown in zip(bounds, (low, high), strict=True)
        )
    may_sum = site["infer"].get("enumerate") in (None, "parallel")
    is_imputed = _is_made_by(trace, name, "_unobserved", "_observed")
    return DiscreteSite(shape, low, high, site["fn"].has_enumerate_support and may_sum, is_imputed)


def _axis_names(site: Site) -> list[str]:
    plates = sorted(site.get("cond_indep_stack", ()), key=lambda frame: frame.dim)
    names = [frame.name for frame in plates] + list(site.get("infer", {}).get("event_dims", ()))
    shape = getattr(site["value"], "shape", ())
    fits = len(names) <= len(shape) and shape[: len(plates)] == tuple(p.size for p in plates)
    return names if fits else []


def _unmasked(site: Site) -> np.ndarray:
    value, kept = np.asarray(site["value"]), np.array(True)
    for mask in masks_of(site):
        kept = kept if has_tracer(mask) else kept & np.asarray(mask, bool)
    value, kept = np.broadcast_arrays(value, kept)
    # Indexing would copy all the data of a model that has no mask.
    return value if kept.all() else value[kept]


def _describe(trace: Trace) -> Sites:
    for name, site in trace.items():
        _refuse_unsupported(name, site)
    continuous = {name: site for name, site in trace.items() if is_continuous(site)}
    discrete = {name: _discrete(trace, name) for name, site in trace.items() if is_discrete(site)}
    if not any(jnp.size(site["value"]) for site in trace.values() if is_latent(site)):
        raise ValueError(
            "The model has no latent site, so there is nothing to sample. "
            f"Add a `numpyro.sample` statement without `obs`. {FOR_A_POTENTIAL}"
        )
    flat = [name for name in continuous | discrete if has_layer(trace[name], dist.ImproperUniform)]
    masked = [name for name, site in continuous.items() if has_layer(site, dist.MaskedDistribution)]
    padded = [
        x
        for x, own in discrete.items()
        if has_layer(trace[x], dist.MaskedDistribution) and not own.is_imputed
    ]
    unwrapped = tuple(name for name in flat if _is_made_by(trace, name, "_unwrapped", "_factor"))
    imputed = tuple(name for name in masked if _is_made_by(trace, name, "_unobserved", "_observed"))
    samples = [site for site in trace.values() if site["type"] == "sample"]
    dims = [frame.dim for site in samples for frame in site["cond_indep_stack"]]
    observed = [site for site in samples if is_data(site) and not has_tracer(site["value"])]
    return Sites(
        discrete,
        {},
        tuple(
            name
            for name, site in continuous.items()
            if support_of(site["fn"]) is constraints.circular
        ),
        unwrapped,
        imputed,
        tuple(name for name, x in continuous.items() if support_of(x["fn"]) is constraints.simplex),
        tuple(
            name
            for name, x in continuous.items()
            if isinstance(support_of(x["fn"]), constraints.interval)
        ),
        bool({*flat, *masked, *padded} - {*unwrapped, *imputed}),
        max((-dim for dim in dims if dim is not None), default=0),
        {
            name: _axis_names(site)
            for name, site in trace.items()
            if site["type"] in ("sample", "deterministic")
        },
        {site["name"]: np.asarray(site["value"]) for site in observed},
        tuple(map(_unmasked, observed)),
        sum(has_layer(site, dist.Unit) for site in samples) > len(unwrapped),
    )


def trace_with(model: Callable[[], Any], strategy: Callable[[Site], Any]) -> Trace:
    """Run the model with its latent sites set by `strategy`."""
    return handlers.trace(handlers.substitute(model, substitute_fn=strategy)).get_trace()


def least_value(site: Site) -> Array:
    """A value in a discrete site's support."""
    zeros = jnp.zeros(site["kwargs"]["sample_shape"] + site["fn"].shape(), int)
    return jnp.asarray(site["fn"].support.feasible_like(zeros), int)


def trace_at(model: Callable[[], Any], coordinate: Array | float) -> Trace:
    """Run the model with every unconstrained coordinate at one value."""

    def constant(site: Site) -> Array | None:
        if not is_latent(site) or site["value"] is not None:
            return None
        if is_discrete(site):
            # Through the coordinate, so that what depends on the site is not taken for a constant.
            return least_value(site) + jnp.asarray(0 * coordinate, int)
        return bijection(site)(jnp.full(unconstrained_shape(site), coordinate))

    return trace_with(model, constant)


def deterministic_at(model: Callable[[], Any], latent: dict[str, Any]) -> dict[str, Any]:
    """The deterministic sites, given every latent one."""
    trace = handlers.trace(handlers.substitute(with_default_key(model), data=latent)).get_trace()
    return {name: site["value"] for name, site in trace.items() if site["type"] == "deterministic"}


def unconstrained_values(trace: Trace, integers: Collection[str] = ()) -> dict[str, Array]:
    """The continuous sites, unconstrained and NaN where a draw underflowed; and the `integers`."""

    def unconstrain(site: Site) -> Array:
        value = jnp.asarray(site["value"], float)
        underflowed = (value > 0) & (value < 2 * jnp.finfo(value.dtype).tiny)
        return bijection(site).inv(jnp.where(underflowed, jnp.nan, value))

    whole = {name: jnp.asarray(trace[name]["value"], float) for name in integers}
    return whole | {name: unconstrain(x) for name, x in trace.items() if is_continuous(x)}


def inspect(model: Callable[[], Any]) -> tuple[Sites, Layout, dict[str, Any]]:
    """A model's facts, layout and `param` values. Raises `ValueError` if SFS cannot sample it."""
    found = []

    def look(coordinate: Array) -> None:
        trace = trace_at(seeded(model), coordinate)
        params = {name: site["value"] for name, site in trace.items() if site["type"] == "param"}
        known = {name: value for name, value in params.items() if not has_tracer(value)}
        found.append((_describe(trace), Layout.of(unconstrained_values(trace)), known))

    def look_eagerly(coordinate: Array) -> None:
        # NUTS first calls a model eagerly, so a model may cache what it computes from its data.
        with jax.ensure_compile_time_eval():
            look(coordinate)

    scalar = jax.ShapeDtypeStruct((), jnp.result_type(float))
    # Not all of JAX can be evaluated ahead. A fault of the model's own shows in the second look.
    with contextlib.suppress(Exception):
        trace_program(look_eagerly, scalar)
    if not found:
        trace_program(look, scalar)
    return found[0]
