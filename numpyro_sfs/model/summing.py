"""Check that NumPyro's enumeration of a model is the sum over its discrete sites.

It is so only if the elements of a plated site do not interact, and if every operation leaves the
axes of the enumeration alone. A model that breaks either rule may well run, with another density.
Its program shows whether a site acts outside its plate. For the rest, all the weight of the sum is
put on one assignment, and the plain model must agree with it there.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.infer.util import log_density

from numpyro_sfs.core import noise
from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.fit.problem import CHEAP
from numpyro_sfs.jaxprs.compiling import has_tracer, with_this_threads_settings
from numpyro_sfs.jaxprs.program import Program, trace_program
from numpyro_sfs.model import sites as model_sites
from numpyro_sfs.model.enumerated import NO_WEIGHT, FromZero, Reweighted, placeholders, summed
from numpyro_sfs.model.sites import Site, Sites, Trace, seeded
from numpyro_sfs.model.starts import key_for

# How the assignments that are tried lean: by a power of the prior, and by nats for each step toward
# the highest value. Two coupled indicators are alike in all the even ones once in 65,000 models.
# The others show what acts only when all, or nearly all, are at one end.
_LEANINGS = [(0, 0)] * 16 + [(1, 0)] * 4 + [(0, way * x) for x in (2, 4, 100) for way in (-1, 1)]
# The two totals are of the order of one, and differ by rounding: this much, and this much times the
# root of the number of entries.
_ROUNDING, _ROUNDING_OF_AN_ENTRY = 2e-5, 3e-7
# What stands for an impossible entry once the entries are compressed.
_IMPOSSIBLE = -7.0
# A run on a sum of this price takes about as long as compiling the moves of whole numbers does.
_QUICK_SUM = 250 * CHEAP
# A dearer sum may cost as much as so many sweeps that try each value of each element in turn.
_SWEEPS = 16
# A sum whose check takes more bytes has tables of a gigabyte.
_MAX_SUM_BYTES = 2**32


def _samples(trace: Trace) -> Trace:
    return {name: site for name, site in trace.items() if site["type"] == "sample"}


def _plain_terms(model: Callable[[], Any], sites: Sites) -> tuple[Program, dict[str, set[str]]]:
    """Each site's log densities as a program of the discrete sites, and each site's plates."""
    plates = {}

    def terms(discrete: dict[str, Array], coordinate: Array) -> dict[str, Array]:
        given = handlers.substitute(seeded(model), data=discrete)
        trace = _samples(model_sites.trace_at(given, coordinate))
        for name, site in trace.items():
            plates[name] = {frame.name for frame in site["cond_indep_stack"] if frame.size > 1}
        return {name: site["fn"].log_prob(site["value"]) for name, site in trace.items()}

    return trace_program(terms, placeholders(sites), 0.0)[0], plates


def _acts_outside_its_plate(terms: Program, plates: dict[str, set[str]], sites: Sites) -> bool:
    return any(
        terms.inputs_behind([x for x in plates if not plates[x] >= plates[name]])[number]
        for number, name in enumerate(sorted(sites.discrete))
        if plates[name]
    )


def _num_entries(site: Site) -> int:
    value_shape = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
    return int(np.prod(jnp.broadcast_shapes(site["fn"].batch_shape, value_shape)))


def _anywhere(site: Site, stream: noise.Stream, leaning: Array) -> Array | None:
    if not model_sites.is_latent(site) or site["value"] is not None:
        return None
    key = key_for(site, stream)
    if model_sites.is_continuous(site):
        shape = model_sites.unconstrained_shape(site)
        return model_sites.bijection(site)(jax.random.uniform(key, shape, minval=-1))
    values = site["fn"].enumerate_support(expand=False)
    priors = jnp.moveaxis(jnp.fmax(site["fn"].log_prob(values), NO_WEIGHT), 0, -1)
    chances = jax.nn.softmax(leaning[0] * priors + leaning[1] * jnp.arange(len(values)))
    chosen = noise.to_category(chances, noise.uniforms(noise.stream_of(key), site["fn"].shape())[1])
    return jnp.ravel(values).astype(int)[chosen]


def _excess(model: Callable[[], Any], sites: Sites, stream: noise.Stream, leaning: Array) -> Array:
    """The difference between the two totals, in units of what rounding explains."""
    from numpyro.contrib.funsor import log_density as summed_log_density

    def compressed(site: Site, value: Array, pin: Array | None) -> Array:
        """Log densities that are kept small, so that no wild one hides the others."""
        # Beside data in the millions, a wrong mean of a few units would be lost in rounding.
        small = jnp.full_like(jnp.asarray(value), 0.5)
        both = [site["fn"].log_prob(x) for x in (value, small)[: 1 + site["is_observed"]]]
        terms = sum(jnp.where(jnp.isfinite(x), jnp.arcsinh(1.0 * x), _IMPOSSIBLE) for x in both)
        share = 1 / (len(plain) * max(_num_entries(plain[site["name"]]), 1))
        terms = model_sites.scaled(site, share * jnp.asarray(terms))
        return terms if pin is None else jnp.where(value == pin, terms, NO_WEIGHT)

    plain = _samples(
        model_sites.trace_with(seeded(FromZero(model)), lambda x: _anywhere(x, stream, leaning))
    )
    latent = {name: site["value"] for name, site in plain.items() if model_sites.is_latent(site)}
    continuous = {name: x for name, x in latent.items() if name not in sites.discrete}
    model, pins = model_sites.with_default_key(model), {x: latent[x] for x in sites.discrete}
    one, _ = log_density(Reweighted(FromZero(model), compressed, {}), (), {}, latent)
    pinned = Reweighted(summed(model, sites), compressed, pins)
    total, _ = summed_log_density(pinned, (), {}, continuous)
    entries = sum(map(_num_entries, plain.values()))
    return jnp.abs(total - one) / (_ROUNDING + _ROUNDING_OF_AN_ENTRY * entries**0.5)


def _is_slower_than_sampling(check: Program, terms: Program, sites: Sites) -> bool:
    """Sites that act together make a sum over all their combinations."""
    sweep = terms.price * sum(
        np.broadcast_to(site.high - site.low + 1, site.shape).sum()
        for site in sites.discrete.values()
    )
    is_dear = check.price > _QUICK_SUM + _SWEEPS * sweep
    return is_dear or check.bytes_per_call > _MAX_SUM_BYTES


def _with_stand_ins(program: Program) -> Program:
    """Data that are being traced have no values yet, and the rules do not depend on those."""
    rng = np.random.default_rng(0)

    def stand_in(constant: Any) -> Any:
        if not has_tracer(constant):
            return constant
        if noise.is_typed_key(constant):
            return jax.random.split(jax.random.key(0), constant.shape)
        shares = rng.uniform(0.1, 0.9, constant.shape)
        return np.asarray(shares if constant.dtype.kind == "f" else shares > 0.5, constant.dtype)

    return Program(tuple(map(stand_in, program.constants)), program.code)


def is_a_true_sum(
    model: Callable[[], Any], sites: Sites, ledger: Ledger | None, must_be_quick: bool = False
) -> bool:
    """And if need be, one that is quicker than sampling. Raises if it cannot be enumerated."""
    terms, plates = _plain_terms(model, sites)
    if _acts_outside_its_plate(terms, plates, sites):
        return False
    streams = np.random.default_rng(0).integers(2**32, size=(len(_LEANINGS), 2), dtype=np.uint32)
    trials = list(zip(streams, np.array(_LEANINGS, jnp.result_type(float)), strict=True))
    check, _ = trace_program(lambda *x: _excess(model, sites, *x), *trials[0], ledger=ledger)
    if must_be_quick and _is_slower_than_sampling(check, terms, sites):
        return False

    def agrees() -> bool:
        known = _with_stand_ins(check)
        return all(known.run(*trial) <= 1 for trial in trials)

    # Another thread is outside any transformation that this one is in.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(with_this_threads_settings(agrees)).result()
