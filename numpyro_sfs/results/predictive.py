"""The prior, the two predictives and the log prior, for ArviZ's checks of a model."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_sfs.diffusion import noise
from numpyro_sfs.model.sites import Site, Trace, has_layer, is_latent
from numpyro_sfs.results.record import Run

EXTRA_GROUPS = "prior", "prior_predictive", "posterior_predictive", "log_prior"
# Beside `log_prior`: each site's mean log prior, given the draw of the sites that it depends on.
EXPECTED_LOG_PRIOR = "expected_log_prior"
# Draws behind each such mean. Their noise then adds an eighth to that of the posterior's own.
_REPLICATES = 8

Arrays = dict[str, np.ndarray]


def _is_data(site: Site) -> bool:
    return site["type"] == "sample" and site["is_observed"] and not has_layer(site, dist.Unit)


class _Simulated(Messenger):
    """Draws each observed site anew, in its own shape. Within a `scan`, it sees the real past."""

    def process_message(self, msg: Site) -> None:
        if _is_data(msg):
            rows = jnp.shape(msg["value"])[: jnp.ndim(msg["value"]) - msg["fn"].event_dim]
            whole = msg["fn"].expand(jnp.broadcast_shapes(rows, msg["fn"].batch_shape))
            msg["value"] = whole.sample(numpyro.prng_key())


def _trace(model: Callable[[], Any], key: Array, latent: dict[str, Array]) -> Trace:
    return handlers.trace(handlers.seed(handlers.substitute(model, data=latent), key)).get_trace()


def _at_each_draw(run: Run, seed: int, function: Callable[[Array, Array], Any]) -> Any:
    """`function` takes a position and a key."""
    streams = np.random.default_rng(seed).integers(
        2**32, size=(*run.positions.shape[:2], 2), dtype=np.uint32
    )
    return run.mapped(lambda x: function(x[0], noise.key_of(x[1])), (run.positions, streams))


def _model_of(run: Run) -> Callable[[], Any]:
    if run.target.model is None:
        raise ValueError("A `potential_fn` has neither a prior nor observations.")
    return run.target.model


def prior_groups(run: Run) -> tuple[Arrays, Arrays]:
    """The prior and its predictive, as one chain of as many draws as the run has."""

    def draw(_: Array, key: Array) -> tuple[dict, dict]:
        trace = _trace(_Simulated(_model_of(run)), key, {})
        is_unknown = {
            name: is_latent(x) or x["type"] == "deterministic" for name, x in trace.items()
        }
        return (
            {name: site["value"] for name, site in trace.items() if is_unknown[name]},
            {name: site["value"] for name, site in trace.items() if _is_data(site)},
        )

    return jax.tree.map(lambda x: np.concatenate(x)[None], _at_each_draw(run, 0, draw))


def posterior_predictive(run: Run) -> Arrays:
    """New observations at each draw."""

    def draw(position: Array, key: Array) -> dict[str, Array]:
        trace = _trace(_Simulated(_model_of(run)), key, run.target.latent_sites(position))
        return {name: site["value"] for name, site in trace.items() if _is_data(site)}

    return _at_each_draw(run, 1, draw)


def log_priors(run: Run) -> tuple[Arrays, Arrays]:
    """Those of each latent site's elements; and of each proper site, its `EXPECTED_LOG_PRIOR`."""

    def at(position: Array, key: Array) -> tuple[dict, dict]:
        trace = _trace(_model_of(run), key, run.target.latent_sites(position))
        own, expected = {}, {}
        for number, (name, site) in enumerate(x for x in trace.items() if is_latent(x[1])):
            own[name] = site["fn"].log_prob(site["value"])
            # NUTS never draws from a prior, so a prior may fail to, in any way.
            with contextlib.suppress(Exception):
                again = site["fn"].sample(jax.random.fold_in(key, number), (_REPLICATES,))
                expected[name] = site["fn"].log_prob(again).sum() / _REPLICATES
        return own, expected

    return _at_each_draw(run, 2, at)
