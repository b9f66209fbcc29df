"""Check that NumPyro's enumeration of a model is the sum over its discrete sites.

It is so only if the elements of a plated site do not interact, and if every operation leaves the
axes of the enumeration alone. A model that breaks either rule may well run, with another density.
So all the weight of the sum is put on one assignment, and the plain model must agree with it there.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro.infer.util import log_density
from numpyro.primitives import Messenger

from numpyro_sfs.costly.ledger import Ledger
from numpyro_sfs.diffusion import noise
from numpyro_sfs.model import sites as model_sites
from numpyro_sfs.model.compiling import has_tracer, with_this_threads_settings
from numpyro_sfs.model.enumerated import FromZero, summed
from numpyro_sfs.model.program import Program, bytes_per_call, trace_program
from numpyro_sfs.model.sites import Site, Sites, Trace, seeded

# Assignments that are tried. Two coupled indicators are alike in all of them once in 65,000 models.
_NUM_TRIED = 16
# The two totals are of the order of one, and differ by rounding: this much, and this much times the
# root of the number of entries.
_ROUNDING, _ROUNDING_OF_AN_ENTRY = 2e-5, 3e-7
# What stands for an impossible entry once the entries are compressed, and for no weight at all.
_IMPOSSIBLE, _NO_WEIGHT = -7.0, -1e30
# NumPyro's prefix for the first steps of an enumerated `scan`, which it makes one by one.
_UNROLLED = "_PREV_"


class _Compressed:
    """A distribution whose log densities are kept small, so that no wild one hides the others."""

    def __init__(self, site: Site, share: float, pin: Array | None) -> None:
        self._distribution, self._share, self._pin = site["fn"], share, pin
        self._is_observed = site["is_observed"]

    def __getattr__(self, name: str) -> Any:
        return getattr(self._distribution, name)

    def log_prob(self, value: Array, *_: Any) -> Array:
        # Beside data in the millions, a wrong mean of a few units would be lost in rounding.
        small = jnp.full_like(jnp.asarray(value), 0.5)
        both = [self._distribution.log_prob(x) for x in (value, small)[: 1 + self._is_observed]]
        terms = sum(jnp.where(jnp.isfinite(x), jnp.arcsinh(1.0 * x), _IMPOSSIBLE) for x in both)
        terms = self._share * jnp.asarray(terms)
        return terms if self._pin is None else jnp.where(value == self._pin, terms, _NO_WEIGHT)


class _Pinned(Messenger):
    """Compresses every site, and gives no weight to other values than the plain trace's."""

    def __init__(self, model: Callable[[], Any], plain: Trace, names: Any) -> None:
        super().__init__(model)
        self._plain, self._pins = plain, {name: plain[name]["value"] for name in names}
        self._has_steps: set[str] = set()
        self._is_reversed = False

    def _pin_of(self, name: str, msg: Site) -> Array:
        pins = self._pins[name]
        if name != msg["name"]:
            self._has_steps.add(name)
            self._pins[name] = pins[:-1] if self._is_reversed else pins[1:]
            return pins[-self._is_reversed]
        if name not in self._has_steps:
            return pins
        # The axis of the other steps is the first, beyond those of the enumeration.
        between = (1,) * (jnp.ndim(msg["value"]) - pins.ndim)
        return pins.reshape(len(pins), *between, *pins.shape[1:])

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            self._is_reversed = msg["args"][-1] is True
        if msg["type"] == "sample":
            name = msg["name"].replace(_UNROLLED, "")
            share = 1 / (len(self._plain) * max(_num_entries(self._plain[name]), 1))
            pin = self._pin_of(name, msg) if name in self._pins else None
            msg["fn"] = _Compressed(msg, share, pin)


def _num_entries(site: Site) -> int:
    value_shape = jnp.shape(site["value"])[: jnp.ndim(site["value"]) - site["fn"].event_dim]
    return int(np.prod(jnp.broadcast_shapes(site["fn"].batch_shape, value_shape)))


def _anywhere(site: Site, stream: noise.Stream) -> Array | None:
    """Not a draw from the prior, under which every rare indicator would be off."""
    if not model_sites.is_latent(site) or site["value"] is not None:
        return None
    key = noise.key_of(noise.stream_of(site["kwargs"]["rng_key"]) ^ stream)
    if model_sites.is_continuous(site):
        shape = model_sites.unconstrained_shape(site)
        return model_sites.bijection(site)(jax.random.uniform(key, shape, minval=-1))
    values = jnp.ravel(site["fn"].enumerate_support(expand=False)).astype(int)
    return values[(jax.random.uniform(key, site["fn"].shape()) * len(values)).astype(int)]


def _excess(model: Callable[[], Any], sites: Sites, stream: noise.Stream) -> Array:
    """The difference between the two totals, in units of what rounding explains."""
    from numpyro.contrib.funsor import log_density as summed_log_density

    plain = model_sites.trace_with(seeded(FromZero(model)), lambda x: _anywhere(x, stream))
    plain = {name: site for name, site in plain.items() if site["type"] == "sample"}
    latent = {name: site["value"] for name, site in plain.items() if model_sites.is_latent(site)}
    continuous = {name: x for name, x in latent.items() if name not in sites.discrete}
    model = model_sites.with_default_key(model)
    one, _ = log_density(_Pinned(FromZero(model), plain, ()), (), {}, latent)
    pinned = _Pinned(summed(model, sites), plain, sites.discrete)
    total, _ = summed_log_density(pinned, (), {}, continuous)
    entries = sum(map(_num_entries, plain.values()))
    return jnp.abs(total - one) / (_ROUNDING + _ROUNDING_OF_AN_ENTRY * entries**0.5)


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
    model: Callable[[], Any], sites: Sites, ledger: Ledger | None, max_bytes: float = np.inf
) -> bool:
    """And one that can be checked in `max_bytes`. Raises if it cannot be enumerated."""
    streams = np.random.default_rng(0).integers(2**32, size=(_NUM_TRIED, 2), dtype=np.uint32)
    program, _ = trace_program(lambda x: _excess(model, sites, x), streams[0], ledger=ledger)
    if bytes_per_call(program.code.jaxpr) > max_bytes:
        return False

    def agrees() -> bool:
        known = _with_stand_ins(program)
        return all(known.run(stream) <= 1 for stream in streams)

    # Another thread is outside any transformation that this one is in.
    with ThreadPoolExecutor(1) as pool:
        return pool.submit(with_this_threads_settings(agrees)).result()
