"""The prior, the two predictives and the log prior, for ArviZ's checks of a model."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpyro import handlers
from numpyro.primitives import Messenger

from numpyro_sfs.core.noise import Stream
from numpyro_sfs.model.sites import Site, is_data, is_latent, scaled, seeded, trace_with
from numpyro_sfs.model.starts import key_for, prior_draw
from numpyro_sfs.results.widening import Widening, slopes_of, widening_of
from numpyro_sfs.run.record import Run

# Beside `log_prior`: its slope in the logarithm of each prior's width.
LOG_PRIOR_SLOPE = "log_prior_slope"

Groups = dict[str, dict[str, np.ndarray]]


class _Simulated(Messenger):
    """Draws each observed site anew, in its own shape. Within a `scan`, it sees the real past."""

    def __init__(self, model: Callable[[], Any], stream: Stream) -> None:
        super().__init__(seeded(model))
        self._stream = stream

    def process_message(self, msg: Site) -> None:
        if is_data(msg):
            rows = jnp.shape(msg["value"])[: jnp.ndim(msg["value"]) - msg["fn"].event_dim]
            whole = msg["fn"].expand(jnp.broadcast_shapes(rows, msg["fn"].batch_shape))
            msg["value"] = whole.sample(key_for(msg, self._stream))


def _at_each_draw(run: Run, seed: int, function: Callable[[Array, Stream], Any]) -> Any:
    """`function` takes a position and a stream."""
    streams = np.random.default_rng(seed).integers(
        2**32, size=(*run.positions.shape[:2], 2), dtype=np.uint32
    )
    return run.mapped(lambda x: function(*x), (run.positions, streams))


def _model_of(run: Run, position: Array | None = None) -> Callable[[], Any]:
    """With its latent sites set, if there is a `position`."""
    if (model := run.target.model) is None:
        raise ValueError("A `potential_fn` has neither a prior nor observations.")
    return (
        model if position is None else handlers.substitute(model, run.target.latent_sites(position))
    )


def _values(trace: dict[str, Site], is_wanted: Callable[[Site], bool]) -> dict[str, Array]:
    return {name: site["value"] for name, site in trace.items() if is_wanted(site)}


def _of_the_prior(run: Run, is_wanted: Callable[[Site], bool]) -> dict[str, np.ndarray]:
    """As one chain of as many draws as the run has. Each call makes the same draws."""

    def draw(_: Array, stream: Stream) -> dict[str, Array]:
        model = _Simulated(_model_of(run), stream)
        return _values(trace_with(model, lambda site: prior_draw(site, stream)), is_wanted)

    return jax.tree.map(lambda x: np.concatenate(x)[None], _at_each_draw(run, 0, draw))


def _prior(run: Run) -> Groups:
    return {"prior": _of_the_prior(run, lambda x: is_latent(x) or x["type"] == "deterministic")}


def _prior_predictive(run: Run) -> Groups:
    return {"prior_predictive": _of_the_prior(run, is_data)}


def _posterior_predictive(run: Run) -> Groups:
    def draw(position: Array, stream: Stream) -> dict[str, Array]:
        model = _Simulated(_model_of(run, position), stream)
        return _values(handlers.trace(model).get_trace(), is_data)

    return {"posterior_predictive": _at_each_draw(run, 1, draw)}


def _log_prior(run: Run) -> Groups:
    def at(position: Array) -> tuple[dict[str, Array], dict[str, Widening]]:
        trace = handlers.trace(seeded(_model_of(run, position))).get_trace()
        latent = {name: site for name, site in trace.items() if is_latent(site)}
        terms = {name: scaled(x, x["fn"].log_prob(x["value"])) for name, x in latent.items()}
        return terms, {name: widening_of(site) for name, site in latent.items()}

    terms, widenings = run.mapped(at)
    slopes = {name: slopes_of(widening) for name, widening in widenings.items()}
    return {"log_prior": terms, LOG_PRIOR_SLOPE: slopes}


# What makes each group that can be asked for, and any that comes with it.
EXTRA_GROUPS: dict[str, Callable[[Run], Groups]] = {
    "prior": _prior,
    "prior_predictive": _prior_predictive,
    "posterior_predictive": _posterior_predictive,
    "log_prior": _log_prior,
}
