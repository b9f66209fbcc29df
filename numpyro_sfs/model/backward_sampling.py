"""Draw the summed-out sites from their posterior, by going backward through the sum.

Each partial sum hands its derivative to one of its terms alone, which is drawn by its weight
(Rush, ACL 2020). A site's log density gets a term of θ times its value, so the derivative in θ is a
joint draw. That serves whatever can be summed, and NumPyro's `infer_discrete` fails on a `scan`.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from numpyro_sfs.core import noise
from numpyro_sfs.model.enumerated import NO_WEIGHT, Reweighted, summed
from numpyro_sfs.model.sites import Site, Sites, scaled, with_default_key


def _tilted(site: Site, value: Array, tilt: Array | None) -> Array:
    terms = jnp.fmax(scaled(site, site["fn"].log_prob(value)), NO_WEIGHT)
    return terms if tilt is None else terms + tilt * (value + site.get("shift", 0))


def _sum_with_one_derivative(terms: Array, uniforms: Array) -> Array:
    """In logarithms, along the last axis."""
    fixed = lax.stop_gradient(terms)
    chosen = noise.to_category(jnp.exp(fixed - fixed.max(axis=-1, keepdims=True)), uniforms)
    is_chosen = chosen[..., None] == jnp.arange(terms.shape[-1])
    return jax.nn.logsumexp(fixed, axis=-1) + (is_chosen * (terms - fixed)).sum(axis=-1)


def _drawing(stream: noise.Stream) -> Any:
    """A context in which funsor makes such sums."""
    from funsor import Number, Tensor, ops
    from funsor.cnf import Contraction
    from funsor.interpretations import CallableInterpretation
    from funsor.terms import Reduce

    def interpret(kind: type, *parts: Any) -> Any:
        nonlocal stream
        if issubclass(kind, Reduce):
            variables, terms = parts[2], parts[1:2]
        elif issubclass(kind, Contraction):
            variables, terms = parts[2], parts[3] if isinstance(parts[3], tuple) else parts[3:]
        else:
            return None
        if parts[0] is not ops.logaddexp or not all(isinstance(x, Tensor | Number) for x in terms):
            return None
        joint, names = functools.reduce(operator.add, terms), {x.name for x in variables}
        kept = {name: domain for name, domain in joint.inputs.items() if name not in names}
        shape = tuple(domain.size for domain in kept.values())
        stream, uniforms = noise.uniforms(stream, shape)
        rows = jnp.reshape(joint.align(tuple(kept)).data, (*shape, -1))
        return Tensor(_sum_with_one_derivative(rows, uniforms), tuple(kept.items()))

    return CallableInterpretation(interpret)


def discrete_draws(
    model: Callable[[], Any], sites: Sites, latent: dict[str, Any], position: Array
) -> dict[str, Array]:
    """A draw of the discrete sites given the continuous ones, which one position always gets."""
    from numpyro.contrib.funsor import log_density

    # `MCMC` gives no key here. The last bits of a position are noise, and so make one.
    words = lax.bitcast_convert_type(position.astype(jnp.float32), jnp.uint32)
    key = jax.random.key((words * (2 * jnp.arange(len(words), dtype=jnp.uint32) + 1)).sum())

    def total(tilts: dict[str, Array]) -> Array:
        tilted = Reweighted(summed(with_default_key(model), sites), _tilted, tilts)
        with _drawing(noise.stream_of(key)):
            return log_density(tilted, (), {}, latent)[0]

    drawn = jax.grad(total)({name: jnp.zeros(x.shape) for name, x in sites.discrete.items()})
    return {name: jnp.round(values).astype(int) for name, values in drawn.items()}
