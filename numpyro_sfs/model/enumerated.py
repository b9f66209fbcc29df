"""The discrete sites that the density sums out."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from jax import Array
from numpyro.primitives import Messenger

from numpyro_sfs.jaxprs.program import trace_program
from numpyro_sfs.model.sites import (
    UNROLLED,
    Site,
    Sites,
    deterministic_at,
    is_discrete,
    layers,
    seeded,
)

# What stands for a log weight of minus infinity, whose differences would be NaN.
NO_WEIGHT = -1e30


class FromZero(Messenger):
    """NumPyro enumerates 0, 1, 2, ..., so it is shown every `DiscreteUniform` as starting there."""

    def process_message(self, msg: Site) -> None:
        if not is_discrete(msg):
            return
        *wrappers, prior = layers(msg["fn"])
        is_plain = all(isinstance(layer, dist.ExpandedDistribution) for layer in wrappers)
        if is_plain and isinstance(prior, dist.DiscreteUniform):
            msg["unshifted"], msg["shift"] = msg["fn"], prior.low
            width = np.subtract(prior.high, prior.low)
            msg["fn"] = dist.DiscreteUniform(0, width).expand(msg["fn"].batch_shape)

    def postprocess_message(self, msg: Site) -> None:
        if "unshifted" in msg:
            msg["fn"], msg["value"] = msg.pop("unshifted"), msg["value"] + msg.pop("shift")


def summed(model: Callable[[], Any], sites: Sites) -> Callable[[], Any]:
    """The model, with each discrete site at all its values along an axis of its own."""
    from numpyro.contrib.funsor import config_enumerate, enum

    return enum(config_enumerate(FromZero(model)), -sites.plate_nesting - 1)


class _WithTerms:
    """A distribution with other log densities."""

    def __init__(self, distribution: Any, terms_at: Callable[[Array], Array]) -> None:
        self._distribution, self.log_prob = distribution, lambda value, *_: terms_at(value)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._distribution, name)


class Reweighted(Messenger):
    """Gives every sample site the log densities `terms(site, value, own)`, with no further scale.

    `arrays` has one in the shape of some sites, and `own` is its part that lines up with `value`.
    """

    def __init__(self, model: Callable[[], Any], terms: Callable, arrays: dict[str, Array]) -> None:
        super().__init__(model)
        self._terms, self._left = terms, dict(arrays)
        self._has_steps: set[str] = set()
        self._is_reversed = False

    def _part_of(self, name: str, msg: Site) -> Array:
        left = self._left[name]
        if name != msg["name"]:
            self._has_steps.add(name)
            self._left[name] = left[:-1] if self._is_reversed else left[1:]
            return left[-self._is_reversed]
        if name not in self._has_steps:
            return left
        # The axis of the other steps is the first, beyond those of the enumeration.
        between = (1,) * (jnp.ndim(msg["value"]) - left.ndim)
        return left.reshape(len(left), *between, *left.shape[1:])

    def process_message(self, msg: Site) -> None:
        if msg["type"] == "control_flow":
            self._is_reversed = msg["args"][-1] is True
        if msg["type"] == "sample":
            name = msg["name"].replace(UNROLLED, "")
            site, own = (
                msg | {"name": name},
                self._part_of(name, msg) if name in self._left else None,
            )
            msg["fn"] = _WithTerms(msg["fn"], lambda value: self._terms(site, value, own))
            msg["scale"] = None


def placeholders(sites: Sites) -> dict[str, np.ndarray]:
    """Arrays of the summed-out sites' shapes, to trace with."""
    return {name: np.zeros(site.shape, int) for name, site in sites.discrete.items()}


def dependent_sites(model: Callable[[], Any], sites: Sites, latent: dict[str, Any]) -> list[str]:
    """The deterministic sites that cannot be computed without a discrete one."""

    def replay(discrete: dict[str, Any], continuous: dict[str, Any]) -> dict[str, Any]:
        return deterministic_at(seeded(model), continuous | discrete)

    program, outputs = trace_program(replay, placeholders(sites), latent)
    return [x for x in sorted(outputs) if any(program.inputs_behind([x])[: len(sites.discrete)])]
