"""Where the search may begin: draws from the prior, and the user's own guess."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers

from numpyro_sfs.core import noise
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.jaxprs.program import Program, trace_program
from numpyro_sfs.model import sites
from numpyro_sfs.model.layout import Layout
from numpyro_sfs.model.sites import Site


def key_for(site: Site, stream: noise.Stream) -> Array:
    """The site's own key is the same in every draw, above all if the model carries a seed."""
    return noise.key_of(noise.stream_of(site["kwargs"]["rng_key"]) ^ stream)


def prior_draw(site: Site, stream: noise.Stream) -> Array | None:
    """A value for a latent site that has none yet, in a model that is `seeded`."""
    if not sites.is_latent(site) or site["value"] is not None:
        return None
    sample_shape = site["kwargs"]["sample_shape"]
    value = site["fn"](rng_key=key_for(site, stream), sample_shape=sample_shape)
    if jnp.shape(value) != (shape := sample_shape + site["fn"].shape()):
        raise ValueError(f"The prior of '{site['name']}' draws {jnp.shape(value)}, not {shape}.")
    return value


def _draw(site: Site, stream: noise.Stream, flat_sd: float) -> Array | None:
    # NUTS never draws from a prior, so a prior may fail to, in any way.
    with contextlib.suppress(Exception):
        return prior_draw(site, stream)
    if not sites.is_continuous(site):
        return sites.least_value(site)
    normals = jax.random.normal(key_for(site, stream), sites.unconstrained_shape(site))
    return sites.bijection(site)(flat_sd * normals)


def _values_in(trace: sites.Trace, layout: Layout) -> dict[str, Array]:
    integers = [name for name in layout.tree_of_shapes() if sites.is_discrete(trace[name])]
    return sites.unconstrained_values(trace, integers)


def prior_program(
    model: Callable[[], Any], layout: Layout, flat_sd: float, ledger: Ledger | None
) -> Program:
    """A stream in, a flat draw out. A site that cannot draw is N(0, `flat_sd`²), unconstrained."""

    def draw(stream: noise.Stream) -> Array:
        trace = sites.trace_with(sites.seeded(model), lambda site: _draw(site, stream, flat_sd))
        return layout.flatten(_values_in(trace, layout))

    return trace_program(draw, jax.ShapeDtypeStruct((2,), np.uint32), ledger=ledger)[0]


def sorted_columns(points: Any, layout: Layout) -> np.ndarray:
    """The user's `starts`, checked, with a column for each coordinate."""
    try:
        leaves = [np.asarray(x, float) for x in layout.structure.flatten_up_to(points)]
        columns = np.hstack([x.reshape(len(x), -1) for x in leaves])
        fits = tuple(x.shape[1:] for x in leaves) == layout.shapes
    except (TypeError, ValueError):
        fits = False
    if not (fits and np.isfinite(columns).all() and np.ptp(columns, axis=0).all()):
        raise ValueError(
            "`starts` must hold two or more finite points that differ in every coordinate, along "
            "a leading axis of arrays like `init_params`, whose shapes are "
            f"{layout.tree_of_shapes()}."
        )
    return np.sort(columns, axis=0)


def spread_program(columns: np.ndarray) -> Program:
    """A stream in, a flat draw out, whose coordinates are each spread as their column is."""

    def draw(stream: noise.Stream) -> Array:
        ranks = noise.uniforms(stream, columns.shape[1:])[1] * (len(columns) - 1)
        return jax.vmap(jnp.interp, (0, None, 1))(ranks, np.arange(len(columns)), columns)

    return trace_program(draw, jax.ShapeDtypeStruct((2,), np.uint32))[0]


def position_function(model: Callable[[], Any], layout: Layout, flat_sd: float) -> Callable:
    """Some sites' values and a stream in, a flat position out. The other sites are drawn."""

    def position(values: dict[str, Array], stream: noise.Stream) -> Array:
        def value_of(site: Site) -> Array | None:
            return values[site["name"]] if site["name"] in values else _draw(site, stream, flat_sd)

        return layout.flatten(_values_in(sites.trace_with(sites.seeded(model), value_of), layout))

    return position


def guess(
    model: Callable[[], Any], layout: Layout, key: Array, init_params: Any, strategy: Any
) -> Any:
    """The user's starting point as a flat vector, with NaN where there is none."""
    blank = np.full(layout.dimension, np.nan, jnp.result_type(float))
    if init_params is None and strategy is None:
        return blank
    values = layout.unflatten(blank)
    if strategy is not None:

        def start(key: Array) -> dict[str, Array]:
            return _values_in(sites.trace_with(handlers.seed(model, key), strategy), layout)

        values = trace_program(start, key)[0].run(key)
    for name, value in (init_params or {}).items():
        if name not in values or jnp.shape(value) != jnp.shape(values[name]):
            shapes = {site: jnp.shape(x) for site, x in values.items()}
            raise ValueError(
                f"`init_params` has '{name}' of shape {jnp.shape(value)}, which the model "
                f"does not. Give unconstrained values with these names and shapes: {shapes}."
            )
        values[name] = value
    return layout.flatten(values)
